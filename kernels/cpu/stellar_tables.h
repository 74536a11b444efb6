// What the kernels of the stellar model share: their tables, and one star's Gaussian. likelihood/stellar.py is their
// specification. Here a lane holds a template, since a population has few stars and each has its own templates.
#pragma once
#include <cmath>

#include "blocks.h"
#include "gaussian.h"

namespace {
namespace stellar {

constexpr int NODES = 7, STATES = 4;  // of A_V; and the most states, of which the last is that of a displaced star
constexpr float NOTHING = -1e30f;     // the log weight of a lane without a template
// Terms are summed against a guess of the largest. If that was too high by more than this, they are summed again.
constexpr float LOST = 45.f;

struct Tables {
    const float* rows;       // [bands + 1, templates] magnitudes, then log weights
    const float* older;      // [bands, templates] the change over one sigma of the ages
    const float* law;        // [4, bands, templates] A_band / A_V as a cubic in A_V
    const double* scatters;  // [2, bands, bands] the usual one, and that of a displaced star
    const double* excess;    // [bands] a disc's
    const double* states;    // [state_count, 3] log share, and the mean and sigma of the disc
    const double* nodes;     // [3, NODES] log weight, and mean and variance for a span of 1
    int64_t bands, templates, state_count;  // the templates fill whole tiles
    double least_variance, max_av;

    double av(double low, double span, int node) const { return low + span * nodes[NODES + node]; }
    double av_variance(double span, int node) const { return span * span * nodes[2 * NODES + node] + least_variance; }
    vec at(const float* table, int row, int64_t first) const { return load(table + row * templates + first); }
};

struct Stars {
    const double *magnitudes, *covariance, *av_low, *av_span;
    int64_t* index;     // [stars, picks]
    float* log_weight;  // [stars, picks]
    float* reddening;   // [stars, picks, bands]
    int64_t count, picks;
};

// Where the derivatives by the tables lie in a row of results. Those by scales are by their logarithms.
enum Column {
    VALUE, AV, AV_SQUARE, BY_OLDER, BY_EXCESS, BY_STATES,
    BY_NODES = BY_STATES + STATES, BY_SHARED_VARIANCE = BY_NODES + 3 * NODES, BY_OWN_VARIANCES
};

INLINE vec dot(const vec* first, const vec* second, int size) {
    vec total = {};
    for (int i = 0; i < size; ++i) total += first[i] * second[i];
    return total;
}

// W = L^-1 of one star, for all lanes. It is factored in float64, as a large error may stand beside a tiny one.
struct StarWhitener {
    float w[MAX_FEATURES * (MAX_FEATURES + 1) / 2], log_norm;

    __attribute__((always_inline)) StarWhitener(const double* light, const double* noise, const double* scatter, int n) {
        double l[MAX_FEATURES * (MAX_FEATURES + 1) / 2], inverse[MAX_FEATURES * (MAX_FEATURES + 1) / 2], height = 1;
        for (int i = 0; i < n; ++i) {
            const bool seen = light[i] == light[i];
            for (int j = 0; j <= i; ++j) {
                double rest = seen && light[j] == light[j] ? noise[i * n + j] + scatter[i * n + j] : 0;
                for (int k = 0; k < j; ++k) rest -= l[lower(i, k)] * l[lower(j, k)];
                if (j < i) l[lower(i, j)] = rest * inverse[lower(j, j)];
                else inverse[lower(i, i)] = seen ? 1 / std::sqrt(rest) : 0;
            }
            if (seen) height *= inverse[lower(i, i)] * INV_SQRT_2PI;
            for (int j = 0; j < i; ++j) {
                double total = 0;
                for (int k = j; k < i; ++k) total -= l[lower(i, k)] * inverse[lower(k, j)];
                inverse[lower(i, j)] = total * inverse[lower(i, i)];
            }
        }
        std::copy(inverse, inverse + lower(n, 0), w);
        log_norm = std::log(height);
    }

    // z = W r
    __attribute__((always_inline)) void apply(const vec* r, vec* z, int n) const {
        for (int i = 0; i < n; ++i) {
            vec total = {};
            for (int j = 0; j <= i; ++j) total += w[lower(i, j)] * r[j];
            z[i] = total;
        }
    }

    // z becomes W^T z, with the sum of those entries after them.
    __attribute__((always_inline)) void pull_back(vec* z, int n) const {
        vec sum = {};
        for (int j = 0; j < n; ++j) {
            vec total = {};
            for (int i = j; i < n; ++i) total += w[lower(i, j)] * z[i];
            sum += z[j] = total;
        }
        z[n] = sum;
    }

    // The precision's entry (j, j), or for j = n the sum of all its entries.
    float precision(int j, int n) const {
        float total = 0;
        for (int i = j < n ? j : 0; i < n; ++i) {
            float entry = j < n ? w[lower(i, j)] : 0;
            for (int k = 0; j == n && k <= i; ++k) entry += w[lower(i, k)];
            total += entry * entry;
        }
        return total;
    }
};

}  // namespace stellar
}  // namespace
