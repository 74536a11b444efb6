"""What is known of a population apart from its photometry: its parallax, and the metallicity at its place."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._support.sky import SUN_RADIUS, to_galactic
from .dust.gaia import MAX_AV

# Open clusters' [M/H] at the Sun's radius, its slope per kpc, where it levels off, and their scatter about that.
_GRADIENT, METALLICITY_SCATTER = (0.03, -0.06, -0.38), 0.12
MODELS_ERROR = 0.12  # dex; the models' scale of metallicity is uncertain by this
_IN_MODELS = float(np.hypot(METALLICITY_SCATTER, MODELS_ERROR))
HALO_AGE, HALO_METALLICITY = 9.8, -1.3  # log years, from which a cluster may be a globular one; and their usual [M/H]
_HALO_SIGMAS = 3.0  # however far below the disc's its metallicity is, such a cluster pays for no more than these
_IN_DISC, _IN_HALO = 0.35, 0.7  # dex below the gradient
MOST_SCATTER = 1.0  # mag in all bands together; with more, any isochrone fits any stars
_SCATTER_WALL = 0.1  # in the log; the prior falls this quickly beyond that
_WALL = 0.02  # dex; the prior falls this quickly beyond the file's metallicities


@dataclass(frozen=True)
class Anchors:
    """The stars were placed at `modulus`, which `modulus_shift` corrects. The methods take arrays or tensors."""

    modulus: float
    parallax: float  # mas
    parallax_error: float  # with the systematic floor; tiny if the user has fixed the distance
    direction: np.ndarray  # a unit vector in ICRS; zero if it is not known
    metallicity_range: np.ndarray
    may_be_halo: bool = False

    def distance(self, modulus_shift: Any) -> Any:
        """In pc."""
        return 10 ** ((self.modulus + modulus_shift) / 5 + 1)

    def expected_metallicity(self, modulus_shift: Any) -> Any:
        """From the Galaxy's radial gradient."""
        inward, forward = (float(each) * self.distance(modulus_shift) for each in to_galactic()[:2] @ self.direction)
        radius = ((SUN_RADIUS - inward) ** 2 + forward**2) ** 0.5
        return (_GRADIENT[0] + _GRADIENT[1] * (radius - SUN_RADIUS) / 1000).clip(min=_GRADIENT[2])

    def true_metallicity(self, values: dict[str, np.ndarray], noise: np.ndarray) -> np.ndarray:
        """Draws of the stars' own [M/H], from draws of that which the models need and unit normal `noise`.

        In the disc, half of a departure from the gradient is likely the models' error. In the halo no gradient holds.
        """
        expected = self.expected_metallicity(values["modulus_shift"][:, 0])
        departure = values["metallicity"][:, 0] - expected
        real = np.interp(-departure, (_IN_DISC, _IN_HALO), ((METALLICITY_SCATTER / _IN_MODELS) ** 2, 1))
        return expected + real * departure + np.sqrt(real) * MODELS_ERROR * noise

    def residuals(self, values: dict[str, Any]) -> list[Any]:
        """In sigmas: the log density of the anchors is minus half the sum of their squares."""
        found = [(1000 / self.distance(values["modulus_shift"]) - self.parallax) / self.parallax_error]
        if "metallicity" in values:
            metallicity = values["metallicity"]
            sigmas = (metallicity - self.expected_metallicity(values["modulus_shift"])) / _IN_MODELS
            if self.may_be_halo:
                sigmas = sigmas / (1 + (sigmas.clip(max=0) / _HALO_SIGMAS) ** 4) ** 0.25
            found.append(sigmas)
            found.append((metallicity - metallicity.clip(*self.metallicity_range.tolist())) / _WALL)
        if "log_shared_scatter" in values:
            found.append((values["log_shared_scatter"] - np.log(MOST_SCATTER)).clip(0) / _SCATTER_WALL)
        if "av_log_scale" in values:
            found.append((values["av_log_scale"] - np.log(MAX_AV)).clip(0) / _SCATTER_WALL)
        return found
