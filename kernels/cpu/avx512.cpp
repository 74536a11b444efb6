#define MIEC_LANES 16
#include "exports.h"
