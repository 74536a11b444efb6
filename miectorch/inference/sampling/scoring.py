"""Climbs a sum of many independent terms by Fisher scoring, which takes a handful of steps where L-BFGS takes dozens.

The terms' own gradients, their scores, scatter by the curvature of their sum (Berndt, Hall, Hall & Hausman 1974).
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

_LONGEST_STEP = 1.5  # along any coordinate, whose prior is about 1 wide
_SHRINK = 0.35  # of a step that went downhill


class Point(NamedTuple):
    """A flat vector, with the log density there, its gradient and an estimate of minus its Hessian."""

    free: np.ndarray
    value: float
    gradient: np.ndarray
    information: np.ndarray

    @property
    def gain(self) -> float:
        """How much higher the maximum is expected to be."""
        return float(self.gradient @ np.linalg.solve(self.information, self.gradient) / 2)

    @property
    def root(self) -> np.ndarray:
        """A square root of the covariance of the Laplace approximation."""
        return np.linalg.inv(np.linalg.cholesky(self.information)).T


def information(scores: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """From `scores` [terms, parameters] and each term's weight. About their mean, it also serves far from the mode."""
    centered = scores - weights @ scores / weights.sum()
    return centered.T * weights @ centered


def _corrected(matrix: np.ndarray, pairs: list[tuple[np.ndarray, np.ndarray]]) -> np.ndarray:
    """With BFGS's update for each step and the fall of the gradient along it: the scores miss a model's misfit."""
    for step, fall in pairs:
        pushed = matrix @ step
        if fall @ step > 0.05 * (pushed @ step) > 0:
            matrix = matrix + np.outer(fall, fall) / (fall @ step) - np.outer(pushed, pushed) / (pushed @ step)
    return matrix


def ascend(evaluate: Callable[[np.ndarray], Point], start: np.ndarray, enough: float, most: int) -> tuple[Point, float]:
    """Up to `most` steps, until the next one promises under `enough`. Returns the best point and that promise."""
    best = evaluate(start)
    pairs = list[tuple[np.ndarray, np.ndarray]]()
    reach = 1.0
    for taken in range(most + 1):
        step = np.linalg.solve(_corrected(best.information, pairs), best.gradient)
        promise = float(best.gradient @ step / 2)
        if promise < enough or taken == most:
            break
        step *= reach * min(1, _LONGEST_STEP / np.abs(step).max())
        trial = evaluate(best.free + step)
        if np.isfinite(trial.value):
            pairs.append((step, best.gradient - trial.gradient))
        best, reach = (trial, min(2 * reach, 1)) if trial.value > best.value else (best, _SHRINK * reach)
    return best, promise
