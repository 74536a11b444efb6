"""The structure and motions of a population in six dimensions, which are parameters of its membership's posterior."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import torch
from scipy.special import expit

from ..._support import sky
from ...catalog.coverage.footprint import Footprint
from ...likelihood.phase_space.frame import Frame, space_values
from ...likelihood.phase_space.six_dimensions import KM_S_PER_AU_YR
from ...likelihood.priors import Values
from ...likelihood.priors.terms import SPACE
from ..draws.derived import radial_velocities
from .flow import SMALL_SCALES, SURE
from .space_profile import SpaceProfile
from .stage import SpaceStage
from .traceback import traceback_ages

_OWN_HALO = 10.0, 20.0  # pc: a smaller halo is the cluster's own, and a larger one the association around it
_EVEN_HALO = 1.0, 2.0  # of the footprint's radius; a larger halo is as even as the field, and may well be made of it
_FARTHEST = 10_000.0  # pc, for a population without a distance
_ON_THE_SKY = {"center": 2, "log_radius": 1, "shape": 2}  # the entries that say how it is concentrated


def _bisect(excess: Callable[[np.ndarray], np.ndarray], scale: np.ndarray) -> np.ndarray:
    """Where each draw's rising `excess` is zero, within a factor of 400 of its `scale`."""
    middle, step = np.log(scale), 3.0
    for _ in range(18):
        middle = middle - step * np.sign(excess(np.exp(middle)))
        step = step / 2
    return np.exp(middle)


def typical_speed(weights: np.ndarray, sigmas: np.ndarray) -> np.ndarray:
    """The sigma of the round Gaussian that has the median speed of a mixture. Unlike its variance, that ignores a tail."""
    variances = np.square(sigmas[..., :2]).mean(-1)

    def excess(sigma: np.ndarray) -> np.ndarray:
        return 0.5 - (weights * 0.5 ** (sigma[..., None] ** 2 / variances)).sum(-1)

    return _bisect(excess, np.sqrt(variances.min(-1)))


