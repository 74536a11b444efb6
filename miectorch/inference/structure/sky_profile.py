"""A population's profile on the sky, within the catalogue's footprint, beside the co-moving stars around it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import torch
from scipy.special import expit

from ..._support import sky
from ...catalog import Catalog
from ...catalog.coverage.footprint import Footprint
from ...likelihood.phase_space.profiles import SkyProfile
from ...likelihood.population.robust import dense_places
from ...likelihood.priors import GaussianPrior, Values, normal
from .weighted_fit import WeightedFit

CORE_SHARE = np.sqrt(np.sqrt(2) - 1)  # of Plummer's radius: where the density on the sky has fallen to half
_RADIUS = 2.5, 0.9  # pc, and the sigma of its log: clusters have half of their stars within 1 to 8 pc
_STRETCH, SEGREGATION = 0.3, 0.25  # the priors' sigmas
_CORE_LOGIT = 1.5, 1.5  # most members are usually the cluster's own
_FIXED = 1e-6  # the sigma of a parameter that has no data
_TRIED_RADII, _TRIED_SHARES = (0.03, 0.1, 0.3, 0.9), (-1.5, 2.0)  # of the footprint's radius; and logits


@dataclass(frozen=True)
class FittedSkyProfile:
    """The parameters of a `SkyProfile` at its mode, in degrees about the unit vector `middle`."""

    middle: np.ndarray
    frame: str
    values: dict[str, np.ndarray]
    area: float  # of the footprint, in square degrees
    inside: float  # the share of the concentrated part that lies within it
    mass: float  # the typical one, in solar masses, to which the radius belongs

    @property
    def center(self) -> np.ndarray:
        """A unit vector."""
        return sky.from_offsets(self.values["center"], self.middle)

    @torch.no_grad()
    def densities(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The share of the members per square degree at `points` [n, 2]: of the concentrated part, and of the rest."""
        module = SkyProfile(self.values, np.zeros((0, 2)), np.zeros(0))
        share = expit(self.values["core_logit"][0])
        density = module.density(torch.from_numpy(points), torch.zeros(1).double()).numpy()
        return share * density / self.inside, np.full(len(points), (1 - share) / self.area)

    @torch.no_grad()
    def core_probability(self, catalog: Catalog, mass: np.ndarray) -> np.ndarray:
        """That each source belongs to the concentrated part, given membership. Without a position it is the part's share."""
        logit = np.full(len(catalog), self.values["core_logit"][0])
        if sky.frame_of(catalog) == self.frame:
            offsets = sky.offsets(sky.directions(catalog), self.middle)
            log_mass = np.nan_to_num(np.log(mass / self.mass))
            density = SkyProfile(self.values, np.zeros((0, 2)), np.zeros(0)).density(
                *map(torch.from_numpy, (offsets, log_mass))
            )
            logit += np.nan_to_num(np.log(density.numpy() * self.area / self.inside))
        return expit(logit)


@dataclass(frozen=True)
class ProfileFit:
    """`draws` are [draws, entries], with the share `inside` at each. `evidence` is its log ratio to an even spread's."""

    profile: FittedSkyProfile
    draws: Values
    inside: np.ndarray
    evidence: float


def radius_with_halo(radius: np.ndarray, halo: np.ndarray, reach: np.ndarray) -> np.ndarray:
    """What holds half of a Plummer profile of this `radius` and of `halo` times its stars, spread evenly within `reach`."""
    density = halo / (reach**2 + 1e-300)
    half = (1 + halo) / 2
    square = radius**2
    middle = 1 + density * square - half
    return np.sqrt(2 * half * square / (middle + np.sqrt(middle**2 + 4 * density * half * square)))


def fit_profile(
    members: Catalog,
    weights: np.ndarray,
    mass: np.ndarray,
    footprint: Footprint,
    distance: float | None,
    target: np.ndarray | None,
    count: int,
    rng: np.random.Generator,
    device: str,
) -> ProfileFit:
    """From `members` that have positions. `mass` may be NaN, `distance` is in pc, and `target` is a unit vector."""
    offsets = sky.offsets(sky.directions(members), footprint.middle)
    known = np.isfinite(mass)
    typical = float(np.exp(np.average(np.log(mass[known]), weights=weights[known]))) if known.any() else 1.0
    log_mass = np.nan_to_num(np.log(mass / typical))
    own = torch.tensor(weights, device=device)
    usual = np.degrees(_RADIUS[0] / distance) if distance else footprint.radius / 3
    aim = None if target is None else sky.offsets(target, footprint.middle)
    blocks = {
        "center": normal([0, 0], footprint.radius) if aim is None else normal(aim, min(usual, footprint.radius)),
        "log_radius": normal(np.log(usual), _RADIUS[1] * (1 if distance else 2)),
        "stretch": normal([0, 0], _STRETCH),
        "core_logit": normal(*_CORE_LOGIT),
        "segregation": normal(0, SEGREGATION if known.any() else _FIXED),
    }
    data = torch.tensor(offsets, device=device), torch.tensor(log_mass, device=device)

    def about(center: np.ndarray) -> WeightedFit:
        """The quadrature is finest around its own centre, so it must follow the profile's."""
        module = SkyProfile({name: block.mean for name, block in blocks.items()}, *footprint.quadrature(center))
        return WeightedFit(module.to(device), GaussianPrior(blocks), data, lambda terms: terms @ own, device)

    def tried(center: np.ndarray) -> tuple[WeightedFit, float, np.ndarray]:
        starts = [
            {"center": center, "log_radius": np.log([share * footprint.radius]), "core_logit": np.array([logit])}
            for share in _TRIED_RADII
            for logit in _TRIED_SHARES
        ]
        fit = about(center)
        return fit, *fit.best(starts)

    fit, _, start = max(
        map(tried, [aim] if aim is not None else dense_places(offsets, weights)), key=lambda each: each[1]
    )
    mode = fit.mode([fit.prior.constrain(start)])
    fit = about(fit.prior.constrain(mode.mode)["center"])
    draws, evidence = fit.draws(mode, count, rng)
    at_mode = fit.prior.constrain(mode.mode)
    quadrature = (fit.module.get_buffer("points").cpu(), fit.module.get_buffer("areas").cpu())
    with torch.no_grad():
        inside = [
            SkyProfile(each, *quadrature).share_inside(torch.zeros(1).double())[..., 0].numpy()
            for each in (at_mode, draws)
        ]
    area = float(quadrature[1].sum())
    profile = FittedSkyProfile(footprint.middle, sky.frame_of(members), at_mode, area, float(inside[0]), typical)
    return ProfileFit(profile, draws, inside[1].clip(max=1), evidence + weights.sum() * np.log(area))
