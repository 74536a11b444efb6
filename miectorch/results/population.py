"""One fitted population."""

from dataclasses import dataclass

import numpy as np

from ..catalog import Catalog
from ..cluster import Model
from ..cluster.prior import Values
from ..cluster.rivals import Census
from ..search import sky
from ..search.cold import KM_S_PER_AU_YR
from ..stellar.model import StellarModel
from ..stellar.observations import Placed
from .distances import Depth

_KNOWN_RADIAL = 15.0  # km/s; a radial velocity with a larger error is mostly its prior, and is not reported


@dataclass(frozen=True, eq=False)
class FittedPopulation:
    """Its membership model with its draws, each [chains, draws, ...], and what was then learnt from its members."""

    model: Model
    posterior: Values
    sample_stats: Values  # empty for Laplace
    depth: Depth | None = None
    stars: StellarModel | None = None

    def parameters(self, draw: int | None = None) -> Values:
        """The parameters at one draw (counted across chains), or at the most central one."""
        flat = {
            name: self.posterior[name].reshape(-1, *self.posterior[name].shape[2:]) for name in self.model.prior.blocks
        }
        if draw is None:  # a mean would blend mixture components that trade places
            joined = np.hstack([values.reshape(len(values), -1) for values in flat.values()])
            draw = int((((joined - np.median(joined, 0)) / (joined.std(0) + 1e-12)) ** 2).sum(1).argmin())
        return {name: values[draw] for name, values in flat.items()}

    def placed(self, catalog: Catalog, distance: float | None) -> Placed:
        """The sources at their own distances as members, or at the user's `distance` (pc), or else at 10 pc."""
        mean, spread = np.full(len(catalog), distance or 10.0), np.zeros(len(catalog))
        if self.depth and not distance:
            mean, spread = self.depth.distances(catalog, self.model)
        return Placed(catalog, 5 * np.log10(mean / 10), 5 / np.log(10) * spread / mean)


def _moving(draws: Values, model: Model, rng: np.random.Generator) -> Values:
    """The population's place and velocity. Its mean motion is taken back from the reference parallax to its own."""
    motion, shape = model.motion, draws["pmra"].shape
    assert motion is not None
    found = {
        name: draws[name] + motion.coupling * (draws["parallax"] - motion.parallax) * speed / KM_S_PER_AU_YR
        for name, speed in zip(("pmra", "pmdec"), motion.velocity)
    }
    places = (
        motion.center
        + np.radians(motion.center_error) * rng.normal(size=(*shape, 2)) @ sky.local_axes(motion.center)[:2]
    )
    ra = np.degrees(np.arctan2(motion.center[1], motion.center[0])) % 360
    found["ra"] = ra + (np.degrees(np.arctan2(places[..., 1], places[..., 0])) - ra + 180) % 360 - 180  # no seam in it
    found["dec"] = np.degrees(np.arctan2(places[..., 2], np.hypot(places[..., 0], places[..., 1])))
    for name, axis in (("velocity_east", "pmra"), ("velocity_north", "pmdec")):
        found[name] = KM_S_PER_AU_YR * found[axis] / draws["parallax"]
    if motion.radial_error < _KNOWN_RADIAL:
        found["radial_velocity"] = rng.normal(motion.velocity[2], motion.radial_error, shape)
    return found


def add_derived(draws: Values, model: Model, census: Census) -> Values:
    """`draws` with the main parameters, each [chains, draws]."""
    rng, design = np.random.default_rng(0), model.structure.cells.design
    logits = np.log(draws["membership_weights"][..., 1:] / draws["membership_weights"][..., :1])
    if "prior_effects" in draws:
        logits = logits + draws["prior_effects"] @ design[census.cell].T
    # The cells' shares of the population are uncertain too, and a cell can all but decide membership.
    shares = rng.gamma(census.sources, size=logits.shape[:2] + census.sources.shape)
    shares /= shares.sum(-1, keepdims=True)
    derived = {"member_fraction": (shares / (1 + np.exp(census.shift - logits))).sum(-1)}
    if "class_weights" in draws:
        classes = draws["class_weights"]
        derived["binary_fraction"] = classes[..., 1] / classes[..., :2].sum(-1)
        if classes.shape[-1] == 3:
            derived["off_sequence_fraction"] = classes[..., 2]
    widths = np.sqrt((draws["astrometry_weights"][..., None] * draws["astrometry_sigmas"] ** 2).sum(-2))
    for axis, name in enumerate(("pmra", "pmdec", "parallax")[: widths.shape[-1]]):
        derived[name], derived[f"{name}_dispersion"] = draws["astrometry_mean"][..., axis], widths[..., axis]
    if "parallax" in derived and (derived["parallax"] > 0).all():
        derived["distance"] = 1000 / derived["parallax"]
        derived["velocity_dispersion"] = KM_S_PER_AU_YR * np.sqrt((widths[..., :2] ** 2).mean(-1)) / derived["parallax"]
        derived |= _moving(derived, model, rng) if model.motion else {}
    return draws | derived
