// Sum over sources of log(1 + odds of membership), and its gradient with respect to the tables, in one pass.
// miectorch.likelihood.cluster_terms is the specification; layout.py describes the rows and the tables.
#pragma once
#include <optional>

#include "blocks.h"
#include "extinction.h"
#include "gaussian.h"
#include "phase_space.h"
#include "reach.h"

struct ClusterCall {
    const float *rows, *tables, *reddening, *binary_offset;
    double* sums;       // the gradient, laid out as the tables, then the value
    float* per_source;  // when given, filled in place of the gradient
    const float* footprint;  // of a population in six dimensions, if this is one
    const double* space_constants;
    const void* geometry;  // a space::Geometry, which `run_cluster` makes
    int64_t tiles, threads, footprint_tiles, columns, values, cells, components, dimensions, features, boxes, nodes;
    double window_threshold, least_share;  // of a source's likelihood: what a node needs to be in a window, and to count at all
};

namespace {

// Node terms are summed as plain numbers, scaled by exp(HEADROOM) so that float32 reaches down to exp(-140).
constexpr float HEADROOM = 55.f;
constexpr float TINY = 1e-37f;
constexpr float FAINT = 1e-34f;  // just above what the floor of quick_exp2 can add up to
constexpr float NEGLIGIBLE = 1e-9f;
enum Row { WEIGHT, CELL, LOG_FIELD_ASTROMETRY, LOG_FIELD_PHOTOMETRY, WINDOWS, ASTROMETRY = WINDOWS + 4 };
enum Output { LOG_ODDS, LOG_ASTROMETRY, LOG_SINGLE, LOG_BINARY, P_BINARY, P_OFF, AV_MEAN, AV_VARIANCE, NEEDED, OUTPUTS = NEEDED + 4 };

struct TableOffsets {
    int64_t classes, weights, means, covariances, scatter, shares, values, node_weights, track, value;
    explicit TableOffsets(const ClusterCall& c) {
        classes = c.cells;
        weights = classes + 3;
        means = weights + 2 * c.components;
        covariances = means + c.components * c.dimensions;
        scatter = covariances + c.components * c.dimensions * c.dimensions;
        shares = scatter + c.features * c.features;
        values = shares + c.boxes;
        node_weights = values + c.values;
        track = node_weights + c.nodes;
        value = track + c.nodes * c.features;
    }
};

template <int FIXED>
struct ClusterPass : Shape<FIXED> {
    static constexpr int N = Shape<FIXED>::N;

    // What the forward sweep keeps for the backward one.
    struct Node { vec term, along, mass, mean, spread, residual[N]; };
    struct Component { vec exponent, density, score[3], precision[6]; };
    struct Sequence {  // single stars or binaries
        int start, stop;
        vec sum, log_density, parts[MAX_BOXES];
        Scratch<Node> room;
        Node* first;  // that of `start`

        Node* begin() const { return first; }
        Node* end() const { return first + std::max(stop - start, 0); }
    };

    const ClusterCall& call;
    const TableOffsets at;
    const int64_t photometry_row, edge_row, column_row, row_count;
    std::optional<space::PhaseSpace> phase_space;  // in place of the astrometric Gaussians
    std::optional<Reach<FIXED>> reach;  // made when it is first needed
    const float log_least_share = std::log(call.least_share);
    std::vector<float> linear;  // the tables' weights and shares, out of their logarithms
    Scratch<vec> partial;  // zero between flushes
    std::vector<Component> components;
    Sequence sequences[2];
    int touched_start, touched_stop = 0;
    Whitener<FIXED> whitener;
    Boxes boxes = {};
    vec direction[N];  // the whitened reddening vector, of unit length

    static int64_t size(const ClusterCall& call) { return TableOffsets(call).value + 1 + (call.geometry ? space::SUMS : 0); }

