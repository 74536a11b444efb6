"""Checks, at posterior draws, that the windows, the active set and the colour grid changed nothing that matters."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import expit

from ..._support.collective import ONE_PROCESS, Collective
from ...kernels.interface import PartSources
from ...likelihood.population.model import Model
from ...likelihood.population.others import CellCounts
from .. import Engine
from ..posterior import Background
from .windows import MAX_NODES, Plan, Scanner, enough_nodes

FEELS_THE_GRID = 1e-4  # odds, below which no grid changes a probability by anything that matters
_FINER = 1.4  # times the nodes; the error falls so steeply that doubling would waste time
MAX_PROBABILITY_ERROR = 0.005
MAX_LOG_DENSITY_SCATTER = 0.3  # importance weights this even would keep nine tenths of the effective sample


@dataclass(frozen=True)
class Discrepancy:
    """The largest change in a probability, and the scatter over draws of the change in the log posterior."""

    probability: float
    log_density: float

    @classmethod
    def between(cls, rough: np.ndarray, exact: np.ndarray, collective: Collective = ONE_PROCESS) -> "Discrepancy":
        """From two sets of log odds, [draws, sources]."""
        change = collective.sum((np.logaddexp(0, exact) - np.logaddexp(0, rough)).sum(1))
        return cls(float(collective.max(np.abs(expit(rough) - expit(exact)).max(initial=0))), float(change.std()))

    @property
    def acceptable(self) -> bool:
        """Whether both are within their limits."""
        return self.probability <= MAX_PROBABILITY_ERROR and self.log_density <= MAX_LOG_DENSITY_SCATTER


def plan_for(model: Model, sources: PartSources, engine: Engine, probes: np.ndarray) -> Plan:
    """The plan that serves every flat vector in `probes`."""
    scan = Scanner(sources, model.structure, engine)
    return Plan.covering(map(scan.plan, model.each_tables(probes)))


def _log_odds(model: Model, sources: PartSources, engine: Engine, draws: np.ndarray) -> np.ndarray:
    scan = Scanner(sources, model.structure, engine)
    return np.array([scan.plan(tables).log_odds for tables in model.each_tables(draws)])


def with_nodes(model: Model, count: int) -> Model:
    """`model` on a grid of `count` colours. Without photometry there is no grid, and it stays as it is."""
    if not len(model.structure.knots):
        return model
    return replace(model, structure=replace(model.structure, color_nodes=count))


def window_error(model: Model, sources: PartSources, engine: Engine, plan: Plan, draws: np.ndarray) -> Discrepancy:
    """`plan` against every source at every node."""
    rows, kernel = plan.kernel(sources, model.structure, engine)
    rough = np.full((len(draws), len(sources.cell)), -np.inf)
    rough[:, rows] = [kernel.per_source(tables).log_odds for tables in model.each_tables(draws)]
    return Discrepancy.between(rough, _log_odds(model, sources, engine, draws), engine.collective)


def density_error(
    model: Model, sources: PartSources, engine: Engine, draws: np.ndarray, log_density: np.ndarray, fixed: bool
) -> float:
    """The scatter over `draws` of the error in their sampled `log_density`, with all shortcuts taken together.

    The reference has every source, at every node of a grid twice as fine unless that is `fixed`.
    """
    background = Background(model.structure, model.prior, engine, CellCounts.of(sources, engine.collective))
    log_odds = _log_odds(model if fixed else with_nodes(model, 2 * model.structure.color_nodes), sources, engine, draws)
    exact = engine.collective.sum(np.logaddexp(0, log_odds).sum(1)) + [background(draw)[0] for draw in draws]
    return float((exact - log_density).std())


def refine_grid(
    model: Model,
    sources: PartSources,
    engine: Engine,
    draws: np.ndarray,
    fixed: bool,
    scatter: float = MAX_LOG_DENSITY_SCATTER,
    probability: float = MAX_PROBABILITY_ERROR,
) -> tuple[Model, Discrepancy]:
    """Refines the grid, unless it is `fixed`, until doubling it changes nothing. Also returns what doubling changes.

    `scatter` and `probability` are the changes, in the log density and in any probability, that count as nothing.
    """
    if not len(model.structure.knots):
        return model, Discrepancy(0.0, 0.0)
    coarse = _log_odds(model, sources, engine, draws)
    while True:
        count = model.structure.color_nodes
        error = Discrepancy.between(
            coarse, _log_odds(with_nodes(model, 2 * count), sources, engine, draws), engine.collective
        )
        if (error.probability <= probability and error.log_density <= scatter) or fixed or count >= MAX_NODES:
            return model, error
        model = with_nodes(model, int(_FINER * count))
        coarse = _log_odds(model, sources, engine, draws)


def sharpest(model: Model, sources: PartSources, engine: Engine, draws: np.ndarray) -> tuple[Model, np.ndarray]:
    """`model` on a grid fit for the draw with the thinnest sequence, and `draws` in order from that one down.

    The scatters can vary severalfold over a posterior, so a grid that serves the mode may not serve its draws.
    """
    p_member = expit(_log_odds(model, sources, engine, draws[:1])[0])
    needs = enough_nodes(model.structure, model.each_values(draws), sources, p_member, engine.collective)
    return with_nodes(model, max(model.structure.color_nodes, int(needs.max()))), draws[
        np.argsort(-needs, kind="stable")
    ]
