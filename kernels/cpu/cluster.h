// Sum over sources of log(1 + odds of membership), and its gradient with respect to the tables, in one pass.
// miectorch.likelihood.cluster_terms is the specification; layout.py describes the rows and the tables.
#pragma once
#include "blocks.h"
#include "extinction.h"
#include "gaussian.h"
#include "reach.h"

struct ClusterCall {
    const float *rows, *tables, *reddening, *binary_offset;
    double* sums;       // the gradient, laid out as the tables, then the value
    float* per_source;  // when given, filled in place of the gradient
    int64_t tiles, threads, cells, components, dimensions, features, boxes, nodes;
    double window_threshold;
};

namespace {

// Node terms are summed as plain numbers, scaled by exp(HEADROOM) so that float32 reaches down to exp(-140).
constexpr float HEADROOM = 55.f;
constexpr float TINY = 1e-37f;
constexpr float NEGLIGIBLE = 1e-9f;
enum Row { WEIGHT, CELL, LOG_FIELD_ASTROMETRY, LOG_FIELD_PHOTOMETRY, WINDOWS, ASTROMETRY = WINDOWS + 4 };
enum Output { LOG_ODDS, LOG_ASTROMETRY, LOG_SINGLE, LOG_BINARY, P_BINARY, P_OFF, AV_MEAN, AV_VARIANCE, NEEDED, OUTPUTS = NEEDED + 4 };

struct TableOffsets {
    int64_t classes, weights, means, covariances, scatter, shares, node_weights, track, value;
    explicit TableOffsets(const ClusterCall& c) {
        classes = c.cells;
        weights = classes + 3;
        means = weights + 2 * c.components;
        covariances = means + c.components * c.dimensions;
        scatter = covariances + c.components * c.dimensions * c.dimensions;
        shares = scatter + c.features * c.features;
        node_weights = shares + c.boxes;
        track = node_weights + c.nodes;
        value = track + c.nodes * c.features;
    }
};

template <int FIXED>
struct ClusterPass : Shape<FIXED> {
    static constexpr int N = Shape<FIXED>::N;

    // What the forward sweep keeps for the backward one.
    struct Node { vec term, along, spread, residual[N]; };
    struct Component { vec log_density, score[3], precision[6]; };
    struct Sequence {  // single stars or binaries
        int start, stop;
        vec sum, log_density, parts[MAX_BOXES];
        std::vector<Node> nodes;
    };

    const ClusterCall& call;
    const TableOffsets at;
    const int64_t photometry_row, edge_row, row_count;
    const Reach<FIXED> reach;
    std::vector<vec> partial;
    std::vector<Component> components;
    Sequence sequences[2];
    int touched_start, touched_stop = 0;
    Whitener<FIXED> whitener;
    vec direction[N];  // the whitened reddening vector, of unit length

    static int64_t size(const ClusterCall& call) { return TableOffsets(call).value + 1; }

    explicit ClusterPass(const ClusterCall& c)
        : Shape<FIXED>{int(c.features)}, call(c), at(c),
          photometry_row(ASTROMETRY + c.dimensions + lower(c.dimensions, 0)),
          edge_row(photometry_row + c.features + lower(c.features, 0)), row_count(edge_row + c.boxes + 1),
          reach(c.tables + at.track, c.tables + at.node_weights, c.nodes, c.features),
          partial(at.value), components(c.components), touched_start(c.nodes) {}

    int features() const { return Shape<FIXED>::size(); }

    template <int D>
    void astrometry(const float* rows) {
        const Measurement<D> m(rows + ASTROMETRY * TILE, D);
        for (int k = 0; k < call.components; ++k) {
            const float *mean = call.tables + at.means + k * D, *cov = call.tables + at.covariances + k * D * D;
            Whitener<D> w;
            w.factor(m, [&](int i, int j) { return cov[i * D + j]; });
            vec r[D], z[D];
            for (int i = 0; i < D; ++i) r[i] = m.value[i] - mean[i];
            Component& out = components[k];
            out.log_density = w.log_norm - 0.5f * w.apply(r, z);
            w.apply_transposed(z, out.score);
            for (int i = 0; i < D; ++i)
                for (int j = 0; j <= i; ++j) out.precision[lower(i, j)] = w.precision(i, j);
        }
    }

