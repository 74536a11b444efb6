// The closed-form integral over A_V, for a prior made of adjacent uniform boxes.
// Lengths are in units of the likelihood's width along the reddening vector.
#pragma once
#include "simd.h"

namespace {

constexpr int MAX_BOXES = 4;
constexpr float MIN_WIDTH = 0.004f;  // a narrower box is widened to this, or its two tails would cancel

struct Boxes {
    int count;
    bool adjacent;  // no box was widened, so neighbours share an edge
    bool all_points;  // in every lane the boxes are so narrow that their middle stands for them
    vec start, span, left[MAX_BOXES], width[MAX_BOXES], height[MAX_BOXES];
    float share[MAX_BOXES];

    void place(const float* edge_rows, const float* shares, int boxes, vec scale) {
        count = boxes, adjacent = true;
        const vec origin = load(edge_rows);
        start = scale * origin;
        span = scale * (load(edge_rows + count * TILE) - origin);
        all_points = !any(span > 2 * MIN_WIDTH);
        for (int j = 0; j < count; ++j) {
            const vec low = load(edge_rows + j * TILE), exact = scale * (load(edge_rows + (j + 1) * TILE) - low);
            share[j] = shares[j];
            width[j] = vmax(exact, splat(MIN_WIDTH));
            left[j] = scale * (low - origin) - 0.5f * (width[j] - exact);
            height[j] = (share[j] / INV_SQRT_2PI) / width[j];
            adjacent = adjacent && !any(exact < MIN_WIDTH);
            if (all_points) start += share[j] * (left[j] + 0.5f * width[j]);
        }
    }

    // With u = along - (distance of A_V from `start`): the integrals of prior(A_V) exp(-u^2 / 2) times 1, u and u^2.
    // `parts` gets each box's share of the first.
    // COUNT adjacent boxes get code without branches; 0 selects the general version.
    template <int COUNT>
    __attribute__((always_inline)) void integrate(vec along, vec* parts, vec& mass, vec& first, vec& second) const {
        vec x = {}, step = {}, tail = {}, density = {};
        mass = first = second = vec{};
        for (int j = 0; j < (COUNT ? COUNT : count); ++j) {
            if (j == 0 || !(COUNT || adjacent)) normal(x = along - left[j], step, tail, density);
            vec next = x - width[j], next_step, next_tail, next_density;
            normal(next, next_step, next_tail, next_density);
            parts[j] = height[j] * vmax((step - next_step) + (tail - next_tail), vec{});
            mass += parts[j];
            first += height[j] * (next_density - density);
            second += height[j] * (next * next_density - x * density);
            x = next, step = next_step, tail = next_tail, density = next_density;
        }
        first *= INV_SQRT_2PI;
        second = mass + second * INV_SQRT_2PI;
    }

    // Phi(x) = step + tail, kept apart so that a difference is accurate far out on either side.
    INLINE void normal(vec x, vec& step, vec& tail, vec& density) {
        density = quick_exp2(-0.5f * LOG2_E * x * x);
        vec beyond = density * scaled_tail(vabs(x));
        step = keep(x > 0.f, splat(1));
        tail = (vec)((ivec)beyond ^ ((x > 0.f) << 31));
    }
};

}  // namespace
