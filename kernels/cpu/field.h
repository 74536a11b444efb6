// The E-step of the field's Gaussian mixture, with each source's errors, missing values and av_max.
// miectorch.likelihood.field_statistics is the specification; layout.py describes the rows and the sums.
#pragma once
#include "blocks.h"
#include "gaussian.h"

struct FieldCall {
    const float *rows, *parameters, *reddening;
    double* sums;
    float* per_source;  // when given, gets each component's log term in place of the statistics
    int64_t tiles, threads, components, features;
    double log_uniform_weight;
};

struct WallsCall {
    const float *rows, *reddening, *parameters, *box;
    float* masses;  // [2, tiles, components, TILE]
    int64_t tiles, components, features;
    double far;
};

namespace {

enum FieldRow { FIELD_WEIGHT, AV_MAX, LOG_UNIFORM, FIELD_VALUES };

// Each Gaussian's mass outside the box along each feature that a source has: the largest of those, and their sum.
inline void beyond_walls(const WallsCall& call) {
    const int n = call.features;
    for (int64_t first = 0; first < call.tiles * TILE; first += LANES) {
        const float* rows = call.rows + first / TILE * (FIELD_VALUES + n + lower(n, 0)) * TILE + first % TILE;
        for (int k = 0; k < call.components; ++k) {
            const float *own = call.parameters + k * (3 + n + n * n), *mean = own + 3, *cov = mean + n;
            vec most = {}, total = {};
            for (int i = 0; i < n; ++i) {
                const vec shift = load(rows + AV_MAX * TILE) * call.reddening[i], value = load(rows + (FIELD_VALUES + i) * TILE);
                const vec variance = cov[i * n + i] + load(rows + (FIELD_VALUES + n + lower(i, i)) * TILE) + own[2] * shift * shift;
                const vec center = mean[i] + own[1] * shift, inverse = 1.f / vsqrt(variance);
                vec outside = {};
                for (const vec x : {(center - call.box[i]) * inverse, (call.box[n + i] - center) * inverse}) {
                    const ivec near = (x < float(call.far)) & (value == value);
                    if (!any(near)) continue;
                    const vec tail = vexp(-0.5f * x * x) * scaled_tail(vabs(x));
                    outside += keep(near, x > 0.f ? tail : 1.f - tail);
                }
                most = vmax(most, outside), total += outside;
            }
            float* out = call.masses + (first / TILE * call.components + k) * TILE + first % TILE;
            store(out, most), store(out + call.tiles * call.components * TILE, total);
        }
    }
}

template <int FIXED>
struct FieldPass : Shape<FIXED> {
    static constexpr int N = Shape<FIXED>::N;
    struct Component { Whitener<FIXED> whitener; typename Whitener<FIXED>::Work work; vec z[N], term; };

    const FieldCall& call;
    std::vector<vec> partial;
    std::vector<Component> components;

    // Count, score, lower triangles of the outer product and the information, and one curvature.
    static constexpr int stride(int features) { return 2 + (features + 1) + 2 * lower(features + 1, 0); }
    static int64_t size(const FieldCall& c) { return c.components * stride(c.features) + 2; }

    explicit FieldPass(const FieldCall& c) : Shape<FIXED>{int(c.features)}, call(c), partial(size(c)), components(c.components) {}

    void add(int64_t tile, int lane, double* sums) {
        const int n = Shape<FIXED>::size(), count = call.components;
        const float* rows = call.rows + tile * (FIELD_VALUES + n + lower(n, 0)) * TILE + lane;
        const Measurement<FIXED> m(rows + FIELD_VALUES * TILE, n);
        vec shift[N];
        for (int i = 0; i < n; ++i) shift[i] = load(rows + AV_MAX * TILE) * call.reddening[i];

        const vec log_uniform = load(rows + LOG_UNIFORM * TILE) + float(call.log_uniform_weight);
        vec top = log_uniform;
        UNROLL_FIXED for (int row = 0; row < n; ++row)
            for (int k = 0; k < count; ++k) {
                const float *own = call.parameters + k * (3 + n + n * n), depth_variance = own[2], *cov = own + 3 + n;
                auto intrinsic = [&](int i, int j) { return cov[i * n + j] + depth_variance * shift[i] * shift[j]; };
                components[k].whitener.add_row(row, m, intrinsic, components[k].work);
            }
        for (int k = 0; k < count; ++k) {
            const float *own = call.parameters + k * (3 + n + n * n), *mean = own + 3, log_weight = own[0], depth = own[1];
            Component& c = components[k];
            vec r[N];
            for (int i = 0; i < n; ++i) r[i] = m.value[i] - mean[i] - depth * shift[i];
            c.term = log_weight + c.whitener.log_norm - 0.5f * c.whitener.apply(r, c.z);
            top = vmax(top, c.term);
            if (call.per_source) store(call.per_source + (tile * count + k) * TILE + lane, c.term);
        }
        if (call.per_source) return;

        const vec uniform = vexp(log_uniform - top), weight = load(rows + FIELD_WEIGHT * TILE);
        vec total = uniform;
        for (Component& c : components) total += c.term = vexp(c.term - top);
        const vec scale = weight / total;
        partial[count * stride(n)] += uniform * scale;
        sums[count * stride(n) + 1] += sum_lanes(weight * (top + vlog(total)));
        for (int k = 0; k < count; ++k) {
            const vec responsibility = components[k].term * scale;
            if (any(responsibility > 1e-6f)) accumulate(components[k], responsibility, shift, partial.data() + k * stride(n));
        }
    }

    // The depth into the cloud is treated as one more coordinate of the mean, numbered n.
    __attribute__((always_inline)) void accumulate(const Component& c, vec responsibility, const vec* shift, vec* out) const {
        const int n = Shape<FIXED>::size();
        vec score[N + 1], whitened[N], pull[N + 1];
        c.whitener.apply_transposed(c.z, score);
        pull[n] = c.whitener.apply(shift, whitened);
        c.whitener.apply_transposed(whitened, pull);
        score[n] = vec{};
        for (int i = 0; i < n; ++i) score[n] += whitened[i] * c.z[i];

        vec *outer = out + n + 2, *information = outer + lower(n + 1, 0);
        out[0] += responsibility;
        UNROLL_FIXED for (int i = 0; i <= n; ++i) {
            const vec weighted = responsibility * score[i];
            out[1 + i] += weighted;
            UNROLL_FIXED for (int j = 0; j <= i; ++j) {
                outer[lower(i, j)] += weighted * score[j];
                information[lower(i, j)] += responsibility * (i < n ? c.whitener.precision(i, j) : pull[j]);
            }
        }
        out[stride(n) - 1] += responsibility * pull[n] * pull[n];
    }

    void flush(double* sums) { drain(partial.data(), sums, 0, partial.size()); }
};

}  // namespace
