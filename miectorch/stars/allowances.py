"""The model stars of an isochrone, the ways in which it may be wrong, and the priors that bound those.

Stellar models miss real stars by far more than Gaia's errors. Each known kind of miss is a parameter with a Gaussian
prior of its known size, so that a thousand faint stars can say no more than their models deserve.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..catalog.columns.bands import WAVELENGTHS
from ..likelihood.photometry.stellar import Shift, Taper, Templates
from ..likelihood.priors import GaussianPrior, normal
from .dust.cardelli import WAVELENGTH_RANGE, cardelli
from .isochrones.tracks import end_of_main_sequence
from .kinds.kind import Kind, redder
from .templates import Family, common_blocks, hats

# Families of models differ by about these, in dex of age at these log ages: most before the main sequence.
AGE_ERROR = (7.0, 8.0), (0.12, 0.05)
AV_ERROR = 0.1  # mag; what the colours of hot stars and the law leave open, beyond the fitted corrections
_RV_SPREAD = 0.33  # of R_V between lines of sight
_GIANT_COLOR = 0.03  # mag in BP-RP, as the mixing length is uncertain
_GIANT_BRIGHTNESS = 0.1  # mag
_GIANT_COUNTS = 0.5  # in the log; lifetimes after the main sequence depend on overshooting and on companions
_BRIGHT_COUNTS = 1.0  # in the log, for each mag; the brightest stars saturate, and lists often leave them out
# Magnetic small stars are brighter or fainter than their models, most of all while they contract.
_SMALL_MASSES = 0.25, 0.7, 1.4  # solar masses; the error is gone at the last
_SMALL_STAR_AGES, _SMALL_STAR_ERRORS = (7.0, 8.0), ((0.35, 0.3), (0.2, 0.02))  # log years; mag at the first two masses
_TURN_OFF_WIDTH = 0.3  # mag in BP-RP, over which a star that has left the main sequence comes to count as a giant
# Of dN/dm below and above the break. Old clusters have lost small stars, each by its own amount, but none has gained any.
_SLOPE_AGES, _LOW_SLOPE, _HIGH_SLOPE = (8.3, 9.5), (-1.0, 0.5), ((-2.3, -1.4), (0.25, 0.55))
_AGE_SPREAD = (7.0, 8.0, 9.0), (0.14, 0.045, 0.015)  # dex among the members; rotation widens a turn-off alike
_BLUEST_GIANT = 0.95  # BP-RP at the foot of the giant branch
_RATIO_SLOPE = 0.7  # the sigma of the slope of dN/dq about 0, which is even
_MIDDLE_RATIO = 0.5  # that slope turns the distribution about this ratio
_CLUSTER_SURVIVAL = 7.0  # log years; clusters form at an even rate, and after this age ever fewer are left
_FEW_SURVIVE = 9.0  # log years; by then the Galaxy's tide has dissolved most of the rest
_USUAL_MODULUS = 11.0, 3.0  # mag: clusters are found from tens of pc to tens of kpc


@dataclass(frozen=True)
class IsochroneFamily(Family):
    """A `Family` whose `rows` are at `metallicity`, and change with it by `metallicity_slope`."""

    metallicity: float = 0.0
    metallicity_slope: np.ndarray | None = None  # None if it is not fitted
    bright_end: np.ndarray | None = None  # [bands] absolute magnitudes, beyond which stars may be missing
    taper: tuple[float, ...] = ()  # the fields of a `Taper`, while the population is fitted
    kinds: tuple[Kind, ...] = ()  # of the members that lie off the isochrone
    fits_mass_ratios: bool = False  # whether the last entry of `abundance` is the slope of their distribution
    corrections: np.ndarray | None = None  # [2, colours, bands] this grid's own: their mean and sigma in mag

    @property
    def is_giant(self) -> np.ndarray:
        """A mask of the templates whose primary has reached the giant branch."""
        first = end_of_main_sequence(self.rows)
        first += int(np.append(self.rows[first:, 1] > _BLUEST_GIANT, True).argmax())
        return np.resize(self._places[0] > first - 0.5, len(self.mass_ratio))

    def _giants(self) -> np.ndarray:
        """How far each template has left the main sequence, from 0 to 1."""
        color = self.single_color[: np.count_nonzero(self.mass_ratio == 0)]
        beyond = (color - color.min()) * (np.arange(len(color)) > color.argmin())
        return np.resize((np.maximum.accumulate(beyond) / _TURN_OFF_WIDTH - 0.5).clip(0, 1), len(self.mass_ratio))

    def _shifts(self, plain: Templates) -> dict[str, Shift]:
        ones = np.ones_like(plain.magnitudes)
        giants = self._giants()[:, None]
        wavelengths = np.array([WAVELENGTHS.get(band, 1e4) for band in self.bands], float)
        by_rv = np.subtract(*(cardelli(wavelengths.clip(*WAVELENGTH_RANGE), 3.1 + step) for step in (0.5, -0.5)))
        small = hats(self.log_mass(), tuple(np.log10(_SMALL_MASSES)))[:, :-1]
        small *= [np.interp(self.log_age or 0, _SMALL_STAR_AGES, errors) for errors in _SMALL_STAR_ERRORS]
        shifts = {
            "modulus_shift": Shift(ones[None]),
            "law_shift": Shift(ones[None] * _RV_SPREAD * by_rv * self.typical_av),
            "giant_shift": Shift(
                np.array([_GIANT_COLOR * giants * redder(self.bands), _GIANT_BRIGHTNESS * giants * ones])
            ),
            "small_star_shift": Shift(small.T[:, :, None] * ones),
        }
        if self.metallicity_slope is not None:
            shifts["metallicity"] = Shift(self.change(self.metallicity_slope)[None], self.metallicity)
        return shifts

    @cached_property
    def templates(self) -> Templates:
        """What the likelihood takes."""
        plain = self.plain_templates()
        beyond = (
            0 * self.mass_ratio if self.bright_end is None else (self.bright_end - plain.magnitudes).mean(1).clip(0)
        )
        basis = np.c_[plain.weight_basis, _GIANT_COUNTS * self._giants(), _BRIGHT_COUNTS * beyond]
        if self.fits_mass_ratios:
            paired = self.mass_ratio > 0
            basis = np.c_[basis, np.log(np.where(paired, self.mass_ratio / _MIDDLE_RATIO, 1))]
        taper = Taper(int(self.taper[0]), *self.taper[1:]) if self.taper else None
        if self.corrections is not None:
            plain = plain._replace(model_error=self.corrections[1])
        return plain._replace(weight_basis=basis, shifts=self._shifts(plain), long_tail=0.0, taper=taper)

    @cached_property
    def usual_abundance(self) -> np.ndarray:
        """The prior's mean of `abundance`."""
        return self.prior(False, 0.0).blocks["abundance"].typical()

    def prior(self, mapped: bool, modulus: float) -> GaussianPrior:
        """At this age, for stars that were placed at this distance `modulus`. If `mapped`, A_V is a share of av_max."""
        age = self.log_age or 0.0
        means = [*usual_slopes(age), 0, 0]
        sigmas = [_LOW_SLOPE[1], np.interp(age, _SLOPE_AGES, _HIGH_SLOPE[1]), 1, 1]
        if self.fits_mass_ratios:
            means, sigmas = [*means, 0], [*sigmas, _RATIO_SLOPE]
        blocks = common_blocks(len(self.bands), self.discs) | {
            "av_log_scale": normal(np.log(0.5), 1.0) if mapped else normal(0.0, 1.5),
            "av_log_width": normal(np.log(0.2), 0.7),  # a tenth behind diffuse dust, and a half inside a cloud
            "abundance": normal(means, sigmas),
            "age_log_spread": normal(np.log(np.interp(age, *_AGE_SPREAD)), 0.5),
            "modulus_shift": normal(_USUAL_MODULUS[0] - modulus, _USUAL_MODULUS[1]),
            "law_shift": normal(0, 1),
            "giant_shift": normal([0, 0], 1),
            "small_star_shift": normal([0, 0], 1),
        }
        if self.corrections is not None:
            blocks["discrepancy"] = normal((self.corrections[0] / self.corrections[1]).ravel(), 1.0)
        return GaussianPrior(blocks | ({} if self.metallicity_slope is None else {"metallicity": normal(0, 1)}))


def usual_slopes(log_age: float) -> tuple[float, float]:
    """Of dN/dm, below and above the break."""
    return _LOW_SLOPE[0], float(np.interp(log_age, _SLOPE_AGES, _HIGH_SLOPE[0]))


def log_age_prior(log_age: float | np.ndarray) -> np.ndarray:
    """Up to a constant: flat in age for the youngest, then flat in its logarithm, and falling for the oldest."""
    return -np.log1p(10.0 ** (_CLUSTER_SURVIVAL - log_age)) - np.log1p(10.0 ** (log_age - _FEW_SURVIVE))
