#define MIEC_LANES 8
#include "exports.h"
