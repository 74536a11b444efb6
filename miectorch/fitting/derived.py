"""The parameters that astronomers quote, from the draws of a membership model."""

from __future__ import annotations

import numpy as np

from ..catalog.gaia.calibration import Floor
from ..cluster.model import Model
from ..cluster.rivals import Census
from ..priors import Values
from ..priors.blocks import TermPrior
from ..sampling.quantities import Quantities, shared_errors
from ..search.cold import KM_S_PER_AU_YR
from ..support import sky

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
    sampled, errors = (
        list(found),
        dict(zip(_AXES[: widths.shape[-1]], (floor.proper_motion, floor.proper_motion, floor.parallax))),
    )
    found |= _moving(found, model, rng) if model.motion else {}
    for name, error in errors.items():
        found[name] = found[name] + error * shared_errors(name, found[name].shape)
    if "parallax" in found and (found["parallax"] > 0).all():
        found["velocity_dispersion"] = KM_S_PER_AU_YR * np.sqrt((widths[..., :2] ** 2).mean(-1)) / found["parallax"]
    methods = {name: method if name in sampled else "derived" for name in found}
    methods |= {name: method for name, block in model.prior.blocks.items() if isinstance(block, TermPrior)}
    return Quantities(found, methods, dict.fromkeys(found, 0.0) | errors)