class FromPosterior(SpaceStage):
    """`draws` are the population's parameters, each [draws, ...], got by `method`. The rest is as for `SpaceStage`."""

    def __init__(self, frame: Frame, draws: Values, typical: Values, method: str, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.frame = frame
        self.draws = draws
        self.typical = typical
        self.method = method
        self._angles = frame.radii(draws).T
        self._halo = expit(draws[f"{SPACE}_halo_logit"][:, 0])
        halo_size = np.radians(self._angles[1]) * self.known.get("distance", _FARTHEST)
        self._own_halo = np.interp(halo_size, _OWN_HALO, (1, 0))
        self._has_tails = "tail_fraction" in self.known
        self._own_halo = np.maximum(self._own_halo, self._has_tails)
        self._covered = np.sqrt(frame.area / np.pi)
        self._inside = self._share_inside()

    @torch.no_grad()
    def _share_inside(self) -> np.ndarray:
        """Of the core, within the footprint. It varies smoothly with the radius, so a few draws give it for all."""
        some = np.argsort(self._angles[0])[np.linspace(0, self.count - 1, 15).astype(int)]
        part = self.frame.part
        own = {name: each[some] for name, each in self.draws.items()}
        found = (part.sightlines(part.footprint[:, :3], space_values(own)).surface[:, 0] @ part.footprint[:, 3]).numpy()
        whole = np.pi * np.radians(self._angles[0, some]) ** 3 * np.exp(own[f"{SPACE}_shape"][:, 2])
        return np.interp(self._angles[0], self._angles[0, some], found / whole).clip(max=1)

    def _evidence(self) -> float:
        """For the profile over an even spread, by Laplace's method on the parameters that shape it on the sky."""
        surfaces = self.frame.log_surfaces(self.members.directions, self.typical)
        gain = self.p @ (np.logaddexp(*surfaces) + np.log(self.frame.footprint[:, 3].sum()))
        priors = self.frame.part.priors()
        standard = np.hstack(
            [
                ((self.draws[f"{SPACE}_{name}"] - priors[name].mean.numpy()) / priors[name].stddev.numpy())[:, :size]
                for name, size in _ON_THE_SKY.items()
            ]
        )
        spread = np.cov(standard.T) + 1e-9 * np.eye(standard.shape[1])
        return float(gain - np.square(standard.mean(0)).sum() / 2 + np.linalg.slogdet(spread)[1] / 2)

    def _halo_within(self, angle: np.ndarray) -> np.ndarray:
        """The share of the members that are in the halo, and within this angle of its centre."""
        angle = np.minimum(angle, self._covered)
        square = self._angles[1] ** 2
        return self._halo * (1 + square / self._covered**2) * angle**2 / (square + angle**2)

    @cached_property
    def _counted_angle(self) -> np.ndarray:
        """The half-number angle of a cluster with tails, by its stars. The wings of its profile lie in those tails."""
        radii = sky.separations(self.members.directions, self.frame.middle(self.typical))
        levels = self.rng.beta(self.p.sum() / 2, self.p.sum() / 2, self.count)
        return np.quantile(radii, levels, weights=self.p, method="inverted_cdf")

    def _angle_with_halo(self, reach: np.ndarray, counted: np.ndarray) -> np.ndarray:
        if self._has_tails:
            return self._counted_angle

        counted = counted * np.interp(self._angles[1] / self._covered, _EVEN_HALO, (1, 0))

        def within(angle: np.ndarray) -> np.ndarray:
            core = (1 - self._halo) / self._inside * angle**2 / (self._angles[0] ** 2 + angle**2)
            around = counted * (1 - self._own_halo) * self._halo_within(np.minimum(angle, reach))
            return core + self._own_halo * self._halo_within(angle) + around

        half = within(1e4 * self._angles[0]) / 2
        return _bisect(lambda angle: within(angle) - half, self._angles[0])

    def measure_profile(self, footprint: Footprint, is_list: bool) -> None:
        if not self._has_places(footprint) or not (is_list or self._is_concentrated(self._evidence(), footprint)):
            return
        self.profile = SpaceProfile(self.frame, self.typical, float(np.median(self._own_halo)))
        stretch = self.frame.part.core_shape(space_values(self.draws))[:, :2].numpy()
        none = np.zeros(self.count)
        self._shape(self.method, stretch, 2 * np.arcsinh(np.hypot(*stretch.T) / 2))
        angle = self._angle_with_halo(none, none)
        halo = self._own_halo * self._halo
        self._add(self.method, {"half_number_angle": angle, "core_fraction": 1 - self._halo + halo})
        whole = (1 - self._halo) / self._inside + halo
        self._radii(footprint, whole)
        if np.median(halo) > 0.5:  # in a cone that is smaller than the cluster, most of that passes for a halo
            whole = (1 - self._halo) / self._inside + halo * (1 + np.square(self._angles[1] / self._covered))
        if not is_list:
            self._check_overflow(float(np.median(self.known["core_fraction"] / whole)))

    def measure_flow(self) -> None:
        has_motion = np.isfinite(self.members.astrometry[:, :2]).all(1)
        if "distance" not in self.known or not self._can_have_a_flow(self.p @ has_motion):
            return
        measured = np.isfinite(self.members.data.get("radial_velocity", np.nan * self.p)) & (self.p > SURE)
        count = int(measured.sum()) if self.frame.field_velocity else 0
        radial = radial_velocities(self.draws, self.frame, self.frame.middle(self.typical))
        gradient = self.draws[f"{SPACE}_gradient"]
        if not count:  # the convergent point gives it, if the population does not expand
            radial = radial - np.polyfit(gradient[:, 0], radial, 1)[0] * gradient[:, 0]
        self._radial_velocity(self.method, radial, count)
        rate = typical_speed(self.draws["astrometry_weights"], self.draws["astrometry_sigmas"])
        # Part of Gaia's systematic error varies within a cluster.
        variance = np.maximum(
            rate**2 - (SMALL_SCALES * self.members.systematic_floor.proper_motion) ** 2, rate**2 / 100
        )
        self._flow(self.method, gradient, KM_S_PER_AU_YR * np.sqrt(variance) * self.known["distance"] / 1000, count)
        if self._has_tails:  # its outskirts drift apart, but it has not expanded freely
            return
        ages = traceback_ages(self.frame, self.typical, self.draws, self.members, self.p, count, self.rng)
        if ages is not None:
            self._add("laplace", {"traceback_age": ages})
        if ages is not None and not count:
            self.remarks.notes.append(
                "Without radial velocities, the traceback age assumes that the group moves within about 10 km/s of the disc."
            )