    explicit ClusterPass(const ClusterCall& c)
        : Shape<FIXED>{int(c.features)}, call(c), at(c),
          photometry_row(ASTROMETRY + c.dimensions + lower(c.dimensions, 0)),
          edge_row(photometry_row + c.features + lower(c.features, 0)), column_row(edge_row + c.boxes + 1), row_count(column_row + c.columns),
          linear(at.node_weights), partial(at.value), components(c.components), touched_start(c.nodes) {
        for (int64_t i = at.weights; i < at.means; ++i) linear[i] = std::exp(c.tables[i]);
        for (int64_t i = at.shares; i < at.values; ++i) linear[i] = std::exp(c.tables[i]);
        if (c.geometry) phase_space.emplace(*static_cast<const space::Geometry*>(c.geometry), c.tables + at.covariances);
    }

    int features() const { return Shape<FIXED>::size(); }

    // The densities of the singles' and the binaries' mixtures, in units whose logarithm it returns.
    template <int D>
    vec astrometry(const float* rows, vec* mixtures) {
        const Measurement<D> m(rows + ASTROMETRY * TILE, D);
        const int count = call.components;
        vec top = splat(-3e38f);
        for (int k = 0; k < count; ++k) {
            const float *mean = call.tables + at.means + k * D, *cov = call.tables + at.covariances + k * D * D;
            Whitener<D> w;
            w.template factor<false>(m, [&](int i, int j) { return cov[i * D + j]; });
            vec r[D], z[D];
            for (int i = 0; i < D; ++i) r[i] = m.value[i] - mean[i];
            Component& out = components[k];
            out.exponent = -0.5f * w.apply(r, z), out.density = w.height;
            top = vmax(top, out.exponent);
            w.apply_transposed(z, out.score);
            for (int i = 0; i < D; ++i)
                for (int j = 0; j <= i; ++j) out.precision[lower(i, j)] = w.precision(i, j);
        }
        mixtures[0] = mixtures[1] = splat(FAINT);
        for (int k = 0; k < count; ++k) {
            const vec density = components[k].density *= vexp(components[k].exponent - top);
            for (int kind = 0; kind < 2; ++kind) mixtures[kind] += linear[at.weights + kind * count + k] * density;
        }
        return top - HALF_LOG_2PI * m.count;
    }

    // The union of the lanes' windows.
    void open_window(Sequence& s, const float* window_rows) {
        s.start = call.nodes, s.stop = 0;
        const vec start = load(window_rows), stop = load(window_rows + TILE);
        const ivec open = start < stop;
        if (!any(open)) return;
        s.start = -largest(open ? -start : splat(-call.nodes)), s.stop = largest(keep(open, stop));
    }

    // Each node's distance from the source: across the reddening vector into its term, and along it.
    void measure(Sequence& s, const vec* y) {
        const int n = features();
        s.room.reach(std::max(s.stop - s.start, 0));
        const float *track = call.tables + at.track, *weights = call.tables + at.node_weights;
        Node* node = s.first = s.room.data();
        for (int c = s.start, stop = s.stop; c < stop; ++c, ++node) {
            vec r[N], z[N], t = {}, across = {};
            for (int i = 0; i < n; ++i) r[i] = y[i] - track[c * n + i];
            whitener.apply(r, z);
            for (int i = 0; i < n; ++i) t += direction[i] * z[i];
            for (int i = 0; i < n; ++i) {  // |z|^2 - t^2 would cancel in float32
                const vec residual = node->residual[i] = z[i] - t * direction[i];
                across += residual * residual;
            }
            node->along = t - boxes.start;
            node->term = (weights[c] + HEADROOM) - 0.5f * across;
        }
    }

    // Drops the nodes at both ends whose term, at its likeliest A_V, is in every lane far below the best or the `floor`.
    void trim(Sequence& s, vec floor) {
        auto highest = [&](const Node& node) {
            const vec outside = vmax(vmax(-node.along, node.along - boxes.span), vec{});
            return node.term - 0.5f * outside * outside;
        };
        vec best = splat(-3e38f);
        for (const Node* node = s.begin(); node < s.end(); node += 2) best = vmax(best, highest(*node));
        const vec least = vmax(best - OUT_OF_REACH, floor);
        while (s.start < s.stop && !any(highest(*s.first) > least)) ++s.start, ++s.first;
        while (s.start < s.stop && !any(highest(s.end()[-1]) > least)) --s.stop;
    }

