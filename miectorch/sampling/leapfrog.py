"""Pyro's NUTS on one vector with a unit mass matrix, with the leapfrog step in numpy.

Pyro builds the tree, picks the draw and adapts the step. Its own leapfrog goes through autograd and dozens of tiny
tensors, which costs as much as a small cluster's gradient. A test holds the two to the same draws.
"""

import math
from typing import Any

import numpy as np
import torch
from pyro.infer import NUTS
from pyro.infer.mcmc.nuts import _TreeInfo

from .laplace import LogDensity

SITE = "z"
_SITES = (SITE,)  # Pyro's key for the momentum that the mass matrix has not scaled
Sites = dict[Any, torch.Tensor]


class _Potential(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, z: torch.Tensor, density: LogDensity) -> torch.Tensor:
        value, ctx.gradient = density(z.detach().numpy())
        return z.new_tensor(-value)

    @staticmethod
    def backward(ctx: Any, upstream: torch.Tensor) -> tuple[torch.Tensor, None]:
        return torch.from_numpy(-upstream.item() * ctx.gradient), None


class VectorNUTS(NUTS):
    """Samples `density`, which gives its own gradient. `options` are those of Pyro's NUTS."""

    def __init__(self, density: LogDensity, **options: Any) -> None:
        self._density = density
        super().__init__(potential_fn=lambda z: _Potential.apply(z[SITE], density), adapt_mass_matrix=False, **options)

    def _is_turning(self, left: Sites, right: Sites, total: Sites) -> bool:
        first, last = left[_SITES].numpy(), right[_SITES].numpy()
        between = total[_SITES].numpy() - (first + last) / 2
        return bool(first @ between <= 0 or last @ between <= 0)

    def _build_basetree(
        self, z: Sites, r: Sites, z_grads: Sites, log_slice: torch.Tensor, direction: int, energy_current: torch.Tensor
    ) -> _TreeInfo:
        step = self.step_size if direction == 1 else -self.step_size
        momentum = r[SITE].numpy() - 0.5 * step * z_grads[SITE].numpy()
        position = z[SITE].numpy() + step * momentum
        value, gradient = self._density(position)
        momentum += 0.5 * step * gradient
        energy = 0.5 * float(momentum @ momentum) - value
        energy = math.inf if math.isnan(energy) else energy
        excess = energy + log_slice.item()
        potential, weight = torch.from_numpy(np.array([-value, -excess])).unbind()
        accept = np.float64(math.exp(min(energy_current.item() - energy, 0)))
        z, r, z_grads = ({SITE: torch.from_numpy(each)} for each in (position, momentum, -gradient))
        unscaled = {_SITES: r[SITE]}
        leaf = z, r, unscaled, z_grads
        diverging = excess > self._max_sliced_energy
        return _TreeInfo(*leaf, *leaf, z, potential, z_grads, unscaled, weight, False, diverging, accept, 1)
