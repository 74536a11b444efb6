"""The parameters that astronomers quote, from the draws of a membership model."""

from __future__ import annotations

import numpy as np

from ..catalog.gaia.calibration import Floor
from ..sampling.quantities import Quantities, shared_errors
from ..search import sky
from ..search.cold import KM_S_PER_AU_YR
from .model import Model
from .prior import Values
from .rivals import Census

_KNOWN_RADIAL = 15.0  # km/s; a radial velocity with a larger error is mostly its prior, and is not reported
_AXES = ("pmra", "pmdec", "parallax")


def _moving(draws: Values, model: Model, rng: np.random.Generator) -> Values:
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


def _at_distance(found: Values, has_velocity: bool) -> Values:
    """`found` with what follows from a positive parallax."""
    if "parallax" not in found or not (found["parallax"] > 0).all():
        return found
    scale = KM_S_PER_AU_YR / found["parallax"]
    spread = np.hypot(found["pmra_dispersion"], found["pmdec_dispersion"]) / np.sqrt(2)
    found = found | {"distance": 1000 / found["parallax"], "velocity_dispersion": scale * spread}
    return found | (
        {"velocity_east": scale * found["pmra"], "velocity_north": scale * found["pmdec"]} if has_velocity else {}
    )


def _fractions(draws: Values, model: Model, census: Census, rng: np.random.Generator) -> Values:
    logits = np.log(draws["membership_weights"][..., 1:] / draws["membership_weights"][..., :1])
    if "prior_effects" in draws:
        logits = logits + draws["prior_effects"] @ model.structure.cells.design[census.cell].T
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


def derive(draws: Values, model: Model, census: Census, floor: Floor, method: str) -> Quantities:
    """From `draws` that were got by `method`. All populations share the errors of the `floor`, draw by draw."""
    rng = np.random.default_rng(0)
    found = _fractions(draws, model, census, rng)
    widths = np.sqrt((draws["astrometry_weights"][..., None] * draws["astrometry_sigmas"] ** 2).sum(-2))
    for axis, name in enumerate(_AXES[: widths.shape[-1]]):
        found[name], found[f"{name}_dispersion"] = draws["astrometry_mean"][..., axis], widths[..., axis]
    sampled, floored = list(found), {}
    found |= _moving(found, model, rng) if model.motion else {}
    for name, error in zip(_AXES[: widths.shape[-1]], (floor.proper_motion, floor.proper_motion, floor.parallax)):
        floored[name] = found[name] + error * shared_errors(name, found[name].shape)
    alone, found = _at_distance(found, bool(model.motion)), _at_distance(found | floored, bool(model.motion))
    systematics = {name: float(np.std(values - alone.get(name, values))) for name, values in found.items()}
    return Quantities(found, {name: method if name in sampled else "derived" for name in found}, systematics)
