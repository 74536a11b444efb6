"""Runs the chains' rounds side by side: in helper processes, on the ranks, in step on a GPU, or in turn on shared sources."""

from collections.abc import Sequence

from ..._support.processes import Helper, answer
from ..._support.ranks import ONE_RANK
from ...backends import Engine, limited_threads
from .laplace import LogDensity
from .nuts import Round, Task, run_round, run_rounds_together
from .target import Recipe

_helpers_density: list[LogDensity] = []  # what a helper's process keeps from one round to the next


def _run_rounds(recipe: Recipe | None, engine: Engine, tasks: list[Task]) -> list[Round]:
    if recipe:
        _helpers_density[:] = [recipe(engine)]
    return [run_round(_helpers_density[0], task) for task in tasks]


class Chains:
    """Runs rounds of `count` chains. With `by_sources`, all ranks work on each chain together. A context manager."""

    def __init__(self, engine: Engine, count: int, by_sources: bool, started: Sequence[Helper] = ()) -> None:
        self._ranks = ONE_RANK if by_sources else engine.ranks
        own = len(range(self._ranks.rank, count, self._ranks.size))
        shared = by_sources and engine.ranks.size > 1
        # Ranks that share each gradient must ask for them in the same order.
        self._in_lockstep = not (engine.ranks if shared else ONE_RANK).any(engine.backend != "triton")
        is_on_host = engine.device == "cpu" and engine.backend != "triton"
        processes = max(min(engine.threads, own), 1) if is_on_host and not shared else 1
        self._engine = engine if shared else engine.alone(engine.threads // processes)
        self._own_helpers = [Helper(__name__) for _ in range(processes - 1 - len(started))]
        self._helpers = [*started, *self._own_helpers][: processes - 1]
        self._target: Recipe | None = None  # until the next round takes it up

    def target(self, recipe: Recipe) -> None:
        """Sets the density that the next rounds sample."""
        self._target = recipe

    def run(self, tasks: list[Task]) -> list[Round]:
        """A round for each chain's task, in order, on every rank."""
        own = range(self._ranks.rank, len(tasks), self._ranks.size)
        processes = len(self._helpers) + 1
        asked = [
            helper.submit(_run_rounds, self._target, self._engine, [tasks[chain] for chain in own[index::processes]])
            for index, helper in enumerate(self._helpers, 1)
        ]
        with limited_threads(self._engine.torch_threads):
            if self._target:  # only now, so that the helpers build theirs meanwhile
                self._posterior = self._target(self._engine)
                self._target = None
            here = [tasks[chain] for chain in own[::processes]]
            if self._in_lockstep:
                rounds = run_rounds_together(self._posterior, here, self._engine.alone(1).together)
            else:
                rounds = [run_round(self._posterior, task) for task in here]
            done = dict(zip(own[::processes], rounds))
        for index, future in enumerate(asked, 1):
            done.update(zip(own[index::processes], answer(future)))
        done = {chain: result for part in self._ranks.gather(done) for chain, result in part.items()}
        return [done[chain] for chain in range(len(tasks))]

    def __enter__(self) -> "Chains":
        return self

    def __exit__(self, *error: object) -> None:
        for helper in self._own_helpers:
            helper.close()
