"""Runs the chains' rounds side by side: in helper processes, on the ranks, or in turn on shared sources.

Helpers are fresh interpreters that import this module, never the user's script, so no main guard is needed.
"""

import os
import pickle
import subprocess
import sys
from contextlib import suppress
from typing import Any

import numpy as np

from ..engine import Engine, Ranks, limited_threads
from ..kernels.interface import Sources
from .nuts import Round, Task, run_round
from .prior import Prior
from .structure import Structure
from .thinning import ThinnedPosterior
from .windows import Plan


class _Helper:
    def __init__(self) -> None:
        single = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
        environment = os.environ | single | {"PYTHONPATH": os.pathsep.join(os.path.abspath(path) for path in sys.path)}
        # Its own session keeps Ctrl-C for the parent, which saves and then stops the helper.
        self.process: Any = subprocess.Popen(
            [sys.executable, "-P", "-c", f"from {__name__} import serve; serve()"],
            stdin=subprocess.PIPE, stdout=subprocess.PIPE, env=environment, start_new_session=True,
        )  # fmt: skip

    def send(self, message: tuple) -> None:
        pickle.dump(message, self.process.stdin)
        self.process.stdin.flush()

    def receive(self) -> list[Round]:
        try:
            return pickle.load(self.process.stdout)
        except EOFError:
            raise RuntimeError(
                f"A chain's process ended with status {self.process.wait()}. Try --resume, with --threads 1."
            ) from None

    def close(self) -> None:
        self.process.kill()
        with suppress(OSError):
            self.process.communicate()


def serve() -> None:
    """A helper's life: rounds from its parent, until the parent closes the pipe or dies."""
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # a stray print must not corrupt the answers
    with limited_threads(1), suppress(EOFError, BrokenPipeError, pickle.UnpicklingError):
        while True:
            arguments, tasks = pickle.load(sys.stdin.buffer)
            if arguments:
                posterior = ThinnedPosterior(*arguments)
            pickle.dump([run_round(posterior, task) for task in tasks], answers)
            answers.flush()
    os._exit(0)


class Chains:
    """Runs rounds of `count` chains. With `by_sources`, all ranks work on each chain together. A context manager."""

    def __init__(self, engine: Engine, count: int, by_sources: bool) -> None:
        self._ranks = Ranks() if by_sources else engine.ranks
        own = len(range(self._ranks.rank, count, self._ranks.size))
        shared = by_sources and engine.ranks.size > 1
        processes = max(min(engine.threads, own), 1) if engine.device == "cpu" and not shared else 1
        self._engine = engine if shared else engine.alone(engine.threads // processes)
        self._helpers = [_Helper() for _ in range(processes - 1)]
        self._unsent: tuple | None = None

    def target(self, sources: Sources, structure: Structure, prior: Prior, plan: Plan, anchors: np.ndarray) -> None:
        """Sets the posterior that the next rounds sample. `anchors` are flat vectors typical of it."""
        rows, counts = plan.active(sources), np.bincount(sources.cell, minlength=len(structure.cells.design))
        self._unsent = (
            sources.take(rows),
            structure,
            prior,
            Plan(plan.log_odds[rows], plan.windows[rows]),
            self._engine,
            anchors,
            counts,
        )
        self.posterior = ThinnedPosterior(*self._unsent)

    def run(self, tasks: list[Task]) -> list[Round]:
        """A round for each chain's task, in order, on every rank."""
        own, processes = range(self._ranks.rank, len(tasks), self._ranks.size), len(self._helpers) + 1
        for index, helper in enumerate(self._helpers, 1):
            helper.send((self._unsent, [tasks[chain] for chain in own[index::processes]]))
        self._unsent = None
        with limited_threads(self._engine.threads):
            done = {chain: run_round(self.posterior, tasks[chain]) for chain in own[::processes]}
        for index, helper in enumerate(self._helpers, 1):
            done.update(zip(own[index::processes], helper.receive()))
        done = {chain: result for part in self._ranks.gather(done) for chain, result in part.items()}
        return [done[chain] for chain in range(len(tasks))]

    def __enter__(self) -> "Chains":
        return self

    def __exit__(self, *error: object) -> None:
        for helper in self._helpers:
            helper.close()