    vec mix_components(const float* log_weights) const {
        vec top = splat(-3e38f), sum = {};
        for (int k = 0; k < call.components; ++k) top = vmax(top, components[k].log_density + log_weights[k]);
        for (int k = 0; k < call.components; ++k) sum += vexp(components[k].log_density + log_weights[k] - top);
        return top + vlog(sum);
    }

    // The union of the lanes' windows.
    void open_window(Sequence& s, const float* window_rows) {
        s.start = call.nodes, s.stop = 0;
        for (int i = 0; i < LANES; ++i) {
            const int start = window_rows[i], stop = window_rows[TILE + i];
            if (start < stop) s.start = std::min(s.start, start), s.stop = std::max(s.stop, stop);
        }
    }

    template <bool POINT>
    void forward(Sequence& s, const vec* y, const Boxes& boxes) {
        const int n = features();
        if (reach.worthwhile && s.stop - s.start == call.nodes)
            reach.narrow(s.start, s.stop, y, whitener, direction, boxes, -HEADROOM - 88.f);
        if (s.stop - s.start > int(s.nodes.size())) s.nodes.resize(s.stop - s.start);
        vec sum = {}, sums[MAX_BOXES] = {};
        Node* node = s.nodes.data();
        // Two short loops keep more nodes in flight than one long one.
        for (int c = s.start; c < s.stop; ++c, ++node) {
            vec r[N], z[N], t = {}, across = {};
            for (int i = 0; i < n; ++i) r[i] = y[i] - call.tables[at.track + c * n + i];
            whitener.apply(r, z);
            for (int i = 0; i < n; ++i) t += direction[i] * z[i];
            for (int i = 0; i < n; ++i) {  // |z|^2 - t^2 would cancel in float32
                node->residual[i] = z[i] - t * direction[i];
                across += node->residual[i] * node->residual[i];
            }
            node->along = t - boxes.start;
            if (POINT) across += node->along * node->along;
            node->term = vexp((call.tables[at.node_weights + c] + HEADROOM) - 0.5f * across);
        }
        node = s.nodes.data();
        for (int c = s.start; c < s.stop; ++c, ++node) {
            vec mean = node->along;
            node->spread = vec{};
            if (!POINT) {
                vec parts[MAX_BOXES], mass, first, second;
                boxes.integrate(node->along, parts, mass, first, second);
                for (int j = 0; j < boxes.count; ++j) sums[j] += node->term * parts[j];
                const vec inverse = keep(mass > TINY, 1.f / vmax(mass, splat(TINY)));
                mean = first * inverse;
                node->spread = second * inverse - mean * mean;
                node->term *= mass;
            }
            for (int i = 0; i < n; ++i) node->residual[i] += mean * direction[i];
            node->along -= mean;  // now the mean extinction, from boxes.start
            sum += node->term;
        }
        for (int j = 0; j < boxes.count; ++j) s.parts[j] = POINT ? sum * boxes.share[j] : sums[j];
        s.sum = vmax(sum, splat(TINY));
        s.log_density = vlog(s.sum) - HEADROOM + whitener.log_norm;
    }

