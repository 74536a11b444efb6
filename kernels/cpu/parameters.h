// From the sampler's flat vector to the cluster kernel's tables, and a gradient back, in float64.
// The Pyro model in cluster/posterior.py is the specification. Its hundreds of small torch calls take longer than
// a small cluster's likelihood. cluster/compiled.py lays out the arguments.
#pragma once
#include <algorithm>
#include <cmath>
#include <cstdint>
#include <vector>

struct ParameterCall {
    const double *free, *constants, *design, *basis, *reddening, *census, *by_tables;
    const int64_t *blocks, *places, *starts;  // kind, values and rows of each block; where each parameter and table is
    double *values, *shapes, *tables, *sums;  // `sums` gets the gradient by `free`, then the log density
    int64_t block_count, value_count, cells, effects, components, dimensions, classes, features, boxes, nodes;
    int64_t coefficients, colors, colors_move, census_rows;
};

namespace parameters {
namespace {

enum Kind { NORMAL, GAMMA, CUT_GAMMA, LIMITED, DIRICHLET, CORRELATIONS, FIXED, LINEAR_GAMMA };
enum Mixture { MEAN, WEIGHTS, SIGMAS, PARTIALS, MIXTURE };
enum Place {
    MEMBERSHIP = 2 * MIXTURE, EFFECTS, CLASSES, COLOR_WEIGHTS, COLOR_MEANS, COLOR_SIGMAS, COEFFICIENTS, DISPERSION,
    SHARED_SCATTER, AV_SCATTER, AV_SHARES, PARTS
};
enum Table { LOGITS, LOG_CLASSES, LOG_WEIGHTS, MEANS, COVARIANCES, SCATTER, LOG_SHARES, PART_VALUES, LOG_NODES, TRACK };

inline double softplus(double x) { return std::max(x, 0.0) + std::log1p(std::exp(-std::abs(x))); }
inline double expit(double x) { return 1 / (1 + std::exp(-x)); }
inline double dot(const double* a, const double* b, int64_t count) {
    double sum = 0;
    for (int64_t i = 0; i < count; ++i) sum += a[i] * b[i];
    return sum;
}

// A block's constants are three arrays of its size, `a`, `b` and one after it. A normal block's `b` is its Cholesky factor.
struct Block { int64_t kind, size, rows, free, value; const double *a, *b; };

template <class Visit>
int64_t each_block(const ParameterCall& c, Visit visit) {
    Block k = {0, 0, 0, 0, 0, c.constants, nullptr};
    for (const int64_t* row = c.blocks; row < c.blocks + 3 * c.block_count; row += 3) {
        k.kind = row[0], k.size = row[1], k.rows = row[2], k.b = k.a + k.size;
        visit(k);
        k.free += k.kind == FIXED ? 0 : k.size - (k.kind == DIRICHLET);
        k.value += k.size, k.a = k.b + (k.kind == NORMAL ? k.rows * k.rows : 2 * k.size);
    }
    return k.free;
}

inline void constrain(const Block& k, const double* x, double* value) {
    const int64_t columns = k.size / k.rows;
    double total = 0;
    for (int64_t i = 0; i < k.size; ++i) switch (k.kind) {
        case NORMAL:
            value[i] = k.a[i];
            for (int64_t j = 0, row = i / columns; j <= row; ++j) value[i] += k.b[row * k.rows + j] * x[j * columns + i % columns];
            break;
        case GAMMA: value[i] = k.a[i] + k.b[i] * std::exp(x[i]); break;
        case LINEAR_GAMMA: value[i] = k.a[i] + k.b[k.size + i] * softplus(4 * x[i] + 4) / 4; break;
        case CUT_GAMMA:
        case LIMITED: value[i] = k.a[i] * expit(x[i]); break;
        case DIRICHLET: total += value[i] = i ? std::exp(x[i - 1]) : 1; break;
        case CORRELATIONS: value[i] = std::tanh(x[i]); break;
        case FIXED: value[i] = k.a[i];
    }
    for (int64_t i = 0; k.kind == DIRICHLET && i < k.size; ++i) value[i] /= total;
}

// Adds to `out` the gradient `by` the values, as one by `x`, and the prior's. Returns the log prior.
inline double unwind(const Block& k, const double* x, const double* value, const double* by, double* out) {
    const int64_t columns = k.size / k.rows;
    double density = 0, mean = 0, total = 0;
    for (int64_t i = 0; k.kind == DIRICHLET && i < k.size; ++i) mean += value[i] * by[i], total += k.a[i];
    for (int64_t i = 0; i < k.size; ++i) switch (k.kind) {
        case NORMAL:
            density -= 0.5 * x[i] * x[i], out[i] = -x[i];
            for (int64_t row = i / columns, j = row; j < k.rows; ++j) out[i] += k.b[j * k.rows + row] * by[j * columns + i % columns];
            break;
        case GAMMA: {
            const double ratio = std::exp(x[i]);
            density += 2 * x[i] - ratio, out[i] = k.b[i] * ratio * by[i] + (2 - ratio);
            break;
        }
        case LINEAR_GAMMA: {
            const double unit = k.b[k.size + i], excess = unit * softplus(4 * x[i] + 4) / 4, slope = expit(4 * x[i] + 4);
            density += std::log(excess * slope) - excess / k.b[i];
            out[i] = unit * slope * (by[i] + (1 / excess - 1 / k.b[i])) + 4 * (1 - slope);
            break;
        }
        case CUT_GAMMA: {
            const double share = value[i] / k.a[i], ratio = value[i] / k.b[i];
            density += 2 * x[i] - 3 * softplus(x[i]) - ratio;
            out[i] = value[i] * (1 - share) * by[i] + (2 - 3 * share - ratio * (1 - share));
            break;
        }
        case LIMITED: {
            const double share = value[i] / k.a[i], power = 2 + k.b[i];
            density += 2 * x[i] - power * softplus(x[i]), out[i] = value[i] * (1 - share) * by[i] + (2 - power * share);
            break;
        }
        case DIRICHLET:
            density += k.a[i] * std::log(value[i]);
            if (i) out[i - 1] = value[i] * (by[i] - mean) + (k.a[i] - total * value[i]);
            break;
        case CORRELATIONS:
            density -= 2 * k.a[i] * (softplus(2 * x[i]) - x[i]);
            out[i] = (1 - value[i] * value[i]) * by[i] - 2 * k.a[i] * value[i];
    }
    return density;
}

// One of the astrometric Gaussians. A mixture that is absent has its place at -1.
struct Gaussian {
    int64_t mean, weight, sigmas, partials;
    double correlation[3][3] = {{1, 0, 0}, {0, 1, 0}, {0, 0, 1}}, root = 1;

