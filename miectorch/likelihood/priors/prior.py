"""A prior of named blocks: as a Pyro model, and on one flat, unconstrained vector."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution, Transform

from .blocks import Block, Fixed, Normal

Values = dict[str, np.ndarray]


def _slices(sizes: Mapping[str, int]) -> dict[str, slice]:
    return {name: slice(stop - sizes[name], stop) for name, stop in zip(sizes, accumulate(sizes.values()))}


@dataclass(frozen=True)
class Prior:
    """The blocks by parameter name. Flat vectors and values may have any leading axes, such as chains and draws."""

    blocks: dict[str, Block]

    @cached_property
    def _transforms(self) -> dict[str, Transform]:
        return {name: block.transform() for name, block in self.blocks.items() if not isinstance(block, Fixed)}

    @cached_property
    def distributions(self) -> dict[str, Distribution]:
        """Of the fitted blocks."""
        return {name: block.distribution() for name, block in self.blocks.items() if not isinstance(block, Fixed)}

    @cached_property
    def _typical(self) -> dict[str, Tensor]:
        return {name: torch.tensor(block.typical()) for name, block in self.blocks.items()}

    @cached_property
    def parts(self) -> dict[str, slice]:
        """Where each fitted block lies in the flat vector."""
        return _slices({name: len(each.inv(self._typical[name].flatten())) for name, each in self._transforms.items()})

    def tensors(self, free: Tensor) -> dict[str, Tensor]:
        """The parameters, as differentiable functions of the flat vector."""
        values = {name: value.expand(free.shape[:-1] + value.shape) for name, value in self._typical.items()}
        for name, transform in self._transforms.items():
            values[name] = transform(free[..., self.parts[name]]).reshape(values[name].shape)
        return values

    def log_jacobian(self, free: Tensor) -> Tensor:
        """What the change of coordinates adds to the log density, at one flat vector."""
        parts = ((each, free[self.parts[name]]) for name, each in self._transforms.items())
        return torch.stack([each.log_abs_det_jacobian(part, each(part)).sum() for each, part in parts]).sum()

    @torch.enable_grad()
    def forward(self, free: np.ndarray) -> tuple[Values, float, np.ndarray]:
        """The parameters at one flat vector, the log prior density there, and its gradient."""
        point = torch.tensor(free, requires_grad=True)
        values = self.tensors(point)
        density = sum(
            (own.log_prob(values[name]).sum() for name, own in self.distributions.items()), self.log_jacobian(point)
        )
        return self.constrain(free), density.item(), torch.autograd.grad(density, point)[0].numpy()

    def constrain(self, free: np.ndarray) -> Values:
        """The parameters at `free`."""
        return {name: np.array(value.numpy()) for name, value in self.tensors(torch.tensor(free)).items()}

    def unconstrain(self, values: Values) -> np.ndarray:
        """The flat vector of `values`. Without leading axes, a parameter that is absent takes its typical value."""
        parts = []
        for name, transform in self._transforms.items():
            value = torch.tensor(values[name]) if name in values else self._typical[name]
            parts.append(transform.inv(value.reshape(*value.shape[: value.ndim - self._typical[name].ndim], -1)))
        return torch.cat(parts, -1).numpy()


@dataclass(frozen=True)
class GaussianPrior:
    """Gaussian blocks of one axis each. The flat vector is then a unit Gaussian, and the parameters are linear in it."""

    blocks: dict[str, Normal]

    @cached_property
    def parts(self) -> dict[str, slice]:
        """Where each block lies in the flat vector."""
        return _slices({name: len(block.mean) for name, block in self.blocks.items()})

    @cached_property
    def mean(self) -> np.ndarray:
        """Of the parameters, end to end."""
        return np.concatenate([block.mean for block in self.blocks.values()])

    @cached_property
    def root(self) -> np.ndarray:
        """The derivatives of the parameters, end to end, by the flat vector."""
        covariance = np.zeros((len(self.mean), len(self.mean)))
        for block, part in zip(self.blocks.values(), self.parts.values()):
            covariance[part, part] = block.covariance
        return np.linalg.cholesky(covariance)

    def constrain(self, free: np.ndarray) -> Values:
        """The parameters at flat vectors [..., parameters]."""
        joined = self.mean + free @ self.root.T
        return {name: joined[..., part] for name, part in self.parts.items()}

    def unconstrain(self, values: Values) -> np.ndarray:
        """The inverse of `constrain`. Without leading axes, a parameter that is absent takes its mean."""
        joined = np.concatenate([values.get(name, block.mean) for name, block in self.blocks.items()], -1)
        return np.linalg.solve(self.root, (joined - self.mean).T).T


def sample_prior(prior: Prior) -> dict[str, Tensor]:
    """A Pyro model of the prior: a float64 sample site for each parameter."""
    import pyro  # it is slow to import, and opening a run does without it

    values = {}
    for name, block in prior.blocks.items():
        if isinstance(block, Fixed):
            values[name] = pyro.deterministic(name, torch.tensor(block.value))
        else:
            own = prior.distributions[name]
            values[name] = pyro.sample(name, pyro.distributions.Independent(own, len(own.batch_shape)))
    return values
