// Finds the part of the colour grid that a vector of sources can reach, from a few points on the track.
#pragma once
#include <algorithm>
#include <cmath>
#include <vector>

#include "extinction.h"
#include "gaussian.h"

namespace {

constexpr int SEGMENTS = 40;
constexpr float OUT_OF_REACH = 20.f;  // a node this far below a source's best, in log density, is lost to float32

template <int FIXED>
struct Reach : Shape<FIXED> {
    static constexpr int N = Shape<FIXED>::N;

    // Each node of a segment is middle + a * half_chord + e, with |a| <= 1 and |e| <= bend.
    struct Segment { int start, stop; float middle[N], half_chord[N], bend, middle_weight, top_weight; };
    Segment segments[SEGMENTS];
    const bool worthwhile;
    float top_weight = -3e38f;

    Reach(const float* track, const float* log_weights, int nodes, int n) : Shape<FIXED>{n}, worthwhile(nodes >= 2 * SEGMENTS) {
        for (int k = 0; worthwhile && k < SEGMENTS; ++k) {
            Segment& s = segments[k];
            s.start = k * nodes / SEGMENTS, s.stop = (k + 1) * nodes / SEGMENTS;
            const int middle = (s.start + s.stop) / 2;  // no nearer to the start than to the end
            for (int i = 0; i < n; ++i) {
                s.middle[i] = track[middle * n + i];
                s.half_chord[i] = track[s.start * n + i] - s.middle[i];
            }
            s.bend = 0, s.top_weight = s.middle_weight = log_weights[middle];
            for (int c = s.start; c < s.stop; ++c) {
                float square = 0;
                for (int i = 0; i < n; ++i) {
                    const float e = track[c * n + i] - s.middle[i] - s.half_chord[i] * (middle - c) / (middle - s.start);
                    square += e * e;
                }
                s.bend = std::max(s.bend, std::sqrt(square));
                s.top_weight = std::max(s.top_weight, log_weights[c]);
            }
            top_weight = std::max(top_weight, s.top_weight);
        }
    }

    // Narrows [start, stop) to the segments whose upper bound, in some lane, is within reach of that lane's best
    // middle and above `floor`. The bound rests on the distance from the line that extinction sweeps out.
    void narrow(int& start, int& stop, const vec* y, const Whitener<FIXED>& whitener, const vec* direction, const Boxes& boxes, vec floor) const {
        const int n = Shape<FIXED>::size();
        vec stretch = {}, best = splat(-3e38f), upper[SEGMENTS], tallest = {};
        // The integral over A_V is at most the Gaussian's height, and at most its area times the prior's height.
        for (int j = 0; j < boxes.count; ++j) tallest += vmin(boxes.height[j], splat(boxes.share[j]));
        floor -= vlog(tallest);
        if (!any(floor < top_weight)) {
            stop = start;
            return;
        }
        for (int i = 0; i < lower(n, 0); ++i) stretch += whitener.w[i] * whitener.w[i];
        stretch = vsqrt(stretch);
        for (int k = 0; k < SEGMENTS; ++k) {
            const Segment& s = segments[k];
            upper[k] = splat(-3e38f);
            if (!any(floor < s.top_weight)) continue;
            vec r[N], z[N], t = {}, square = {};
            for (int i = 0; i < n; ++i) r[i] = splat(s.half_chord[i]);
            const vec radius = vsqrt(whitener.apply(r, z)) + stretch * s.bend;
            for (int i = 0; i < n; ++i) r[i] = y[i] - s.middle[i];
            whitener.apply(r, z);
            for (int i = 0; i < n; ++i) t += direction[i] * z[i];
            t = vmin(vmax(t, boxes.start), boxes.start + boxes.span);
            for (int i = 0; i < n; ++i) square += (z[i] - t * direction[i]) * (z[i] - t * direction[i]);
            const vec nearest = vmax(vsqrt(square) - radius, vec{});
            best = vmax(best, s.middle_weight - 0.5f * square);
            upper[k] = s.top_weight - 0.5f * nearest * nearest;
        }
        const vec least = vmax(best - vlog(1.f + boxes.span) - OUT_OF_REACH, floor);
        int first = 0, last = SEGMENTS - 1;
        while (first <= last && !any(upper[first] > least)) ++first;
        while (first < last && !any(upper[last] > least)) --last;
        if (first > last) stop = start;
        else start = segments[first].start, stop = segments[last].stop;
    }
};

}  // namespace