    Gaussian(const ParameterCall& c, int64_t index) {
        const int64_t *at = c.places + index / c.components * MIXTURE, k = index % c.components, d = c.dimensions;
        mean = at[MEAN], weight = at[WEIGHTS] + k, sigmas = at[SIGMAS] + k * d, partials = at[PARTIALS] + k * (d == 3 ? 3 : 1);
        const double* p = c.values + partials;
        correlation[0][1] = correlation[1][0] = p[0];
        if (d == 2) return;
        root = std::sqrt((1 - p[0] * p[0]) * (1 - p[1] * p[1]));
        correlation[0][2] = correlation[2][0] = p[1];
        correlation[1][2] = correlation[2][1] = p[0] * p[1] + p[2] * root;
    }
};

inline int64_t gaussians(const ParameterCall& c) { return c.components * (c.places[MIXTURE] < 0 ? 1 : 2); }
inline int64_t part_values(const ParameterCall& c) { return c.starts[LOG_NODES] - c.starts[PART_VALUES]; }
inline double optional(const ParameterCall& c, Place place) { return c.places[place] < 0 ? 0 : c.values[c.places[place]]; }
inline double color_score(const ParameterCall& c, int64_t k, int64_t node) {
    return (c.tables[c.starts[TRACK] + node * c.features] - c.values[c.places[COLOR_MEANS] + k]) / c.values[c.places[COLOR_SIGMAS] + k];
}

inline void shape_colors(const ParameterCall& c) {
    for (int64_t k = 0; k < c.colors; ++k) {
        double *shape = c.shapes + k * c.nodes, total = 0;
        for (int64_t n = 0; n < c.nodes; ++n) shape[n] = std::pow(color_score(c, k, n), 2);
        const double least = *std::min_element(shape, shape + c.nodes);
        for (int64_t n = 0; n < c.nodes; ++n) total += shape[n] = std::exp(std::max(0.5 * (least - shape[n]), -200.0));
        for (int64_t n = 0; n < c.nodes; ++n) shape[n] /= total;
    }
}

// `shapes` has each colour Gaussian's mass on the nodes, and a last row for their weighted sum.
inline void photometry(const ParameterCall& c) {
    const int64_t *at = c.places, f = c.features;
    const double *v = c.values, shared = optional(c, SHARED_SCATTER), dust = optional(c, AV_SCATTER);
    for (int64_t i = 0; i < f; ++i)
        for (int64_t j = 0; j < f; ++j)
            c.tables[c.starts[SCATTER] + i * f + j] = (i == j) * std::pow(v[at[DISPERSION] + i], 2) + (i && j) * shared * shared +
                                                      dust * dust * c.reddening[i] * c.reddening[j];
    for (int64_t j = 0; at[AV_SHARES] >= 0 && j < c.boxes; ++j) c.tables[c.starts[LOG_SHARES] + j] = std::log(v[at[AV_SHARES] + j]);
    double* mass = c.shapes + c.colors * c.nodes;
    if (c.colors_move || !mass[0]) shape_colors(c);  // fixed shapes are made on the first call
    std::fill(mass, mass + c.nodes, 0.0);
    for (int64_t k = 0; k < c.colors; ++k) {
        const double weight = v[at[COLOR_WEIGHTS] + k], *shape = c.shapes + k * c.nodes;
        for (int64_t n = 0; n < c.nodes; ++n) mass[n] += weight * shape[n];
    }
    for (int64_t n = 0; n < c.nodes; ++n) {
        c.tables[c.starts[LOG_NODES] + n] = std::log(mass[n]);
        for (int64_t i = 1; i < f; ++i)
            c.tables[c.starts[TRACK] + n * f + i] = dot(c.basis + n * c.coefficients, v + at[COEFFICIENTS] + (i - 1) * c.coefficients, c.coefficients);
    }
}

inline void photometry_back(const ParameterCall& c, double* by) {
    const int64_t *at = c.places, f = c.features;
    const double *v = c.values, *mass = c.shapes + c.colors * c.nodes;
    for (int64_t i = 0; i < f; ++i)
        for (int64_t j = 0; j < f; ++j) {
            const double twice = 2 * c.by_tables[c.starts[SCATTER] + i * f + j];
            if (i == j) by[at[DISPERSION] + i] = twice * v[at[DISPERSION] + i];
            if (i && j && at[SHARED_SCATTER] >= 0) by[at[SHARED_SCATTER]] += twice * v[at[SHARED_SCATTER]];
            if (at[AV_SCATTER] >= 0) by[at[AV_SCATTER]] += twice * v[at[AV_SCATTER]] * c.reddening[i] * c.reddening[j];
        }
    for (int64_t j = 0; at[AV_SHARES] >= 0 && j < c.boxes; ++j) by[at[AV_SHARES] + j] = c.by_tables[c.starts[LOG_SHARES] + j] / v[at[AV_SHARES] + j];
    std::vector<double> by_mass(c.nodes);
    for (int64_t n = 0; n < c.nodes; ++n) {
        by_mass[n] = c.by_tables[c.starts[LOG_NODES] + n] / mass[n];
        for (int64_t i = 1; i < f; ++i) {
            double* row = by + at[COEFFICIENTS] + (i - 1) * c.coefficients;
            const double pull = c.by_tables[c.starts[TRACK] + n * f + i];
            for (int64_t j = 0; j < c.coefficients; ++j) row[j] += pull * c.basis[n * c.coefficients + j];
        }
    }
    for (int64_t k = 0; k < c.colors; ++k) {
        const double *shape = c.shapes + k * c.nodes, mean = by[at[COLOR_WEIGHTS] + k] = dot(shape, by_mass.data(), c.nodes);
        for (int64_t n = 0; c.colors_move && n < c.nodes; ++n) {
            const double z = color_score(c, k, n), pull = v[at[COLOR_WEIGHTS] + k] * shape[n] * (by_mass[n] - mean) / v[at[COLOR_SIGMAS] + k];
            by[at[COLOR_MEANS] + k] += pull * z, by[at[COLOR_SIGMAS] + k] += pull * z * z;
        }
    }
}

// Fills in the entries of the tables that depend on the parameters.
inline void forward(const ParameterCall& c) {
    each_block(c, [&](const Block& k) { constrain(k, c.free + k.free, c.values + k.value); });
    const int64_t *at = c.places, d = c.dimensions, count = gaussians(c);
    const double *v = c.values, odds = std::log(v[at[MEMBERSHIP] + 1] / v[at[MEMBERSHIP]]);
    for (int64_t i = 0; i < c.cells; ++i) c.tables[i] = odds + (c.effects ? dot(c.design + i * c.effects, v + at[EFFECTS], c.effects) : 0);
    for (int64_t i = 0; i < c.classes; ++i) c.tables[c.starts[LOG_CLASSES] + i] = std::log(v[at[CLASSES] + i]);
    for (int64_t k = 0; k < count; ++k) {
        const Gaussian g(c, k);
        if (k < c.components) c.tables[c.starts[LOG_WEIGHTS] + k] = std::log(v[g.weight]);
        if (k >= count - c.components) c.tables[c.starts[LOG_WEIGHTS] + count + k] = std::log(v[g.weight]);
        for (int64_t i = 0; i < d; ++i) {
            c.tables[c.starts[MEANS] + k * d + i] = v[g.mean + i];
            for (int64_t j = 0; j < d; ++j) c.tables[c.starts[COVARIANCES] + (k * d + i) * d + j] = g.correlation[i][j] * v[g.sigmas + i] * v[g.sigmas + j];
        }
    }
    for (int64_t i = 0; i < part_values(c); ++i) c.tables[c.starts[PART_VALUES] + i] = v[at[PARTS] + i];
    if (c.colors) photometry(c);
}

// After `forward`: takes `by_tables` back to the flat vector, and adds the census and the prior.
inline void backward(const ParameterCall& c) {
    const int64_t *at = c.places, d = c.dimensions, count = gaussians(c);
    const double* v = c.values;
    std::vector<double> by(c.value_count), by_logits(c.by_tables, c.by_tables + c.cells);
    double density = 0;
    for (const double* row = c.census; row < c.census + 3 * c.census_rows; row += 3) {  // cell, shift, sources
        const double logit = c.tables[int64_t(row[0])] - row[1];
        density -= row[2] * softplus(logit), by_logits[int64_t(row[0])] -= row[2] * expit(logit);
    }
    for (int64_t i = 0; i < c.cells; ++i) {
        by[at[MEMBERSHIP]] -= by_logits[i] / v[at[MEMBERSHIP]], by[at[MEMBERSHIP] + 1] += by_logits[i] / v[at[MEMBERSHIP] + 1];
        for (int64_t j = 0; j < c.effects; ++j) by[at[EFFECTS] + j] += by_logits[i] * c.design[i * c.effects + j];
    }
    for (int64_t i = 0; i < c.classes; ++i) by[at[CLASSES] + i] = c.by_tables[c.starts[LOG_CLASSES] + i] / v[at[CLASSES] + i];
    for (int64_t k = 0; k < count; ++k) {
        const Gaussian g(c, k);
        const double *weights = c.by_tables + c.starts[LOG_WEIGHTS], *matrix = c.by_tables + c.starts[COVARIANCES] + k * d * d, *p = v + g.partials;
        double entry[3][3] = {};
        by[g.weight] = (weights[k] + weights[count + k]) / v[g.weight];
        for (int64_t i = 0; i < d; ++i) {
            by[g.mean + i] += c.by_tables[c.starts[MEANS] + k * d + i];
            for (int64_t j = 0; j < d; ++j) {
                entry[i][j] = (matrix[i * d + j] + matrix[j * d + i]) * v[g.sigmas + i] * v[g.sigmas + j];
                by[g.sigmas + i] += entry[i][j] * g.correlation[i][j] / v[g.sigmas + i];
            }
        }
        by[g.partials] = entry[0][1];
        if (d == 2) continue;
        by[g.partials] += entry[1][2] * (p[1] - p[0] * p[2] * g.root / (1 - p[0] * p[0]));
        by[g.partials + 1] = entry[0][2] + entry[1][2] * (p[0] - p[1] * p[2] * g.root / (1 - p[1] * p[1]));
        by[g.partials + 2] = entry[1][2] * g.root;
    }
    for (int64_t i = 0; i < part_values(c); ++i) by[at[PARTS] + i] = c.by_tables[c.starts[PART_VALUES] + i];
    if (c.colors) photometry_back(c, by.data());
    const int64_t size = each_block(c, [&](const Block& k) {
        density += unwind(k, c.free + k.free, v + k.value, by.data() + k.value, c.sums + k.free);
    });
    c.sums[size] = density;
}

}  // namespace
}  // namespace parameters
