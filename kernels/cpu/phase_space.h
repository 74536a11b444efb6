// The density of each source's place, astrometry and radial velocity in a population of six dimensions, and its gradient.
// miectorch.likelihood.PhaseSpace is the specification, and gives the order of the columns.
#pragma once
#include "gaussian.h"
#include "geometry.h"

namespace space {
namespace {

enum Column { OFFSET, EAST = OFFSET + 3, NORTH = EAST + 3, HAS_PLACE = NORTH + 3, HAS_VELOCITY, VELOCITY_SEEN, VELOCITY_ERROR };
constexpr float DEPTH_WEIGHTS[2] = {0.77f, 0.23f}, DEPTH_VARIANCES[2] = {0.45f, 2.7f};
constexpr float LEAST_DENSITY = 1e-34f, ORBITS = 15.f, STUDENT_HEIGHT = 0.367552597f;
constexpr int SUMS = ENTRIES + 2;

class PhaseSpace {
    // One Gaussian of the scatter, at one depth of one profile. `usual` and `outlying` lack their weights in the table.
    struct Term { vec usual, outlying, gap, per_widening; };
    struct Component { Whitener<3> whitener; vec across[3], direction[3], precision; Term terms[2][2]; };
    struct Radial { vec flow[3], residual, variance, usual, wide, wide_damping; };

    const Geometry& geometry;
    const float *const table, *const covariances;
    const float* noise;
    vec offset[3], axes[2][3], places[2], density;
    ivec has_place, has_velocity;
    Sightline lines[2];
    Component components[MAX_COMPONENTS];
    Radial radial;

    vec radial_forward(const float* columns) {
        const vec error = load(columns + VELOCITY_ERROR * TILE);
        radial.residual = load(columns + VELOCITY_SEEN * TILE);
        for (int i = 0; i < 3; ++i) radial.residual -= lines[0].r[i] * (table[RADIAL + i] + table[SPEED] * radial.flow[i]);
        radial.variance = table[RADIAL_VARIANCE] + table[RADIAL_NOISE] * error * error;
        const vec square = radial.residual * radial.residual, wide = radial.variance + ORBITS * ORBITS;
        radial.usual = INV_SQRT_2PI * vexp(-0.5f * square / radial.variance) / vsqrt(radial.variance);
        radial.wide_damping = 1.f / (1.f + square / (3.f * wide));
        radial.wide = STUDENT_HEIGHT * radial.wide_damping * radial.wide_damping / vsqrt(wide);
        return keep(has_velocity, vlog(radial.usual + table[RADIAL_TAIL] * (radial.wide - radial.usual)));
    }

    // Returns the gradient by the expected velocity.
    vec radial_backward(const float* columns, vec weight) {
        const float tail = table[RADIAL_TAIL];
        const vec scale = keep(has_velocity, weight / (radial.usual + tail * (radial.wide - radial.usual)));
        const vec usual = scale * (1 - tail) * radial.usual / radial.variance, wide = scale * tail * radial.wide / (radial.variance + ORBITS * ORBITS);
        const vec by_expected = radial.residual * (usual + 4.f / 3 * wide * radial.wide_damping), error = load(columns + VELOCITY_ERROR * TILE);
        const vec by_variance = 0.5f * usual * (radial.residual * radial.residual / radial.variance - 1.f) + wide * (1.5f - 2.f * radial.wide_damping);
        by[RADIAL_TAIL] += scale * (radial.wide - radial.usual);
        by[RADIAL_VARIANCE] += by_variance, by[RADIAL_NOISE] += by_variance * error * error;
        for (int i = 0; i < 3; ++i) by[RADIAL + i] += by_expected * lines[0].r[i], by[SPEED] += by_expected * lines[0].r[i] * radial.flow[i];
        return by_expected;
    }

public:
    vec by[SUMS] = {};  // the gradient, as `Geometry.backward` takes it

    PhaseSpace(const Geometry& own, const float* component_covariances) : geometry(own), table(own.table), covariances(component_covariances) {}

