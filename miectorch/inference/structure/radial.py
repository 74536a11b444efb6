"""The members' radial profile, of one of three kinds, with their mass segregation."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch

from ..._support import sky
from ...catalog import Catalog
from ...catalog.coverage.footprint import Footprint
from ...likelihood.phase_space.profiles import RADIAL_KINDS, RadialProfile
from ...likelihood.priors import GaussianPrior, Values, normal
from .crowding import Crowding
from .sky_profile import SEGREGATION
from .weighted_fit import WeightedFit

_RINGS, _STRIPS, _TURNS = 40, 4, 48  # and the points across each ring and around it that measure its area
_GROUPS = 10  # of like mass
_INNERMOST = 0.06  # of the half-number angle
_SIMPLICITY = 2.0  # nats, by which another kind must beat Plummer's


class RadialFit(NamedTuple):
    """Each array is [draws], and the radii are in degrees. `reach` is that of the footprint."""

    kind: str
    core: np.ndarray
    segregation: np.ndarray
    tidal: np.ndarray | None
    slope: np.ndarray | None
    reach: float


def _rings(footprint: Footprint, center: np.ndarray, half: float) -> tuple[np.ndarray, np.ndarray]:
    """Their edges in degrees, and the area of each that the catalogue covers."""
    reach = footprint.rays(sky.offsets(center, footprint.middle))[2].max()
    edges = np.r_[0, np.geomspace(_INNERMOST * min(half, reach), reach, _RINGS)]
    fine = np.interp(np.arange(_STRIPS * _RINGS + 1) / _STRIPS, np.arange(_RINGS + 1), edges)
    turns = 2 * np.pi * np.arange(_TURNS) / _TURNS
    points = ((fine[1:] + fine[:-1]) / 2)[:, None, None] * np.c_[np.sin(turns), np.cos(turns)]
    covered = footprint.is_sampled(sky.from_offsets(points, center)).mean(1).clip(0.1 / _TURNS)
    return edges, (np.pi * np.diff(fine**2) * covered).reshape(_RINGS, _STRIPS).sum(1)


class Counts(NamedTuple):
    """The members in groups of like mass and in rings, and what `RadialProfile` takes to predict that."""

    members: np.ndarray  # [groups, rings]
    radii: np.ndarray  # [rings]
    exposure: np.ndarray  # [groups, rings]
    log_mass: np.ndarray  # [groups]
    half: float
    reach: float

    @classmethod
    def of(
        cls,
        members: Catalog,
        p: np.ndarray,
        log_mass: np.ndarray,
        center: np.ndarray,
        footprint: Footprint,
        crowding: Crowding | None,
    ) -> Counts:
        """About the unit vector `center`. `log_mass` is over the typical one."""
        radii = np.hypot(*sky.offsets(members.directions, center).T)
        half = max(float(np.quantile(radii, 0.5, weights=p, method="inverted_cdf")), 1e-6)
        edges, areas = _rings(footprint, center, half)
        middles = np.sqrt((edges[1:] ** 2 + edges[:-1] ** 2) / 2)
        ring = edges[1:-1].searchsorted(radii)
        group = np.unique(
            np.quantile(log_mass, np.arange(1, _GROUPS) / _GROUPS).searchsorted(log_mass), return_inverse=True
        )[1]
        shares = p * (group == np.arange(group.max() + 1)[:, None]) + 1e-12
        counts = shares @ (ring[:, None] == np.arange(_RINGS))
        shares = shares / shares.sum(1, keepdims=True)
        exposure = np.tile(areas, (len(counts), 1))
        if crowding:
            seen = crowding.completeness(members.data[crowding.band], middles)
            exposure *= shares @ (seen / np.average(seen, 1, counts.sum(0))[:, None])
        return cls(counts, middles, exposure, shares @ log_mass, half, float(edges[-1]))


def _fitted(kind: str, counts: Counts, count: int, rng: np.random.Generator) -> tuple[Values, float]:
    blocks = {
        "log_radius": normal(np.log(0.8 * counts.half), 1.0),
        "segregation": normal(0, SEGREGATION),
        "even_logit": normal(-3, 2),
    }
    prior = GaussianPrior(blocks | {name: normal(*each) for name, each in RADIAL_KINDS[kind].items()})
    members = torch.tensor(counts.members)
    data = tuple(map(torch.tensor, (counts.log_mass, counts.radii, counts.exposure)))
    module = RadialProfile(kind, prior.constrain(0 * prior.mean))
    fit = WeightedFit(module, prior, data, lambda log_shares: (log_shares * members).sum((-2, -1)))
    starts = [{"log_radius": np.log([scale * counts.half])} for scale in (0.2, 0.5, 1)]
    return fit.draws(fit.mode(starts), count, rng)


@torch.no_grad()
def fit_radial(counts: Counts, kind: str, count: int, rng: np.random.Generator) -> RadialFit:
    """`count` draws of a profile of this `kind`, or with "auto" of the one that the evidence prefers."""
    fits = {each: _fitted(each, counts, count, rng) for each in RADIAL_KINDS if kind in (each, "auto")}
    kind = max(fits, key=lambda each: fits[each][1] + (_SIMPLICITY if each == "plummer" else 0))
    draws = fits[kind][0]
    module = RadialProfile(kind, draws)
    tidal = module.tidal_radius()[:, 0].numpy() if "log_extent" in draws else None
    slope = module.slope()[:, 0].numpy() if "log_steepness" in draws else None
    return RadialFit(kind, module.core_radius()[:, 0].numpy(), draws["segregation"][:, 0], tidal, slope, counts.reach)
