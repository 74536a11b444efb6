"""NUTS in rounds, until it has converged on a `Target` whose shortcuts have passed their check."""

import logging
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from ..._support.progress import Progress
from .chains import Chains
from .checkpoints import Checkpoints
from .diagnostics import Diagnostics, diagnose
from .laplace import Laplace, adapt_frame
from .nuts import Round, Task
from .target import Approximation, Target

log = logging.getLogger("miectorch")

TARGETS = {False: (1.05, 100.0), True: (1.01, 400.0)}  # R-hat and effective sample size, by `thorough`
MAX_DIVERGENT_SHARE = 0.02  # of the draws; more would bias the tails of a 90% interval
_WARMUP = (25, 40, 35)  # draws in each round; the frame is adapted between them
_ROUND, _MIN_DRAWS = 40, 120  # draws per chain; with fewer, R-hat is itself too noisy to trust
_LATE_START = 8  # rounds; from then on, the first half of a run that has not converged may count as warm-up
_NEARLY_ROUGH = 0.75  # of the tolerance
_SHRINK = 0.6  # of the step size, for good, when a chain sticks in a narrow place that the warm-up never met
_ROUNDS_PER_CHECK, _MAX_RESTARTS = 4, 3  # a check costs about a quarter of a round


@dataclass(frozen=True)
class Goal:
    """How much to sample. A `thorough` run takes smaller steps, and has the stricter `TARGETS`."""

    chains: int
    max_draws: int
    thorough: bool
    seed: int


@dataclass(frozen=True)
class Sampled:
    """Draws on the flat vector, [chains, draws, parameters], with ArviZ's sampler statistics, [chains, draws]."""

    draws: np.ndarray
    statistics: dict[str, np.ndarray]
    diagnostics: Diagnostics
    converged: bool
    evaluations: int
    approximation: Approximation
    error: float


@dataclass(frozen=True)
class _State:
    """What a checkpoint holds of the sampler."""

    frame: Laplace
    approximation: Approximation
    last: list[Round]  # of each chain
    kept: list[list[Round]] = field(default_factory=list)  # [round][chain]
    rounds: int = 0
    restarts: int = 0
    evaluations: int = 0

    @property
    def count(self) -> int:
        return sum(len(each[0].draws) for each in self.kept)


def _stacked(rounds: list[list[Round]], name: str) -> np.ndarray:
    """[chains, draws, ...]"""
    return np.concatenate([[getattr(chain, name) for chain in each] for each in rounds], 1)


