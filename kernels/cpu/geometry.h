// From the parameters of a population in six dimensions to the numbers that phase_space.h needs, and a gradient back.
// miectorch.likelihood.PhaseSpace is the specification, and gives the order of the parameters.
#pragma once
#include "simd.h"
#include "tape.h"

namespace space {
namespace {

constexpr int MAX_COMPONENTS = 8;
constexpr float OUTLIERS = 0.035f;
constexpr double HALO_SHAPE_LIMIT = 2.5, CORE_STRETCH_LIMIT = 1.5;
constexpr double KM_S_PER_AU_YR = 4.74047, RATE = 1000 / KM_S_PER_AU_YR, RADIAN = 0.017453292519943295;

enum Parameter {
    CENTER, LOG_RADIUS = CENTER + 2, SHAPE, HALO_LOGIT = SHAPE + 5, HALO_OFFSET, HALO_SIZE = HALO_OFFSET + 2, HALO_SHAPE,
    RADIAL_VELOCITY = HALO_SHAPE + 5, GRADIENT, DEPTH_GRADIENT = GRADIENT + 4, INFLATION = DEPTH_GRADIENT + 4,
    RADIAL_SCATTER, HALO_WEIGHTS = RADIAL_SCATTER + 3
};
enum Constant { FIRST_RADIUS, HALO_LIMIT, ERROR_RANGE, HALO_TRUST };

// The core's profile comes first, and then the halo's. Each Gaussian has a weight in both, and an offset from the first.
enum Profile { MIDDLE, MATRIX = MIDDLE + 3, SHARE = MATRIX + 9, PROFILE };
enum Gaussian { WEIGHT, APART = WEIGHT + 2, GAUSSIAN = APART + 3 };
enum Entry {
    VELOCITY = 2 * PROFILE, SLOPE = VELOCITY + 3, FLOW = SLOPE + 3, PARALLAX = FLOW + 9, NOISE, RADIAL, SPEED = RADIAL + 3,
    RADIAL_VARIANCE, RADIAL_NOISE, RADIAL_TAIL, GAUSSIANS, ENTRIES = GAUSSIANS + MAX_COMPONENTS * GAUSSIAN
};

// Lines of sight through one profile, as `PhaseSpace.sightlines` has them.
struct Sightline {
    static constexpr float NEAREST = 0.02f;
    vec r[3], gap[3], direction[3], nearest[3], per_along, further, per_square, variance, per_root, distance, per_safe, damping;
    vec surface, shift, spread;

    __attribute__((always_inline)) void forward(const float* profile, const vec* offset) {
        vec aside[3], along = {}, overlap = {}, square = splat(1);
        for (int i = 0; i < 3; ++i) r[i] = offset[i] + float(i == 2), gap[i] = offset[i] - profile[MIDDLE + i];
        for (int i = 0; i < 3; ++i) {
            const float* row = profile + MATRIX + 3 * i;
            direction[i] = row[0] * r[0] + row[1] * r[1] + row[2] * r[2];
            aside[i] = row[0] * gap[0] + row[1] * gap[1] + row[2] * gap[2];
            along += direction[i] * direction[i], overlap += direction[i] * aside[i];
        }
        per_along = 1.f / along, further = -overlap * per_along;
        for (int i = 0; i < 3; ++i) nearest[i] = aside[i] + further * direction[i], square += nearest[i] * nearest[i];
        per_square = 1.f / square, variance = 0.5f * square * per_along;
        const vec middle = 1.f + further, root = vsqrt(middle * middle + 4.f * variance), larger = 0.5f * (root + vabs(middle));
        per_root = 1.f / root, distance = larger;
        if (any(middle <= 0.f)) distance = middle > 0.f ? larger : variance / larger;
        const vec safe = vmax(distance, splat(NEAREST));
        per_safe = 1.f / safe, damping = 1.f / (safe * safe + variance);
        surface = distance * distance * per_square * per_square * vsqrt(per_along);
        shift = per_safe - 1.f, spread = variance * per_safe * per_safe * damping;
    }

