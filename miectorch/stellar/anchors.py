"""What is known of a population apart from its photometry: its parallax, and the metallicity at its place."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..space.galaxy import SUN_RADIUS, to_galactic

# Open clusters' [M/H] at the Sun's radius, its slope per kpc, where it levels off, and their scatter about that.
# They scatter by 0.12 dex, and the models' scale of metallicity is uncertain by as much again.
_GRADIENT, METALLICITY_SCATTER = (0.03, -0.06, -0.38), 0.17
MOST_SCATTER, _SCATTER_WALL = (
    1.0,
    0.1,
)  # mag in all bands together, and its log; with more, any isochrone fits any stars
_WALL = 0.02  # dex; the prior falls this quickly beyond the file's metallicities


@dataclass(frozen=True)
class Anchors:
    """The stars were placed at `modulus`, which `modulus_shift` corrects. The methods take arrays or tensors."""

    modulus: float
    parallax: float  # mas
    parallax_error: float  # with the systematic floor; tiny if the user has fixed the distance
    direction: np.ndarray  # a unit vector in ICRS; zero if it is not known
    metallicity_range: np.ndarray

    def distance(self, modulus_shift: Any) -> Any:
        """In pc."""
        return 10 ** ((self.modulus + modulus_shift) / 5 + 1)

    def expected_metallicity(self, modulus_shift: Any) -> Any:
        """From the Galaxy's radial gradient."""
        inward, forward = (float(each) * self.distance(modulus_shift) for each in to_galactic()[:2] @ self.direction)
        radius = ((SUN_RADIUS - inward) ** 2 + forward**2) ** 0.5
        return (_GRADIENT[0] + _GRADIENT[1] * (radius - SUN_RADIUS) / 1000).clip(min=_GRADIENT[2])

    def residuals(self, values: dict[str, Any]) -> list[Any]:
        """In sigmas: the log density of the anchors is minus half the sum of their squares."""
        found = [(1000 / self.distance(values["modulus_shift"]) - self.parallax) / self.parallax_error]
        if "metallicity" in values:
            metallicity = values["metallicity"]
            found.append((metallicity - self.expected_metallicity(values["modulus_shift"])) / METALLICITY_SCATTER)
            found.append((metallicity - metallicity.clip(*self.metallicity_range.tolist())) / _WALL)
        if "log_shared_scatter" in values:
            found.append((values["log_shared_scatter"] - np.log(MOST_SCATTER)).clip(0) / _SCATTER_WALL)
        return found
