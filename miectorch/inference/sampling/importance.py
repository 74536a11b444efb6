"""Draws from a posterior of a few parameters: the Laplace approximation, mended by importance sampling."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from scipy.special import gammaln, logsumexp, softmax
from torch import Tensor

from .laplace import Laplace, climb, curvature_at_once

Batched = Callable[[Tensor], Tensor]
"""A log density at flat vectors, from [..., parameters] to [...], on which the prior is a unit Gaussian."""

_FREEDOM = 8.0  # of the Student's t that proposes, whose tails must be longer than the posterior's
_PROPOSALS, _ROUNDS = 600, 6
_ENOUGH = 150.0  # effective draws
_INERTIA = 15.0  # imaginary draws that agree with the last proposal


class ImportanceSample(NamedTuple):
    """`draws` [count, parameters], and the log of the density's integral over a normalised prior."""

    draws: np.ndarray
    log_evidence: float
    effective: float


def find_mode(density: Batched, start: np.ndarray, device: str) -> Laplace:
    """With the curvature there."""

    @torch.enable_grad()
    def evaluate(free: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        points = torch.tensor(free, device=device, requires_grad=True)
        values = density(points)
        gradients = torch.autograd.grad(values.sum(), points)[0].cpu().numpy()
        finite = np.isfinite(gradients).all(-1)
        return np.where(finite, values.detach().cpu().numpy(), -np.inf), np.where(finite[..., None], gradients, 0)

    def with_gradient(free: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = evaluate(free)
        return float(value), gradient

    def curved(frame: Laplace) -> Laplace:
        return curvature_at_once(lambda points: evaluate(points)[1], frame)[0]

    return curved(climb(with_gradient, curved(Laplace(start, 0.01 * np.eye(len(start)))), 40)[0])


@torch.no_grad()
def resample(
    density: Batched, frame: Laplace, count: int, rng: np.random.Generator, device: str, batch: int = 100
) -> ImportanceSample:
    """`count` draws. The proposal follows the weighted draws until enough of them count. `density` gets a `batch` at a time."""
    size = len(frame.mode)
    norm = gammaln((_FREEDOM + size) / 2) - gammaln(_FREEDOM / 2) - size / 2 * np.log(_FREEDOM / 2)
    for _ in range(_ROUNDS):
        steps = rng.standard_normal((_PROPOSALS, size)) / np.sqrt(rng.chisquare(_FREEDOM, (_PROPOSALS, 1)) / _FREEDOM)
        points = frame.mode + steps @ frame.root.T
        heights = torch.cat([density(part) for part in torch.tensor(points, device=device).split(batch)]).cpu().numpy()
        proposal = (
            norm - (_FREEDOM + size) / 2 * np.log1p((steps**2).sum(1) / _FREEDOM) - np.linalg.slogdet(frame.root)[1]
        )
        log_weights = np.nan_to_num(heights - proposal, nan=-np.inf)
        weights = softmax(log_weights)
        effective = 1 / (weights @ weights)
        if effective > _ENOUGH:
            break
        trust = effective / (effective + _INERTIA)
        offsets = points - weights @ points
        covariance = trust * offsets.T * weights @ offsets + (1 - trust) * frame.root @ frame.root.T
        frame = Laplace(trust * weights @ points + (1 - trust) * frame.mode, np.linalg.cholesky(covariance))
    rows = weights.cumsum().searchsorted((np.arange(count) + 0.5) / count).clip(max=_PROPOSALS - 1)
    return ImportanceSample(
        points[rng.permutation(rows)], float(logsumexp(log_weights) - np.log(_PROPOSALS)), float(effective)
    )
