"""One posterior over a population's age, extinction, metallicity, distance, companions and mass function.

The age is integrated on a grid. At each of its nodes the templates are made anew, and the rest is climbed.
"""

from __future__ import annotations

import logging
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from ...likelihood.photometry.stellar import Taper
from ...likelihood.priors import Values
from ...stars.allowances import IsochroneFamily, log_age_prior, usual_slopes
from ...stars.anchors import HALO_AGE, HALO_METALLICITY, Anchors
from ...stars.calibration import corrections
from ...stars.isochrones import Isochrones
from ...stars.isochrones.systems import mismatches
from ...stars.isochrones.tracks import without_sliding
from ...stars.kinds import kinds_beside
from ..sampling.grid import NEGLIGIBLE, GridPosterior, integrate
from ..stellar.model import StellarModel
from ..stellar.sample import Sample
from . import scan
from .climbing import SETTLED, STALE, Climb, on_family

log = logging.getLogger("miectorch")

_SCANNED, _FITTED = 160, 400  # stars
# Faint stars of like colour share their models' errors, so more of them soon add nothing. The first number of the
# brightest count in full, and all others together as the second.
_EFFECTIVE = 80, 200
_PAIRS, _PICKS = 30_000, (64, 128)  # of star and template in a climb; and the least and most templates for each star
_COARSENESS = 2.0  # times the finest step between templates
_AGE_STEP = 0.1  # dex
_ROUNDS = 4  # samples of the templates at one age
_TRENDING, _TRUST_IN_TRENDS = {"av_log_scale", "modulus_shift", "law_shift", "small_star_shift", "discrepancy"}, 0.7
_FAINT_ONLY = 1e3  # times what a star that is beyond the grid counts
_NEAREST_GLOBULAR, _NEAR = (
    10.5,
    20.0,
)  # its distance modulus; and the nats by which the scan may hold a halo start behind
_BRIGHT_MARGIN = 1.0  # mag; surveys saturate, so no star is expected beyond the brightest member by more than this


@dataclass(frozen=True)
class AgeNode:
    """The best fit at one age. `model` has it as its only draw, and `root` is that of the covariance about it."""

    model: StellarModel
    root: np.ndarray
    log_evidence: float
    settled: bool
    trend: Values = field(default_factory=dict)  # how the parameters changed with log age on the way here


