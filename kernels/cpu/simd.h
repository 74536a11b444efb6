// Vectors of MIEC_LANES floats, one source a lane, and the few functions the kernels need on them.
#pragma once
#include <cstdint>
#include <cstring>

#define INLINE static inline __attribute__((always_inline))
#define UNROLL _Pragma("GCC unroll 16")
#define UNROLL_FIXED _Pragma("GCC unroll 7")  // loops over features, which the compiler would leave rolled if nested

namespace {

constexpr int LANES = MIEC_LANES;
constexpr int TILE = 16;  // sources per tile of the packed data: the widest vector
constexpr float HALF_LOG_2PI = 0.918938533f;
constexpr float INV_SQRT_2PI = 0.398942280f;
constexpr float LOG2_E = 1.44269504f;
constexpr float ROUNDER = 12582912.f;  // 1.5 * 2^23: adding it leaves the nearest integer in the low bits

typedef float vec __attribute__((vector_size(LANES * 4)));
typedef int32_t ivec __attribute__((vector_size(LANES * 4)));

INLINE vec splat(float x) { return x - vec{}; }
INLINE vec load(const float* from) {
    vec v;
    std::memcpy(&v, from, sizeof v);
    return v;
}
INLINE void store(float* to, vec v) { std::memcpy(to, &v, sizeof v); }
INLINE vec vmax(vec a, vec b) { return a > b ? a : b; }
INLINE vec vmin(vec a, vec b) { return a < b ? a : b; }
INLINE vec vabs(vec x) { return (vec)((ivec)x & 0x7fffffff); }
INLINE vec keep(ivec mask, vec x) { return (vec)((ivec)x & mask); }

INLINE vec vsqrt(vec x) {
    vec root;
    for (int i = 0; i < LANES; ++i) root[i] = __builtin_sqrtf(x[i]);
    return root;
}

INLINE double sum_lanes(vec x) {
    double parts[LANES];
    for (int i = 0; i < LANES; ++i) parts[i] = x[i];
    for (int half = LANES / 2; half; half /= 2)
        for (int i = 0; i < half; ++i) parts[i] += parts[i + half];
    return parts[0];
}

// The same in float32, by halves.
template <int COUNT = LANES, class Vector>
INLINE float quick_sum(Vector x) {
    if constexpr (COUNT == 2) {
        return x[0] + x[1];
    } else {
        typedef float Half __attribute__((vector_size(COUNT * 2)));
        Half halves[2];
        std::memcpy(halves, &x, sizeof x);
        return quick_sum<COUNT / 2>(halves[0] + halves[1]);
    }
}

// The largest of the lanes, by halves.
template <int COUNT = LANES, class Vector>
INLINE float largest(Vector x) {
    if constexpr (COUNT == 2) {
        return x[0] > x[1] ? x[0] : x[1];
    } else {
        typedef float Half __attribute__((vector_size(COUNT * 2)));
        Half halves[2];
        std::memcpy(halves, &x, sizeof x);
        return largest<COUNT / 2>(halves[0] > halves[1] ? halves[0] : halves[1]);
    }
}

INLINE bool any(ivec mask) {
#if defined(__AVX__) && MIEC_LANES == 8
    return __builtin_ia32_movmskps256((vec)mask);
#elif defined(__AVX512DQ__) && MIEC_LANES == 16
    return __builtin_ia32_cvtd2mask512(mask);
#endif
    int32_t bits = 0;
    for (int i = 0; i < LANES; ++i) bits |= mask[i];
    return bits != 0;
}

// Exactly 0 below -87. The argument must stay under 88.
INLINE vec vexp(vec x) {
    vec shifted = x * LOG2_E + ROUNDER, n = shifted - ROUNDER;
    vec r = (x - n * 0.693359375f) + n * 2.12194440e-4f;
    vec p = (((0.00139464914f * r + 0.00836918421f) * r + 0.0416662625f) * r + 0.166665157f) * r + 0.5f;
    p = (p * r + 1.f) * r + 1.f;
    return keep(x > -87.f, (vec)((ivec)p + ((ivec)shifted << 23)));
}

// 2^x for x < 127, to 3e-6, and never less than 2^-125. It has two thirds of the operations of vexp.
INLINE vec quick_exp2(vec x) {
    x = vmax(x, splat(-125.f));
    const vec shifted = x + ROUNDER, r = x - (shifted - ROUNDER), r2 = r * r;
    const vec p = ((0.00958287539f * r + 0.0559064825f) * r + 0.240240986f) * r2 + (0.693124187f * r + 1.f);
    return (vec)((ivec)p + ((ivec)shifted << 23));
}

// For positive, normal x.
INLINE vec vlog(vec x) {
    ivec exponent = ((ivec)x - 0x3f3504f3) >> 23;  // leaves a mantissa between sqrt(1/2) and sqrt(2)
    vec m = (vec)((ivec)x - (exponent << 23));
    vec s = (m - 1.f) / (m + 1.f), s2 = s * s;
    vec series = (((s2 * (2.f / 9) + 2.f / 7) * s2 + 2.f / 5) * s2 + 2.f / 3) * s2 + 2.f;
    return __builtin_convertvector(exponent, vec) * 0.693147181f + s * series;
}

// The normal tail beyond x >= 0, over exp(-x^2 / 2). A minimax fit on [0, 14] that is exact at 0, relative error 9e-6.
INLINE vec scaled_tail(vec x) {
    const vec t = 1.f / (1.f + 0.3f * x), t2 = t * t;
    const vec even = (0.217040579f * t2 + 0.144621423f) * t2 + 0.120080987f;
    const vec odd = (-0.0774929928f * t2 - 0.0179040543f) * t2 + 0.113654059f;
    return t * (even + t * odd);
}

}  // namespace