    // The integral over A_V at each node. Short loops keep more nodes in flight than one long one would.
    template <int COUNT>
    void integrate(Sequence& s) {
        const int count = COUNT ? COUNT : boxes.count;
        Node *const begin = s.begin(), *const end = s.end();
        vec sum = {}, sums[MAX_BOXES] = {};
        for (Node* node = begin; node < end; ++node) node->term = vexp(node->term);
        for (Node* node = begin; node < end; ++node) {
            vec parts[MAX_BOXES];
            boxes.integrate<COUNT>(node->along, parts, node->mass, node->mean, node->spread);
            for (int j = 0; j < count; ++j) sums[j] += node->term * parts[j];
        }
        for (Node* node = begin; node < end; ++node) {
            const vec mass = keep(node->mass > FAINT, node->mass), inverse = 1.f / vmax(mass, splat(FAINT));
            node->mean *= inverse;
            node->spread = node->spread * inverse - node->mean * node->mean;
            sum += node->term *= mass;
        }
        for (int j = 0; j < count; ++j) s.parts[j] = sums[j];
        s.sum = sum;
    }

    // The same where A_V is known.
    void integrate_point(Sequence& s) {
        vec sum = {};
        for (Node *node = s.begin(), *end = s.end(); node < end; ++node) {
            node->mean = node->along, node->spread = vec{};
            sum += node->term = vexp(node->term - 0.5f * node->along * node->along);
        }
        for (int j = 0; j < boxes.count; ++j) s.parts[j] = sum * boxes.share[j];
        s.sum = sum;
    }

    // A node whose log density is below `floor` may be left out.
    void forward(Sequence& s, const vec* y, vec floor) {
        const bool whole_grid = s.stop - s.start == call.nodes;  // a window is narrow already
        if (whole_grid && !reach) reach.emplace(call.tables + at.track, call.tables + at.node_weights, call.nodes, call.features);
        if (whole_grid && reach->worthwhile)
            reach->narrow(s.start, s.stop, y, whitener, direction, boxes, vmax(floor - whitener.log_norm, splat(-HEADROOM - 88.f)));
        measure(s, y);
        if (whole_grid && !boxes.all_points) trim(s, floor - whitener.log_norm + HEADROOM);
        if (boxes.all_points) integrate_point(s);
        else if (boxes.adjacent && boxes.count == 2) integrate<2>(s);
        else integrate<0>(s);
        s.sum = vmax(s.sum, splat(TINY));
        s.log_density = vlog(s.sum) - HEADROOM + whitener.log_norm;
    }

    void backward(Sequence& s, vec responsibility) {
        if (s.start >= s.stop || !any(responsibility > NEGLIGIBLE)) return;
        const int n = features();
        touched_start = std::min(touched_start, s.start), touched_stop = std::max(touched_stop, s.stop);
        const vec scale = responsibility / s.sum;
        vec spread = {}, total = {}, pull[N], *by_weight = &partial[at.node_weights + s.start], *by_track = &partial[at.track + s.start * n];
        Node *const begin = s.begin(), *const end = s.end();
        // Each node's term becomes its weight, and its residual its score.
        for (Node* node = begin; node < end; ++node, by_track += n) {
            const vec weight = node->term *= scale;
            vec residual[N], score[N];
            for (int i = 0; i < n; ++i) residual[i] = node->residual[i] + node->mean * direction[i];
            whitener.apply_transposed(residual, score);
            for (int i = 0; i < n; ++i) by_track[i] += weight * (node->residual[i] = score[i]);
            *by_weight++ += weight;
            total += weight;
            spread += weight * node->spread;
        }
        whitener.apply_transposed(direction, pull);
        UNROLL_FIXED for (int i = 0; i < n; ++i) {
            vec outer[N] = {};
            for (const Node* node = begin; node < end; ++node) {
                const vec weighted = node->term * node->residual[i];
                for (int j = 0; j <= i; ++j) outer[j] += weighted * node->residual[j];
            }
            UNROLL_FIXED for (int j = 0; j <= i; ++j)
                partial[at.scatter + i * n + j] += outer[j] + spread * pull[i] * pull[j] - total * whitener.precision(i, j);
        }
        for (int j = 0; j < boxes.count; ++j) partial[at.shares + j] += s.parts[j] * scale;
    }