    // Adds to the gradient `by` the profile. The first argument is the gradient by the logarithm of the surface.
    __attribute__((always_inline)) void backward(const float* profile, vec by_surface, vec by_shift, vec by_spread, vec* by) const {
        const vec by_log_spread = by_spread * spread;
        const vec by_safe = -by_shift * per_safe * per_safe - 2.f * by_log_spread * (per_safe + distance * damping);
        const vec by_log_distance = 2.f * by_surface + keep(distance > NEAREST, by_safe * distance);
        const vec by_further = by_log_distance * per_root;
        const vec by_log_variance = by_further * (variance / distance) + by_log_spread * (1.f - variance * damping);
        const vec by_square = 2.f * (by_log_variance - 2.f * by_surface) * per_square;
        const vec by_along = -(2.f * by_log_variance + by_surface) * per_along, pull = by_further * per_along;
        for (int i = 0; i < 3; ++i) {
            const vec by_aside = by_square * nearest[i] - pull * direction[i];
            const vec by_direction = further * by_aside - pull * nearest[i] + by_along * direction[i];
            for (int j = 0; j < 3; ++j) {
                by[MATRIX + 3 * i + j] += by_aside * gap[j] + by_direction * r[j];
                by[MIDDLE + j] -= by_aside * profile[MATRIX + 3 * i + j];
            }
        }
    }
};

class Geometry {
    using Number = tape::Number;
    tape::Steps steps;
    std::vector<Number> values, log_weights, means;
    Number entries[ENTRIES];
    vec by_inside[2][PROFILE] = {};

    std::vector<Number> inputs(const float* given, int count) {
        std::vector<Number> numbers;
        for (int i = 0; i < count; ++i) numbers.push_back(tape::input(steps, given[i]));
        return numbers;
    }

    static void place(Number* profile, const Number* center, const Number* shape, const Number& degrees) {
        const Number x = RADIAN * center[0], y = RADIAN * center[1], scale = 1 / (RADIAN * degrees);
        profile[MIDDLE] = x, profile[MIDDLE + 1] = y, profile[MIDDLE + 2] = -0.5 * (x * x + y * y);
        const Number even = sqrt(1 + 0.25 * (shape[0] * shape[0] + shape[1] * shape[1])), depth = exp(-shape[2]);
        const Number matrix[9] = {even + 0.5 * shape[0], -0.5 * shape[1], 0, -0.5 * shape[1], even - 0.5 * shape[0], 0, -shape[3] * depth, -shape[4] * depth, depth};
        for (int i = 0; i < 9; ++i) profile[MATRIX + i] = scale * matrix[i];
    }

    void move() {
        const Number *g = &values[GRADIENT], *deep = &values[DEPTH_GRADIENT], *center = entries + MIDDLE, &parallax = means[2];
        const Number gradient[9] = {g[0] + g[2], g[3] + g[1], deep[0], g[3] - g[1], g[0] - g[2], deep[1], deep[2], deep[3], g[0]};
        const Number speed = entries[SPEED] = KM_S_PER_AU_YR / sqrt(parallax * parallax + 0.05 * 0.05);
        for (int i = 0; i < 9; ++i) entries[FLOW + i] = RATE * gradient[i];
        for (int i = 0; i < 3; ++i) {
            const Number *row = entries + FLOW + 3 * i, flow = row[0] * center[0] + row[1] * center[1] + row[2] * center[2];
            entries[VELOCITY + i] = (i < 2 ? means[i] : values[RADIAL_VELOCITY] * parallax / KM_S_PER_AU_YR) - flow;
            entries[SLOPE + i] = entries[VELOCITY + i] - row[2];
            entries[RADIAL + i] = (i < 2 ? speed * means[i] : values[RADIAL_VELOCITY]) - speed * flow;
        }
        entries[PARALLAX] = parallax;
    }

    void scatter(double error_range) {
        const Number *radial = &values[RADIAL_SCATTER], excess = 1 + exp(radial[1]);
        entries[NOISE] = exp(2 * error_range * (2 * sigmoid(2 * values[INFLATION]) - 1));
        entries[RADIAL_VARIANCE] = exp(2 * radial[0]), entries[RADIAL_NOISE] = excess * excess;
        entries[RADIAL_TAIL] = 0.03 + 0.6 * sigmoid(radial[2]);
        for (int p = 0; p < 2; ++p) {
            Number total;
            for (int k = 0; k < components; ++k)
                total = total + (entries[GAUSSIANS + k * GAUSSIAN + WEIGHT + p] = exp(log_weights[k] + p * values[HALO_WEIGHTS + k]));
            for (int k = 0; k < components; ++k) {
                Number* own = entries + GAUSSIANS + k * GAUSSIAN;
                own[WEIGHT + p] = own[WEIGHT + p] / total;
                for (int i = 0; !p && i < 3; ++i) own[APART + i] = means[3 * k + i] - means[i];
            }
        }
    }

