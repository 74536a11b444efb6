"""The field: Gaussians convolved with each source's errors and truncated to the data's box, plus a uniform."""

from typing import Any

import torch
from torch import Tensor, nn

from ...kernels.interface import FieldData, FieldParameters, FieldStatistics
from ..gaussian import log_box_mass, log_normal, whitener
from ..parameters import as_floats, from_log_cholesky, safe_log, to_log_cholesky

_LATTICE_POINTS = 128  # they give the log of a Gaussian's mass in the box to about 0.001
_NEGLIGIBLE = 14.0  # nats below a source's best Gaussian; such a term is not worth the cost of its truncation


def convolve(field: FieldParameters, covariance: Tensor, shift: Tensor) -> tuple[Tensor, Tensor]:
    """The components' means [..., components, n] and covariances as a source sees them.

    covariance [..., n, n] is the source's errors and shift [..., n] its av_max times the reddening vector.
    """
    shift = shift[..., None, :]
    spread = field.depth_variances[:, None, None] * shift[..., :, None] * shift[..., None, :]
    return field.means + field.depths[:, None] * shift, field.covariances + covariance[..., None, :, :] + spread


def field_log_terms(data: FieldData, field: FieldParameters, reddening: Tensor) -> Tensor:
    """log(weight x density) of each Gaussian, untruncated: [sources, components]."""
    means, covariances = convolve(field, data.covariance, data.av_max[:, None] * reddening)
    return field.weights.log() + log_normal(data.values[:, None], means, covariances)


def field_statistics(data: FieldData, field: FieldParameters, reddening: Tensor) -> FieldStatistics:
    """The E-step of the untruncated mixture, with errors and missing values.

    >>> one, zero = torch.ones(1), torch.zeros(1)
    >>> data = FieldData(one[None], zero[None, None], zero, zero, weight=3 * one)
    >>> field_statistics(data, FieldParameters(one, zero[None], one[None, None], zero, zero, zero[0]), zero).counts
    tensor([3.])
    """
    shift = data.av_max[:, None] * reddening
    means, covariances = convolve(field, data.covariance, shift)
    inverse, log_norm = whitener(covariances, ~data.values[:, None].isnan())
    residual = inverse @ (data.values.nan_to_num()[:, None] - means)[..., None]  # [sources, components, n, 1]
    gaussians = field.weights.log() + log_norm - 0.5 * residual.square().sum((-2, -1))
    terms = torch.cat([gaussians, (safe_log(field.uniform_weight) + data.log_uniform)[:, None]], -1)
    shares = data.weight[:, None] * terms.softmax(-1)
    share = shares[:, :-1]

    design = torch.cat([inverse, inverse @ shift[:, None, :, None]], -1)  # d(whitened mean) / d(mean, depth)
    score = (design.mT @ residual)[..., 0]
    information = design.mT @ design
    return FieldStatistics(
        counts=share.sum(0),
        score=torch.einsum("sk,ski->ki", share, score),
        outer=torch.einsum("ski,skj->kij", share[..., None] * score, score),
        information=torch.einsum("sk,skij->kij", share, information),
        depth_curvature=(share * information[..., -1, -1].square()).sum(0),
        uniform_count=shares[:, -1].sum(),
        log_likelihood=data.weight @ terms.logsumexp(-1),
    )


class FieldMixture(nn.Module):
    """u / volume + sum_k w_k N(x | m_k + f_k av_max k, C_k + S_x) / P_k, where P_k is the mass inside the box.

    weights is [components], means [components, n], covariances [components, n, n], and the box's `low` and `high`
    are [n], in the features' units. With `reddening` k ([n], A / A_V), each component lies a fraction `depths`
    (0: in front, 1: behind) into the cloud, give or take `depth_sigmas`; both are [components].

    >>> half = FieldMixture([1.0], [[0.0]], [[[1.0]]], low=[0.0], high=[9.0])
    >>> print(f"{half(torch.zeros(1), torch.zeros(1, 1)).exp().item():.2f}")  # twice a whole Gaussian's
    0.80
    """

    low: Tensor
    high: Tensor
    reddening: Tensor

    def __init__(
        self,
        weights: Any,
        means: Any,
        covariances: Any,
        low: Any,
        high: Any,
        uniform_weight: float = 0.0,
        reddening: Any = 0.0,
        depths: Any = 0.0,
        depth_sigmas: Any = 0.0,
    ) -> None:
        super().__init__()
        self.means = like = nn.Parameter(as_floats(means))
        self.logits = nn.Parameter(
            safe_log(torch.cat([as_floats(weights, like), as_floats(uniform_weight, like)[None]]))
        )
        self.log_cholesky = nn.Parameter(to_log_cholesky(as_floats(covariances, like)))
        self.depths = nn.Parameter(as_floats(depths, like).expand(len(like)).clone())
        self.depth_sigmas = nn.Parameter(as_floats(depth_sigmas, like).expand(len(like)).clone())
        for name, value in (("low", low), ("high", high), ("reddening", reddening)):
            self.register_buffer(name, as_floats(value, like).expand(like.shape[-1]).clone())

    def forward(self, values: Tensor, covariance: Tensor, av_max: Any = 0.0) -> Tensor:
        """The log density, [...], of values [..., n] (NaN where missing) with errors [..., n, n] and av_max (mag)."""
        return self.log_terms(values, covariance, av_max).logsumexp(-1)

    def log_terms(self, values: Tensor, covariance: Tensor, av_max: Any = 0.0) -> Tensor:
        """The terms of that sum as logarithms, [..., components + 1], with the uniform one last."""
        size, seen = values.shape[-1], ~values.isnan()
        shift = (values.new_zeros(values.shape[:-1]) + av_max)[..., None] * self.reddening
        intrinsic = from_log_cholesky(self.log_cholesky)
        field = FieldParameters(None, self.means, intrinsic, self.depths, self.depth_sigmas.square(), None)
        means, covariances = convolve(field, covariance, shift)
        untruncated = log_normal(values[..., None, :], means, covariances)
        matters = untruncated > untruncated.amax(-1, keepdim=True) - _NEGLIGIBLE
        flat_seen = (seen[..., None, :] & matters[..., None]).reshape(-1, size)
        inside = log_box_mass(
            means.reshape(-1, size),
            covariances.reshape(-1, size, size),
            self.low,
            self.high,
            flat_seen,
            _LATTICE_POINTS,
        )
        gaussians = untruncated - inside.view(means.shape[:-1])
        uniform = -((self.high - self.low).log() * seen).sum(-1, keepdim=True)
        return torch.cat([gaussians, uniform], -1) + self.logits.log_softmax(0)
