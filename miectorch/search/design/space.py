"""Designs a population's phase space from weighted members: its frame, its priors and its starting point."""

from dataclasses import replace

import numpy as np
from scipy.special import logit

from ..._support import sky
from ...catalog import Catalog
from ...catalog.coverage.footprint import Footprint
from ...config import Config
from ...likelihood.phase_space.frame import Frame
from ...likelihood.phase_space.motion import SpaceMotion, field_velocities
from ...likelihood.phase_space.six_dimensions import LEAST_CORE, LEAST_HALO
from ...likelihood.population.robust import HAS_A_SAY, dense_places, quantiles
from ...likelihood.priors import Normal, Values
from ...likelihood.priors.terms import SPACE
from ..views import LARGE
from .sequence import Blocks

_USUAL_RADIUS, _RADIUS_SIGMA = 2.5, 0.9  # pc, and in the log
_HALO_LIMIT, _USUAL_HALO = 60.0, 0.23  # pc; and the share of that which a halo usually adds to its least radius
_FARTHEST = 0.1  # mas; a population with less is given the sizes of one at this parallax
_ERROR_RANGE = {False: 0.15, True: 1.5}  # in the log, by whether the errors were assumed
# By whether the catalogue is large. Its field is wrong by tens of per cent in places, and a halo would gather thousands
# of its stars to mend that. Elsewhere distrust does harm: the core then leaves its cluster to hold the association.
_HALO_TRUST = {False: 1.0, True: 0.75}
_TRIED_HALOS = np.array([0.05, 0.25, 0.6])  # shares of the members
_SURE = 0.5  # of the highest weight; a radial velocity counts from here, so that a neighbour's stars lend none
_PLACED = 2000  # members, from which the core is placed


def _first_profile(
    offsets: np.ndarray, weights: np.ndarray, footprint: Footprint, usual: float, halo: float
) -> tuple[np.ndarray, float, float]:
    """The centre, the radius and the halo's share of the round profile that best suits members at `offsets`, in degrees."""
    cores = np.geomspace(min(usual, footprint.radius) / 10, 2 * footprint.radius, 24)
    squares = np.square([cores, LEAST_HALO * cores + halo])[..., None]
    best = []
    for center in dense_places(offsets, weights):
        center, _, lengths = footprint.rays(center)
        inside = (lengths**2 / (squares + lengths**2)).mean(-1, keepdims=True)
        core, wide = squares / (squares + np.square(offsets - center).sum(1)) ** 2 / inside
        heights = np.log(core + _TRIED_HALOS[:, None, None] * (wide - core)) @ weights
        heights -= 0.5 * (np.log(cores / usual) / _RADIUS_SIGMA) ** 2
        share, radius = np.unravel_index(heights.argmax(), heights.shape)
        best.append((heights.max(), center, float(cores[radius]), float(_TRIED_HALOS[share])))
    return max(best, key=lambda each: each[0])[1:]


def _radial_velocities(catalog: Catalog, weights: np.ndarray) -> tuple[float, tuple[float, ...]]:
    """The members' median, and `Frame.field_velocity`."""
    velocity = catalog.data.get("radial_velocity", np.full(len(catalog), np.nan))
    known = np.isfinite(velocity)
    sure = known & (weights > _SURE * weights.max())
    if not sure.any():
        return 0.0, ()
    precise = sure * weights / np.hypot(np.nan_to_num(catalog.data["radial_velocity_error"]), 1)
    return float(quantiles(velocity, precise, 0.5)), field_velocities(velocity[known], 1 - weights[known])


def design_space(
    catalog: Catalog,
    weights: np.ndarray,
    config: Config,
    motion: SpaceMotion | None,
    footprint: Footprint,
    components: int,
) -> tuple[Frame, SpaceMotion | None, Blocks, Values]:
    """For members of these `weights`. Also returns their first guess at a `motion`, as it is at the frame's centre."""
    vectors = sky.directions(catalog)
    rows = np.flatnonzero((weights > HAS_A_SAY) & np.isfinite(vectors[:, 0]))
    rows = rows[:: len(rows) // _PLACED + 1]
    offsets = sky.offsets(vectors[rows], footprint.middle)
    own = weights[rows]
    degrees_per_pc = np.degrees(max(motion.parallax if motion else 0, _FARTHEST) / 1000)
    usual = degrees_per_pc * min(_USUAL_RADIUS, config.depth or np.inf)
    halo_limit = degrees_per_pc * (2 * config.depth if config.depth else _HALO_LIMIT)
    center = footprint.middle[:2] * 0
    radius = usual
    share = float(_TRIED_HALOS[1])
    if len(rows):
        center, radius, share = _first_profile(offsets, own, footprint, usual, _USUAL_HALO * halo_limit)

    points, areas = footprint.quadrature(center, radius / 2)
    direction = sky.from_offsets(center, footprint.middle)
    nodes = sky.from_offsets(points, footprint.middle) @ sky.local_axes(direction).T - [0, 0, 1]
    radial, field_velocity = _radial_velocities(catalog, weights)
    error_range = _ERROR_RANGE[bool({"pmra", "parallax"} & catalog.treatment.assumed_errors.keys())]
    sizes = radius, float(usual), float(halo_limit)
    trust = _HALO_TRUST[footprint.count > LARGE]
    frame = Frame(
        direction, np.c_[nodes, areas * np.radians(1) ** 2], *sizes, components, error_range, field_velocity, trust
    )

    start = {"log_radius": [np.log((1 - LEAST_CORE) * radius)], "halo_logit": [logit(share)]}
    if motion:
        velocity = sky.local_axes(direction) @ (motion.velocity @ sky.local_axes(motion.center))
        motion = replace(motion, center=direction, velocity=velocity)
        radial = velocity[2] if motion.radial or not field_velocity else radial
    if motion and motion.radial:
        start["radial_scatter"] = [np.log(motion.radial.scatter), -1.5, -1.5]
    blocks: Blocks = {
        f"{SPACE}_{name}": Normal(prior.mean.numpy(), np.diag(prior.variance.numpy()))
        for name, prior in frame.part.priors().items()
    }
    start["radial_velocity"] = [radial]
    return frame, motion, blocks, {f"{SPACE}_{name}": np.array(value) for name, value in start.items()}
