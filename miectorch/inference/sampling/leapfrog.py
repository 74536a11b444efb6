"""Pyro's NUTS on one vector with a unit mass matrix, with the leapfrog steps and their subtrees in numpy.

Pyro draws the momentum, doubles the tree, picks the draw and adapts the step. Its own subtrees go through autograd and
dozens of tiny tensors, which costs more than a small cluster's gradient. A test holds the two to the same draws.
"""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from pyro.infer import NUTS
from pyro.infer.mcmc.nuts import _TreeInfo

from .laplace import LogDensity

SITE = "z"
_SITES = (SITE,)  # Pyro's key for the momentum that the mass matrix has not scaled
Sites = dict[Any, torch.Tensor]


class _Point(NamedTuple):
    position: np.ndarray
    momentum: np.ndarray
    gradient: np.ndarray  # of the log density
    value: float

    def as_leaf(self) -> tuple[Sites, Sites, Sites, Sites]:
        z, r, z_grads = map(torch.from_numpy, (self.position, self.momentum, -self.gradient))
        return {SITE: z}, {SITE: r}, {_SITES: r}, {SITE: z_grads}


class _Subtree(NamedTuple):
    first: _Point
    last: _Point
    proposal: _Point
    momentum: np.ndarray  # summed over its points
    log_weight: float
    turning: bool
    diverging: bool
    accepted: float  # the sum of its points' acceptance probabilities
    size: int


def _turns(first: np.ndarray, last: np.ndarray, total: np.ndarray) -> bool:
    between = total - (first + last) / 2
    return bool(first @ between <= 0 or last @ between <= 0)


class _Potential(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, z: torch.Tensor, evaluated: tuple[float, np.ndarray]) -> torch.Tensor:
        value, ctx.gradient = evaluated
        return z.new_tensor(-value)

    @staticmethod
    def backward(ctx: Any, upstream: torch.Tensor) -> tuple[torch.Tensor, None]:
        return torch.from_numpy(-upstream.item() * ctx.gradient), None


class VectorNUTS(NUTS):
    """Samples `density`, which gives its own gradient. `options` are those of Pyro's NUTS."""

    def __init__(self, density: LogDensity, **options: Any) -> None:
        self._density = density
        self.energy, self.reached_max_treedepth = math.nan, False  # of the last draw, as ArviZ defines them
        self._energies: dict[bytes, float] = {}  # of the last trajectory's proposals, by their positions
        self._depth = 0
        super().__init__(potential_fn=self._potential, adapt_mass_matrix=False, **options)

    def _potential(self, z: Sites) -> torch.Tensor:
        return _Potential.apply(z[SITE], self._density(z[SITE].detach().numpy()))

    def sample(self, params: Sites) -> Sites:
        """The next draw."""
        self._energies = {}
        self.reached_max_treedepth = False
        drawn = super().sample(params)
        self.energy = self._energies.get(drawn[SITE].numpy().tobytes(), math.nan)
        return drawn

    def _is_turning(self, left: Sites, right: Sites, total: Sites) -> bool:
        """Pyro asks this after each doubling that has neither turned within itself nor diverged."""
        turning = _turns(left[_SITES].numpy(), right[_SITES].numpy(), total[_SITES].numpy())
        self.reached_max_treedepth = not turning and self._depth == self._max_tree_depth
        return turning

    def _leap(self, start: _Point, step: float, energy: float) -> _Subtree:
        momentum = start.momentum + 0.5 * step * start.gradient
        position = start.position + step * momentum
        value, gradient = self._density(position)
        momentum += 0.5 * step * gradient
        excess = 0.5 * float(momentum @ momentum) - value - energy
        excess = math.inf if math.isnan(excess) else excess
        point = _Point(position, momentum, gradient, value)
        diverging = excess > self._max_sliced_energy
        accepted = math.exp(min(-excess, 0))
        return _Subtree(point, point, point, momentum, -excess, False, diverging, accepted, 1)

    def _grow(self, start: _Point, step: float, depth: int, energy: float) -> _Subtree:
        """Up to 2^depth steps on from `start`, in a trajectory that began with this `energy`."""
        if depth == 0:
            return self._leap(start, step, energy)
        near = self._grow(start, step, depth - 1, energy)
        if near.turning or near.diverging:
            return near
        far = self._grow(near.last, step, depth - 1, energy)
        log_weight = np.logaddexp(near.log_weight, far.log_weight)
        momentum = near.momentum + far.momentum
        chosen = far if torch.rand((), dtype=torch.float64).item() < math.exp(far.log_weight - log_weight) else near
        turning = far.turning or _turns(near.first.momentum, far.last.momentum, momentum)
        counts = near.accepted + far.accepted, near.size + far.size
        return _Subtree(near.first, far.last, chosen.proposal, momentum, log_weight, turning, far.diverging, *counts)

    def _build_tree(
        self,
        z: Sites,
        r: Sites,
        z_grads: Sites,
        log_slice: torch.Tensor,
        direction: int,
        tree_depth: int,
        energy_current: torch.Tensor,
    ) -> _TreeInfo:
        start = _Point(z[SITE].numpy(), r[SITE].numpy(), -z_grads[SITE].numpy(), math.nan)
        step = float(self.step_size if direction == 1 else -self.step_size)
        tree = self._grow(start, step, tree_depth, energy_current.item())
        self._depth = tree_depth + 1
        chosen = tree.proposal
        self._energies.setdefault(start.position.tobytes(), energy_current.item())  # the first start is the last draw
        self._energies[chosen.position.tobytes()] = 0.5 * float(chosen.momentum @ chosen.momentum) - chosen.value
        # Pyro reads only the end at which the tree grew.
        end, proposal = tree.last.as_leaf(), tree.proposal.as_leaf()
        potential, weight = torch.from_numpy(np.array([-tree.proposal.value, tree.log_weight])).unbind()
        return _TreeInfo(
            *end,
            *end,
            proposal[0],
            potential,
            proposal[3],
            {_SITES: torch.from_numpy(tree.momentum)},
            weight,
            tree.turning,
            tree.diverging,
            np.float64(tree.accepted),
            tree.size,
        )