    // Twice the gradient by a symmetric matrix is summed in its lower triangle. This makes it whole.
    void symmetrize(int64_t matrix, int n) {
        for (int i = 0; i < n; ++i)
            for (int j = 0; j <= i; ++j) partial[matrix + j * n + i] = partial[matrix + i * n + j] *= 0.5f;
    }

    // `by_mixture` is the gradient by the two densities that `astrometry` gave.
    template <int D>
    void backward_astrometry(const vec* by_mixture) {
        const int count = call.components;
        for (int k = 0; k < count; ++k) {
            const Component& c = components[k];
            vec weight = {};
            for (int kind = 0; kind < 2; ++kind) {
                const int64_t entry = at.weights + kind * count + k;
                const vec share = linear[entry] * c.density * by_mixture[kind];
                partial[entry] += share;
                weight += share;
            }
            vec *by_mean = &partial[at.means + k * D], *by_covariance = &partial[at.covariances + k * D * D];
            for (int i = 0; i < D; ++i) {
                by_mean[i] += weight * c.score[i];
                for (int j = 0; j <= i; ++j) by_covariance[i * D + j] += weight * (c.score[i] * c.score[j] - c.precision[lower(i, j)]);
            }
        }
    }

    // A_V given membership, and the nodes that carry more than window_threshold of the whole likelihood.
    void describe(float* out, const float* edges, vec scale, vec p, const vec* classes) {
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
                const Node& node = s.first[c - s.start];
                const vec weight = node.term * per_term, extinction = node.along - node.mean;  // from boxes.start
                used += weight;
                mean += weight * extinction;
                square += weight * (extinction * extinction + node.spread);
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
        // Tiles are read only in part, in a pattern that the processor does not foresee.
        for (int row = 0; lane == 0 && row < photometry_row; ++row) __builtin_prefetch(rows + (row_count + row) * TILE);
        vec mixtures[2] = {splat(1), splat(1)}, log_unit;
        if (phase_space) log_unit = phase_space->forward(rows + ASTROMETRY * TILE, rows + column_row * TILE);
        else log_unit = call.dimensions == 2 ? astrometry<2>(rows, mixtures) : astrometry<3>(rows, mixtures);
        const vec log_field = load(rows + LOG_FIELD_PHOTOMETRY * TILE);
        vec log_odds;
        for (int i = 0; i < LANES; ++i) log_odds[i] = tables[int(rows[CELL * TILE + i])];
        log_odds += log_unit - log_field - load(rows + LOG_FIELD_ASTROMETRY * TILE);

        // Each class's density without its astrometry, first as a logarithm and then in units of the largest.
        vec light[3] = {{}, {}, splat(1)}, top = tables[at.classes + 2] + log_field, scale = {};
        for (int kind = 0; kind < 2; ++kind) open_window(sequences[kind], rows + (WINDOWS + 2 * kind) * TILE);
        // Most of a large catalogue is near no node, and matters only as members off the sequence.
        const bool near_a_node = call.per_source || sequences[0].start < sequences[0].stop || sequences[1].start < sequences[1].stop;
        if (near_a_node) {
            const Measurement<FIXED> m(rows + photometry_row * TILE, n);
            whitener.factor(m, [&](int i, int j) { return tables[at.scatter + i * n + j]; });
            vec y[N];
            for (int i = 0; i < n; ++i) y[i] = splat(call.reddening[i]);
            scale = vsqrt(whitener.apply(y, direction) + 1e-20f);
            for (int i = 0; i < n; ++i) direction[i] *= 1.f / scale;
            boxes.place(rows + edge_row * TILE, linear.data() + at.shares, call.boxes, scale);
            light[2] = top;
            for (int kind = 0; kind < 2; ++kind) {
                vec floor = splat(-3e38f);
                if (call.least_share > 0) floor = log_least_share - log_odds - tables[at.classes + kind] - vlog(mixtures[kind]);
                for (int i = 0; i < n; ++i) y[i] = m.value[i] - kind * call.binary_offset[i];
                forward(sequences[kind], y, floor);
                top = vmax(top, light[kind] = tables[at.classes + kind] + sequences[kind].log_density);
            }
            for (vec& each : light) each = vexp(each - top);
        }
        vec classes[3] = {light[0] * mixtures[0], light[1] * mixtures[1], light[2] * mixtures[0]};
        const vec total = classes[0] + classes[1] + classes[2], per_total = 1.f / total;
        for (vec& c : classes) c *= per_total;
        log_odds += top + vlog(total);
        const vec small = vexp(-vabs(log_odds)), p = (log_odds > 0.f ? splat(1) : small) / (1.f + small);

        if (call.per_source) {
            float* out = call.per_source + tile * OUTPUTS * TILE + lane;
            store(out + LOG_ODDS * TILE, log_odds);
            store(out + LOG_ASTROMETRY * TILE, log_unit + vlog(mixtures[0]));
            store(out + LOG_SINGLE * TILE, sequences[0].log_density);
            store(out + LOG_BINARY * TILE, sequences[1].log_density);
            store(out + P_BINARY * TILE, classes[1]);
            store(out + P_OFF * TILE, classes[2]);
            return describe(out, rows + edge_row * TILE, scale, p, classes);
        }
        const vec weight = load(rows + WEIGHT * TILE), member = weight * p;
        vec log1p = small - 0.5f * small * small;
        if (any(small >= 1e-3f)) log1p = small < 1e-3f ? log1p : vlog(1.f + small);
        sums[at.value] += sum_lanes(weight * (vmax(log_odds, vec{}) + log1p));
        for (int i = 0; i < LANES; ++i) sums[int(rows[CELL * TILE + i])] += member[i];
        for (int j = 0; j < 3; ++j) partial[at.classes + j] += classes[j] *= member;
        const vec by_mixture[2] = {(light[0] + light[2]) * per_total * member, light[1] * per_total * member};
        if (phase_space) phase_space->backward(rows + column_row * TILE, member, &partial[at.covariances]);
        else if (call.dimensions == 2) backward_astrometry<2>(by_mixture);
        else backward_astrometry<3>(by_mixture);
        for (int kind = 0; kind < 2; ++kind) backward(sequences[kind], classes[kind]);
    }

