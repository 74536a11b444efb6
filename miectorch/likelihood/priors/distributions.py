"""The few distributions and transforms that torch lacks."""

from typing import Any

import torch
from torch import Tensor
from torch.distributions import AffineTransform, Gamma, Transform, TransformedDistribution, constraints


class Stretch(AffineTransform):
    """An affine transform that keeps its argument's shape. torch's own imports sympy to find that, which takes a second."""

    def forward_shape(self, shape: torch.Size) -> torch.Size:
        return shape

    inverse_shape = forward_shape


class RaisedDistribution(TransformedDistribution):
    """torch would give a shifted distribution the whole real line as its support."""

    @constraints.dependent_property(is_discrete=False, event_dim=0)
    def support(self) -> constraints.Constraint:
        return constraints.greater_than(self.transforms[0].loc)  # type: ignore[attr-defined]


class CutGammaDistribution(Gamma):
    """A Gamma whose support ends at `cut`. The density is not renormalised for the sliver that is lost."""

    def __init__(self, rate: Tensor, cut: Tensor) -> None:
        self.cut = cut
        super().__init__(2.0, rate)

    @constraints.dependent_property(is_discrete=False, event_dim=0)
    def support(self) -> constraints.Constraint:
        return constraints.interval(0.0, self.cut)

    def rsample(self, sample_shape: Any = ()) -> Tensor:
        value = super().rsample(sample_shape)
        while (beyond := value >= self.cut).any():
            value = torch.where(beyond, super().rsample(sample_shape), value)
        return value


class SoftmaxTransform(Transform):
    """From the log ratios of the other weights to the first. Unlike torch's own, it is one to one."""

    domain, codomain = constraints.real_vector, constraints.simplex

    def _call(self, x: Tensor) -> Tensor:
        return torch.nn.functional.pad(x, (1, 0)).softmax(-1)

    def _inverse(self, y: Tensor) -> Tensor:
        return (y[..., 1:] / y[..., :1]).log()

    def log_abs_det_jacobian(self, x: Tensor, y: Tensor) -> Tensor:
        return y.log().sum(-1)


class WhiteningTransform(Transform):
    """`mean` plus the lower triangle `root` times a vector."""

    domain = codomain = constraints.real_vector
    bijective = True

    def __init__(self, mean: Tensor, root: Tensor) -> None:
        super().__init__()
        self.mean = mean
        self.root = root
        self._whitener = root.inverse().T

    def _call(self, x: Tensor) -> Tensor:
        return self.mean + x @ self.root.T

    def _inverse(self, y: Tensor) -> Tensor:
        return (y - self.mean) @ self._whitener

    def log_abs_det_jacobian(self, x: Tensor, y: Tensor) -> Tensor:
        return self.root.diagonal().log().sum().expand(x.shape[:-1])
