"""One round of one chain of Pyro's NUTS, in the coordinates that a Gaussian approximation whitens."""

from dataclasses import dataclass, field
from functools import partial

import numpy as np
import torch

from ..._support.collective import Runner
from ..._support.isolation import PROCESS_SETTINGS
from .laplace import Laplace, LogDensity

MAX_TREE_DEPTH = 8
_MAX_REPEATED_SHARE = 0.1


@dataclass(frozen=True)
class Round:
    """Consecutive draws of a chain on the flat vector, [draws, parameters], and a statistic per draw."""

    draws: np.ndarray
    gradients: np.ndarray  # of the log density; kept during warm-up only
    lp: np.ndarray
    n_steps: np.ndarray
    diverging: np.ndarray
    step_size: float
    energy: np.ndarray = field(default_factory=lambda: np.zeros(0))
    reached_max_treedepth: np.ndarray = field(default_factory=lambda: np.zeros(0))

    @property
    def stuck(self) -> bool:
        """Whether many draws repeat the one before, which NUTS does only where its step is too long."""
        return bool((np.diff(self.draws, axis=0) == 0).all(1).sum() > _MAX_REPEATED_SHARE * len(self.draws))


@dataclass(frozen=True)
class Task:
    """All that a round depends on, so that it gives the same draws in any process and after any restart."""

    frame: Laplace
    position: np.ndarray
    step_size: float
    count: int
    target_accept: float | None  # adapt the step size towards this, or hold it
    seed: int


def run_round(density: LogDensity, task: Task) -> Round:
    """Draws `task.count` times. The caller's random state is left as it was."""
    import pyro  # it is slow to import, and opening a run does without it

    from .leapfrog import SITE, VectorNUTS

    mode, root = task.frame.mode, task.frame.root
    visited: dict[bytes, tuple[float, np.ndarray]] = {}

    def whitened(z: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = visited[z.tobytes()] = density(mode + root @ z)
        return value, gradient @ root

    adapting = task.target_accept is not None
    # Pyro's adaptation would discard a given mass matrix, so the whitening is inside the potential.
    kernel = VectorNUTS(
        whitened,
        step_size=task.step_size,
        adapt_step_size=adapting,
        target_accept_prob=task.target_accept or 0.8,
        max_tree_depth=MAX_TREE_DEPTH,
    )
    state = kernel.initial_params = {SITE: torch.from_numpy(np.linalg.solve(root, task.position - mode))}
    rows = []
    with PROCESS_SETTINGS, torch.random.fork_rng(devices=[]), torch.enable_grad(), pyro.validation_enabled(False):
        torch.default_generator.manual_seed(task.seed)
        kernel.setup(task.count * adapting)
        for _ in range(task.count):
            known = len(visited)
            state = kernel.sample(state)
            z = state[SITE].numpy()
            value, gradient = here = visited[z.tobytes()]
            rows.append(
                (mode + root @ z, gradient, value, len(visited) - known, kernel.energy, kernel.reached_max_treedepth)
            )
            visited.clear()
            visited[z.tobytes()] = here
    draws, gradients, lp, steps, energy, deepest = map(np.array, zip(*rows))
    diverging = np.isin(np.arange(task.count), kernel.diagnostics()["divergences"] if not adapting else [])
    return Round(
        draws, gradients if adapting else gradients[:0], lp, steps, diverging, float(kernel.step_size), energy, deepest
    )


def run_rounds_together(density: LogDensity, tasks: list[Task], run: Runner) -> list[Round]:
    """The same rounds, if `run` lets the chains take turns on one thread whenever they wait for the `density`."""
    import pyro

    def with_own_random_state(free: np.ndarray) -> tuple[float, np.ndarray]:
        state = torch.get_rng_state()
        found = density(free)
        torch.set_rng_state(state)
        return found

    with PROCESS_SETTINGS, torch.random.fork_rng(devices=[]), pyro.validation_enabled(False):
        return run(partial(run_round, with_own_random_state), tasks)
