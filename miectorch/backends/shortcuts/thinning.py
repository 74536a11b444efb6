"""A quicker posterior, in which a few of the unlikely sources stand for the many."""

from collections.abc import Iterator
from copy import copy

import numpy as np
from scipy.special import expit

from ...kernels.interface import PartSources
from ...likelihood.population.others import CellCounts
from ...likelihood.population.structure import Structure
from ...likelihood.priors import Prior
from .. import Engine
from ..posterior import Posterior
from .coarse_grids import CoarseGridKernel, choose_steps
from .windows import MIN_ODDS, Plan

_CARRIED_ODDS = (0.03, 0.01, 0.003)  # what a source that is kept stands for; tried in turn
_MAX_SCATTER = 0.15  # of the error in the log density, over the anchors
_MIN_DROPPED = 2000  # fewer are not worth an approximation
_MIN_COARSE_WORK = 50_000  # nodes in all windows; with fewer, more calls of the kernel cost what they save


def _thin(sources: PartSources, plan: Plan, rows: np.ndarray, carried: float) -> tuple[PartSources, Plan]:
    """Keeps each of `rows` with a chance in proportion to its odds, and raises those by the inverse of that chance."""
    log_chance = np.minimum(plan.log_odds[rows] - np.log(carried), 0)
    # Evenly along the plan's order, in which neighbours are alike: that is steadier than drawing lots.
    kept = np.diff(np.floor(0.5 + np.exp(log_chance).cumsum()), prepend=0) > 0
    rows, thinned = rows[kept], sources.take(rows[kept])
    raised = thinned._replace(log_field_astrometry=thinned.log_field_astrometry + log_chance[kept])
    return raised, plan.take(rows)


def _approximations(
    complete: Posterior, sources: PartSources, plan: Plan, engine: Engine, anchors: np.ndarray, coarse: bool
) -> Iterator[Posterior]:
    """Quicker stand-ins for `complete`, about in order of speed."""
    structure, prior = complete.structure, complete.prior
    collective = engine.collective
    for carried in (*_CARRIED_ODDS, MIN_ODDS):  # the last keeps every source
        fewer, their_plan = _thin(sources, plan, complete.rows, carried)
        thins = collective.sum(len(complete.rows) - len(fewer.cell)) >= _MIN_DROPPED
        if not thins:
            fewer = sources.take(complete.rows)
            their_plan = plan.take(complete.rows)
        thinned = Posterior(fewer, structure, prior, their_plan, engine, complete.census) if thins else complete
        if (
            coarse
            and not collective.any(engine.device != "cpu")
            and collective.max(their_plan.work) >= _MIN_COARSE_WORK
        ):
            with np.errstate(all="ignore"):
                tables = [structure.tables(prior.constrain(anchor)) for anchor in anchors]
                steps = choose_steps(fewer, structure, their_plan, engine, tables)
            coarser = copy(thinned)
            coarser.kernel = CoarseGridKernel(fewer, structure, their_plan, engine, steps)
            yield coarser
        if not thins:
            return
        yield thinned


def sampled_posterior(
    sources: PartSources, structure: Structure, prior: Prior, plan: Plan, engine: Engine, members: int
) -> Posterior | None:
    """On a sample that holds about so many `members`, or None if there are few more. It only guides a climb.

    In directions that few members constrain, its curvature can be far off, and even negative.
    """
    step = int(engine.collective.sum(expit(plan.log_odds).sum()) / members)
    if step < 2:
        return None
    rows = np.flatnonzero(plan.log_odds > np.log(MIN_ODDS))
    rows = rows[np.argsort(plan.log_odds[rows], kind="stable")][step // 2 :: step]
    fewer, their_plan = _thin(sources, plan, rows, _CARRIED_ODDS[0])
    posterior = Posterior(fewer, structure, prior, their_plan, engine, CellCounts.of(sources, engine.collective))
    posterior.weight = step
    return posterior


class ThinnedPosterior:
    """`Posterior` on fewer sources, tilted so that its value and gradient are right on average over the `anchors`.

    anchors is [points, parameters]. With none, or if no thinning is accurate enough at them, this is the posterior
    itself. If `coarse`, sources may also skip nodes; it takes several anchors to show which.
    """

    def __init__(
        self,
        sources: PartSources,
        structure: Structure,
        prior: Prior,
        plan: Plan,
        engine: Engine,
        anchors: np.ndarray,
        counts: CellCounts | None = None,
        coarse: bool = False,
    ) -> None:
        counts = CellCounts.of(sources, engine.collective) if counts is None else counts
        sources, plan = plan.balanced(sources, engine.collective)
        self._posterior = complete = Posterior(sources, structure, prior, plan, engine, counts)
        self._offset = 0.0
        self._tilt = np.zeros(anchors.shape[1])
        exact = None
        for thinned in _approximations(complete, sources, plan, engine, anchors, coarse) if len(anchors) else ():
            exact = np.array([np.append(*complete(anchor)) for anchor in anchors]) if exact is None else exact
            with np.errstate(invalid="ignore"):  # an anchor that cannot be evaluated gives NaN, which fails the test
                errors = exact - [np.append(*thinned(anchor)) for anchor in anchors]
                # Errors that wave within the posterior's width have slopes that say little, so less tilt may be better.
                tilts = np.outer([1, 0.5, 0], errors[:, 1:].mean(0))
                tilt = tilts[(errors[:, 0] - tilts @ anchors.T).std(1).argmin()]
                remaining = errors[:, 0] - anchors @ tilt
                if remaining.std() <= _MAX_SCATTER:
                    self._posterior = thinned
                    self._offset = float(remaining.mean())
                    self._tilt = tilt
                    break

    @property
    def rows(self) -> np.ndarray:
        """An entry for each source that is evaluated."""
        return self._posterior.rows

    @property
    def evaluations(self) -> int:
        """Of the gradient, so far."""
        return self._posterior.evaluations

    def __call__(self, free: np.ndarray) -> tuple[float, np.ndarray]:
        """The log density at `free`, and its gradient."""
        value, gradient = self._posterior(free)
        return value + self._offset + self._tilt @ free, gradient + self._tilt
