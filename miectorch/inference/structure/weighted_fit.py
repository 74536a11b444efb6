"""A torch module under independent Gaussian priors, as a density on a flat vector."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ...likelihood.priors import GaussianPrior, Values
from ..sampling.importance import find_mode, resample
from ..sampling.laplace import Laplace

_IN_CACHE = 100_000  # pairs of draw and star that are evaluated at once


@dataclass(frozen=True)
class WeightedFit:
    """The `module` is called on the `data`, and `total` sums what it returns over the members, each with its weight."""

    module: nn.Module
    prior: GaussianPrior
    data: tuple
    total: Callable[[Any], Tensor]
    device: str = "cpu"

    def log_likelihood(self, values: dict[str, Tensor]) -> Tensor:
        """At parameters that may have leading axes."""
        return self.total(torch.func.functional_call(self.module, values, self.data))

    def log_density(self, free: Tensor) -> Tensor:
        """With the priors, up to a constant, at flat vectors [..., parameters]."""
        joined = free.new_tensor(self.prior.mean) + free @ free.new_tensor(self.prior.root).T
        values = {name: joined[..., part] for name, part in self.prior.parts.items()}
        return self.log_likelihood(values) - 0.5 * free.square().sum(-1)

    @torch.no_grad()
    def best(self, starts: list[Values]) -> tuple[float, np.ndarray]:
        """The highest log density among the `starts`, and its flat vector."""
        points = np.array([self.prior.unconstrain(each) for each in starts])
        heights = self.log_density(torch.tensor(points, device=self.device)).nan_to_num(-np.inf)
        return float(heights.max()), points[int(heights.argmax())]

    def mode(self, starts: list[Values]) -> Laplace:
        """Climbs from the best of the `starts`."""
        return find_mode(self.log_density, self.best(starts)[1], self.device)

    def draws(self, mode: Laplace, count: int, rng: np.random.Generator) -> tuple[Values, float]:
        """Each [count, entries], and the log evidence."""
        first = self.data[0] if isinstance(self.data[0], Tensor) else self.data[0][0]  # it has a row for each star
        found = resample(self.log_density, mode, count, rng, self.device, min(_IN_CACHE // len(first) + 1, 100))
        return self.prior.constrain(found.draws), found.log_evidence
