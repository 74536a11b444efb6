"""The kinds of prior. Each has a distribution, a typical value, and a transform from its part of the flat vector.

A transform works on raveled values, and gives every coordinate a prior width near 1.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch import distributions as dist
from torch.distributions import ComposeTransform, Distribution, Transform

from ..._support.isolation import PROCESS_SETTINGS
from .distributions import CutGammaDistribution, RaisedDistribution, SoftmaxTransform, Stretch, WhiteningTransform
from .terms import find_term


def _affine(shift: Any, scale: np.ndarray) -> Transform:
    return Stretch(torch.tensor(np.ravel(shift)), torch.tensor(scale.ravel()))


def _gamma(scale: np.ndarray) -> Distribution:
    return dist.Gamma(2.0, torch.tensor(1 / scale))


@dataclass(frozen=True)
class Normal:
    """Normal about `mean`, with `covariance` along its first axis and independent along any other."""

    mean: np.ndarray
    covariance: np.ndarray

    def typical(self) -> np.ndarray:
        return self.mean

    def _root(self) -> Tensor:
        return torch.tensor(np.kron(np.linalg.cholesky(self.covariance), np.eye(self.mean.size // len(self.mean))))

    def transform(self) -> Transform:
        return WhiteningTransform(torch.tensor(self.mean.ravel()), self._root())

    def distribution(self) -> Distribution:
        # torch's own multivariate normal imports sympy, which takes half a second.
        white = dist.Independent(dist.Normal(torch.zeros(self.mean.size, dtype=torch.float64), 1.0), 1)
        reshape = dist.ReshapeTransform(white.event_shape, torch.Size(self.mean.shape))
        return dist.TransformedDistribution(white, [self.transform(), reshape])


def normal(mean: float | np.ndarray | list[float], sigma: float | list[float]) -> Normal:
    """A prior of independent Gaussians."""
    center = np.atleast_1d(np.array(mean, float))
    return Normal(center, np.eye(len(center)) * np.square(sigma))


@dataclass(frozen=True)
class Gamma:
    """Gamma(shape 2, `scale`)."""

    scale: np.ndarray

    def typical(self) -> np.ndarray:
        return 2 * self.scale

    def transform(self) -> Transform:
        return ComposeTransform([dist.ExpTransform(), _affine(0.0, self.scale)])

    def distribution(self) -> Distribution:
        return _gamma(self.scale)


@dataclass(frozen=True)
class RaisedGamma:
    """`floor` plus Gamma(shape 2, `scale`)."""

    floor: np.ndarray
    scale: np.ndarray

    def typical(self) -> np.ndarray:
        return self.floor + 2 * self.scale

    def transform(self) -> Transform:
        return ComposeTransform([dist.ExpTransform(), _affine(self.floor, self.scale)])

    def distribution(self) -> Distribution:
        return RaisedDistribution(_gamma(self.scale), Stretch(torch.tensor(self.floor), 1.0))


@dataclass(frozen=True)
class LinearGamma(RaisedGamma):
    """The same prior. Its coordinate is linear in units of `unit`, and logarithmic only below a quarter of that."""

    unit: np.ndarray

    def transform(self) -> Transform:
        bend = Stretch(4.0, 4.0), dist.SoftplusTransform()
        return ComposeTransform([*bend, _affine(self.floor, self.unit / 4)])


@dataclass(frozen=True)
class CutGamma:
    """Gamma(shape 2, `scale`) below `cut`, and zero above."""

    scale: np.ndarray
    cut: np.ndarray

    def typical(self) -> np.ndarray:
        return 2 * self.scale

    def transform(self) -> Transform:
        return ComposeTransform([dist.SigmoidTransform(), _affine(0.0, self.cut)])

    def distribution(self) -> Distribution:
        return CutGammaDistribution(torch.tensor(1 / self.scale), torch.tensor(self.cut))


@dataclass(frozen=True)
class Limited:
    """`limit` times Beta(2, `decay`): like Gamma(2, limit / decay), but fading to zero at the limit."""

    limit: np.ndarray
    decay: np.ndarray

    def typical(self) -> np.ndarray:
        return 2 * self.limit / (2 + self.decay)

    def transform(self) -> Transform:
        return ComposeTransform([dist.SigmoidTransform(), _affine(0.0, self.limit)])

    def distribution(self) -> Distribution:
        share = dist.Beta(2.0, torch.tensor(self.decay))
        return dist.TransformedDistribution(share, Stretch(0.0, torch.tensor(self.limit)))


@dataclass(frozen=True)
class Dirichlet:
    """Weights that sum to 1."""

    concentration: np.ndarray

    def typical(self) -> np.ndarray:
        return self.concentration / self.concentration.sum()

    def transform(self) -> Transform:
        return SoftmaxTransform()

    def distribution(self) -> Distribution:
        return dist.Dirichlet(torch.tensor(self.concentration))


@dataclass(frozen=True)
class Correlations:
    """Partial correlations with density (1 - z^2)^(power - 1). `uniform` gives the powers for a flat prior."""

    power: np.ndarray

    @classmethod
    def uniform(cls, components: int, dimensions: int) -> "Correlations":
        """Uniform over the correlation matrices of each of `components` Gaussians in 2 or 3 dimensions."""
        return cls(np.tile([1.0] if dimensions == 2 else [1.5, 1.5, 1.0], (components, 1)))

    def typical(self) -> np.ndarray:
        return np.zeros_like(self.power)

    def transform(self) -> Transform:
        return dist.TanhTransform()

    def distribution(self) -> Distribution:
        power = torch.tensor(self.power)
        return dist.TransformedDistribution(dist.Beta(power, power), Stretch(-1.0, 2.0))


@dataclass(frozen=True)
class TermPrior:
    """A parameter of a registered term. The `center` and `spread` are those of its prior, once it is unconstrained."""

    term: str
    parameter: str
    start: np.ndarray
    center: np.ndarray
    spread: np.ndarray

    @classmethod
    def of(cls, term: str, parameter: str) -> "TermPrior":
        """From draws of the term's own prior."""
        prior = find_term(term).priors()[parameter]
        with PROCESS_SETTINGS, torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(0)
            free = dist.biject_to(prior.support).inv(prior.sample((500,)).double())
        low, center, high = np.quantile(free.numpy(), [0.16, 0.5, 0.84], axis=0)
        start = dist.biject_to(prior.support)(torch.tensor(center))
        return cls(term, parameter, start.numpy(), np.asarray(center), np.asarray(high - low) / 2)

    def typical(self) -> np.ndarray:
        return self.start

    def transform(self) -> Transform:
        sizes = ((torch.Size([each.size]), torch.Size(each.shape)) for each in (self.center, self.start))
        shaped, raveled = (dist.ReshapeTransform(*pair) for pair in sizes)
        bijection = dist.biject_to(self.distribution().support)
        return ComposeTransform([_affine(self.center, self.spread), shaped, bijection, raveled.inv])

    def distribution(self) -> Distribution:
        return find_term(self.term).priors()[self.parameter]


@dataclass(frozen=True)
class Fixed:
    """Not fitted."""

    value: np.ndarray

    def typical(self) -> np.ndarray:
        return self.value


Block = Normal | Gamma | RaisedGamma | CutGamma | Limited | Dirichlet | Correlations | TermPrior | Fixed
