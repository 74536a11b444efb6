"""A finished fit."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import torch
from astropy.table import Table, vstack

from ..backends.posterior import Posterior, pyro_model
from ..catalog import Catalog
from ..config import Config
from ..errors import InputError
from ..inference.population import FittedPopulation
from ..kernels.interface import AnyTables, shaped_like
from ..likelihood import MembershipModel, PopulationMixture
from ..likelihood.photometry.stellar import Picks, Stars
from ..likelihood.population.model import Model
from .classification import classify_chunks
from .columns import with_assumptions
from .densities.dereddened import Densities, completeness, member_densities
from .densities.distributions import density_draws, distribution_table, prior_draws
from .membership import likely_rows
from .modules import membership_module, module_arguments, posterior_density

_PICKS = 96  # templates for each star


@dataclass(frozen=True, eq=False)
class Fit:
    """A `Result`, less its folder. `model`, `posterior` and `sample_stats` are those of the first population."""

    members: Table
    summary: dict[str, Any]
    config: Config
    model: Model
    posterior: dict[str, np.ndarray]  # parameter name to [chains, draws, ...]
    sample_stats: dict[str, np.ndarray]  # [chains, draws]; empty for Laplace
    catalog: Catalog
    populations: tuple[FittedPopulation, ...] = ()  # the largest first
    mass_function: Table | None = None
    even: np.ndarray | None = None  # if the rows are only the likely members and an even sample, a mask of the sample
    limits: dict[str, tuple[float, float]] = field(
        default_factory=dict
    )  # by band: where it is half complete, and the edge's width

    def __post_init__(self) -> None:
        with_assumptions(self.members, self.catalog)
        earlier = self.populations[0] if self.populations else FittedPopulation(self.model, {}, {})
        first = replace(earlier, model=self.model, posterior=self.posterior, sample_stats=self.sample_stats)
        object.__setattr__(self, "populations", (first, *self.populations[1:]))

    def __repr__(self) -> str:
        state = "converged" if self.summary["converged"] else "NOT converged"
        return f"<Result: {self.summary['n_members']:,} members of {len(self.members):,} sources, {self.summary['method']}, {state}>"

    @property
    def sampled(self) -> np.ndarray:
        """A mask of the rows that stand for the whole catalogue: all of them, in a result that `fit` or `load` gave."""
        return np.ones(len(self.catalog), bool) if self.even is None else self.even

    @property
    def survey(self) -> Catalog:
        """The `sampled` rows."""
        return self.catalog if self.even is None else self.catalog.take(self.even)

    def _population(self, number: int) -> FittedPopulation:
        if not 1 <= number <= len(self.populations):
            raise InputError(f"There is no population {number}: they count from 1 to {len(self.populations)}.")
        return self.populations[number - 1]

    def classify(self, catalog: Any, **settings: Any) -> Table:
        """The members table of another catalogue of the same field, read as the fitted one was.

        `settings` may change its columns, its extinction, the threshold and the device.
        """
        return vstack(list(classify_chunks(self.populations, self.config, catalog, settings)))

    def density_draws(self, prior: bool = False, count: int = 100, population: int = 1) -> Densities:
        """For each feature, a grid [points] and a population's density at `count` draws [draws, points]."""
        own = self._population(population)
        model = own.model
        posterior = own.model.thinned(own.posterior, 100)
        draws = posterior if count == 100 else model.thinned(own.posterior, count)
        if prior:
            draws = prior_draws(model, count, self.config.seed)
        measured = member_densities(self.catalog, self.members, own, population, len(draws)) if own.stars else {}
        edges = {
            name: np.append(grid, 2 * grid[-1] - grid[-2]) - (grid[1] - grid[0]) / 2
            for name, (grid, _) in measured.items()
        }
        known = {} if prior else measured
        return density_draws(model, posterior, draws, edges, known) | known

    def distributions(self, prior: bool = False, population: int = 1) -> Table:
        """A population's densities, free of extinction: columns feature, value, density, low, high, completeness."""
        densities = self.density_draws(prior, population=population)
        own = self._population(population)
        return distribution_table(
            densities, completeness(self.catalog, self.members, own, population, self.limits, densities)
        )

    def module(self, draw: int | None = None) -> MembershipModel | PopulationMixture:
        """The fit as a float64 `MembershipModel`, at `parameters(draw)`; with several populations, as their mixture."""
        modules = [membership_module(each.model, each.parameters(draw)) for each in self.populations]
        return modules[0] if len(modules) == 1 else PopulationMixture(modules)

    def tensors(self, catalog: Catalog | None = None, draw: int | None = None) -> dict[str, Any]:
        """The keyword arguments of `module(draw)` for `catalog`, by default the fitted one."""
        populations = [(each.model, each.parameters(draw)) for each in self.populations]
        return module_arguments(populations, self.catalog if catalog is None else catalog)

    def posterior_density(self, population: int = 1) -> Posterior:
        """A population's posterior on the fused kernel, with the field and the other populations held at their central draws.

        It is the `kernel` of `fused_log_likelihood`, and the argument of `miectorch.inference.pyro_model`. Called on a
        flat vector, it gives the log density and its gradient. It has the sources and colours that matter near the fit.
        """
        others = [each for each in self.populations if each is not self._population(population)]
        return posterior_density(self._population(population), others, self.catalog)

    def pyro_model(self, population: int = 1) -> Callable[[], None]:
        """That posterior as a Pyro model without arguments, for NUTS, SVI or Predictive. Start from `parameters()`."""
        return partial(pyro_model, self.posterior_density(population))

    def tables(self, draw: int | None = None, population: int = 1) -> AnyTables:
        """What `fused_log_likelihood` takes with that kernel, as tensors, at `parameters(draw)`."""
        own = self._population(population)
        tables = own.model.structure.tables(own.parameters(draw))
        return shaped_like(tables, map(torch.tensor, tables))

    def stellar_data(self, population: int = 1) -> tuple[Stars, torch.Tensor, Picks]:
        """A population's likely members, their probabilities, and the templates that matter to each.

        They are the arguments of its `stars.pyro_model`. Its `stars.module()` takes the first, and is quicker with the last.
        """
        own = self._population(population)
        if own.stars is None:
            raise InputError("This population has no stellar model. Add one with miectorch.ages.")
        rows = likely_rows(self.members, population)
        stars = own.stars.stars(own.placed(self.catalog.take(rows), self.config.distance))
        picks = own.stars.likelihood().sample(stars, own.stars.values(), _PICKS).picks
        weights = torch.tensor(np.asarray(self.members["p_population"])[rows, population - 1])
        return stars, weights, Picks(picks.index.long(), picks.log_weight.double(), picks.reddening.double())

    def parameters(self, draw: int | None = None, population: int = 1) -> dict[str, np.ndarray]:
        """A population's parameters at one draw (counted across chains), or at the most central one."""
        return self._population(population).parameters(draw)
