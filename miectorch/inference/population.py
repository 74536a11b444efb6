"""One fitted population."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass, field, replace

import numpy as np

from ..catalog import Catalog
from ..catalog.comoving import KM_S_PER_AU_YR
from ..likelihood.population.model import AVERAGED_DRAWS, Model, even_pairs
from ..likelihood.priors import Values
from ..likelihood.priors.terms import SPACE
from .draws.label_free import LABELLED
from .sampling.quantities import Quantities
from .stellar.model import StellarModel
from .stellar.observations import Placed
from .structure.distances import Depth, SpaceDepth
from .structure.sky_profile import FittedSkyProfile
from .structure.space_profile import SpaceProfile
from .tails.odds import Tails

_SURELY = 3.5  # sigmas


@dataclass(frozen=True, eq=False)
class FittedPopulation:
    """Its membership model with its draws, each [chains, draws, ...], and what was then learnt from its members."""

    model: Model
    posterior: Values
    sample_stats: Values  # empty for Laplace
    depth: Depth | SpaceDepth | None = None
    stars: StellarModel | None = None
    methods: dict[str, str] = field(default_factory=dict)  # of the summary's parameters, as in `Quantities`
    systematics: dict[str, float] = field(default_factory=dict)
    profile: FittedSkyProfile | SpaceProfile | None = None

    def with_quantities(self, found: Quantities) -> FittedPopulation:
        """A copy that also reports these."""
        both = Quantities(self.posterior, self.methods, self.systematics) | found
        return replace(self, posterior=both.draws, methods=both.methods, systematics=both.systematics)

    def flat_draws(self) -> Values:
        """The membership model's parameters, each [draws of all chains, ...]."""
        return {
            name: self.posterior[name].reshape(-1, *self.posterior[name].shape[2:]) for name in self.model.prior.blocks
        }

    def typical_space(self) -> Values:
        """The parameters of its phase space: their medians, and the most central draw of those that have labels."""
        flat, central = self.flat_draws(), self.parameters()
        names = [name for name in flat if name.startswith((SPACE, "astrometry"))]
        return {name: central[name] if name.endswith(LABELLED) else np.median(flat[name], 0) for name in names}

    def measured_parallax(self) -> tuple[float, float]:
        """With its error, from the draws that gave the probabilities and from the systematic floor."""
        draws = self.posterior["astrometry_mean"][..., 2].ravel()
        error = np.hypot(draws[even_pairs(len(draws), AVERAGED_DRAWS)].std(), self.systematics.get("parallax", 0))
        return float(np.median(draws)), float(error)

    def parameters(self, draw: int | None = None) -> Values:
        """The parameters at one draw (counted across chains), or at the most central one."""
        flat = self.flat_draws()
        if draw is None:  # a mean would blend mixture components that trade places
            joined = np.hstack([values.reshape(len(values), -1) for values in flat.values()])
            draw = int((((joined - np.median(joined, 0)) / (joined.std(0) + 1e-12)) ** 2).sum(1).argmin())
        return {name: values[draw] for name, values in flat.items()}

    def without(self, names: Collection[str]) -> FittedPopulation:
        """A copy that does not report these."""
        parts = (
            {name: item for name, item in each.items() if name not in names}
            for each in (self.posterior, self.methods, self.systematics)
        )
        return replace(self, **dict(zip(("posterior", "methods", "systematics"), parts)))  # type: ignore[arg-type]

    def at_parallax_distance(self) -> FittedPopulation:
        """A copy whose distance is that of its parallaxes alone, if they are surely positive."""
        rest = self.without(["distance"])
        if "parallax" not in self.posterior:
            return rest
        middle, error = self.measured_parallax()
        if not middle > _SURELY * error:
            return rest
        parallax = self.posterior["parallax"].clip(middle / 10)
        shared = 1000 * self.systematics.get("parallax", 0) / np.median(parallax) ** 2
        return rest.with_quantities(Quantities.by("derived", {"distance": 1000 / parallax}, distance=float(shared)))

    def at_own_distance(self) -> FittedPopulation:
        """A copy whose members' distances and whose velocity follow its `distance`, however that was got."""
        distance = self.posterior.get("distance")
        if distance is None:
            return self
        middle = float(np.median(distance))
        floor = self.systematics.get("parallax", 0)
        # Where the photometry has narrowed the distance, the floor keeps its share of what is left.
        share = floor / self.posterior["parallax"].std() if floor else 0.0
        found = Quantities({}, {}, {"distance": float(min(share, 1) * distance.std())})
        for name, axis in (("velocity_east", "pmra"), ("velocity_north", "pmdec")) if self.model.motion else ():
            speed = KM_S_PER_AU_YR * self.posterior[axis] / 1000
            error = np.hypot(
                np.median(speed) * found.systematics["distance"],
                KM_S_PER_AU_YR * middle / 1000 * self.systematics.get(axis, 0),
            )
            found |= Quantities.by("derived", {name: speed * distance}, **{name: float(error)})
        depth = self.depth and replace(
            self.depth,
            scale=middle / self.depth.distance,
            scale_error=float(distance.std() / middle),
            zero_point_share=1.0 if self.methods.get("distance") == "fixed" else min(share, 1) ** 2,
        )
        return replace(self, depth=depth).with_quantities(found)

    def tail_shares(self, catalog: Catalog) -> np.ndarray:
        """The probability that each source is in the tails, if it is a member."""
        tails = self.model.tails
        return tails.shares(self.model, catalog) if isinstance(tails, Tails) else np.zeros(len(catalog))

    def reference_distance(self, given: float | None) -> float:
        """In pc, where `placed` puts the population: at its parallaxes' distance, at the user's, or else at 10 pc."""
        if given and isinstance(self.depth, Depth) and self.depth.distance_error:  # older runs put all at a given one
            return given
        return self.depth.distance if self.depth else given or 10.0

    def placed(self, catalog: Catalog, distance: float | None) -> Placed:
        """The sources at their own distances about the `reference_distance`, which the stellar model may correct."""
        reference = self.reference_distance(distance)
        depth = self.depth if self.depth and self.depth.distance == reference else None
        return Placed.at(catalog, self.model, depth, reference)
