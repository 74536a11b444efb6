"""The structure and motions of a population that has no phase space, from fits to its likely members.

That is one of an older run, or of a catalogue or a setting that calls for the paper's astrometry.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.special import expit

from ..._support import sky
from ...catalog.coverage.footprint import Footprint
from ...likelihood.phase_space.motion import SpaceMotion
from .distances import Depth
from .flow import fit_flow
from .sky_profile import FittedSkyProfile, fit_profile, radius_with_halo
from .stage import SpaceStage


class SecondFits(SpaceStage):
    """`target` is a unit vector. The other arguments are those of `SpaceStage`."""

    profile: FittedSkyProfile | None

    def __init__(
        self, motion: SpaceMotion | None, depth: Depth | None, target: np.ndarray | None, device: str, *arguments: Any
    ) -> None:
        super().__init__(*arguments)
        self.motion = motion
        self.depth = depth
        self.target = target
        self.device = device

    def measure_profile(self, footprint: Footprint, is_list: bool) -> None:
        if not self._has_places(footprint):
            return
        distance = float(np.median(self.known["distance"])) if "distance" in self.known else None
        fit = fit_profile(
            self.members, self.p, self.mass, footprint, distance, self.target, self.count, self.rng, self.device
        )
        if not is_list and not self._is_concentrated(fit.evidence, footprint):
            return
        self.profile = fit.profile
        draws = fit.draws
        angle = np.exp(draws["log_radius"][:, 0])
        share = expit(draws["core_logit"][:, 0])
        self._shape("laplace", draws["stretch"], np.hypot(*draws["stretch"].T))
        self._add("laplace", {"half_number_angle": angle, "core_fraction": share})
        if fit.profile.frame == "icrs":
            place = sky.angles(sky.from_offsets(draws["center"], fit.profile.middle), fit.profile.center)
            self._add("laplace", dict(zip(("ra", "dec"), place)))
        self._radii(footprint, share / fit.inside)
        if not is_list:
            self._check_overflow(float(np.median(fit.inside)))

    def measure_flow(self) -> None:
        """That of the concentrated part, or of all members if there is none."""
        motion, depth = self.motion, self.depth
        if not (motion and depth):
            if "velocity_dispersion" in self.known:
                self.remarks.limits["velocity_dispersion"] = "upper"
                self.remarks.notes.append(
                    "Without a space motion, the velocity dispersion includes perspective, so it is too high."
                )
            return
        rows = np.flatnonzero(np.isfinite(self.members.astrometry[:, :2]).all(1))
        members, p = self.members.take(rows), self.p[rows]
        weights = p * (self.profile.core_probability(members, self.mass[rows]) if self.profile else 1)
        if not self._can_have_a_flow(weights.sum()):
            return
        center = self.profile.center if self.profile else motion.center
        draws, count = fit_flow(members, weights, p, motion, depth, center, self.count, self.rng, self.device)
        # Without a radial velocity only the convergent point gives one, and only if the cluster does not expand.
        radial = (
            draws["velocity"][:, 2] if count else self.rng.normal(motion.velocity[2], motion.radial_error, self.count)
        )
        self._radial_velocity("laplace", radial, count)
        dispersion = np.exp(draws["log_dispersion"][:, 0]) * self.known["distance"] / depth.distance
        self._flow("laplace", draws["gradient"], dispersion, count)

    def _angle_with_halo(self, reach: np.ndarray, counted: np.ndarray) -> np.ndarray:
        assert self.profile is not None
        even = (1 / self.known["core_fraction"] - 1) * self.profile.inside * np.pi * reach**2 / self.profile.area
        return radius_with_halo(self.known["half_number_angle"], even * counted, reach)
