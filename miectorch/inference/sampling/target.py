"""What the sampler needs of a posterior that is evaluated approximately."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ...backends import Engine
from .laplace import LogDensity

Recipe = Callable[[Engine], LogDensity]
"""Builds a density. It is pickled, since each process must build its own."""


@dataclass(frozen=True)
class Approximation:
    """How finely a target is evaluated, and the flat vectors [points, parameters] at which it must be accurate."""

    resolution: int
    probes: np.ndarray


def spread(draws: np.ndarray, count: int) -> np.ndarray:
    """`count` of [chains, draws, ...], evenly spaced."""
    flat = draws.reshape(-1, *draws.shape[2:])
    return flat[np.linspace(0, len(flat) - 1, count + 1).astype(int)[1:]]


class Target(Protocol):
    """A log density with shortcuts. `draws` are [chains, draws, parameters]."""

    tolerance: float  # the most that `error` may be

    def first(self, probes: np.ndarray) -> Approximation:
        """The approximation to start with."""

    def recipe(self, approximation: Approximation, cautious: bool) -> Recipe:
        """The density. A `cautious` one does without its boldest shortcuts."""

    def adapted(self, approximation: Approximation, draws: np.ndarray) -> Approximation:
        """One that also serves these warm-up draws."""

    def widened(self, approximation: Approximation, draws: np.ndarray) -> Approximation:
        """One that is checked, and refined, at these draws."""

    def error(self, approximation: Approximation, draws: np.ndarray, log_density: np.ndarray) -> float:
        """The scatter of the error in the sampled `log_density` [chains, draws]."""

    def quantities(self, draws: np.ndarray) -> dict[str, np.ndarray]:
        """What must have converged, each [draws, entries], at the `draws` of one chain."""
