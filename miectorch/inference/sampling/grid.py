"""Integrates a posterior over one parameter on a grid, and over all others by Laplace's method at each node.

That one parameter may then have several peaks, a long tail or only a bound. The grid grows from given starts for as
long as there is posterior to find, and is halved where it matters until the quantiles stand still.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Generic, Protocol, TypeVar

import numpy as np
from scipy.interpolate import PchipInterpolator

NEGLIGIBLE = 7.0  # nats below the best node; a walk ends there
_FINEST = 8  # parts of the first step
_MATTERS = 0.02  # of the posterior; an interval that holds less is not halved
_STILL = 0.25  # of the first step; the quantiles have settled if halving moves them by less
_QUANTILES = (0.05, 0.5, 0.95)
_POINTS = 24  # in each interval


class GridNode(Protocol):
    """The other parameters, integrated out at one value."""

    @property
    def log_evidence(self) -> float:
        """The log of that integral."""


N = TypeVar("N", bound=GridNode)


@dataclass(frozen=True)
class GridPosterior(Generic[N]):
    """The `nodes` at rising `places`. Between two that are over `step` apart there is no posterior."""

    places: np.ndarray
    nodes: list[N]
    step: float
    checked: bool = False

    @property
    def best(self) -> int:
        """The index of the highest node."""
        return int(np.argmax([node.log_evidence for node in self.nodes]))

    def masses(self) -> tuple[np.ndarray, np.ndarray]:
        """A fine grid, and the posterior's mass at each of its points."""
        if len(self.places) == 1:
            return self.places, np.ones(1)
        heights = np.array([node.log_evidence for node in self.nodes])
        widths = np.diff(self.places)
        grid = self.places[:-1, None] + widths[:, None] * (np.arange(_POINTS) + 0.5) / _POINTS
        log_density = PchipInterpolator(self.places, (heights - heights.max()).clip(-500))(grid)
        mass = np.exp(log_density) * np.where(widths < 1.01 * self.step, widths, 0)[:, None]
        return grid.ravel(), mass.ravel() / mass.sum()

    def quantiles(self, levels: Sequence[float] | np.ndarray) -> np.ndarray:
        """Of the parameter on the grid."""
        grid, mass = self.masses()
        return np.interp(levels, mass.cumsum() - mass / 2, grid)

    def peaks(self, dip: float) -> list[tuple[float, float]]:
        """The place and mass of each peak, the largest first. Two are apart if the density falls below `dip` times both."""
        grid, mass = self.masses()
        density = mass / np.gradient(grid) if len(grid) > 1 else mass
        lower = np.minimum(np.maximum.accumulate(density), np.maximum.accumulate(density[::-1])[::-1])
        valley = density < dip * lower
        labels = np.cumsum(np.diff(valley, prepend=False) & valley)
        found = [
            (grid[rows][density[rows].argmax()], mass[rows].sum())
            for rows in (labels == each for each in np.unique(labels))
        ]
        return sorted(((float(place), float(share)) for place, share in found), key=lambda peak: -peak[1])


def integrate(
    solve: Callable[[float, N], N],
    starts: Sequence[tuple[float, N]],
    limits: tuple[float, float],
    step: float,
    only_best: bool = False,
) -> GridPosterior[N]:
    """`solve(place, guess)` gives the node at a place from one nearby. `starts` are rough guesses, the best first.

    With `only_best`, the grid reaches just past each peak, and is not halved.
    """
    count = max(int(np.ceil((limits[1] - limits[0]) / step - 1e-6)), 0) * _FINEST
    unit = (limits[1] - limits[0]) / max(count, 1)
    nodes = dict[int, N]()

    def visit(index: int, guess: N) -> tuple[N, bool]:
        """Also whether it is news: another walk may have been here, on the same branch or a better one."""
        node = solve(limits[0] + unit * index, guess)
        known = nodes.get(index)
        if known is None or node.log_evidence > known.log_evidence:
            nodes[index] = node
        return node, known is None or node.log_evidence > known.log_evidence + 1

    def profile(checked: bool = False) -> GridPosterior[N]:
        order = sorted(nodes)
        return GridPosterior(
            limits[0] + unit * np.array(order), [nodes[index] for index in order], unit * _FINEST, checked
        )

    for place, guess in starts:
        origin = int(np.clip(round((place - limits[0]) / (unit or 1) / _FINEST) * _FINEST, 0, count))
        first, news = visit(origin, guess)
        for stride in (-_FINEST, _FINEST) if news else ():
            last = first
            for index in range(origin + stride, count + 1 if stride > 0 else -1, stride):
                before = last
                last, news = visit(index, last)
                top = max(node.log_evidence for node in nodes.values())
                if not news or last.log_evidence < min(before.log_evidence, top - (0 if only_best else NEGLIGIBLE)):
                    break
    width = _FINEST
    while count and width > 1 and not only_best:
        before_halving = profile().quantiles(_QUANTILES)
        grid, mass = profile().masses()
        for index in [index for index in nodes if index + width in nodes]:
            if mass[((grid - limits[0]) / unit - index) // width == 0].sum() > _MATTERS:
                visit(index + width // 2, max(nodes[index], nodes[index + width], key=lambda node: node.log_evidence))
        if np.abs(profile().quantiles(_QUANTILES) - before_halving).max() < _STILL * max(step, np.ptp(before_halving)):
            return profile(checked=True)
        width //= 2
    return profile(checked=not count)
