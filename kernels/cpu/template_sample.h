// Rough likelihoods of every star at every template: to draw each star's sample of them, and to scan over ages.
#pragma once
#include "stellar_tables.h"

namespace {
namespace stellar {

constexpr float LEAST_STRETCH = 0.3f;

// The tables' two scatters are those of a narrow and a wide proposal, whose A_V has `widenings` times its variance.
struct SampleCall {
    const Tables* tables;
    const Stars* stars;
    const float* typical;  // [bands, templates] A_band / A_V
    double narrow_share, widenings[2];
};

// Leaves the templates' posterior `shares` up to a factor, and returns their sum. The narrow one also gives each A_V.
template <int FIXED, bool NARROW>
float rough_shares(const SampleCall& call, int64_t star, float av, float variance, float* shares, float* factors, float* needed) {
    constexpr int N = Shape<FIXED>::N;
    const Tables& tables = *call.tables;
    const int n = Shape<FIXED>{int(tables.bands)}.size();
    const double* light = call.stars->magnitudes + star * n;
    const StarWhitener white(light, call.stars->covariance + star * n * n, tables.scatters + !NARROW * n * n, n);
    float seen[N];
    for (int b = 0; b < n; ++b) seen[b] = light[b] == light[b] ? light[b] : 0;
    vec top = splat(NOTHING), total = {};
    for (int64_t first = 0; first < tables.templates; first += LANES) {
        vec plain[N], r[N], k[N], o[N], slack = splat(1);
        for (int b = 0; b < n; ++b) plain[b] = seen[b] - tables.at(tables.rows, b, first);
        white.apply(plain, r, n);
        for (int b = 0; b < n; ++b) plain[b] = tables.at(call.typical, b, first);
        white.apply(plain, k, n);
        vec rr = dot(r, r, n), rk = dot(r, k, n), kk = dot(k, k, n);
        if (NARROW) {
            for (int b = 0; b < n; ++b) plain[b] = tables.at(tables.older, b, first);
            white.apply(plain, o, n);
            const vec ro = dot(r, o, n), ko = dot(k, o, n);
            slack = 1.f / (1.f + dot(o, o, n));
            rr -= ro * ro * slack, rk -= ro * ko * slack, kk -= ko * ko * slack;
        }
        const vec pull = rk - av * kk, dust_slack = 1.f / (1.f + variance * kk), step = variance * pull * dust_slack;
        const vec exponent = tables.at(tables.rows, n, first) + 0.5f * (av * (rk + pull) + step * pull - rr);
        top = vmax(top, exponent);
        store(shares + first, exponent), store(factors + first, vsqrt(slack * dust_slack));
        if (NARROW) store(needed + first, av + step);
    }
    const float highest = largest(top);
    for (int64_t first = 0; first < tables.templates; first += LANES) {
        const vec share = vexp(load(shares + first) - highest) * load(factors + first);
        store(shares + first, share), total += share;
    }
    return quick_sum(total);
}

// Turns `shares` into the chances of being among `count`: the likeliest are certain. Returns the chances' sum.
inline float to_chances(float* shares, int64_t size, float count) {
    float scale = count;
    for (int round = 0; round < 4; ++round) {
        vec certain = {}, rest = {};
        for (int64_t first = 0; first < size; first += LANES) {
            const vec share = load(shares + first);
            const ivec sure = share * scale >= 1.f;
            certain += keep(sure, splat(1)), rest += keep(~sure, share);
        }
        scale = std::max(count - quick_sum(certain), 1.f) / std::max(quick_sum(rest), 1e-9f);
    }
    vec total = {};
    for (int64_t first = 0; first < size; first += LANES) {
        const vec chance = vmin(load(shares + first) * scale, splat(1));
        store(shares + first, chance), total += chance;
    }
    return quick_sum(total);
}

// Systematic sampling: the templates at which the running sum of the `chances` passes each half `stride`.
inline void take_systematically(const float* chances, int64_t size, float stride, int64_t count, int64_t* index) {
    int64_t at = 0, pick = 0;
    float running = 0;
    for (int64_t first = 0; first < size && pick < count; first += LANES) {
        const float end = running + quick_sum(load(chances + first));
        for (int64_t next = first; next < first + LANES && end >= stride * (pick + 0.5f); ++next) {
            if (chances[next] > 0) running += chances[at = next];
            while (pick < count && running >= stride * (pick + 0.5f)) index[pick++] = at;
        }
        running = end;
    }
    std::fill(index + pick, index + count, at);
}

// The law flattens as A grows, so the A_V `found` at the typical ratios is corrected to the template's own.
// Returns how far a star moves with further dust, over what those ratios would give.
INLINE float own_ratios(const SampleCall& call, const StarWhitener& white, int n, int64_t at, float found, float* ratios) {
    const Tables& tables = *call.tables;
    float usual = 0, bends[MAX_FEATURES];
    for (int b = 0; b < n; ++b) usual += call.typical[b * tables.templates + at];
    auto evaluate = [&](float av) {
        const float held = std::min<float>(av, tables.max_av);
        float total = 0;
        for (int b = 0; b < n; ++b) {
            auto law = [&](int power) { return tables.law[(power * n + b) * tables.templates + at]; };
            total += ratios[b] = law(0) + held * (law(1) + held * (law(2) + held * law(3)));
            bends[b] = held < av ? 0.f : held * (law(1) + held * (2.f * law(2) + 3.f * held * law(3)));
        }
        return total;
    };
    evaluate(found * usual / evaluate(found));
    float along = 0, square = 1e-6f;
    for (int i = 0; i < n; ++i) {
        float k = 0, bend = 0;
        for (int j = 0; j <= i; ++j) k += white.w[lower(i, j)] * ratios[j], bend += white.w[lower(i, j)] * bends[j];
        along += k * bend, square += k * k;
    }
    return std::max(1.f + along / square, LEAST_STRETCH);
}

template <int FIXED>
void sample(const SampleCall& call) {
    [[maybe_unused]] FlushDenormals guard;
    const Tables& tables = *call.tables;
    const Stars& stars = *call.stars;
    const int64_t size = tables.templates, n = Shape<FIXED>{int(tables.bands)}.size();
    std::vector<float> room(4 * size);
    float *narrow = room.data(), *wide = narrow + size, *factors = wide + size, *needed = factors + size;
    double weights[NODES];
    for (int node = 0; node < NODES; ++node) weights[node] = std::exp(tables.nodes[node]);
    for (int64_t star = 0; star < stars.count; ++star) {
        double av = 0, square = 0;
        for (int node = 0; node < NODES; ++node) {
            const double mean = tables.av(stars.av_low[star], stars.av_span[star], node);
            av += weights[node] * mean, square += weights[node] * (mean * mean + tables.av_variance(stars.av_span[star], node));
        }
        const double variance = square - av * av;
        const float near = call.narrow_share / rough_shares<FIXED, true>(call, star, av, call.widenings[0] * variance, narrow, factors, needed);
        const float far = (1 - call.narrow_share) / rough_shares<FIXED, false>(call, star, av, call.widenings[1] * variance, wide, factors, needed);
        for (int64_t first = 0; first < size; first += LANES) store(narrow + first, near * load(narrow + first) + far * load(wide + first));
        const float stride = to_chances(narrow, size, stars.picks) / stars.picks;
        take_systematically(narrow, size, stride, stars.picks, stars.index + star * stars.picks);
        const StarWhitener white(stars.magnitudes + star * n, stars.covariance + star * n * n, tables.scatters, n);
        for (int64_t pick = star * stars.picks; pick < (star + 1) * stars.picks; ++pick) {
            const int64_t at = stars.index[pick];
            const float stretch = own_ratios(call, white, n, at, std::max(needed[at], 0.f), stars.reddening + pick * n);
            stars.log_weight[pick] = std::log(stride / std::max(narrow[at], 1e-30f) / stretch);
        }
    }
}

// The sum over the templates of exp(a star's features . the template's), with that exponent held to a range.
struct ScanCall {
    const float* stars;      // [groups, features, star_count]; the stars fill whole tiles
    const float* templates;  // [groups, template_count, features]
    float* sums;             // [groups, star_count]
    int64_t groups, features, star_count, template_count;
    double lowest, highest;
};

inline void scan(const ScanCall& call) {
    constexpr int AT_ONCE = 8;  // templates, which share each load of the stars' features
    const vec lowest = splat(call.lowest), highest = splat(call.highest);
    for (int64_t group = 0; group < call.groups; ++group)
        for (int64_t first = 0; first < call.star_count; first += LANES) {
            const float* stars = call.stars + group * call.features * call.star_count + first;
            vec total = {}, floors = {};
            for (int64_t start = 0; start < call.template_count; start += AT_ONCE) {
                const int64_t count = std::min<int64_t>(AT_ONCE, call.template_count - start);
                const float* own[AT_ONCE];
                vec exponents[AT_ONCE] = {};
                UNROLL for (int j = 0; j < AT_ONCE; ++j)
                    own[j] = call.templates + (group * call.template_count + start + (j < count ? j : 0)) * call.features;
                for (int64_t f = 0; f < call.features; ++f) {
                    const vec feature = load(stars + f * call.star_count);
                    UNROLL for (int j = 0; j < AT_ONCE; ++j) exponents[j] += feature * own[j][f];
                }
                vec top = lowest;
                UNROLL for (int j = 0; j < AT_ONCE; ++j) top = vmax(top, exponents[j]);
                if (!any(top > lowest)) {  // as most are
                    floors += float(count);
                    continue;
                }
                UNROLL for (int j = 0; j < AT_ONCE; ++j)
                    if (j < count) total += quick_exp2(LOG2_E * vmin(vmax(exponents[j], lowest), highest));
            }
            store(call.sums + group * call.star_count + first, total + floors * vexp(lowest));
        }
}

}  // namespace stellar
}  // namespace
