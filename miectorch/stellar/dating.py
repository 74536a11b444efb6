"""One posterior over a population's age, extinction, metallicity, distance, companions and mass function.

The age is integrated on a grid. At each of its nodes the templates are made anew, and the rest is climbed.
"""

from __future__ import annotations

import logging
from dataclasses import dataclass, field, replace

import numpy as np

from ..isochrones import Isochrones
from ..priors import Values
from ..sampling.profile import NEGLIGIBLE, Profile, integrate
from ..sampling.scoring import Point, ascend, information
from . import scan
from .allowances import IsochroneFamily, log_age_prior
from .anchors import Anchors
from .model import StellarModel
from .sample import Sample

log = logging.getLogger("miectorch")

_SCANNED, _FITTED = 160, 400  # stars
# Faint stars of like colour share their models' errors, so more of them soon add nothing. The first number of the
# brightest count in full, and all others together as the second.
_EFFECTIVE = 80, 200
_PAIRS, _PICKS = 12_000, (32, 64)  # of star and template in a climb; and the least and most templates for each star
_COARSENESS = 2.0  # times the finest step between templates
_AGE_STEP = 0.1  # dex
_ENOUGH, _STEPS = 0.15, 10  # nats that a step must promise, and the steps on one set of templates
_ROUNDS, _STALE = 4, 12.0  # sets of templates at one age, and the nats of gain after which a set no longer serves
_SETTLED = 1.5  # nats that a climb may leave
_TRENDING, _TRUST_IN_TRENDS = {"av_log_scale", "modulus_shift", "law_shift", "small_star_shift", "discrepancy"}, 0.7
# The likelihood is nearly linear in these powers of the exponential of a parameter. Where the data push one towards
# zero, that adds a curvature which the scores' scatter does not show.
_POWERS = {
    "disc_logit": 1,
    "odd_logits": 1,
    "av_log_scale": 1,
    "log_scatter": 2,
    "log_shared_scatter": 2,
    "age_log_spread": 2,
    "av_log_width": 2,
}
_BRIGHT_MARGIN = 1.0  # mag; surveys saturate, so no star is expected beyond the brightest member by more than this
_NUDGE = 1e-6


@dataclass(frozen=True)
class Node:
    """The best fit at one age. `model` has it as its only draw, and `root` is that of the covariance about it."""

    model: StellarModel
    root: np.ndarray
    log_evidence: float
    settled: bool
    trend: Values = field(default_factory=dict)  # how the parameters changed with log age on the way here


