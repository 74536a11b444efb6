"""The parameters that astronomers quote, from the draws of a membership model."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.special import expit

from ..._support import sky
from ...catalog.comoving import KM_S_PER_AU_YR
from ...catalog.gaia.calibration import Floor
from ...likelihood.phase_space.frame import Frame
from ...likelihood.phase_space.motion import RadialVelocities, SpaceMotion
from ...likelihood.phase_space.six_dimensions import LEAST_PARALLAX, LEAST_RADIAL_TAIL, RADIAL_TAIL_RANGE
from ...likelihood.population.model import Model
from ...likelihood.population.others import CellCounts
from ...likelihood.priors import Values
from ...likelihood.priors.blocks import TermPrior
from ...likelihood.priors.terms import SPACE
from ..sampling.quantities import Quantities, shared_errors

_KNOWN_RADIAL = 15.0  # km/s; a radial velocity with a larger error is mostly its prior, and is not reported
_AXES = ("pmra", "pmdec", "parallax")


def _space_motion(draws: Values, model: Model, rng: np.random.Generator) -> Values:
    """The population's place and velocity. Its mean motion is taken back from the reference parallax to its own."""
    motion, shape = model.motion, draws["pmra"].shape
    assert motion is not None
    found = {
        name: draws[name] + motion.coupling * (draws["parallax"] - motion.parallax) * speed / KM_S_PER_AU_YR
        for name, speed in zip(("pmra", "pmdec"), motion.velocity)
    }
    steps = np.radians(motion.center_error) * rng.normal(size=(*shape, 2))
    found["ra"], found["dec"] = sky.angles(motion.center + steps @ sky.local_axes(motion.center)[:2], motion.center)
    if motion.radial_error < _KNOWN_RADIAL:
        found["radial_velocity"] = rng.normal(motion.velocity[2], motion.radial_error, shape)
    return found


def _at_the_middle(draws: Values, frame: Frame) -> tuple[np.ndarray, Values]:
    """The mean of a phase space's centres, and its astrometry as that is seen there."""
    centers, mean = frame.middle(draws), draws["astrometry_mean"]
    middle = centers.mean((0, 1)) / np.linalg.norm(centers.mean((0, 1)))
    axes = sky.local_axes(middle) @ sky.local_axes(frame.center).T
    radial = draws[f"{SPACE}_radial_velocity"]
    rates = np.concatenate([mean[..., :2], radial * mean[..., 2:] / KM_S_PER_AU_YR], -1) @ axes[:2].T
    return middle, {"pmra": rates[..., 0], "pmdec": rates[..., 1]} | dict(
        zip(("ra", "dec"), sky.angles(centers, middle))
    )


def with_motion(model: Model, draws: Values) -> Model:
    """`model` with the one velocity that stands for its phase space in figures, if it has one and a distance."""
    frame = model.structure.frame
    if frame is None or not (parallax := np.median(draws["astrometry_mean"][..., 2])) > 0:
        return model
    middle, seen = _at_the_middle(draws, frame)
    across = [KM_S_PER_AU_YR * np.median(seen[name]) / parallax for name in ("pmra", "pmdec")]
    radial = radial_velocities(draws, frame, middle)
    errors = float(radial.std()), float(seen["dec"].std())
    scatter = None
    if frame.field_velocity:
        log_scatter, log_excess, logit = np.median(draws[f"{SPACE}_radial_scatter"], (0, 1))
        tail = LEAST_RADIAL_TAIL + RADIAL_TAIL_RANGE * expit(logit)
        scatter = RadialVelocities(np.exp(log_scatter), 1 + np.exp(log_excess), tail, *frame.field_velocity)
    depth = float(np.median(frame.depth(draws)))
    velocity = np.array([*across, np.median(radial)])
    return replace(model, motion=SpaceMotion(middle, float(parallax), depth, velocity, *errors, scatter))


def radial_velocities(draws: Values, frame: Frame, middle: np.ndarray) -> np.ndarray:
    """Of a phase space towards the unit vector `middle`, in km/s."""
    mean = draws["astrometry_mean"]
    east, north, away = sky.local_axes(frame.center) @ middle
    across = KM_S_PER_AU_YR * (east * mean[..., 0] + north * mean[..., 1]) / np.hypot(mean[..., 2], LEAST_PARALLAX)
    return across + away * draws[f"{SPACE}_radial_velocity"][..., 0]


def _fractions(draws: Values, model: Model, census: CellCounts, rng: np.random.Generator) -> Values:
    logits = np.log(draws["membership_weights"][..., 1:] / draws["membership_weights"][..., :1])
    if "prior_effects" in draws:
        logits = logits + draws["prior_effects"] @ model.structure.cells.design[census.cell].T
    if model.tails:
        logits = np.logaddexp(logits, model.tails.log_prior_odds(model)[census.cell])
    # The cells' shares of the population are uncertain too, and a cell can all but decide membership.
    shares = rng.gamma(census.sources, size=logits.shape[:2] + census.sources.shape)
    shares /= shares.sum(-1, keepdims=True)
    found = {"member_fraction": (shares / (1 + np.exp(census.shift - logits))).sum(-1)}
    if "class_weights" in draws:
        classes = draws["class_weights"]
        found["binary_fraction"] = classes[..., 1] / classes[..., :2].sum(-1)
        if classes.shape[-1] == 3:
            found["off_sequence_fraction"] = classes[..., 2]
    return found


def derive(draws: Values, model: Model, census: CellCounts, floor: Floor, method: str) -> Quantities:
    """From `draws` that were got by `method`. All populations share the errors of the `floor`, draw by draw."""
    rng = np.random.default_rng(0)
    found = _fractions(draws, model, census, rng)
    widths = np.sqrt((draws["astrometry_weights"][..., None] * draws["astrometry_sigmas"] ** 2).sum(-2))
    for axis, name in enumerate(_AXES[: widths.shape[-1]]):
        found[name] = draws["astrometry_mean"][..., axis]
        found[f"{name}_dispersion"] = widths[..., axis]
    sampled = list(found)
    errors = dict(zip(_AXES[: widths.shape[-1]], (floor.proper_motion, floor.proper_motion, floor.parallax)))
    frame = model.structure.frame
    if frame:
        found |= _at_the_middle(draws, frame)[1]
        found["parallax_dispersion"] = np.hypot(widths[..., 2], frame.depth(draws))
        sampled += ["ra", "dec"]
    elif model.motion:
        found |= _space_motion(found, model, rng)
    for name, error in errors.items():
        found[name] = found[name] + error * shared_errors(name, found[name].shape)
    if "parallax" in found and (found["parallax"] > 0).all():
        found["velocity_dispersion"] = KM_S_PER_AU_YR * np.sqrt((widths[..., :2] ** 2).mean(-1)) / found["parallax"]
    methods = {name: method if name in sampled else "derived" for name in found}
    methods |= {name: method for name, block in model.prior.blocks.items() if isinstance(block, TermPrior)}
    return Quantities(found, methods, dict.fromkeys(found, 0.0) | errors)
