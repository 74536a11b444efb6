"""The profile of a population in six dimensions, as the figures and the members table need it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..._support import sky
from ...catalog import Catalog
from ...likelihood.phase_space.frame import Frame
from ...likelihood.priors import Values


@dataclass(frozen=True)
class SpaceProfile:
    """At a population's typical `values`. The concentrated part is the core, and the share `own_halo` of the halo."""

    frame: Frame
    values: Values
    own_halo: float

    @property
    def middle(self) -> np.ndarray:
        """The unit vector about which `densities` takes its points."""
        return self.frame.center

    @property
    def center(self) -> np.ndarray:
        """A unit vector."""
        return self.frame.middle(self.values)

    @property
    def area(self) -> float:
        """Of the footprint, in square degrees."""
        return self.frame.area

    def densities(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The share of the members per square degree at `points` [n, 2]: of the concentrated part, and of the rest."""
        core, halo = (
            np.exp(self.frame.log_surfaces(sky.from_offsets(points, self.middle), self.values)) * np.radians(1) ** 2
        )
        return core + self.own_halo * halo, (1 - self.own_halo) * halo

    def core_probability(self, catalog: Catalog, mass: np.ndarray) -> np.ndarray:
        """That each source belongs to the concentrated part, given membership. Its mass has no say."""
        in_core = np.asarray(self.frame.placement(catalog, self.values).p_core)
        return in_core + self.own_halo * (1 - in_core)
