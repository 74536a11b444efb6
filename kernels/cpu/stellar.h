// Each star's log density over its own sample of the templates, and that star's gradient by the tables.
#pragma once
#include "stellar_tables.h"

namespace {
namespace stellar {

struct DensityCall {
    const Tables* tables;
    const Stars* stars;
    const float* basis;  // [templates, bands + 1, linear] the derivatives of the rows by the parameters they are linear in
    double* results;     // [stars, BY_OWN_VARIANCES + bands]
    float* by_linear;    // [stars, linear]
    float* by_pick;      // [stars, picks] the posterior shares
    int64_t linear;      // fills whole tiles
};

// Products under a star's precision, of its residual r, the reddening k and the disc's excess e; or derivatives by them.
struct Products {
    vec rr, rk, kk, re, ke, ee;
};

template <int FIXED>
class StarDensity : Shape<FIXED> {
    static constexpr int N = Shape<FIXED>::N;
    const Tables& tables;
    const Stars& stars;
    const int64_t star;
    const StarWhitener usual, displaced;
    float av[NODES], variance[NODES], log_node[NODES], reference;
    vec sums[BY_OWN_VARIANCES + N], top;

    StarWhitener whitener(int which) const {
        const int n = this->size();
        return {stars.magnitudes + star * n, stars.covariance + star * n * n, tables.scatters + which * n * n, n};
    }

    // Integrates A_V out of one state. Returns the sum of its terms, and their derivatives by r.k and k.k.
    __attribute__((always_inline)) vec over_dust(int state, vec height, vec factor, vec rk, vec kk, vec& by_rk, vec& by_kk) {
        vec total = {}, mean = {}, square = {};
        height += float(tables.states[3 * state]);
        for (int node = 0; node < NODES; ++node) {
            const vec pull = rk - av[node] * kk, slack = 1.f / (1.f + variance[node] * kk), push = pull * slack;
            const vec step = variance[node] * push, needed = av[node] + step;
            const vec exponent = height + log_node[node] + 0.5f * (av[node] * (rk + pull) + step * pull);
            const vec term = vexp(vmin(exponent, splat(LOST))) * factor * vsqrt(slack);
            top = vmax(top, exponent);
            total += term, mean += term * needed, square += term * (needed * needed + variance[node] * slack);
            sums[BY_NODES + node] += term;
            sums[BY_NODES + NODES + node] += term * push;
            sums[BY_NODES + 2 * NODES + node] += term * (push * push - kk * slack);
        }
        sums[BY_STATES + state] += total, sums[AV] += mean, sums[AV_SQUARE] += square;
        by_rk = mean, by_kk = -0.5f * square;
        return total;
    }

    // Integrates a disc's strength out by Sherman and Morrison's formula, and then A_V.
    __attribute__((always_inline)) vec with_disc(int state, vec height, vec factor, const Products& p, Products& by) {
        const float mean = tables.states[3 * state + 1], sigma = tables.states[3 * state + 2];
        const vec slack = 1.f / (1.f + sigma * sigma * p.ee), gain = sigma * sigma * slack, rest = p.re - mean * p.ee;
        const vec strength = mean + gain * rest, shared = gain * p.ke;
        vec by_rk, by_kk;
        const vec total = over_dust(state, height + 0.5f * (mean * p.re + strength * rest - p.rr), factor * vsqrt(slack),
                                    p.rk - strength * p.ke, p.kk - shared * p.ke, by_rk, by_kk);
        by.rr -= 0.5f * total, by.rk += by_rk, by.kk += by_kk;
        by.re += total * strength - by_rk * shared;
        by.ke -= by_rk * strength + 2.f * by_kk * shared;
        by.ee += shared * (by_rk * strength + by_kk * shared) - 0.5f * total * (strength * strength + gain);
        return total;
    }

    // Adds the states of a displaced star, or all the others. `by_rows` gains the derivatives by the templates' rows.
    template <bool DISPLACED>
    __attribute__((always_inline)) void add(const vec* residual, const vec* dust, const vec* older, vec log_weight, vec* by_rows) {
        const int n = this->size(), last = tables.state_count - 1;
        const StarWhitener& white = DISPLACED ? displaced : usual;
        const bool discs = !DISPLACED && last > 1;
        vec r[N + 1], k[N + 1], o[N + 1], e[N + 1], ro = {}, ko = {}, eo = {}, slack = splat(1), factor = slack;
        white.apply(residual, r, n), white.apply(dust, k, n);
        Products p = {dot(r, r, n), dot(r, k, n), dot(k, k, n)}, by = {};
        if (discs) {
            for (int b = 0; b < n; ++b) o[b] = splat(-tables.excess[b]);
            white.apply(o, e, n);
            p.re = dot(r, e, n), p.ke = dot(k, e, n), p.ee = dot(e, e, n);
        }
        if (!DISPLACED) {  // the spread of ages is integrated out like a disc
            white.apply(older, o, n);
            slack = 1.f / (1.f + dot(o, o, n)), factor = vsqrt(slack);
            ro = dot(r, o, n) * factor, ko = dot(k, o, n) * factor, eo = discs ? dot(e, o, n) * factor : eo;
            p = {p.rr - ro * ro, p.rk - ro * ko, p.kk - ko * ko, p.re - ro * eo, p.ke - ko * eo, p.ee - eo * eo};
        }
        const vec height = log_weight + (white.log_norm - reference);
        vec total = over_dust(DISPLACED ? last : 0, height - 0.5f * p.rr, factor, p.rk, p.kk, by.rk, by.kk);
        by.rr = -0.5f * total;
        for (int state = 1; discs && state < last; ++state) total += with_disc(state, height, factor, p, by);

        white.pull_back(r, n), white.pull_back(k, n);
        if (discs) white.pull_back(e, n);
        if (!DISPLACED) {
            white.pull_back(o, n);
            const vec along = ro * (by.rr * ro + by.rk * ko + by.re * eo) + ko * (by.kk * ko + by.ke * eo) + by.ee * eo * eo;
            sums[BY_OLDER] -= 2.f * along * slack + total * (1.f - slack);
            sums[BY_EXCESS] += by.re * p.re + by.ke * p.ke + 2.f * by.ee * p.ee;
        }
        for (int b = 0; b <= n; ++b) {  // the last stands for all bands together
            const vec aged = DISPLACED ? vec{} : o[b] * factor;
            const vec rb = r[b] - ro * aged, kb = k[b] - ko * aged, eb = discs ? e[b] - eo * aged : vec{};
            const vec across = by.rk * kb + by.re * eb;
            sums[b < n ? BY_OWN_VARIANCES + b : BY_SHARED_VARIANCE] -=
                rb * (by.rr * rb + across) + kb * (by.kk * kb + by.ke * eb) + eb * eb * by.ee - 0.5f * total * aged * aged;
            by_rows[b] += b < n ? -2.f * by.rr * rb - across : total;
        }
    }

