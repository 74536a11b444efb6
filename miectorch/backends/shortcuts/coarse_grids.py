"""A quicker kernel, in which each source takes only as many of the colour nodes as it needs.

The grid must be fine enough for the best-measured members. For most sources every second, fourth or eighth does.
"""

from functools import reduce

import numpy as np

from ...kernels.interface import AnyTables, PartSources, SourceTerms, shaped_like
from ...likelihood.population.structure import Structure
from .. import Engine
from .windows import Plan

_STEPS = (1, 2, 4, 8)
_MAX_SCATTER = 0.08  # of the error in the log density, at the anchors
_TOLERANCES = np.geomspace(0.01, 1e-4, 15)  # of one source's error; tried in turn


def _every(step: int, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Every `step`th of `count` nodes, and how many each stands for.

    The gaps close up near the ends of the range. These cut into the likelihood of many sources, whose errors add up.
    """
    ramp = np.arange(step).cumsum()
    ramp = ramp[2 * ramp < count]
    nodes = np.unique(np.r_[ramp, np.arange(ramp[-1], count - 1 - ramp[-1], step), count - 1 - ramp])
    return nodes, np.diff(np.r_[-0.5, (nodes[1:] + nodes[:-1]) / 2, count - 0.5])


class _Level:
    """The kernel on the sources at `rows`, at every `step`th node."""

    def __init__(
        self, sources: PartSources, structure: Structure, plan: Plan, engine: Engine, rows: np.ndarray, step: int
    ) -> None:
        self.nodes, widths = _every(step, structure.color_nodes)
        own = Plan(plan.log_odds[rows], self.nodes.searchsorted(plan.windows[rows]))
        order, self.kernel = own.kernel(sources.take(rows), structure, engine)
        self.rows = rows[order]
        self.log_widths = np.log(widths)

    def tables(self, fine: AnyTables) -> AnyTables:
        return fine._replace(
            log_node_weights=fine.log_node_weights[self.nodes] + self.log_widths, track=fine.track[self.nodes]
        )

    def per_source(self, fine: AnyTables, window_threshold: float) -> SourceTerms:
        terms = self.kernel.per_source(self.tables(fine), window_threshold)
        return terms._replace(windows=np.append(self.nodes, len(fine.track))[terms.windows])


class CoarseGridKernel:
    """A `ClusterKernel` on `sources` that are all active in `plan`, each at its own one of `steps`."""

    def __init__(
        self, sources: PartSources, structure: Structure, plan: Plan, engine: Engine, steps: np.ndarray
    ) -> None:
        self._levels = [
            _Level(sources, structure, plan, engine, np.flatnonzero(steps == step), int(step))
            for step in (np.unique(steps) if len(steps) else [1])
        ]
        self.groups = [(level.kernel, level.nodes, level.log_widths) for level in self._levels]
        self._nodes = np.concatenate([level.nodes for level in self._levels])
        self._entries = (self._nodes[:, None] * len(structure.reddening) + np.arange(len(structure.reddening))).ravel()
        self._restore = np.argsort(np.concatenate([level.rows for level in self._levels]))

    def value_and_gradient(self, tables: AnyTables) -> tuple[float, AnyTables]:
        """The sum over sources of log(1 + odds of membership), and its gradient."""
        values, parts = zip(*(level.kernel.value_and_gradient(level.tables(tables)) for level in self._levels))
        *off_the_grid, by_weight, by_track = zip(*parts)
        weights = np.bincount(self._nodes, np.concatenate(by_weight), len(tables.track))
        track = np.bincount(self._entries, np.concatenate(by_track, None), tables.track.size)
        summed = (reduce(np.add, each) for each in off_the_grid)
        return sum(values), shaped_like(tables, [*summed, weights, track.reshape(tables.track.shape)])

    def per_source(self, tables: AnyTables, window_threshold: float = 0.0, least_share: float = 0.0) -> SourceTerms:
        """Each source's terms."""
        parts = [level.per_source(tables, window_threshold) for level in self._levels]
        return SourceTerms._make(np.concatenate(column)[self._restore] for column in zip(*parts))


def choose_steps(
    sources: PartSources, structure: Structure, plan: Plan, engine: Engine, anchors: list[AnyTables]
) -> np.ndarray:
    """For each source, the longest step at which the `anchors` show no error that matters."""
    each = np.arange(len(sources.cell))
    kernels = (CoarseGridKernel(sources, structure, plan, engine, np.full(len(each), step)) for step in _STEPS)
    terms = np.logaddexp(0, [[kernel.per_source(anchor).log_odds for anchor in anchors] for kernel in kernels])
    errors = terms - terms[0]  # [steps, anchors, sources]
    size = np.maximum.accumulate(np.sqrt((errors**2).mean(1)))
    limit = _MAX_SCATTER / np.sqrt(engine.collective.size)  # each share chooses for its own sources
    for tolerance in _TOLERANCES:
        level = (size[1:] < tolerance).sum(0)
        # The first is the scatter if the sources' errors are independent; the second sees those that go together.
        if np.maximum(np.linalg.norm(size[level, each]), errors[level, :, each].sum(0).std()) <= limit:
            return np.array(_STEPS)[level]
    return np.ones(len(each), int)
