// A small Gaussian per lane, over whichever features that lane's source has.
#pragma once
#include "simd.h"

namespace {

constexpr int MAX_FEATURES = 16;

// Position of (i, j), j <= i, in a packed lower triangle.
constexpr int lower(int i, int j) { return i * (i + 1) / 2 + j; }

// FIXED is the number of features, or 0 when it is known at run time only.
template <int FIXED>
struct Shape {
    static constexpr int N = FIXED ? FIXED : MAX_FEATURES, TRIANGLE = N * (N + 1) / 2;
    int given;
    constexpr int size() const { return FIXED ? FIXED : given; }
};

// Reads `size` rows of values (NaN where missing), then the rows of their covariance's lower triangle.
template <int FIXED>
struct Measurement : Shape<FIXED> {
    vec value[Shape<FIXED>::N], count = {};
    ivec seen[Shape<FIXED>::N];
    const float* noise;

    Measurement(const float* rows, int size) : Shape<FIXED>{size}, noise(rows + size * TILE) {
        for (int i = 0; i < this->size(); ++i) {
            vec x = load(rows + i * TILE);
            seen[i] = x == x;
            value[i] = keep(seen[i], x);
            count += keep(seen[i], splat(1));
        }
    }
};

// W = L^-1, where L L^T = intrinsic + noise. Rows and columns of missing features are zero.
template <int FIXED>
struct Whitener : Shape<FIXED> {
    vec w[Shape<FIXED>::TRIANGLE], log_norm, height;

    // The factoring goes by way of U D U^T, with U of unit diagonal, so that no row waits for a square root.
    struct Work { vec unit[Shape<FIXED>::TRIANGLE], undone[Shape<FIXED>::TRIANGLE], per_pivot[Shape<FIXED>::N]; };

    // Without LOG there is no log_norm, only `height`, the product of W's diagonal. That suits up to six features.
    template <bool LOG = true, class Intrinsic>
    __attribute__((always_inline)) void factor(const Measurement<FIXED>& m, Intrinsic intrinsic) {
        Work work;
        const int n = m.size();
        UNROLL_FIXED for (int i = 0; i < n; ++i) add_row<LOG>(i, m, intrinsic, work);
    }

    // Each row waits for the last. A caller with several Gaussians gains by taking them all through one row at a time.
    template <bool LOG = true, class Intrinsic>
    __attribute__((always_inline)) void add_row(int i, const Measurement<FIXED>& m, Intrinsic intrinsic, Work& work) {
        if (i == 0) this->given = m.size(), height = splat(1), log_norm = -HALF_LOG_2PI * m.count;
        vec row[Shape<FIXED>::N];
        UNROLL_FIXED for (int j = 0; j <= i; ++j) {
            vec entry = intrinsic(i, j) + load(m.noise + lower(i, j) * TILE), rest = entry;
            for (int k = 0; k < j; ++k) rest -= row[k] * work.unit[lower(j, k)];
            // A missing feature gets a zero for its inverse pivot, which keeps it out of all that follows.
            if (j < i) row[j] = rest, work.unit[lower(i, j)] = rest * work.per_pivot[j];
            else work.per_pivot[i] = keep(m.seen[i], 1.f / vmax(rest, 1e-7f * entry + 1e-12f));
        }
        const vec diagonal = w[lower(i, i)] = vsqrt(work.per_pivot[i]);
        height *= m.seen[i] ? diagonal : splat(1);
        UNROLL_FIXED for (int j = 0; j < i; ++j) {
            vec total = -work.unit[lower(i, j)];
            for (int k = j + 1; k < i; ++k) total -= work.unit[lower(i, k)] * work.undone[lower(k, j)];
            work.undone[lower(i, j)] = total, w[lower(i, j)] = total * diagonal;
        }
        if (LOG && (i % 6 == 5 || i == m.size() - 1)) {  // before the product can overflow
            log_norm += vlog(height);
            height = splat(1);
        }
    }

    // z = W r. Returns |z|^2.
    __attribute__((always_inline)) vec apply(const vec* r, vec* z) const {
        vec square = {};
        for (int i = 0; i < this->size(); ++i) {
            vec total = w[lower(i, 0)] * r[0];
            for (int j = 1; j <= i; ++j) total += w[lower(i, j)] * r[j];
            z[i] = total;
            square += total * total;
        }
        return square;
    }

    // g = W^T z
    __attribute__((always_inline)) void apply_transposed(const vec* z, vec* g) const {
        for (int j = 0; j < this->size(); ++j) {
            vec total = w[lower(j, j)] * z[j];
            for (int i = j + 1; i < this->size(); ++i) total += w[lower(i, j)] * z[i];
            g[j] = total;
        }
    }

    // Entry (i, j), j <= i, of the precision W^T W.
    __attribute__((always_inline)) vec precision(int i, int j) const {
        vec total = {};
        for (int k = i; k < this->size(); ++k) total += w[lower(k, i)] * w[lower(k, j)];
        return total;
    }
};

}  // namespace