    void backward(const Sequence& s, vec responsibility, const Boxes& boxes) {
        if (s.start >= s.stop || !any(responsibility > NEGLIGIBLE)) return;
        const int n = features();
        touched_start = std::min(touched_start, s.start), touched_stop = std::max(touched_stop, s.stop);
        const vec scale = responsibility / s.sum;
        vec outer[Shape<FIXED>::TRIANGLE] = {}, spread = {}, total = {}, pull[N];
        const Node* node = s.nodes.data();
        for (int c = s.start; c < s.stop; ++c, ++node) {
            const vec weight = node->term * scale;
            vec score[N];
            whitener.apply_transposed(node->residual, score);
            partial[at.node_weights + c] += weight;
            total += weight;
            spread += weight * node->spread;
            for (int i = 0; i < n; ++i) {
                const vec weighted = weight * score[i];
                partial[at.track + c * n + i] += weighted;
                for (int j = 0; j <= i; ++j) outer[lower(i, j)] += weighted * score[j];
            }
        }
        whitener.apply_transposed(direction, pull);
        for (int i = 0; i < n; ++i)
            for (int j = 0; j <= i; ++j)
                add_symmetric(at.scatter, n, i, j, outer[lower(i, j)] + spread * pull[i] * pull[j] - total * whitener.precision(i, j));
        for (int j = 0; j < boxes.count; ++j) partial[at.shares + j] += s.parts[j] * scale;
    }

    void add_symmetric(int64_t matrix, int n, int i, int j, vec twice) {
        partial[matrix + i * n + j] += 0.5f * twice;
        if (i != j) partial[matrix + j * n + i] += 0.5f * twice;
    }

    void backward_astrometry(const vec* log_mixture, const vec* responsibility) {
        const int d = call.dimensions, count = call.components;
        for (int k = 0; k < count; ++k) {
            const Component& c = components[k];
            vec weight = {};
            for (int kind = 0; kind < 2; ++kind) {
                const int64_t entry = at.weights + kind * count + k;
                const vec share = responsibility[kind] * vexp(c.log_density + call.tables[entry] - log_mixture[kind]);
                partial[entry] += share;
                weight += share;
            }
            for (int i = 0; i < d; ++i) {
                partial[at.means + k * d + i] += weight * c.score[i];
                for (int j = 0; j <= i; ++j)
                    add_symmetric(at.covariances + k * d * d, d, i, j, weight * (c.score[i] * c.score[j] - c.precision[lower(i, j)]));
            }
        }
    }

    // A_V given membership, and the nodes that carry more than window_threshold of the whole likelihood.
    void describe(float* out, const float* edges, const Boxes& boxes, vec scale, vec p, const vec* classes) {
        vec prior_mean = {}, prior_square = {}, origin = load(edges), used = {}, mean = {}, square = {};
        for (int j = 0; j < boxes.count; ++j) {
            const vec low = load(edges + j * TILE) - origin, high = load(edges + (j + 1) * TILE) - origin;
            prior_mean += boxes.share[j] * 0.5f * (low + high);
            prior_square += boxes.share[j] / 3.f * (low * low + low * high + high * high);
        }
        for (int kind = 0; kind < 2; ++kind) {
            const Sequence& s = sequences[kind];
            vec start = splat(call.nodes), stop = {};
            const vec per_term = classes[kind] / s.sum;
            for (int c = s.start; c < s.stop; ++c) {
                const Node& node = s.nodes[c - s.start];
                const vec weight = node.term * per_term;
                used += weight;
                mean += weight * node.along;
                square += weight * (node.along * node.along + node.spread);
                const ivec needed = p * weight > float(call.window_threshold);
                start = needed ? vmin(start, splat(c)) : start;
                stop = needed ? splat(c + 1) : stop;
            }
            store(out + (NEEDED + 2 * kind) * TILE, start);
            store(out + (NEEDED + 2 * kind + 1) * TILE, stop);
        }
        // Where the photometry cannot resolve the prior's range, the prior is the answer, and the more exact one.
        const ivec resolved = boxes.span > 0.1f;
        const vec rest = vmax(1.f - keep(resolved, used), vec{});
        mean = keep(resolved, mean / scale) + rest * prior_mean;
        square = keep(resolved, square / (scale * scale)) + rest * prior_square;
        store(out + AV_MEAN * TILE, origin + mean);
        store(out + AV_VARIANCE * TILE, vmax(square - mean * mean, vec{}));
    }

