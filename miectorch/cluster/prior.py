"""The prior as named blocks. Each has a Pyro distribution, and a quick numpy density that is tested against it.

The sampler works on one flat, unconstrained vector. A block's `forward` takes its part of that vector to a value, a
log density (Jacobian included, constants left out) and that density's gradient. `backward` takes a gradient by the
value to a gradient by the part.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pyro.distributions as dist
import torch
from scipy.special import expit, logit

Values = dict[str, np.ndarray]


@dataclass(frozen=True)
class Normal:
    """Normal about `mean`, with `covariance` along its first axis and independent along any other."""

    mean: np.ndarray
    covariance: np.ndarray

    @cached_property
    def _root(self) -> np.ndarray:
        return np.linalg.cholesky(self.covariance)

    def forward(self, free: np.ndarray) -> tuple[np.ndarray, float, np.ndarray]:
        return self.mean + self._root @ free.reshape(self.mean.shape), -0.5 * free @ free, -free

    def backward(self, value: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        return (self._root.T @ gradient).ravel()

    def unconstrain(self, value: np.ndarray) -> np.ndarray:
        return np.linalg.solve(self._root, value - self.mean).ravel()

    def typical(self) -> np.ndarray:
        return self.mean

    def distribution(self) -> dist.TorchDistribution:
        covariance = np.kron(self.covariance, np.eye(self.mean.size // len(self.mean)))
        flat = dist.MultivariateNormal(torch.tensor(self.mean.ravel()), torch.tensor(covariance))
        return dist.TransformedDistribution(
            flat, torch.distributions.ReshapeTransform(flat.event_shape, torch.Size(self.mean.shape))
        )


def normal(mean: float | np.ndarray | list[float], sigma: float | list[float]) -> Normal:
    """A prior of independent Gaussians."""
    center = np.atleast_1d(np.array(mean, float))
    return Normal(center, np.diag(np.broadcast_to(np.square(sigma), center.shape[:1]).astype(float)))


@dataclass(frozen=True)
class Gamma:
    """Gamma(shape 2, `scale`)."""

    scale: np.ndarray

    def forward(self, free: np.ndarray) -> tuple[np.ndarray, float, np.ndarray]:
        ratio = np.exp(free)
        return ratio.reshape(self.scale.shape) * self.scale, (2 * free - ratio).sum(), 2 - ratio

    def backward(self, value: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        return (value * gradient).ravel()

    def unconstrain(self, value: np.ndarray) -> np.ndarray:
        return np.log(value / self.scale).ravel()

    def typical(self) -> np.ndarray:
        return 2 * self.scale

    def distribution(self) -> dist.TorchDistribution:
        rate = torch.tensor(1 / self.scale)
        return dist.Gamma(torch.full_like(rate, 2.0), rate).to_event()


@dataclass(frozen=True)
class RaisedGamma:
    """`floor` plus Gamma(shape 2, `scale`)."""

    floor: np.ndarray
    scale: np.ndarray

    def forward(self, free: np.ndarray) -> tuple[np.ndarray, float, np.ndarray]:
        value, density, gradient = Gamma(self.scale).forward(free)
        return self.floor + value, density, gradient

    def backward(self, value: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        return ((value - self.floor) * gradient).ravel()

    def unconstrain(self, value: np.ndarray) -> np.ndarray:
        return np.log((value - self.floor) / self.scale).ravel()

    def typical(self) -> np.ndarray:
        return self.floor + 2 * self.scale

    def distribution(self) -> dist.TorchDistribution:
        rate, shift = torch.tensor(1 / self.scale), torch.distributions.AffineTransform(torch.tensor(self.floor), 1.0)
        return _Raised(dist.Gamma(torch.full_like(rate, 2.0), rate), shift).to_event()


@dataclass(frozen=True)
class StraightGamma(RaisedGamma):
    """The same prior. Its coordinate is linear in units of `unit`, and logarithmic only below a quarter of that."""

    unit: np.ndarray

    def forward(self, free: np.ndarray) -> tuple[np.ndarray, float, np.ndarray]:
        excess, slope = self.unit * np.logaddexp(0, 4 * free + 4) / 4, expit(4 * free + 4)
        density = (np.log(excess * slope) - excess / self.scale).sum()
        return self.floor + excess, density, self.unit * slope * (1 / excess - 1 / self.scale) + 4 * (1 - slope)

    def backward(self, value: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        return -self.unit * np.expm1(-4 * (value - self.floor) / self.unit) * gradient

    def unconstrain(self, value: np.ndarray) -> np.ndarray:
        stretched = 4 * (value - self.floor) / self.unit
        return (stretched + np.log(-np.expm1(-stretched))) / 4 - 1


class _Raised(dist.TransformedDistribution):
    """torch would give a shifted distribution the whole real line as its support."""

    @dist.constraints.dependent_property(is_discrete=False, event_dim=0)
    def support(self) -> dist.constraints.Constraint:
        return dist.constraints.greater_than(self.transforms[0].loc)


class _CutGamma(dist.Gamma):
    """A Gamma whose support ends at `cut`. The density is not renormalised for the sliver that is lost."""

    def __init__(self, rate: torch.Tensor, cut: torch.Tensor) -> None:
        self.cut = cut
        super().__init__(torch.full_like(rate, 2.0), rate)

    @dist.constraints.dependent_property(is_discrete=False, event_dim=0)
    def support(self) -> dist.constraints.Constraint:
        return dist.constraints.interval(0.0, self.cut)

    def rsample(self, sample_shape: Any = ()) -> torch.Tensor:
        value = super().rsample(sample_shape)
        while (beyond := value >= self.cut).any():
            value = torch.where(beyond, super().rsample(sample_shape), value)
        return value


@dataclass(frozen=True)
class CutGamma:
    """Gamma(shape 2, `scale`) below `cut`, and zero above."""

    scale: np.ndarray
    cut: np.ndarray

    def forward(self, free: np.ndarray) -> tuple[np.ndarray, float, np.ndarray]:
        share = expit(free)
        ratio = share * (self.cut / self.scale).ravel()
        density = (2 * free - 3 * np.logaddexp(0, free) - ratio).sum()
        return share.reshape(self.cut.shape) * self.cut, density, 2 - 3 * share - ratio * (1 - share)

    def backward(self, value: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        return (value * (1 - value / self.cut) * gradient).ravel()

    def unconstrain(self, value: np.ndarray) -> np.ndarray:
        return logit(value / self.cut).ravel()

    def typical(self) -> np.ndarray:
        return 2 * self.scale

    def distribution(self) -> dist.TorchDistribution:
        return _CutGamma(torch.tensor(1 / self.scale), torch.tensor(self.cut)).to_event()


@dataclass(frozen=True)
class Limited:
    """`limit` times Beta(2, `decay`): like Gamma(2, limit / decay), but fading to zero at the limit."""

    limit: np.ndarray
    decay: np.ndarray

    def forward(self, free: np.ndarray) -> tuple[np.ndarray, float, np.ndarray]:
        share, power = expit(free), 2 + self.decay.ravel()
        return (
            share.reshape(self.limit.shape) * self.limit,
            2 * free.sum() - power @ np.logaddexp(0, free),
            2 - power * share,
        )

    def backward(self, value: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        return (value * (1 - value / self.limit) * gradient).ravel()

    def unconstrain(self, value: np.ndarray) -> np.ndarray:
        return logit(value / self.limit).ravel()

    def typical(self) -> np.ndarray:
        return 2 * self.limit / (2 + self.decay)

    def distribution(self) -> dist.TorchDistribution:
        share = dist.Beta(torch.tensor(np.full_like(self.decay, 2)), torch.tensor(self.decay))
        return dist.TransformedDistribution(
            share, torch.distributions.AffineTransform(0.0, torch.tensor(self.limit))
        ).to_event()


@dataclass(frozen=True)
class Dirichlet:
    """Weights that sum to 1."""

    concentration: np.ndarray

    def forward(self, free: np.ndarray) -> tuple[np.ndarray, float, np.ndarray]:
        logits = np.concatenate(([0.0], free))
        logits -= np.logaddexp.reduce(logits)
        value = np.exp(logits)
        return value, self.concentration @ logits, (self.concentration - self.concentration.sum() * value)[1:]

    def backward(self, value: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        return (value * (gradient - value @ gradient))[1:]

    def unconstrain(self, value: np.ndarray) -> np.ndarray:
        return np.log(value[1:] / value[0])

    def typical(self) -> np.ndarray:
        return self.concentration / self.concentration.sum()

    def distribution(self) -> dist.TorchDistribution:
        return dist.Dirichlet(torch.tensor(self.concentration))


@dataclass(frozen=True)
class Correlations:
    """Partial correlations with density (1 - z^2)^(power - 1). `uniform` gives the powers for a flat prior."""

    power: np.ndarray

    @classmethod
    def uniform(cls, components: int, dimensions: int) -> "Correlations":
        """Uniform over the correlation matrices of each of `components` Gaussians in 2 or 3 dimensions."""
        return cls(np.tile([1.0] if dimensions == 2 else [1.5, 1.5, 1.0], (components, 1)))

    def forward(self, free: np.ndarray) -> tuple[np.ndarray, float, np.ndarray]:
        value, power = np.tanh(free), self.power.ravel()
        return value.reshape(self.power.shape), -2 * power @ np.logaddexp(free, -free), -2 * power * value

    def backward(self, value: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        return ((1 - value**2) * gradient).ravel()

    def unconstrain(self, value: np.ndarray) -> np.ndarray:
        return np.arctanh(value).ravel()

    def typical(self) -> np.ndarray:
        return np.zeros_like(self.power)

    def distribution(self) -> dist.TorchDistribution:
        power = torch.tensor(self.power)
        return dist.TransformedDistribution(
            dist.Beta(power, power), torch.distributions.AffineTransform(-1.0, 2.0)
        ).to_event()


@dataclass(frozen=True)
class Fixed:
    """Not fitted."""

    value: np.ndarray

    def forward(self, free: np.ndarray) -> tuple[np.ndarray, float, np.ndarray]:
        return self.value, 0.0, free

    def backward(self, value: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        return self.value[:0]

    def unconstrain(self, value: np.ndarray) -> np.ndarray:
        return self.value[:0]

    def typical(self) -> np.ndarray:
        return self.value


Block = Normal | Gamma | RaisedGamma | CutGamma | Limited | Dirichlet | Correlations | Fixed


@dataclass(frozen=True)
class Prior:
    """The blocks by parameter name. In the flat vector every coordinate has a prior width near 1."""

    blocks: dict[str, Block]

    @cached_property
    def parts(self) -> dict[str, slice]:
        """Where each block lies in the flat vector."""
        stops = np.cumsum([len(block.unconstrain(block.typical())) for block in self.blocks.values()])
        return {name: slice(start, stop) for name, start, stop in zip(self.blocks, [0, *stops], stops)}

    def forward(self, free: np.ndarray) -> tuple[Values, float, np.ndarray]:
        """The parameters at `free`, the log prior density there, and its gradient."""
        values, densities, gradients = zip(
            *(block.forward(free[part]) for block, part in zip(self.blocks.values(), self.parts.values()))
        )
        return dict(zip(self.blocks, values)), sum(densities), np.concatenate(gradients)

    def constrain(self, free: np.ndarray) -> Values:
        """The parameters at `free`."""
        return self.forward(free)[0]

    def backward(self, values: Values, gradients: Values) -> np.ndarray:
        """Gradients by the parameters, as a gradient by the flat vector."""
        return np.concatenate([block.backward(values[name], gradients[name]) for name, block in self.blocks.items()])

    def unconstrain(self, values: Values) -> np.ndarray:
        """The flat vector of `values`; a parameter that is absent takes its typical value."""
        return np.concatenate(
            [block.unconstrain(values.get(name, block.typical())) for name, block in self.blocks.items()]
        )
