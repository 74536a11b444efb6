"""One fitted population."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from ..catalog import Catalog
from ..cluster import Model
from ..cluster.prior import Values
from ..sampling.quantities import Quantities
from ..stellar.model import StellarModel
from ..stellar.observations import Placed
from .distances import Depth


@dataclass(frozen=True, eq=False)
class FittedPopulation:
    """Its membership model with its draws, each [chains, draws, ...], and what was then learnt from its members."""

    model: Model
    posterior: Values
    sample_stats: Values  # empty for Laplace
    depth: Depth | None = None
    stars: StellarModel | None = None
    methods: dict[str, str] = field(default_factory=dict)  # of the summary's parameters, as in `Quantities`
    systematics: dict[str, float] = field(default_factory=dict)

    def with_quantities(self, found: Quantities) -> FittedPopulation:
        """A copy that also reports these."""
        both = Quantities(self.posterior, self.methods, self.systematics) | found
        return replace(self, posterior=both.draws, methods=both.methods, systematics=both.systematics)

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
