"""Draws from the posterior: NUTS in rounds until it has converged, or the Laplace approximation."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from ..checkpoint import Checkpoints
from ..config import Config
from ..engine import Engine
from ..helper import Helper
from ..kernels.interface import Sources
from ..progress import Progress
from .chains import Chains
from .diagnostics import Diagnostics, LabelFree, diagnose
from .laplace import Laplace, adapt_frame, allow_for_skew
from .mode import Estimate
from .model import Model
from .nuts import Round, Task
from .shortcuts import (
    MAX_LOG_DENSITY_SCATTER,
    Discrepancy,
    density_error,
    plan_for,
    refine_grid,
    sharpest,
    window_error,
    with_nodes,
)
from .thinning import ThinnedPosterior
from .windows import Plan

log = logging.getLogger("miectorch")

TARGETS = {False: (1.05, 100.0), True: (1.01, 400.0)}  # R-hat and effective sample size, by `thorough`
MAX_DIVERGENT_SHARE = 0.02
LAPLACE_DRAWS = 1000
_WARMUP = (30, 50, 50)  # draws in each round; the frame is adapted between them
_ROUND, _MIN_DRAWS = 40, 120
_SHRINK = 0.6  # of the step size, for good, when a chain sticks in a narrow place that the warm-up never met
_PROBES, _CHECKS, _ROUNDS_PER_CHECK, _MAX_RESTARTS = 6, 8, 4, 3
_SHARD_WORK = 2e6  # nodes per rank and gradient, above which splitting sources beats running more chains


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


@dataclass(frozen=True)
class _State:
    """What a checkpoint holds of the sampler."""

    frame: Laplace
    color_nodes: int
    probes: np.ndarray  # the plan covers these
    last: list[Round]  # of each chain
    kept: list[list[Round]] = field(default_factory=list)  # [round][chain]
    rounds: int = 0
    restarts: int = 0
    evaluations: int = 0


def _stacked(rounds: list[list[Round]], name: str) -> np.ndarray:
    """[chains, draws, ...]"""
    return np.concatenate([[getattr(chain, name) for chain in each] for each in rounds], 1)


def _spread(draws: np.ndarray, count: int = _PROBES) -> np.ndarray:
    """`count` of [chains, draws, ...], evenly spaced."""
    flat = draws.reshape(-1, *draws.shape[2:])
    return flat[np.linspace(0, len(flat) - 1, count + 1).astype(int)[1:]]


def _final_grid(
    model: Model, sources: Sources, engine: Engine, draws: np.ndarray, config: Config
) -> tuple[Model, Discrepancy]:
    """The grid of the final probabilities, checked at draws from the most demanding to the least."""
    finer, ordered = sharpest(model, sources, engine, _spread(draws, 30))
    fixed = bool(config.color_nodes)
    return refine_grid(model if fixed else finer, sources, engine, ordered[[0, 3, 10, 20]], fixed)


def laplace_samples(estimate: Estimate, sources: Sources, config: Config, engine: Engine) -> Samples:
    """Draws from the Gaussian near the mode, as one chain."""
    rng, model = np.random.default_rng(config.seed), estimate.model
    probes = np.vstack([estimate.laplace.mode, estimate.laplace.draws(4, rng)])
    posterior = ThinnedPosterior(
        sources, model.structure, model.prior, plan_for(model, sources, engine, probes), engine, probes[:1]
    )
    draws = allow_for_skew(posterior, estimate.laplace).draws(LAPLACE_DRAWS, rng)[None]
    model, error = _final_grid(model, sources, engine, draws, config)
    evaluations = estimate.evaluations + posterior.evaluations
    return Samples(model, draws, {}, None, estimate.settled, evaluations, {"color_grid": error})


class Sampler:
    """Warms up, samples until the targets or the cap are reached, and checks its shortcuts. Saves after each round."""

    def __init__(
        self, estimate: Estimate, sources: Sources, config: Config, engine: Engine, checkpoints: Checkpoints
    ) -> None:
        self.estimate, self.sources, self.config, self.engine, self.checkpoints = (
            estimate,
            sources,
            config,
            engine,
            checkpoints,
        )
        self._label_free = LabelFree(estimate.model.structure, estimate.model.prior.constrain(estimate.laplace.mode))
        self._quantities: list[dict[str, np.ndarray]] = []  # of each kept round
        self._planned: tuple[int, np.ndarray, Plan] | None = None

    def _model(self, state: _State) -> Model:
        return with_nodes(self.estimate.model, state.color_nodes)

    def _plan(self, state: _State) -> Plan:
        """The plan that covers the state's probes. Those that the last plan covered are not scanned again."""
        earlier, new = [], state.probes
        if self._planned is not None:
            nodes, probes, plan = self._planned
            if nodes == state.color_nodes and np.array_equal(probes, new[: len(probes)]):
                earlier, new = [plan], new[len(probes) :]
        if len(new):
            earlier.append(plan_for(self._model(state), self.sources, self.engine, new))
        self._planned = state.color_nodes, state.probes, Plan.covering(earlier)
        return self._planned[2]

    def _by_sources(self) -> bool:
        if self.engine.ranks.size == 1 or self.config.split != "auto":
            return self.config.split == "sources"
        plan = plan_for(self.estimate.model, self.sources, self.engine, self.estimate.laplace.mode[None])
        return plan.work / self.engine.ranks.size > _SHARD_WORK * (1 if self.engine.device == "cpu" else 30)

    def _begin(self, chains: int) -> _State:
        laplace, rng = self.estimate.laplace, np.random.default_rng(self.config.seed)
        probes = np.vstack([laplace.mode, laplace.draws(4, rng)])
        none = np.zeros(0)
        starts = [Round(start[None], none, none, none, none, 0.2) for start in laplace.draws(chains, rng)]
        return _State(laplace, self.estimate.model.structure.color_nodes, probes, starts)

    def _advance(self, state: _State, chains: Chains) -> _State:
        warming = state.rounds < len(_WARMUP)
        left = (self.config.max_draws or 0) - sum(len(each[0].draws) for each in state.kept)
        count = _WARMUP[state.rounds] if warming else min(_ROUND, left)
        accept = (0.9 if self.config.thorough else 0.85) if warming else None
        step_size = float(np.median([chain.step_size for chain in state.last]))
        if state.kept and any(chain.stuck for chain in state.last):
            step_size *= _SHRINK
        seeds = np.random.SeedSequence([self.config.seed, state.rounds]).generate_state(len(state.last))
        rounds = chains.run(
            [
                Task(state.frame, chain.draws[-1], step_size, count, accept, int(seed))
                for chain, seed in zip(state.last, seeds)
            ]
        )
        steps = int(sum(chain.n_steps.sum() for chain in rounds))
        log.debug(
            f"round {state.rounds}: step size {step_size:.3f}, {steps / count / len(rounds):.0f} gradients a draw"
        )
        state = replace(state, last=rounds, rounds=state.rounds + 1, evaluations=state.evaluations + steps)
        if state.rounds == len(_WARMUP):
            return self._widened(state, _stacked([rounds], "draws"))
        if not warming:
            state = replace(state, kept=[*state.kept, rounds])
            # Chains that mix slowly drift from the probes. Mending a shortcut before it fails costs no draws.
            due = (state.rounds - len(_WARMUP)) % _ROUNDS_PER_CHECK == 0
            rough = due and self._density_error(state, [rounds]) > MAX_LOG_DENSITY_SCATTER / 2
            return self._widened(state, _stacked([rounds], "draws")) if rough else state
        draws, gradients = (_stacked([rounds], name)[:, count // 4 :] for name in ("draws", "gradients"))
        frame = adapt_frame(state.frame, np.concatenate(draws), np.concatenate(gradients))
        # The Laplace draws that the first plan covered stray further than the posterior does.
        probes = np.vstack([state.probes[: 1 if state.rounds == 1 else None], _spread(draws)])
        return self._regrid(replace(state, frame=frame, probes=probes), _spread(draws, 30))

    def _regrid(self, state: _State, draws: np.ndarray) -> _State:
        if self.config.color_nodes:
            return state
        model = sharpest(self._model(state), self.sources, self.engine, draws)[0]
        return replace(state, color_nodes=model.structure.color_nodes)

    def _density_error(self, state: _State, rounds: list[list[Round]]) -> float:
        draws, log_density = (_spread(_stacked(rounds, name), _CHECKS) for name in ("draws", "lp"))
        fixed = bool(self.config.color_nodes)
        error = density_error(self._model(state), self.sources, self.engine, draws, log_density, fixed)
        log.debug(f"the log density's error scatters by {error:.3f}")
        return error

    def _widened(self, state: _State, draws: np.ndarray) -> _State:
        """With a plan that covers more of `draws`, and a finer grid if they need one."""
        checked, fixed, limit = _spread(draws, _CHECKS), bool(self.config.color_nodes), MAX_LOG_DENSITY_SCATTER / 3
        # Only the density matters here: the final probabilities have a grid of their own.
        finer = refine_grid(self._model(state), self.sources, self.engine, checked, fixed, limit, probability=1)[0]
        probes = np.vstack([state.probes, _spread(draws, 2 * _PROBES)])
        return replace(state, color_nodes=finer.structure.color_nodes, probes=probes)

    def _diagnose(self, state: _State) -> Diagnostics:
        constrain = self.estimate.model.prior.constrain
        for rounds in state.kept[len(self._quantities) :]:
            each = [[self._label_free(constrain(draw)) for draw in chain.draws] for chain in rounds]
            self._quantities.append(
                {name: np.array([[draw[name] for draw in chain] for chain in each]) for name in each[0][0]}
            )
        return diagnose(
            {name: np.concatenate([each[name] for each in self._quantities], 1) for name in self._quantities[0]}
        )

    def _mixed(self, diagnostics: Diagnostics) -> bool:
        rhat, ess = TARGETS[self.config.thorough]
        return diagnostics.max_rhat <= rhat and diagnostics.min_ess >= ess

    def _sample(self, state: _State, chains: Chains, progress: Progress) -> tuple[_State, Plan]:
        planned = None
        while True:
            if planned is None or not np.array_equal(planned, state.probes):
                planned, plan, model = state.probes, self._plan(state), self._model(state)
                # After a second restart no source stands for others, in case that is the fault.
                anchors = planned if state.restarts < 2 else planned[:0]
                chains.target(self.sources, model.structure, model.prior, plan, anchors)
                log.debug(f"plan: {len(planned)} probes, {state.color_nodes} nodes")
            count, cap = sum(len(each[0].draws) for each in state.kept), self.config.max_draws or 0
            if count >= min(_MIN_DRAWS, cap):
                found = self._diagnose(state)
                progress.advance(0, f"R-hat {found.max_rhat:.3f}, ESS {found.min_ess:.0f}")
                log.debug(found)
                if self._mixed(found) or count >= cap:
                    return state, plan
            state = self.checkpoints.save("sampling", self._advance(state, chains))
            progress.advance(len(state.last[0].draws), "warming up" if not state.kept else "")

    def run(self, started: Sequence[Helper] = ()) -> Samples:
        """The draws. If a shortcut proves too rough at them, it is widened and the sampling repeated.

        `started` is from `early_helper`.
        """
        by_sources = self._by_sources()
        count = max(self.config.chains or 2, 1 if by_sources else self.engine.ranks.size)
        state = self.checkpoints.load("sampling", _State)
        with (
            Chains(self.engine, len(state.last) if state else count, by_sources, started) as chains,
            Progress("NUTS", "draws per chain") as progress,
        ):
            state = state or self.checkpoints.save("sampling", self._begin(count))
            while True:
                state, plan = self._sample(state, chains, progress)
                draws, error = _stacked(state.kept, "draws"), self._density_error(state, state.kept)
                # Final probabilities have their own grid and no windows, so only a changed density needs new draws.
                if error <= MAX_LOG_DENSITY_SCATTER or state.restarts == _MAX_RESTARTS:
                    break
                log.info("The shortcuts proved too rough at the draws; widening them and sampling again.")
                self._quantities.clear()
                state = replace(self._widened(state, draws), kept=[], restarts=state.restarts + 1)

        model = self._model(state)
        finer, grid = _final_grid(model, self.sources, self.engine, draws, self.config)
        windows = window_error(model, self.sources, self.engine, plan, _spread(draws, _CHECKS // 2))
        windows = replace(windows, log_density=error)
        statistics = {
            name: _stacked(state.kept, name).astype(kind)
            for name, kind in (("lp", float), ("n_steps", int), ("diverging", bool))
        }
        statistics["step_size"] = np.hstack(
            [np.full((len(each), len(each[0].draws)), each[0].step_size) for each in state.kept]
        )
        found = self._diagnose(state)
        converged = self._mixed(found) and statistics["diverging"].mean() <= MAX_DIVERGENT_SHARE
        evaluations = self.estimate.evaluations + state.evaluations
        return Samples(
            finer, draws, statistics, found, bool(converged), evaluations, {"windows": windows, "color_grid": grid}
        )
