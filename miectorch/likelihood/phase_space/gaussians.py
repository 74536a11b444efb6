"""The cluster's proper motions and parallaxes."""

from typing import Any

import torch
from torch import Tensor, nn

from ..gaussian import log_normal
from ..parameters import as_floats, from_log_cholesky, safe_log, to_log_cholesky


def log_components(values: Tensor, covariance: Tensor, means: Tensor, covariances: Tensor) -> Tensor:
    """Each Gaussian of a mixture, convolved with each source's errors: [..., components]."""
    return log_normal(values[..., None, :], means, covariance[..., None, :, :] + covariances)


def covariance_matrices(sigmas: Tensor, partial: Tensor) -> Tensor:
    """[..., d, d] from sigmas [..., d] and partial correlations [..., 1 or 3], in two or three dimensions."""
    a, *others = partial.unbind(-1)
    one = torch.ones_like(partial[..., 0])
    entries = [one, a, a, one]
    if others:
        b, c = others
        last = a * b + c * ((1 - a * a) * (1 - b * b)).sqrt()
        entries = [one, a, b, a, one, last, b, last, one]
    return torch.stack(entries, -1).unflatten(-1, (sigmas.shape[-1], -1)) * sigmas[..., None] * sigmas[..., None, :]


class ClusterAstrometry(nn.Module):
    """sum_k w_k N(x | mean, C_k + S_x), for x = (pmra, pmdec) in mas/yr, optionally with the parallax in mas.

    weights is [components], mean [dimensions] and covariances [components, dimensions, dimensions].

    >>> cluster = ClusterAstrometry([1.0], [0.0, 0.0], torch.eye(2)[None])
    >>> print(f"{cluster(torch.zeros(2), torch.eye(2)).item():.3f}")  # ln(1 / 4 pi)
    -2.531
    """

    def __init__(self, weights: Any, mean: Any, covariances: Any) -> None:
        super().__init__()
        self.mean = nn.Parameter(as_floats(mean))
        self.logits = nn.Parameter(safe_log(as_floats(weights, self.mean)))
        self.log_cholesky = nn.Parameter(to_log_cholesky(as_floats(covariances, self.mean)))

    @property
    def covariances(self) -> Tensor:
        """C_k, [components, dimensions, dimensions]."""
        return from_log_cholesky(self.log_cholesky)

    def forward(self, values: Tensor, covariance: Tensor) -> Tensor:
        """The log density, [...], of values [..., dimensions] (NaN where missing) with errors [..., d, d]."""
        return (log_components(values, covariance, self.mean, self.covariances) + self.logits.log_softmax(0)).logsumexp(
            -1
        )