    void flush(double* sums) {
        symmetrize(at.scatter, features());
        for (int k = 0, d = call.dimensions; k < call.components; ++k) symmetrize(at.covariances + k * d * d, d);
        drain(partial.data(), sums, at.classes, at.node_weights);
        drain(partial.data(), sums, at.node_weights + touched_start, at.node_weights + touched_stop);
        drain(partial.data(), sums, at.track + touched_start * features(), at.track + touched_stop * features());
        if (phase_space) drain(phase_space->by, sums + at.value + 1, 0, space::SUMS);
        touched_start = call.nodes, touched_stop = 0;
    }
};

// `run` makes the pass. With a phase space, its gradient by the geometry then goes back to the tables.
inline void run_cluster(const ClusterCall& call, void (*run)(const ClusterCall*)) {
    if (!call.footprint) return run(&call);
    [[maybe_unused]] FlushDenormals guard;
    const TableOffsets at(call);
    const space::Geometry geometry(call.tables + at.values, call.tables + at.weights, call.tables + at.means, call.components,
                                   call.space_constants, call.footprint, call.footprint_tiles, !call.per_source);
    std::vector<double> sums(at.value + 1 + space::SUMS);
    ClusterCall own = call;
    own.geometry = &geometry, own.sums = sums.data();
    run(&own);
    geometry.backward(own.sums + at.value + 1, own.sums + at.values, own.sums + at.weights, own.sums + at.means);
    std::copy_n(own.sums, at.value + 1, call.sums);
}

}  // namespace
