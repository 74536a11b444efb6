// 128-bit vectors: SSE2 or NEON. This build also tells which of the others the CPU can run.
#define MIEC_LANES 4
#include "exports.h"

#if defined(__x86_64__)
MIEC_EXPORT int miec_runs_avx2() { return __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma"); }
MIEC_EXPORT int miec_runs_avx512() {
    return __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") && __builtin_cpu_supports("avx512vl");
}
#else
MIEC_EXPORT int miec_runs_avx2() { return 0; }
MIEC_EXPORT int miec_runs_avx512() { return 0; }
#endif
