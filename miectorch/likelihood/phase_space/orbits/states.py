"""Sources as measurements of a place and a velocity, and their density under a Gaussian in those six dimensions."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...gaussian import HALF_LOG_2PI, log_student
from ..six_dimensions import KM_S_PER_AU_YR, OUTLIER_WIDTH, OUTLIERS

_RADIAL_ERRORS, _RADIAL_FLOOR = 1.2, 0.5  # times the stated error, and km/s
_BINARIES, _ORBITS = 0.15, 15.0  # the share of the radial velocities that orbits move, and by how many km/s


class States(NamedTuple):
    """On each source's own axes east, north and away: three lengths in pc, and then three velocities in km/s.

    >>> astrometry, errors, radial = torch.tensor([[10.0, 0, 5]]), 0.01 * torch.eye(3)[None], torch.tensor([[7.0, 1]])
    >>> States.of(torch.eye(3)[None], astrometry, errors, radial, likely=astrometry[:, 2]).values.round().tolist()
    [[0.0, 0.0, 200.0, 9.0, 0.0, 7.0]]
    """

    axes: Tensor  # [sources, 6, 6] from the Galactic axes
    values: Tensor  # [sources, 6]
    covariance: Tensor  # [sources, 6, 6]
    has_velocity: Tensor  # [sources] 0 or 1
    log_jacobian: Tensor  # [sources] to a density per steradian, mas and (mas/yr)^2

    @classmethod
    def of(cls, axes: Tensor, astrometry: Tensor, covariance: Tensor, radial: Tensor, likely: Tensor) -> States:
        """Linear about each source's `likely` parallax [sources], so that no noisy parallax is inverted.

        `axes` [sources, 3, 3] has east, north and away as rows. `astrometry` [sources, 3] is pmra, pmdec and the parallax,
        and `radial` [sources, 2] the radial velocity and its error, which may be NaN.
        """
        distance, zero = 1000 / likely, torch.zeros_like(likely)
        depth, speed = -distance / likely, KM_S_PER_AU_YR / likely  # pc in 1 mas, and km/s in 1 mas/yr
        east, north = (-speed * astrometry[:, axis] / likely for axis in (0, 1))
        rows = [*[zero] * 8, depth, speed, zero, east, zero, speed, north, *[zero] * 3]
        slopes = torch.stack(rows, -1).unflatten(-1, (6, 3))
        values = (slopes @ (astrometry - torch.stack([zero, zero, likely], -1))[..., None])[..., 0]
        velocity, error = radial.nan_to_num().unbind(-1)
        variance = (_RADIAL_ERRORS * error).square() + _RADIAL_FLOOR**2
        return cls(
            torch.kron(torch.eye(2).to(axes)[None], axes.contiguous()),
            values + torch.stack([zero, zero, distance, zero, zero, velocity], -1),
            slopes @ covariance @ slopes.mT + torch.stack([*[zero] * 5, variance], -1).diag_embed(),
            radial.isfinite().all(-1).to(likely),
            (-depth * (distance * speed).square()).log(),
        )

    def take(self, rows: Any) -> States:
        """Some of the sources."""
        return States._make(each[rows] for each in self)


def log_states(states: States, mean: Tensor, covariance: Tensor) -> Tensor:
    """Of each source, under Gaussians of `mean` [..., 1 or sources, 6] and `covariance` [..., 1 or sources, 6, 6].

    Those are heliocentric and Galactic. A few sources scatter more widely, and so do the radial velocities of binaries.
    """
    root = torch.linalg.cholesky_ex(states.axes @ covariance @ states.axes.mT + states.covariance)[0]
    residual = states.values[..., None] - states.axes @ mean[..., None]
    sigmas = torch.linalg.solve_triangular(root, residual, upper=False)[..., 0]
    widths = root.diagonal(0, -2, -1)
    square = sigmas[..., :5].square().sum(-1)
    outlying = math.log(OUTLIERS / OUTLIER_WIDTH**5) - square / (2 * OUTLIER_WIDTH**2)
    seen = torch.logaddexp(math.log(1 - OUTLIERS) - square / 2, outlying) - (widths[..., :5].log() + HALF_LOG_2PI).sum(
        -1
    )
    sigma, width = sigmas[..., 5], widths[..., 5]
    single = math.log(1 - _BINARIES) - sigma.square() / 2 - width.log() - HALF_LOG_2PI
    binary = math.log(_BINARIES) + log_student(sigma * width, 3.0, width.square() + _ORBITS**2)
    return seen + states.has_velocity * torch.logaddexp(single, binary) + states.log_jacobian


def least_squares(states: States, means: Tensor, covariances: Tensor) -> Tensor:
    """A quick lower bound on each source's chi-square under each Gaussian, [Gaussians, sources].

    It is the larger of those of the place alone and of the velocity across the sky alone.
    """
    offsets = states.values - (states.axes @ means.T).permute(2, 0, 1)
    away = states.axes[:, 2, :3]
    precision = torch.linalg.inv(covariances[:, :3, :3])
    apart = states.values[:, 2:3] * away - means[:, None, :3]
    pulled = apart @ precision
    stiffness = (away @ precision * away).sum(-1) + 1 / states.covariance[:, 2, 2]
    by_place = (pulled * apart).sum(-1) - (pulled * away).sum(-1).square() / stiffness
    widest = torch.linalg.eigvalsh(covariances[:, 3:, 3:])[:, -1:] + states.covariance[:, [3, 4], [3, 4]].sum(-1)
    return torch.maximum(by_place, offsets[..., 3:5].square().sum(-1) / widest)
