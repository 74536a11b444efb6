// The share of the templates that a survey detects behind the population's dust, and its gradient by the tables.
#pragma once
#include "stellar_tables.h"

namespace {
namespace stellar {

struct DetectionCall {
    const Tables* tables;
    const double* limits;  // [bands, 2] where each band is half complete, or infinity; and the width of that edge
    const double* spans;   // [span_count, 2]
    double* results;       // [BY_OWN_VARIANCES + bands] with the log of the detected weights' sum as the value
    float* by_rows;        // [bands + 1, templates]
    float* detected;       // [span_count, NODES, templates] each template's own share, over span_count
    int64_t span_count, taper_band;  // -1 without a taper
    double taper_magnitude, taper_share, taper_width;
};

// A logistic edge, at `margin` from its middle. Its height is exp(exponent) * factor.
struct Edge {
    vec exponent, factor, height, by_margin, by_blur;  // the derivatives are those of the log

    __attribute__((always_inline)) Edge(vec margin, vec variance) {
        const vec inverse = 1.f / vsqrt(variance), x = margin * inverse, tail = vexp(-vabs(x));
        exponent = vmin(x, vec{}), factor = 1.f / (1.f + tail);
        height = x < 0 ? tail * factor : factor;
        by_margin = (x < 0 ? factor : tail * factor) * inverse, by_blur = -0.5f * by_margin * x * inverse;
    }
};

// Sums the terms over exp(reference), and returns the largest exponent among them.
inline float sum_detected(const DetectionCall& call, float reference) {
    constexpr float BLUR = 0.303963551f;  // 3 / pi^2
    const Tables& tables = *call.tables;
    const int n = tables.bands, last = tables.state_count - 1;
    double shares[2] = {0, std::exp(tables.states[3 * last])};
    for (int state = 0; state < last; ++state) shares[0] += std::exp(tables.states[3 * state]);
    int limited[MAX_FEATURES], count = 0;
    for (int b = 0; b < n; ++b)
        if (std::isfinite(call.limits[2 * b])) limited[count++] = b;
    float node_weights[NODES];
    for (int node = 0; node < NODES; ++node) node_weights[node] = std::exp(tables.nodes[node]);

    vec sums[BY_OWN_VARIANCES] = {}, by_kind[2] = {}, top = splat(NOTHING);
    for (int64_t first = 0; first < tables.templates; first += LANES) {
        const vec log_weight = tables.at(tables.rows, n, first) - reference;
        vec by_rows[MAX_FEATURES + 1] = {};
        for (int at = 0; at < call.span_count * NODES; ++at) {
            const int node = at % NODES;
            const float span = call.spans[at / NODES * 2 + 1], av = tables.av(call.spans[at / NODES * 2], span, node);
            const float variance = tables.av_variance(span, node), held = std::min<float>(av, tables.max_av);
            vec ratio[MAX_FEATURES], bend[MAX_FEATURES], by_margin[MAX_FEATURES], by_blur[MAX_FEATURES], detected = {};
            for (int i = 0; i < count; ++i) {
                auto law = [&](int power) { return tables.at(tables.law, power * n + limited[i], first); };
                ratio[i] = law(0) + held * (law(1) + held * (law(2) + held * law(3)));
                bend[i] = held < av ? vec{} : law(1) + held * (2.f * law(2) + 3.f * held * law(3));
            }
            for (int displaced = 0; displaced < 2; ++displaced) {
                // With one band, the shared variance cannot be told from its own; an isochrone has two at least.
                const float shared = tables.scatters[displaced * n * n + 1];
                vec exponent = {}, factor = splat(shares[displaced] / (shares[0] + shares[1]) / call.span_count);
                for (int i = 0; i < count; ++i) {
                    const int b = limited[i];
                    const float limit = call.limits[2 * b], width = call.limits[2 * b + 1];
                    const vec older = displaced ? vec{} : tables.at(tables.older, b, first);
                    const vec light = tables.at(tables.rows, b, first) + av * ratio[i];
                    const vec blur = BLUR * (variance * ratio[i] * ratio[i] + shared + older * older);
                    const Edge edge(limit - light, width * width + blur);
                    exponent += edge.exponent, factor *= edge.factor, by_margin[i] = edge.by_margin, by_blur[i] = edge.by_blur;
                    if (i != call.taper_band) continue;
                    const Edge taper(float(call.taper_magnitude) - light, float(call.taper_width * call.taper_width) + blur);
                    const vec above = float(1 - call.taper_share) * taper.height, weight = float(call.taper_share) + above;
                    factor *= weight, by_margin[i] += above / weight * taper.by_margin, by_blur[i] += above / weight * taper.by_blur;
                }
                top = vmax(top, exponent + log_weight);
                detected += vexp(exponent) * factor;
                const vec term = vexp(vmin(exponent + log_weight, splat(LOST))) * factor * node_weights[node];
                by_rows[n] += term, by_kind[displaced] += term, sums[BY_NODES + node] += term;
                for (int i = 0; i < count; ++i) {
                    const vec margin = term * by_margin[i], blur = term * by_blur[i] * BLUR;
                    const vec older = displaced ? vec{} : tables.at(tables.older, limited[i], first);
                    by_rows[limited[i]] -= margin, sums[BY_SHARED_VARIANCE] += blur, sums[BY_OLDER] += 2.f * blur * older * older;
                    sums[BY_NODES + NODES + node] += span * (2.f * variance * blur * ratio[i] * bend[i] - margin * (ratio[i] + av * bend[i]));
                    sums[BY_NODES + 2 * NODES + node] += span * span * blur * ratio[i] * ratio[i];
                }
            }
            store(call.detected + at * tables.templates + first, detected);
        }
        for (int b = 0; b <= n; ++b) store(call.by_rows + b * tables.templates + first, by_rows[b]);
    }

    const double kinds[2] = {sum_lanes(by_kind[0]), sum_lanes(by_kind[1])}, total = kinds[0] + kinds[1];
    std::fill(call.results, call.results + BY_OWN_VARIANCES + n, 0.0);
    for (int i = 0; i < BY_OWN_VARIANCES; ++i) call.results[i] = sum_lanes(sums[i]) / total;
    for (int state = 0; state <= last; ++state)
        call.results[BY_STATES + state] =
            std::exp(tables.states[3 * state]) * (kinds[state == last] / total / shares[state == last] - 1 / (shares[0] + shares[1]));
    for (int64_t i = 0; i < (n + 1) * tables.templates; ++i) call.by_rows[i] *= float(1 / total);
    call.results[VALUE] = reference + std::log(total);
    return largest(top);
}

inline void detection(const DetectionCall& call) {
    [[maybe_unused]] FlushDenormals guard;
    if (const float highest = sum_detected(call, 0); std::abs(highest) > LOST) sum_detected(call, highest);
}

}  // namespace stellar
}  // namespace