    void add(int64_t tile, int lane, double* sums) {
        const int n = features();
        const float *rows = call.rows + tile * row_count * TILE + lane, *tables = call.tables;
        if (call.dimensions == 2) astrometry<2>(rows);
        else astrometry<3>(rows);
        const vec log_mixture[2] = {mix_components(tables + at.weights), mix_components(tables + at.weights + call.components)};

        const Measurement<FIXED> m(rows + photometry_row * TILE, n);
        whitener.factor(m, [&](int i, int j) { return tables[at.scatter + i * n + j]; });
        vec y[N];
        for (int i = 0; i < n; ++i) y[i] = splat(call.reddening[i]);
        const vec scale = vsqrt(whitener.apply(y, direction) + 1e-20f);
        for (int i = 0; i < n; ++i) direction[i] /= scale;
        const Boxes boxes(rows + edge_row * TILE, tables + at.shares, call.boxes, scale);
        for (int kind = 0; kind < 2; ++kind) {
            open_window(sequences[kind], rows + (WINDOWS + 2 * kind) * TILE);
            for (int i = 0; i < n; ++i) y[i] = m.value[i] - kind * call.binary_offset[i];
            if (boxes.all_points) forward<true>(sequences[kind], y, boxes);
            else forward<false>(sequences[kind], y, boxes);
        }

        const vec log_field = load(rows + LOG_FIELD_PHOTOMETRY * TILE);
        vec classes[3] = {tables[at.classes] + log_mixture[0] + sequences[0].log_density,
                          tables[at.classes + 1] + log_mixture[1] + sequences[1].log_density,
                          tables[at.classes + 2] + log_mixture[0] + log_field};
        const vec top = vmax(vmax(classes[0], classes[1]), classes[2]);
        vec total = {}, log_odds;
        for (vec& c : classes) total += c = vexp(c - top);
        for (vec& c : classes) c /= total;
        for (int i = 0; i < LANES; ++i) log_odds[i] = tables[int(rows[CELL * TILE + i])];
        log_odds += top + vlog(total) - log_field - load(rows + LOG_FIELD_ASTROMETRY * TILE);
        const vec small = vexp(-vabs(log_odds)), p = (log_odds > 0.f ? splat(1) : small) / (1.f + small);

        if (call.per_source) {
            float* out = call.per_source + tile * OUTPUTS * TILE + lane;
            store(out + LOG_ODDS * TILE, log_odds);
            store(out + LOG_ASTROMETRY * TILE, log_mixture[0]);
            store(out + LOG_SINGLE * TILE, sequences[0].log_density);
            store(out + LOG_BINARY * TILE, sequences[1].log_density);
            store(out + P_BINARY * TILE, classes[1]);
            store(out + P_OFF * TILE, classes[2]);
            return describe(out, rows + edge_row * TILE, boxes, scale, p, classes);
        }
        const vec weight = load(rows + WEIGHT * TILE), member = weight * p;
        const vec log1p = small < 1e-3f ? small - 0.5f * small * small : vlog(1.f + small);
        sums[at.value] += sum_lanes(weight * (vmax(log_odds, vec{}) + log1p));
        for (int i = 0; i < LANES; ++i) sums[int(rows[CELL * TILE + i])] += member[i];
        for (int j = 0; j < 3; ++j) partial[at.classes + j] += classes[j] *= member;
        const vec by_mixture[2] = {classes[0] + classes[2], classes[1]};
        backward_astrometry(log_mixture, by_mixture);
        for (int kind = 0; kind < 2; ++kind) backward(sequences[kind], classes[kind], boxes);
    }

    void flush(double* sums) {
        drain(partial.data(), sums, at.classes, at.node_weights);
        drain(partial.data(), sums, at.node_weights + touched_start, at.node_weights + touched_stop);
        drain(partial.data(), sums, at.track + touched_start * features(), at.track + touched_stop * features());
        touched_start = call.nodes, touched_stop = 0;
    }
};

}  // namespace
