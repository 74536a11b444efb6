"""A finished fit."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from astropy.table import Table, vstack

from ..catalog import Catalog
from ..cluster import Model
from ..config import Config
from ..likelihood import MembershipModel
from .classification import classify_chunks
from .distributions import density_draws, distribution_table, prior_draws
from .modules import membership_module


@dataclass(frozen=True, eq=False)
class Fit:
    """A `Result`, less its folder. docs/outputs.md describes each part."""

    members: Table
    summary: dict[str, Any]
    config: Config
    model: Model
    posterior: dict[str, np.ndarray]  # parameter name to [chains, draws, ...]
    sample_stats: dict[str, np.ndarray]  # [chains, draws]; empty for Laplace
    catalog: Catalog

    def __repr__(self) -> str:
        state = "converged" if self.summary["converged"] else "NOT converged"
        return f"<Result: {self.summary['n_members']:,} members of {len(self.members):,} sources, {self.summary['method']}, {state}>"

    def classify(self, catalog: Any, **settings: Any) -> Table:
        """The members table of another catalogue of the same field, read as the fitted one was.

        `settings` may change its columns, its extinction, the threshold and the device.
        """
        return vstack(list(classify_chunks(self.model, self.posterior, self.config, catalog, settings)))

    def density_draws(self, prior: bool = False, count: int = 100) -> dict[str, tuple[np.ndarray, np.ndarray]]:
        """For each feature, a grid [points] and the population's density at `count` draws [draws, points]."""
        posterior = self.model.thinned(self.posterior, 100)
        draws = prior_draws(self.model, count, self.config.seed) if prior else self.model.thinned(self.posterior, count)
        return density_draws(self.model, posterior, draws)

    def distributions(self, prior: bool = False) -> Table:
        """The population's densities, free of extinction: columns feature, value, density, low, high."""
        return distribution_table(self.density_draws(prior))

    def module(self, draw: int | None = None) -> MembershipModel:
        """The fit as a float64 `MembershipModel`, at `parameters(draw)`."""
        return membership_module(self.model, self.parameters(draw))

    def tensors(self, catalog: Catalog | None = None, draw: int | None = None) -> dict[str, Any]:
        """The keyword arguments of `module(draw)` for `catalog`, by default the fitted one."""
        catalog, structure, values = (
            self.catalog if catalog is None else catalog,
            self.model.structure,
            self.parameters(draw),
        )
        names = ("astrometry", "astrometry_covariance", "photometry", "photometry_covariance", "av_max", "av_min")
        shift = (structure.cells.design @ values.get("prior_effects", np.zeros(0)))[structure.cells.index(catalog)]
        return {name: torch.tensor(getattr(catalog, name)) for name in names} | {"prior_shift": torch.tensor(shift)}

    def parameters(self, draw: int | None = None) -> dict[str, np.ndarray]:
        """The cluster's parameters at one draw (counted across chains), or at the most central one."""
        flat = {
            name: self.posterior[name].reshape(-1, *self.posterior[name].shape[2:]) for name in self.model.prior.blocks
        }
        if draw is None:  # a mean would blend mixture components that trade places
            joined = np.hstack([values.reshape(len(values), -1) for values in flat.values()])
            draw = int((((joined - np.median(joined, 0)) / (joined.std(0) + 1e-12)) ** 2).sum(1).argmin())
        return {name: values[draw] for name, values in flat.items()}