    // The log density. `astrometry` are the rows of a Measurement.
    vec forward(const float* astrometry, const float* columns) {
        const Measurement<3> m(astrometry, 3);
        noise = m.noise;
        has_place = load(columns + HAS_PLACE * TILE) > 0.f, has_velocity = load(columns + HAS_VELOCITY * TILE) > 0.f;
        for (int i = 0; i < 3; ++i)
            offset[i] = load(columns + (OFFSET + i) * TILE), axes[0][i] = load(columns + (EAST + i) * TILE), axes[1][i] = load(columns + (NORTH + i) * TILE);
        for (int p = 0; p < 2; ++p) {
            lines[p].forward(table + p * PROFILE, offset);
            places[p] = (p ? geometry.halo_trust : 1.f) * (has_place ? geometry.per_inside[p] * lines[p].surface : splat(1));
        }
        vec residual[3] = {m.value[0], m.value[1], m.value[2] - table[PARALLAX]}, slope[3] = {{}, {}, splat(table[PARALLAX])};
        for (int i = 0; i < 3; ++i) {
            const float* row = table + FLOW + 3 * i;
            radial.flow[i] = row[0] * offset[0] + row[1] * offset[1] + row[2] * offset[2];
            for (int a = 0; a < 2; ++a) residual[a] -= axes[a][i] * (table[VELOCITY + i] + radial.flow[i]), slope[a] += axes[a][i] * table[SLOPE + i];
        }
        vec dilution = splat(1);  // of a Gaussian that is three times as wide
        for (int i = 0; i < 3; ++i) dilution *= m.seen[i] ? splat(1.f / 3) : splat(1);

        density = splat(LEAST_DENSITY);
        for (int k = 0; k < geometry.components; ++k) {
            Component& c = components[k];
            const float *own = table + GAUSSIANS + k * GAUSSIAN, *covariance = covariances + 9 * k, excess = table[NOISE] - 1;
            c.whitener.factor<false>(m, [&](int i, int j) { return covariance[3 * i + j] + excess * load(noise + lower(i, j) * TILE); });
            vec y[3], overlap = {}, misfit = {};
            for (int i = 0; i < 3; ++i) y[i] = residual[i] - own[APART + i];
            c.whitener.apply(y, c.across);
            c.precision = c.whitener.apply(slope, c.direction) + 1e-12f;
            for (int i = 0; i < 3; ++i) overlap += c.direction[i] * c.across[i];
            const vec measured = overlap / c.precision;
            for (int i = 0; i < 3; ++i) c.across[i] -= measured * c.direction[i], misfit += c.across[i] * c.across[i];
            for (int p = 0; p < 2; ++p)
                for (int j = 0; j < 2; ++j) {
                    Term& t = c.terms[p][j];
                    const vec gap = measured - lines[p].shift;
                    t.per_widening = 1.f / (1.f + DEPTH_VARIANCES[j] * c.precision * lines[p].spread), t.gap = gap * t.per_widening;
                    const vec once = vexp(-1.f / 18 * (misfit + c.precision * gap * t.gap)), thrice = once * once * once;
                    const vec height = DEPTH_WEIGHTS[j] * places[p] * c.whitener.height * vsqrt(t.per_widening);
                    t.usual = height * (thrice * thrice * thrice), t.outlying = height * dilution * once;
                    density += table[p * PROFILE + SHARE] * own[WEIGHT + p] * (t.usual + OUTLIERS * (t.outlying - t.usual));
                }
        }
        const vec log_density = vlog(density) - HALF_LOG_2PI * m.count;
        return any(has_velocity) ? log_density + radial_forward(columns) : log_density;
    }

    // Adds `weight` times the log density's gradient to `by`, and twice that by the covariances to their lower triangles.
    void backward(const float* columns, vec weight, vec* by_covariances) {
        const vec scale = weight / density;
        vec by_surface[2] = {}, by_shift[2] = {}, by_spread[2] = {}, by_residual[3] = {}, by_slope[3] = {};
        for (int k = 0; k < geometry.components; ++k) {
            const Component& c = components[k];
            const float* own = table + GAUSSIANS + k * GAUSSIAN;
            vec* by_own = by + GAUSSIANS + k * GAUSSIAN;
            // Sums over the terms: of their pull, times powers of the gap and the star's own shift, and of the mass.
            vec pulls[3] = {}, shifted[2] = {}, masses = {}, widened = {};
            for (int p = 0; p < 2; ++p)
                for (int j = 0; j < 2; ++j) {
                    const Term& t = c.terms[p][j];
                    const float share = table[p * PROFILE + SHARE], both = share * own[WEIGHT + p];
                    const vec usual = scale * t.usual, outlying = scale * t.outlying, plain = usual + OUTLIERS * (outlying - usual);
                    const vec mass = both * plain, pull = both * ((1 - OUTLIERS) * usual + OUTLIERS / 9 * outlying);
                    const vec variance = DEPTH_VARIANCES[j] * lines[p].spread, score = c.precision * t.gap, shift = lines[p].shift + variance * score;
                    by[p * PROFILE + SHARE] += own[WEIGHT + p] * plain, by_own[WEIGHT + p] += share * plain;
                    by_surface[p] += mass, by_shift[p] += pull * score;
                    by_spread[p] += 0.5f * DEPTH_VARIANCES[j] * (pull * score * score - mass * c.precision * t.per_widening);
                    pulls[0] += pull, pulls[1] += pull * t.gap, pulls[2] += pull * t.gap * t.gap;
                    shifted[0] += pull * shift, shifted[1] += pull * shift * t.gap;
                    masses += mass, widened += mass * variance * t.per_widening;
                }
            vec across[3], along[3];
            c.whitener.apply_transposed(c.across, across);
            c.whitener.apply_transposed(c.direction, along);
            for (int i = 0; i < 3; ++i) {
                const vec score = pulls[0] * across[i] + pulls[1] * along[i], second = pulls[1] * across[i] + (pulls[2] + widened) * along[i];
                by_residual[i] -= score, by_own[APART + i] += score;
                by_slope[i] += shifted[0] * across[i] + (shifted[1] - widened) * along[i];
                for (int j = 0; j <= i; ++j) {
                    const vec twice = score * across[j] + second * along[j] - masses * c.whitener.precision(i, j);
                    by_covariances[9 * k + 3 * i + j] += twice;
                    by[NOISE] += (i == j ? 0.5f : 1.f) * twice * load(noise + lower(i, j) * TILE);
                }
            }
        }
        for (int p = 0; p < 2; ++p) {
            const vec placed = keep(has_place, by_surface[p]);
            by[ENTRIES + p] += placed;
            lines[p].backward(table + p * PROFILE, placed, by_shift[p], by_spread[p], by + p * PROFILE);
        }
        const vec by_flow_along = any(has_velocity) ? table[SPEED] * radial_backward(columns, weight) : vec{};
        by[PARALLAX] += by_slope[2] - by_residual[2];
        for (int i = 0; i < 3; ++i) {
            const vec by_velocity = -(axes[0][i] * by_residual[0] + axes[1][i] * by_residual[1]), by_flow = by_velocity + by_flow_along * lines[0].r[i];
            by[VELOCITY + i] += by_velocity, by[SLOPE + i] += axes[0][i] * by_slope[0] + axes[1][i] * by_slope[1];
            for (int j = 0; j < 3; ++j) by[FLOW + 3 * i + j] += by_flow * offset[j];
        }
    }
};

}  // namespace
}  // namespace space
