"""A population's posterior with all of its shortcuts, as the sampler's `Target`."""

import logging
from dataclasses import replace
from functools import partial

import numpy as np

from ...backends import Engine
from ...backends.shortcuts.checks import (
    FEELS_THE_GRID,
    MAX_LOG_DENSITY_SCATTER,
    Discrepancy,
    density_error,
    refine_grid,
    sharpest,
    window_error,
    with_nodes,
)
from ...backends.shortcuts.thinning import ThinnedPosterior
from ...backends.shortcuts.windows import Plan, Scanner
from ...kernels.interface import PartSources
from ...likelihood.population.model import Model
from ...likelihood.population.others import CellCounts
from ...likelihood.priors.blocks import Fixed
from ..sampling.target import Approximation, Recipe, spread
from .label_free import LabelFree

log = logging.getLogger("miectorch")
_NEW_GRID = 1.2  # times the nodes; every probe is scanned again for a new grid, and the warm-up can do with less
_PROBES, _CHECKS, _GRID_DRAWS = 6, 8, 30  # draws; each of the first two costs a scan of the whole catalogue


class QuickTarget:
    """The resolution is the number of colour nodes, which stays as it is if `fixed_grid`.

    A recipe is of this share's sources if `by_sources`, and otherwise of all shares' active ones.
    """

    tolerance = MAX_LOG_DENSITY_SCATTER
    by_sources = False

    def __init__(self, model: Model, mode: np.ndarray, sources: PartSources, engine: Engine, fixed_grid: bool) -> None:
        self.model = model
        self.sources = sources
        self.engine = engine
        self.fixed_grid = fixed_grid
        self._label_free = LabelFree(model.structure, model.prior.constrain(mode))
        self._planned: tuple[Approximation, Plan] | None = None
        self._scan: tuple[int, Scanner] | None = None

    def _on_grid(self, approximation: Approximation) -> Model:
        return with_nodes(self.model, approximation.resolution)

    def _scanner(self, model: Model) -> Scanner:
        """The last one, if it is of the same grid: to make one costs as much as two scans."""
        if self._scan is None or self._scan[0] != model.structure.color_nodes:
            self._scan = model.structure.color_nodes, Scanner(self.sources, model.structure, self.engine)
        return self._scan[1]

    def plan(self, approximation: Approximation) -> Plan:
        """The plan that covers the probes. Those that the last plan covered are not scanned again."""
        earlier, new = [], approximation.probes
        if self._planned is not None:
            last, plan = self._planned
            if last.resolution == approximation.resolution and np.array_equal(last.probes, new[: len(last.probes)]):
                earlier, new = [plan], new[len(last.probes) :]
        if len(new):
            model = self._on_grid(approximation)
            earlier.append(Plan.covering(map(self._scanner(model).plan, model.each_tables(new))))
        self._planned = approximation, Plan.covering(earlier)
        return self._planned[1]

    def _likely(self, approximation: Approximation) -> PartSources:
        """The sources that can feel the colour grid."""
        plan = self._planned[1] if self._planned else self.plan(approximation)
        return self.sources.take(plan.log_odds > np.log(FEELS_THE_GRID))

    def first(self, probes: np.ndarray) -> Approximation:
        return Approximation(self.model.structure.color_nodes, probes)

    def pinned(self, probes: np.ndarray) -> ThinnedPosterior:
        """The density on the windows of all `probes`, exact at the first."""
        arguments = self.sources, self.model.structure, self.model.prior, self.plan(self.first(probes)), self.engine
        return ThinnedPosterior(*arguments, probes[:1])

    def recipe(self, approximation: Approximation, cautious: bool) -> Recipe:
        plan = self.plan(approximation)
        model = self._on_grid(approximation)
        probes = approximation.probes
        log.debug(f"plan: {len(probes)} probes, {approximation.resolution} nodes")
        rows = plan.active(self.sources, self.engine)
        sources, plan = self.sources.take(rows), plan.take(rows)
        if not self.by_sources:
            sources, plan = plan.joined(sources, self.engine.collective)
        return partial(
            ThinnedPosterior,
            *(sources, model.structure, model.prior, plan),
            anchors=probes[:0] if cautious else probes,  # with none, no source stands for others
            counts=CellCounts.of(self.sources, self.engine.collective),
            coarse=True,
        )

    def adapted(self, approximation: Approximation, draws: np.ndarray) -> Approximation:
        model = self._on_grid(approximation)
        if not self.fixed_grid:
            finer = sharpest(model, self._likely(approximation), self.engine, spread(draws, _GRID_DRAWS))[0]
            model = finer if finer.structure.color_nodes > _NEW_GRID * approximation.resolution else model
        return Approximation(model.structure.color_nodes, np.vstack([approximation.probes, spread(draws, _PROBES)]))

    def widened(self, approximation: Approximation, draws: np.ndarray) -> Approximation:
        # Only the density matters here: the final probabilities have a grid of their own.
        arguments = (
            self._on_grid(approximation),
            self._likely(approximation),
            self.engine,
            spread(draws, _CHECKS),
            self.fixed_grid,
        )
        finer = refine_grid(*arguments, self.tolerance / 3, probability=1)[0]
        return Approximation(finer.structure.color_nodes, np.vstack([approximation.probes, spread(draws, 2 * _PROBES)]))

    def error(self, approximation: Approximation, draws: np.ndarray, log_density: np.ndarray) -> float:
        checked = spread(draws, _CHECKS)
        heights = spread(log_density, _CHECKS)
        error = density_error(
            self._on_grid(approximation), self.sources, self.engine, checked, heights, self.fixed_grid
        )
        log.debug(f"the log density's error scatters by {error:.3f}")
        return error

    def quantities(self, draws: np.ndarray) -> dict[str, np.ndarray]:
        found = self._label_free(self.model.each_values(draws))
        fixed = {name for name, block in self.model.prior.blocks.items() if isinstance(block, Fixed)}
        fixed |= {"color_density"} if "color_weights" in fixed else set()
        return {name: values for name, values in found.items() if name not in fixed}

    def final_grid(self, approximation: Approximation, draws: np.ndarray) -> tuple[Model, Discrepancy]:
        """The grid of the final probabilities, checked at draws from the most demanding to the least."""
        model = self._on_grid(approximation)
        sources = self._likely(approximation)
        finer, ordered = sharpest(model, sources, self.engine, spread(draws, _GRID_DRAWS))
        start = model if self.fixed_grid else finer
        return refine_grid(start, sources, self.engine, ordered[[0, 3, 10, 20]], self.fixed_grid)

    def window_error(self, approximation: Approximation, draws: np.ndarray, log_density: float) -> Discrepancy:
        """What the windows change in the probabilities, beside the `log_density` error of all shortcuts together."""
        model = self._on_grid(approximation)
        plan = self.plan(approximation)
        found = window_error(model, self.sources, self.engine, plan, spread(draws, _CHECKS // 2))
        return replace(found, log_density=log_density)