class _Dating:
    def __init__(self, sample: Sample, isochrones: Isochrones, anchors: Anchors) -> None:
        self.sample, self.isochrones, self.anchors = sample, isochrones, anchors
        self.blank = replace(sample.blank, anchors=anchors)
        self.taper = sample.taper(*_EFFECTIVE)
        self.stars, weights = sample.data(_FITTED, self.taper)
        self.weights = weights.cpu().numpy()
        self.highest = -np.inf  # of the nodes so far
        self.picks = int(np.clip(_PAIRS / len(self.weights), *_PICKS))

    def model(self, log_age: float, values: Values, av: float) -> StellarModel:
        """With the templates of this age and extinction, and of the metallicity in `values`."""
        isochrones, blank = self.isochrones, self.blank.family
        metallicity = float(np.clip(values.get("metallicity", [0])[0], *self.anchors.metallicity_range))
        rows, by_age, by_metallicity = isochrones.at(log_age, metallicity)
        dimmed = rows[:, 2:] + values["modulus_shift"] + av * blank.reddening(rows[:, 1], np.array(av))
        too_bright = np.flatnonzero((dimmed[10:] < self.sample.brightest - _BRIGHT_MARGIN).any(1))
        # Giants that come back from beyond it have nearly the same mass, and stay.
        last = np.count_nonzero(rows[:, 0] <= rows[10 + too_bright[0], 0] + 0.03) if len(too_bright) else len(rows)
        bright_end = (
            self.sample.bright_end - values["modulus_shift"] - av * blank.reddening(np.zeros(1), np.array(av))[0]
        )
        family = IsochroneFamily(
            blank.bands, blank.ratios, rows[:last], by_age[:last], log_age, av, blank.discs, _COARSENESS,
            blank.law_scales, metallicity, by_metallicity[:last] if isochrones.fits_metallicity else None, bright_end, self.taper or (),
        )  # fmt: skip
        prior = family.prior(self.blank.mapped, self.anchors.modulus)
        return replace(self.blank, family=family, prior=prior, draws=prior.unconstrain(values)[None])

    def _anchored(self, model: StellarModel, free: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The anchors' residuals, and their derivatives by the flat vector."""
        values, parts = model.prior.constrain(free), model.prior.parts
        here = np.concatenate(self.anchors.residuals(values))
        slopes = np.zeros((len(here), len(free)))
        for name in {"modulus_shift", "metallicity", "log_shared_scatter"} & set(values):
            nudged = np.concatenate(self.anchors.residuals(values | {name: values[name] + _NUDGE}))
            slopes[:, parts[name].start] = (nudged - here) / _NUDGE
        return here, slopes @ model.prior.root

    def climb(self, model: StellarModel) -> tuple[Point, float, float]:
        """On one set of templates: the best point, what another step promises, and what was gained."""
        stars = model.likelihood(self.sample.device).sample(self.stars, model.values(), self.picks)
        weights, sigmas, heights = self.weights, model.prior.root.diagonal(), []
        powers = np.concatenate(
            [np.full(part.stop - part.start, _POWERS.get(name, 0)) for name, part in model.prior.parts.items()]
        )

        def evaluate(free: np.ndarray) -> Point:
            terms, scores = stars.scores(model.prior.constrain(free))
            scores *= sigmas
            residuals, slopes = self._anchored(model, free)
            value = float(weights @ terms) - 0.5 * (free @ free + residuals @ residuals)
            heights.append(value)
            bend = (-powers * sigmas * (weights @ scores)).clip(0)
            matrix = information(scores, weights) + np.diag(1 + bend) + slopes.T @ slopes
            return Point(
                free,
                value if np.isfinite(matrix).all() else -np.inf,
                weights @ scores - free - residuals @ slopes,
                matrix,
            )

        point, promise = ascend(evaluate, model.draws[0], _ENOUGH, _STEPS)
        return point, promise, point.value - heights[0]

    def solve(self, log_age: float, guess: Node) -> Node:
        """The best fit at this age, from one at an age nearby."""
        step, before = log_age - (guess.model.family.log_age or 0), guess.model.values()
        ahead = {name: value + step * guess.trend.get(name, 0) for name, value in before.items()}
        model = replace(guess.model, draws=guess.model.prior.unconstrain(ahead)[None])
        for _ in range(_ROUNDS):
            model = self.model(log_age, model.values(), model.typical_av())
            point, promise, gained = self.climb(model)
            model = replace(model, draws=point.free[None])
            evidence = point.value + min(promise, _SETTLED) - 0.5 * np.linalg.slogdet(point.information)[1]
            evidence += log_age_prior(log_age)
            hopeless = evidence + gained / 2 + 2 * promise < self.highest - 2 * NEGLIGIBLE
            if hopeless or (gained < _STALE and promise < _SETTLED):
                break
        log.debug(
            f"log age {log_age:.3f}: evidence {evidence:.1f}, A_V {model.typical_av():.2f}, rounds {_ + 1}, promise {promise:.1f}"
        )
        self.highest, after = max(self.highest, evidence), model.values()
        moving = _TRENDING & set(after) if abs(step) > _AGE_STEP / 2 + 1e-6 and np.isfinite(guess.log_evidence) else ()
        trend = {name: (after[name] - before[name]) / step * _TRUST_IN_TRENDS for name in moving}
        return Node(model, point.root, float(evidence), promise < _SETTLED, trend)

    def starts(self) -> list[tuple[float, Node]]:
        blank, sample = self.blank.family, self.sample
        parallax = max(self.anchors.parallax, self.anchors.parallax_error)
        expected = self.anchors.expected_metallicity(np.array([10 - 5 * np.log10(parallax) - self.anchors.modulus]))
        metallicity = expected.clip(*self.anchors.metallicity_range)
        layer, found = self.isochrones.nearest_layer(metallicity[0]), []
        # The scan has no allowance for the faint stars' models.
        stars, weights, limits = sample.brightest_data(_SCANNED)
        scanned = replace(self.blank, limits=limits)
        for start in scan.find_starts(scanned, self.isochrones, layer, stars, weights, sample.dust_free):
            log.debug(start)
            low, span = self.blank.spans.mean(0)
            scale = np.log([max(start.av - low, 0.05) / max(span, 1e-3)]).clip(max=3)
            values = {
                "av_log_scale": scale,
                "modulus_shift": np.array([start.modulus_shift]),
                "metallicity": metallicity,
            }
            values["log_scatter"] = np.full(len(blank.bands), np.log(0.03))
            found.append(
                (start.log_age, Node(self.model(start.log_age, values, start.av), np.zeros(0), -np.inf, False))
            )
        return found


def date(sample: Sample, isochrones: Isochrones, anchors: Anchors) -> Profile[Node]:
    """The posterior of the stars in `sample`, node by node along the log age."""
    dating = _Dating(sample, isochrones, anchors)
    return integrate(dating.solve, dating.starts(), isochrones.age_range, _AGE_STEP)
