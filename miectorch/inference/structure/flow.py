"""A population's velocity field: its mean, expansion, rotation and dispersion, with the perspective taken out."""

from __future__ import annotations

import numpy as np
import torch

from ..._support import sky
from ...catalog import Catalog
from ...catalog.comoving import KM_S_PER_AU_YR
from ...likelihood.phase_space.motion import SpaceMotion
from ...likelihood.phase_space.profiles import MemberMotions, VelocityField
from ...likelihood.priors import GaussianPrior, Values, normal
from .distances import Depth
from .weighted_fit import WeightedFit

SURE = 0.5  # of membership; a radial velocity counts only from here, so that a neighbour's stars lend none
_RADIAL_PRIOR, _SKY_PRIOR = 50.0, 3.0  # km/s: clusters' radial velocities, and about the first estimate on the sky
_GRADIENT = 0.4  # km/s/pc; an association that has expanded freely for 2.5 Myr has this much
_DISPERSION = np.log(0.6), 0.9  # km/s
_INFLATION = 0.07  # in the log; what is left of Gaia's too small errors after their correction
_TAIL_LOGIT = -2.8, 0.7
_RADIAL_SCATTER = np.log(1.5), 1.2  # km/s beyond the dispersion: binaries, and the poor velocities of hot stars
SMALL_SCALES = 0.6  # of Gaia's floor in proper motion varies within a cluster


def _entries(matrices: np.ndarray) -> np.ndarray:
    return matrices[:, [0, 1, 0], [0, 1, 1]]


def member_motions(
    members: Catalog, motion: SpaceMotion, depth: Depth, center: np.ndarray, measured: np.ndarray
) -> MemberMotions:
    """At the parallaxes' own scale of distance. The mask `measured` marks those whose radial velocities count."""
    distance, spread = depth.from_parallaxes(members)
    scale = KM_S_PER_AU_YR * distance / 1000
    axes = motion.projections(members)
    velocity = members.astrometry[:, :2] * scale[:, None]
    mean = axes[:, :2] @ motion.velocity * (spread / distance)[:, None]
    systematic = (SMALL_SCALES * members.systematic_floor.proper_motion * scale)[:, None, None] ** 2 * np.eye(2)
    radial, error = (
        members.data.get(name, 0 * scale)[measured] for name in ("radial_velocity", "radial_velocity_error")
    )
    return MemberMotions(
        velocity,
        _entries(members.astrometry_covariance) * scale[:, None] ** 2,
        _entries(mean[:, :, None] * mean[:, None] + systematic),
        axes[:, :2],
        np.radians(sky.offsets(sky.directions(members), center)) * depth.distance,
        radial,
        error,
        axes[measured, 2],
        distance[measured] - depth.distance,
    )


def velocity_fit(
    stars: MemberMotions, weights: np.ndarray, radial_weights: np.ndarray, first: np.ndarray, device: str
) -> WeightedFit:
    """`first` is an estimate of the velocity on the sky."""
    blocks = {
        "velocity": normal([*first[:2], 0], [_SKY_PRIOR, _SKY_PRIOR, _RADIAL_PRIOR]),
        "gradient": normal(np.zeros(4), _GRADIENT),
        "log_dispersion": normal(*_DISPERSION),
        "log_inflation": normal(0, _INFLATION),
        "tail_logit": normal(*_TAIL_LOGIT),
        "log_radial_scatter": normal(*_RADIAL_SCATTER),
    }
    on_sky, along = (torch.tensor(each, device=device) for each in (weights, radial_weights))
    module = VelocityField({name: block.mean for name, block in blocks.items()}).to(device)
    data = MemberMotions(*(torch.tensor(each, device=device) for each in stars))
    return WeightedFit(
        module, GaussianPrior(blocks), (data,), lambda terms: terms[0] @ on_sky + terms[1] @ along, device
    )


def fit_flow(
    members: Catalog,
    weights: np.ndarray,
    p_member: np.ndarray,
    motion: SpaceMotion,
    depth: Depth,
    center: np.ndarray,
    count: int,
    rng: np.random.Generator,
    device: str,
) -> tuple[Values, int]:
    """Draws of a `VelocityField`'s parameters, and the number of radial velocities behind them.

    The `members` have positions and proper motions. Their `weights` leave out the co-moving stars around the cluster,
    which still lend it their radial velocities.
    """
    measured = np.isfinite(members.data.get("radial_velocity", np.nan * weights)) & (p_member > SURE)
    stars = member_motions(members, motion, depth, center, measured)
    fit = velocity_fit(stars, weights, p_member[measured], motion.velocity, device)
    spread = np.median(np.abs(stars.velocity - stars.axes @ motion.velocity))
    starts = [
        {"velocity": np.append(motion.velocity[:2], radial), "log_dispersion": np.log([spread + 0.05])}
        for radial in (motion.velocity[2], *stars.radial[:: len(stars.radial) // 8 + 1])
    ]
    return fit.draws(fit.mode(starts), count, rng)[0], int(measured.sum())
