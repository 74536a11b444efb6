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

    // Without LOG there is no log_norm, only `height`, the product of W's diagonal. That suits up to six features.
    template <bool LOG = true, class Intrinsic>
    __attribute__((always_inline)) void factor(const Measurement<FIXED>& m, Intrinsic intrinsic) {
        this->given = m.size();
        const int n = this->size();
        vec l[Shape<FIXED>::TRIANGLE];
        height = splat(1), log_norm = -HALF_LOG_2PI * m.count;
        // A missing feature gets a zero on W's diagonal, which keeps its row and column out of all that follows.
        UNROLL_FIXED for (int i = 0; i < n; ++i) {
            UNROLL_FIXED for (int j = 0; j <= i; ++j) {
                vec entry = intrinsic(i, j) + load(m.noise + lower(i, j) * TILE), rest = entry;
                for (int k = 0; k < j; ++k) rest -= l[lower(i, k)] * l[lower(j, k)];
                if (j < i) {
                    l[lower(i, j)] = rest * w[lower(j, j)];
                } else {
                    const vec inverse = 1.f / vsqrt(vmax(rest, 1e-7f * entry + 1e-12f));
                    height *= m.seen[i] ? inverse : splat(1);
                    w[lower(i, i)] = keep(m.seen[i], inverse);
                }
            }
            UNROLL_FIXED for (int j = 0; j < i; ++j) {
                vec total = {};
                for (int k = j; k < i; ++k) total -= l[lower(i, k)] * w[lower(k, j)];
                w[lower(i, j)] = total * w[lower(i, i)];
            }
            if (LOG && (i % 6 == 5 || i == n - 1)) {  // before the product can overflow
                log_norm += vlog(height);
                height = splat(1);
            }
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
