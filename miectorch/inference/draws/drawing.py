"""A population's posterior draws: by NUTS, or from the Laplace approximation."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..._support.processes import Helper
from ...backends import Engine
from ...backends.shortcuts.checks import Discrepancy
from ...backends.shortcuts.windows import MIN_ODDS
from ...config import Config
from ...kernels.interface import PartSources
from ...likelihood.population.model import AVERAGED_DRAWS, Model, even_pairs
from ..mode.climber import Estimate
from ..mode.held_sequence import HeldSequence
from ..sampling.chains import Chains
from ..sampling.checkpoints import Checkpoints
from ..sampling.diagnostics import Diagnostics
from ..sampling.laplace import allow_for_skew
from ..sampling.sampler import Goal, Sampler
from .linear_scatters import with_linear_scatters
from .quick_target import QuickTarget

LAPLACE_DRAWS = 1000
_SHARD_WORK = 2e6  # nodes per share and gradient, above which splitting sources beats running more chains
_GPU_SPEEDUP = 30  # roughly; a GPU needs that much more work before a split pays


@dataclass(frozen=True)
class Samples:
    """Draws on the flat vector, [chains, draws, parameters], with ArviZ's sampler statistics, [chains, draws]."""

    model: Model
    draws: np.ndarray
    statistics: dict[str, np.ndarray]
    diagnostics: Diagnostics | None
    converged: bool
    evaluations: int
    shortcuts: dict[str, Discrepancy]


def _laplace(estimate: Estimate, target: QuickTarget, seed: int) -> Samples:
    rng = np.random.default_rng(0)
    probes = np.vstack([estimate.laplace.mode, estimate.laplace.draws(4, rng)])
    posterior = target.pinned(probes)
    laplace = allow_for_skew(posterior, estimate.laplace)
    fixed, draws = (laplace.draws(LAPLACE_DRAWS, each)[None] for each in (rng, np.random.default_rng(seed)))
    # The probabilities are averaged over the same draws whatever the seed, so that no later stage depends on it.
    rows = even_pairs(LAPLACE_DRAWS, AVERAGED_DRAWS)
    draws[:, rows] = fixed[:, rows]
    draws[:, rows[:2]] = laplace.mode
    model, error = target.final_grid(target.first(probes), fixed)
    evaluations = estimate.evaluations + posterior.evaluations
    return Samples(model, draws, {}, None, estimate.settled, evaluations, {"color_grid": error})


def _by_sources(estimate: Estimate, target: QuickTarget, config: Config) -> bool:
    engine = target.engine
    if engine.collective.size == 1 or config.split != "auto":
        return config.split == "sources"
    work = engine.collective.sum(target.plan(target.first(estimate.laplace.mode[None])).work)
    return work / engine.collective.size > _SHARD_WORK * (
        _GPU_SPEEDUP if engine.collective.any(engine.device != "cpu") else 1
    )


def _engine_for_chains(estimate: Estimate, target: QuickTarget) -> Engine:
    engine = target.engine
    if engine.collective.any(engine.backend == "triton"):  # all ranks and rounds then use one place
        log_odds = target.plan(target.first(estimate.laplace.mode[None])).log_odds
        engine = replace(engine.for_rows(engine.collective.sum((log_odds > np.log(MIN_ODDS)).sum())), least_rows=0)
    # Another process would not know the user's own terms.
    return replace(engine, threads=1) if estimate.model.structure.terms else engine


def with_held_sequence(estimate: Estimate, sources: PartSources, config: Config, engine: Engine) -> Estimate:
    """After the spline's own draws are taken, by Laplace's method."""
    own = draw(estimate, sources, config.updated(method="laplace", seed=0), engine, Checkpoints())
    held = HeldSequence(estimate.model.prior, own.draws[0], own.model.structure.color_nodes)
    model, laplace = held.hold(estimate.model, estimate.laplace)
    return replace(estimate, model=model, laplace=laplace, evaluations=own.evaluations, held=held)


def draw(
    estimate: Estimate,
    sources: PartSources,
    config: Config,
    engine: Engine,
    checkpoints: Checkpoints,
    helpers: Sequence[Helper] = (),
    index: int = 0,
) -> Samples:
    """Draws by the method that `config` names. `helpers` were started earlier, and `index` counts the populations."""
    held = estimate.held
    if held:
        samples = draw(replace(estimate, held=None), sources, config, engine, checkpoints, helpers, index)
        model, draws = held.release(samples.model, samples.draws)
        return replace(samples, model=model, draws=draws)
    prior = estimate.model.prior
    if config.method == "nuts":
        model, laplace = with_linear_scatters(estimate.model, estimate.laplace)
        estimate = replace(estimate, model=model, laplace=laplace)
    target = QuickTarget(estimate.model, estimate.laplace.mode, sources, engine, bool(config.color_nodes))
    if config.method == "laplace":
        return _laplace(estimate, target, config.seed + index)
    target.by_sources = by_sources = _by_sources(estimate, target, config)
    chains = max(config.chains or 2, 1 if by_sources else engine.collective.size)
    stage = f"sampling-{index + 1}" if index else "sampling"
    sampler = Sampler(
        target, Goal(chains, config.max_draws or 0, config.thorough, config.seed + index), checkpoints, stage
    )
    own = _engine_for_chains(estimate, target)
    done = sampler.run(estimate.laplace, lambda count: Chains(own, count, by_sources, helpers))
    model, grid = target.final_grid(done.approximation, done.draws)
    errors = {"windows": target.window_error(done.approximation, done.draws, done.error), "color_grid": grid}
    evaluations = estimate.evaluations + done.evaluations
    model, draws = replace(model, prior=prior), prior.unconstrain(model.prior.constrain(done.draws))
    return Samples(model, draws, done.statistics, done.diagnostics, done.converged, evaluations, errors)