class Dating:
    """Of the stars in `sample`: those fainter than the magnitude `brightest`, at log ages from the `youngest` on."""

    def __init__(
        self,
        sample: Sample,
        isochrones: Isochrones,
        anchors: Anchors,
        brightest: float = -np.inf,
        youngest: float = 0.0,
    ) -> None:
        self.sample = sample
        self.isochrones = isochrones
        self.anchors = anchors
        self.brightest = brightest
        self.age_range = max(isochrones.age_range[0], youngest), isochrones.age_range[1]
        self.blank = replace(sample.blank, anchors=anchors)
        self.corrections = corrections(isochrones, bool(mismatches(isochrones, sample.placed.catalog)))
        self.taper = sample.taper(*_EFFECTIVE)
        if np.isfinite(brightest):
            self.taper = Taper(0, brightest - self.blank.modulus, _FAINT_ONLY)
        self.stars, self.weights = sample.data(_FITTED, self.taper)
        if np.isfinite(brightest):  # the taper scales the share that is detected, and so must it scale the outliers
            self.stars = self.stars._replace(log_outlier=self.stars.log_outlier - np.log(_FAINT_ONLY))
            self.weights = self.weights * min(1, _EFFECTIVE[1] / float(self.weights.sum()))
        self.highest = -np.inf  # of the nodes so far
        self.picks = int(np.clip(_PAIRS / len(self.weights), *_PICKS))

    def family(self, log_age: float, values: Values, av: float) -> IsochroneFamily:
        """The templates of this age and extinction, and of the metallicity in `values`."""
        isochrones, blank = self.isochrones, self.blank.family
        metallicity = float(np.clip(values.get("metallicity", [0])[0], *self.anchors.metallicity_range))
        rows, by_age, by_metallicity = isochrones.at(log_age, metallicity)
        by_age = without_sliding(rows, by_age)
        dimmed = rows[:, 2:] + values["modulus_shift"] + av * blank.reddening(rows[:, 1], np.array(av))
        too_bright = np.flatnonzero((dimmed[10:] < self.sample.brightest - _BRIGHT_MARGIN).any(1))
        # Giants that come back from beyond it have nearly the same mass, and stay.
        last = np.count_nonzero(rows[:, 0] <= rows[10 + too_bright[0], 0] + 0.03) if len(too_bright) else len(rows)
        bright_end = (
            self.sample.bright_end - values["modulus_shift"] - av * blank.reddening(np.zeros(1), np.array(av))[0]
        )
        layer = isochrones.layers[isochrones.nearest_layer(metallicity)]
        return IsochroneFamily(
            blank.bands,
            blank.ratios,
            rows[:last],
            by_age[:last],
            log_age,
            av,
            blank.discs,
            _COARSENESS,
            blank.law_scales,
            metallicity,
            by_metallicity[:last] if isochrones.fits_metallicity else None,
            bright_end,
            self.taper or (),
            kinds_beside(rows, log_age, layer, blank.bands, usual_slopes(log_age)),
            corrections=self.corrections,
        )

    def model(self, log_age: float, values: Values, av: float) -> StellarModel:
        """On that family, at the `values`."""
        blank = replace(self.blank, anchors=replace(self.anchors, may_be_halo=bool(log_age > HALO_AGE)))
        return on_family(blank, self.family(log_age, values, av), values)

    def solve(self, log_age: float, guess: AgeNode) -> AgeNode:
        """The best fit at this age, from one at an age nearby."""
        step = log_age - (guess.model.family.log_age or 0)
        before = guess.model.values()
        ahead = {name: value + step * guess.trend.get(name, 0) for name, value in before.items()}
        model = replace(guess.model, draws=guess.model.prior.unconstrain(ahead)[None])
        for _ in range(_ROUNDS):
            model = self.model(log_age, model.values(), model.typical_av())
            point, promise, gained = Climb(model, self.stars, self.weights, self.picks).ascend(model.draws[0])
            model = replace(model, draws=point.free[None])
            evidence = point.value + min(promise, SETTLED) - 0.5 * np.linalg.slogdet(point.information)[1]
            evidence += log_age_prior(log_age)
            hopeless = evidence + gained / 2 + 2 * promise < self.highest - 2 * NEGLIGIBLE
            if hopeless or (gained < STALE and promise < SETTLED):
                break
        log.debug(
            f"log age {log_age:.3f}: evidence {evidence:.1f}, A_V {model.typical_av():.2f}, rounds {_ + 1}, promise {promise:.1f}"
        )
        self.highest = max(self.highest, evidence)
        after = model.values()
        trending = (
            _TRENDING & set(after) if abs(step) > _AGE_STEP / 2 + 1e-6 and np.isfinite(guess.log_evidence) else ()
        )
        trend = {name: (after[name] - before[name]) / step * _TRUST_IN_TRENDS for name in trending}
        return AgeNode(model, point.root, float(evidence), promise < SETTLED, trend)

    def _scan(self, metallicity: np.ndarray, youngest: float) -> list[tuple[scan.AgeGuess, np.ndarray]]:
        # The scan has no allowance for the faint stars' models.
        stars, weights, limits = self.sample.brightest_data(_SCANNED, self.brightest)
        region = scan.Region(
            self.isochrones.nearest_layer(metallicity[0]), youngest, self.brightest, self.sample.dust_free
        )
        found = scan.find_starts(replace(self.blank, limits=limits), self.isochrones, region, stars, weights)
        return [(start, metallicity) for start in found]

    @cached_property
    def starts(self) -> list[tuple[float, AgeNode]]:
        """Rough guesses with their log ages, the best first."""
        anchors, found = self.anchors, []
        modulus = 10 - 5 * np.log10(max(anchors.parallax, anchors.parallax_error))
        in_disc = anchors.expected_metallicity(np.array([modulus - anchors.modulus])).clip(*anchors.metallicity_range)
        starts = self._scan(in_disc, self.age_range[0])
        in_halo = np.array([HALO_METALLICITY])
        has_halo = anchors.metallicity_range[0] <= HALO_METALLICITY < in_disc[0] and self.age_range[1] > HALO_AGE
        if has_halo and modulus > _NEAREST_GLOBULAR:
            starts += [each for each in self._scan(in_halo, HALO_AGE)[:1] if each[0].score > starts[0][0].score - _NEAR]
        for start, metallicity in sorted(starts, key=lambda each: -each[0].score):
            log.debug(start)
            low, span = self.blank.spans.mean(0)
            values = {
                "av_log_scale": np.log([max(start.av - low, 0.05) / max(span, 1e-3)]).clip(max=3),
                "modulus_shift": np.array([start.modulus_shift]),
                "metallicity": metallicity,
                "log_scatter": np.full(len(self.isochrones.bands), np.log(0.03)),
            }
            guess = AgeNode(self.model(start.log_age, values, start.av), np.zeros(0), -np.inf, False)
            found.append((start.log_age, guess))
        return found

    def profile(self, only_best: bool = False) -> GridPosterior[AgeNode]:
        """The posterior, node by node along the log age."""
        return integrate(self.solve, self.starts, self.age_range, _AGE_STEP, only_best)