    void sum_over_picks(float* by_rows) {
        const int n = this->size();
        std::fill(sums, sums + BY_OWN_VARIANCES + n, vec{});
        top = splat(NOTHING);
        for (int64_t first = 0; first < stars.picks; first += LANES, by_rows += (n + 1) * LANES) {
            vec residual[N], dust[N], older[N], log_weight, by[N + 1];
            for (int lane = 0; lane < LANES; ++lane) {
                const int64_t pick = star * stars.picks + std::min(first + lane, stars.picks - 1), at = stars.index[pick];
                log_weight[lane] = first + lane < stars.picks ? stars.log_weight[pick] + tables.rows[n * tables.templates + at] : NOTHING;
                for (int b = 0; b < n; ++b) {
                    residual[b][lane] = tables.rows[b * tables.templates + at];
                    older[b][lane] = tables.older[b * tables.templates + at];
                    dust[b][lane] = stars.reddening[pick * n + b];
                }
            }
            for (int b = 0; b < n; ++b) {
                const float light = stars.magnitudes[star * n + b];
                residual[b] = light == light ? light - residual[b] : vec{};
            }
            std::fill(by, by + n + 1, vec{});
            add<false>(residual, dust, older, log_weight, by), add<true>(residual, dust, older, log_weight, by);
            std::memcpy(by_rows, by, (n + 1) * sizeof(vec));
        }
    }

   public:
    StarDensity(const DensityCall& call, int64_t star)
        : Shape<FIXED>{int(call.tables->bands)}, tables(*call.tables), stars(*call.stars), star(star),
          usual(whitener(0)), displaced(whitener(1)), reference(0) {
        for (int node = 0; node < NODES; ++node) {
            av[node] = tables.av(stars.av_low[star], stars.av_span[star], node);
            variance[node] = tables.av_variance(stars.av_span[star], node), log_node[node] = tables.nodes[node];
        }
    }

    // `by_rows` is room for [vectors of picks, bands + 1, LANES].
    void write(const DensityCall& call, float* by_rows) {
        const int n = this->size(), last = tables.state_count - 1;
        sum_over_picks(by_rows);
        if (const float highest = largest(top); std::abs(highest) > LOST) reference = highest, sum_over_picks(by_rows);

        double *out = call.results + star * (BY_OWN_VARIANCES + n), total = 0, span = stars.av_span[star];
        for (int i = 0; i < BY_OWN_VARIANCES + n; ++i) out[i] = quick_sum(sums[i]);
        for (int state = 0; state <= last; ++state) total += out[BY_STATES + state];
        for (int i = 0; i < BY_OWN_VARIANCES + n; ++i) out[i] *= 1 / total;
        out[VALUE] = reference + std::log(total);
        for (int node = 0; node < NODES; ++node) out[BY_NODES + NODES + node] *= span, out[BY_NODES + 2 * NODES + node] *= span * span / 2;
        for (int b = 0; b <= n; ++b) {
            const double far = out[BY_STATES + last], precision = (1 - far) * usual.precision(b, n) + far * displaced.precision(b, n);
            out[b < n ? BY_OWN_VARIANCES + b : BY_SHARED_VARIANCE] -= precision / 2;
        }

        float* by_linear = call.by_linear + star * call.linear;
        const float scale = 1 / total;
        std::fill(by_linear, by_linear + call.linear, 0.f);
        for (int64_t pick = 0; pick < stars.picks; ++pick) {
            const float* by = by_rows + pick / LANES * (n + 1) * LANES + pick % LANES;
            if ((call.by_pick[star * stars.picks + pick] = by[n * LANES] * scale) < 1e-8f) continue;
            const float* basis = call.basis + stars.index[star * stars.picks + pick] * (n + 1) * call.linear;
            for (int64_t i = 0; i < call.linear; i += LANES) {
                vec sum = {};
                for (int b = 0; b <= n; ++b) sum += by[b * LANES] * load(basis + b * call.linear + i);
                store(by_linear + i, load(by_linear + i) + scale * sum);
            }
        }
    }
};

template <int FIXED>
void densities(const DensityCall& call) {
    [[maybe_unused]] FlushDenormals guard;
    std::vector<float> by_rows((call.stars->picks + LANES) * (call.tables->bands + 1));
    for (int64_t star = 0; star < call.stars->count; ++star) StarDensity<FIXED>(call, star).write(call, by_rows.data());
}

}  // namespace stellar
}  // namespace
