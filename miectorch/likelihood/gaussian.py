"""Gaussians over the features that a source has, and their mass inside a box."""

import math
from functools import partial

import torch
from torch import Tensor
from torch.special import ndtr, ndtri

from .large.chunks import in_chunks, is_traced

HALF_LOG_2PI = 0.5 * math.log(2 * math.pi)
FAR_WALL = 4.0  # in sigmas; a direction with both walls beyond this holds all but 6e-5 of the mass
_NO_WALL = 20.0  # sigmas
_PRIMES = (2, 3, 5, 7, 11, 13, 17, 19, 23, 29, 31, 37, 41, 43, 47)


def whitener(covariance: Tensor, seen: Tensor) -> tuple[Tensor, Tensor]:
    """W with W^T W the precision of the `seen` features (zero elsewhere), and the Gaussian's log normaliser.

    covariance is [..., n, n] and seen [..., n]; W is [..., n, n] and the normaliser [...].
    """
    identity = torch.eye(seen.shape[-1], dtype=covariance.dtype, device=covariance.device)
    both = seen[..., :, None] & seen[..., None, :]
    factor, failed = torch.linalg.cholesky_ex(torch.where(both, covariance, identity))
    inverse = torch.linalg.solve_triangular(factor, identity, upper=False) * both
    log_norm = -(factor.diagonal(dim1=-2, dim2=-1).log() + HALF_LOG_2PI * seen.to(covariance.dtype)).sum(-1)
    return inverse, torch.where(failed > 0, math.nan, log_norm)  # NaN, not an error: processes must stay in step


def log_student(residual: Tensor, freedom: float, variance: Tensor) -> Tensor:
    """The log density of Student's t, whose scale is the root of `variance`."""
    norm = math.lgamma((freedom + 1) / 2) - math.lgamma(freedom / 2)
    return (
        norm
        - (math.pi * freedom * variance).log() / 2
        - (freedom + 1) / 2 * (residual.square() / (freedom * variance)).log1p()
    )


def log_normal(values: Tensor, mean: Tensor, covariance: Tensor) -> Tensor:
    """log N(values | mean, covariance), with the NaN entries of values marginalised. [..., n] to [...].

    >>> print(f"{log_normal(torch.tensor([0.0, torch.nan]), torch.zeros(2), torch.eye(2)).exp().item():.3f}")
    0.399
    """
    inverse, log_norm = whitener(covariance, ~values.isnan())
    residual = (inverse @ (values.nan_to_num() - mean)[..., None])[..., 0]
    return log_norm - 0.5 * residual.square().sum(-1)


def log_ndtr(x: Tensor) -> Tensor:
    """log Phi(x). torch's own has wrong float32 gradients below about -1000."""
    far = x.clamp(max=-5)
    tail = (0.5 * torch.special.erfcx(-far / math.sqrt(2))).log() - 0.5 * far.square()
    return torch.where(x < -5, tail, torch.special.log_ndtr(x.clamp(min=-5)))


def log_interval_mass(low: Tensor, high: Tensor) -> Tensor:
    """log(Phi(high) - Phi(low)), reflected to the side where both terms are small."""
    reflect = low + high > 0
    near = log_ndtr(torch.where(reflect, -low, high))
    far = log_ndtr(torch.where(reflect, -high, low))
    return near + (-torch.expm1((far - near).clamp(max=-1e-12))).log()


def _genz(low: Tensor, high: Tensor, covariance: Tensor, points: int) -> Tensor:
    """The mass of N(0, covariance) in [low, high], by Genz's sequential conditioning on a fixed lattice."""
    size = low.shape[-1]
    factor = torch.linalg.cholesky(covariance)[..., None]  # [boxes, n, n, 1]
    index = torch.arange(points, dtype=low.dtype, device=low.device) + 0.5
    steps = [math.sqrt(_PRIMES[i % len(_PRIMES)]) * (1 + i // len(_PRIMES)) for i in range(size)]
    lattice = [index / points] + [(2 * (index * step % 1) - 1).abs() for step in steps]
    mass = torch.ones_like(low[:, :1])
    draws: list[Tensor] = []
    for i in range(size):
        center = sum(factor[:, i, j] * draw for j, draw in enumerate(draws))
        below, above = (ndtr((wall[:, i, None] - center) / factor[:, i, i]) for wall in (low, high))
        mass = mass * (above - below)
        if i < size - 1:
            draws.append(ndtri((below + lattice[i] * (above - below)).clamp(1e-7, 1 - 1e-7)))
    return mass.mean(-1)


def log_box_mass(
    mean: Tensor, covariance: Tensor, low: Tensor, high: Tensor, seen: Tensor, points: int = 512
) -> Tensor:
    """log of the mass of N(mean, covariance) between `low` and `high`, over the `seen` features.

    mean and seen are [boxes, n], covariance [boxes, n, n], low and high [n] (finite); the result is [boxes].

    >>> mean, low, seen = torch.zeros(1, 2), torch.zeros(2), torch.ones(1, 2, dtype=torch.bool)
    >>> print(f"{log_box_mass(mean, torch.eye(2)[None], low, low + 9, seen).exp().item():.2f}")  # one quadrant
    0.25
    """
    sigma = covariance.diagonal(dim1=-2, dim2=-1).sqrt()
    low, high = low - mean, high - mean
    nearest = torch.where(seen, torch.minimum(-low, high) / sigma, math.inf).detach()
    order = nearest.argsort(-1)  # the tightest wall first, which makes the integrand smoothest
    walls = (nearest < FAR_WALL).sum(-1)
    if is_traced():  # every box takes every direction, and those without a wall hold all of the mass
        is_wall = nearest.gather(1, order) < FAR_WALL
        identity = torch.eye(mean.shape[-1]).to(mean)
        part = covariance.gather(1, order[:, :, None].expand_as(covariance)).gather(
            2, order[:, None].expand_as(covariance)
        )
        part = torch.where(is_wall[:, :, None] & is_wall[:, None], part, identity)
        low, high = (
            torch.where(is_wall, wall.gather(1, order), sign * _NO_WALL) for wall, sign in ((low, -1), (high, 1))
        )
        return _genz(low, high, part, points).clamp(min=1e-12).log()
    mass = torch.ones_like(mean[:, 0])
    for count in range(1, mean.shape[-1] + 1):
        rows = (walls == count).nonzero()
        if len(rows):
            kept = order[rows[:, 0], :count]
            boxes = low[rows, kept], high[rows, kept], covariance[rows[..., None], kept[:, :, None], kept[:, None, :]]
            mass = mass.index_put(
                (rows[:, 0],), in_chunks(partial(_genz, points=points), boxes, 1 + (count - 1) * points)
            )
    return mass.clamp(min=1e-12).log()