class Sampler:
    """Warms up, then samples until the goal or its cap is reached. Saves after each round, as the stage `stage`."""

    def __init__(self, target: Target, goal: Goal, checkpoints: Checkpoints, stage: str = "sampling") -> None:
        self.target = target
        self.goal = goal
        self.checkpoints = checkpoints
        self.stage = stage
        self._quantities: list[dict[str, np.ndarray]] = []  # of each kept round

    def _begin(self, laplace: Laplace) -> _State:
        rng = np.random.default_rng(self.goal.seed)
        none = np.zeros(0)
        approximation = self.target.first(np.vstack([laplace.mode, laplace.draws(4, rng)]))
        starts = [Round(start[None], none, none, none, none, 0.2) for start in laplace.draws(self.goal.chains, rng)]
        return _State(laplace, approximation, starts)

    def _advance(self, state: _State, chains: Chains) -> _State:
        warming = state.rounds < len(_WARMUP)
        count = _WARMUP[state.rounds] if warming else min(_ROUND, self.goal.max_draws - state.count)
        accept = (0.9 if self.goal.thorough else 0.85) if warming else None
        step_size = float(np.median([chain.step_size for chain in state.last]))
        if state.kept and any(chain.stuck for chain in state.last):
            step_size *= _SHRINK
        seeds = np.random.SeedSequence([self.goal.seed, state.rounds]).generate_state(len(state.last))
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
            return self._widened(state, [rounds])
        if not warming:
            state = replace(state, kept=[*state.kept, rounds])
            # Chains that mix slowly drift from the probes. Mending a shortcut before it fails costs no draws.
            due = (state.rounds - len(_WARMUP)) % _ROUNDS_PER_CHECK == 0
            rough = due and self._error(state, [rounds]) > _NEARLY_ROUGH * self.target.tolerance
            return self._widened(state, [rounds]) if rough else state
        draws, gradients = (_stacked([rounds], name)[:, count // 4 :] for name in ("draws", "gradients"))
        frame = adapt_frame(state.frame, np.concatenate(draws), np.concatenate(gradients))
        # The Laplace draws among the first probes stray further than the posterior does.
        earlier = replace(state.approximation, probes=state.approximation.probes[: 1 if state.rounds == 1 else None])
        return replace(state, frame=frame, approximation=self.target.adapted(earlier, draws))

    def _error(self, state: _State, rounds: list[list[Round]]) -> float:
        return self.target.error(state.approximation, _stacked(rounds, "draws"), _stacked(rounds, "lp"))

    def _widened(self, state: _State, rounds: list[list[Round]]) -> _State:
        return replace(state, approximation=self.target.widened(state.approximation, _stacked(rounds, "draws")))

    def _diagnose(self, state: _State, skipped: int = 0) -> Diagnostics:
        for rounds in state.kept[len(self._quantities) :]:
            each = [self.target.quantities(chain.draws) for chain in rounds]
            self._quantities.append({name: np.array([chain[name] for chain in each]) for name in each[0]})
        kept = self._quantities[skipped:]
        return diagnose({name: np.concatenate([each[name] for each in kept], 1) for name in kept[0]})

    def _mixed(self, diagnostics: Diagnostics) -> bool:
        rhat, ess = TARGETS[self.goal.thorough]
        return diagnostics.max_rhat <= rhat and diagnostics.min_ess >= ess

    def _sample(self, state: _State, chains: Chains, progress: Progress) -> _State:
        planned = None
        while True:
            if planned is None or not np.array_equal(planned, state.approximation.probes):
                planned = state.approximation.probes
                chains.target(self.target.recipe(state.approximation, cautious=state.restarts >= 2))
            if state.count >= min(_MIN_DRAWS, self.goal.max_draws):
                found = self._diagnose(state)
                progress.advance(0, f"R-hat {found.max_rhat:.3f}, ESS {found.min_ess:.0f}")
                log.debug(found)
                half = len(state.kept) // 2
                # Chains may leave a minor mode long after the warm-up, and those draws would spoil all that follow.
                if not self._mixed(found) and 2 * half >= _LATE_START and self._mixed(self._diagnose(state, half)):
                    del self._quantities[:half]
                    return replace(state, kept=state.kept[half:])
                if self._mixed(found) or state.count >= self.goal.max_draws:
                    return state
            state = self.checkpoints.save(self.stage, self._advance(state, chains))
            progress.advance(len(state.last[0].draws), "warming up" if not state.kept else "")

    def run(self, start: Laplace, open_chains: Callable[[int], Chains]) -> Sampled:
        """The draws. If a shortcut proves too rough at them, it is widened and the sampling repeated."""
        state = self.checkpoints.load(self.stage, _State)
        with (
            open_chains(len(state.last) if state else self.goal.chains) as chains,
            Progress("NUTS", "draws per chain") as progress,
        ):
            state = state or self.checkpoints.save(self.stage, self._begin(start))
            while True:
                state = self._sample(state, chains, progress)
                error = self._error(state, state.kept)
                if error <= self.target.tolerance or state.restarts == _MAX_RESTARTS:
                    break
                log.info("The shortcuts proved too rough at the draws; widening them and sampling again.")
                self._quantities.clear()
                state = replace(self._widened(state, state.kept), kept=[], restarts=state.restarts + 1)

        statistics = {
            name: _stacked(state.kept, name).astype(kind)
            for name, kind in (
                ("lp", float),
                ("n_steps", int),
                ("diverging", bool),
                ("energy", float),
                ("reached_max_treedepth", bool),
            )
        }
        statistics["step_size"] = np.hstack(
            [np.full((len(each), len(each[0].draws)), each[0].step_size) for each in state.kept]
        )
        found = self._diagnose(state)
        draws = _stacked(state.kept, "draws")
        converged = bool(self._mixed(found) and statistics["diverging"].mean() <= MAX_DIVERGENT_SHARE)
        return Sampled(draws, statistics, found, converged, state.evaluations, state.approximation, error)