    // The profile's surface summed over the footprint, [tiles, 4, TILE], and if wanted the gradient of that sum.
    double integrate(int p, const float* footprint, int64_t tiles, bool with_gradient) {
        vec total = {};
        for (int64_t first = 0; first < tiles * TILE; first += LANES) {
            const float* rows = footprint + first / TILE * 4 * TILE + first % TILE;
            const vec offset[3] = {load(rows + TILE), load(rows + 2 * TILE), load(rows + 3 * TILE)};
            Sightline line;
            line.forward(table + p * PROFILE, offset);
            const vec mass = load(rows) * line.surface;
            total += mass;
            if (with_gradient) line.backward(table + p * PROFILE, mass, vec{}, vec{}, by_inside[p]);
        }
        return sum_lanes(total);
    }

public:
    const int components;
    const float halo_trust;
    float table[ENTRIES], per_inside[2];

    Geometry(const float* parameters, const float* log_component_weights, const float* component_means, int count,
             const double* constants, const float* footprint, int64_t tiles, bool with_gradient)
        : components(count), halo_trust(constants[HALO_TRUST]) {
        steps.reserve(512);
        values = inputs(parameters, HALO_WEIGHTS + count), log_weights = inputs(log_component_weights, count), means = inputs(component_means, 3 * count);
        const Number core = 0.1 * constants[FIRST_RADIUS] + exp(values[LOG_RADIUS]);
        Number core_shape[5];
        for (int i = 0; i < 5; ++i) core_shape[i] = values[SHAPE + i];
        for (int i = 0; i < 2; ++i) {
            const Number share = core_shape[i] / CORE_STRETCH_LIMIT, square = share * share, fourth = square * square;
            core_shape[i] = core_shape[i] / sqrt(sqrt(sqrt(1 + fourth * fourth)));
        }
        place(entries, &values[CENTER], core_shape, core);
        const Number halo = 3 * core + constants[HALO_LIMIT] * sigmoid(values[HALO_SIZE]), *aside = &values[HALO_OFFSET];
        const Number reach = halo / sqrt(1 + aside[0] * aside[0] + aside[1] * aside[1]);
        const Number halo_center[2] = {values[CENTER] + reach * aside[0], values[CENTER + 1] + reach * aside[1]};
        Number halo_shape[5];
        for (int i = 0; i < 5; ++i) {
            const Number share = values[HALO_SHAPE + i] / HALO_SHAPE_LIMIT;
            halo_shape[i] = values[HALO_SHAPE + i] / sqrt(1 + share * share);
        }
        place(entries + PROFILE, halo_center, halo_shape, halo);
        entries[SHARE] = sigmoid(-values[HALO_LOGIT]), entries[PROFILE + SHARE] = sigmoid(values[HALO_LOGIT]);
        move();
        scatter(constants[ERROR_RANGE]);
        for (int i = 0; i < ENTRIES; ++i) table[i] = entries[i].value;
        for (int p = 0; p < 2; ++p) per_inside[p] = 1 / integrate(p, footprint, tiles, with_gradient);
    }

    // `by_table` is followed by the gradient by the log of each `per_inside`. The results are added to the last three.
    void backward(const double* by_table, double* by_values, double* by_log_weights, double* by_means) const {
        std::vector<double> by(steps.size());
        for (int i = 0; i < ENTRIES; ++i) {
            const int p = i / PROFILE;
            const double through_inside = p < 2 ? by_table[ENTRIES + p] * per_inside[p] * sum_lanes(by_inside[p][i % PROFILE]) : 0;
            if (entries[i].index >= 0) by[entries[i].index] += by_table[i] - through_inside;
        }
        tape::unwind(steps, by);
        for (size_t i = 0; i < values.size(); ++i) by_values[i] += by[values[i].index];
        for (size_t i = 0; i < log_weights.size(); ++i) by_log_weights[i] += by[log_weights[i].index];
        for (size_t i = 0; i < means.size(); ++i) by_means[i] += by[means[i].index];
    }
};

}  // namespace
}  // namespace space
