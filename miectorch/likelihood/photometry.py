"""The cluster's photometry, with each source's true colour and extinction integrated out."""

from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from .color import ColorDistribution
from .extinction import av_moments, log_av_integral
from .gaussian import whitener
from .parameters import as_floats, safe_log
from .sequence import SplineSequence

BINARY_OFFSET = -0.75
"""What an equal companion adds to every magnitude."""

AV_EXCESS_REACH = 1.5
"""Members whose extinction exceeds av_max reach up to this multiple of it."""


class NodeTerms(NamedTuple):
    """The likelihood at each colour node and A_V box, each [..., nodes, boxes]. Moments are None unless asked for."""

    log_density: Tensor
    av_mean: Any
    av_variance: Any


def node_terms(
    values: Tensor,
    covariance: Tensor,
    av_edges: Tensor,
    track: Tensor,
    reddening: Tensor,
    av_steps: int | None = None,
    moments: bool = False,
) -> NodeTerms:
    """The mean of N(values | track + A reddening, covariance) over A in each box between `av_edges`.

    values is [..., features] (NaN where missing), covariance [..., features, features], av_edges
    [..., boxes + 1], track [nodes, features] and reddening [features]. The mean is in closed form, or a sum over
    `av_steps` midpoints as in the paper.
    """
    inverse, log_norm = whitener(covariance, ~values.isnan())
    residual = (values.nan_to_num()[..., None, :] - track) @ inverse.mT  # [..., nodes, features]
    shift = (inverse @ reddening)[..., None, :]  # [..., 1, features]
    low, high, log_norm = av_edges[..., None, :-1], av_edges[..., None, 1:], log_norm[..., None, None]

    if av_steps:
        steps = (torch.arange(av_steps, dtype=track.dtype, device=track.device) + 0.5) / av_steps
        av = low[..., None] + (high - low)[..., None] * steps  # [..., 1, boxes, steps]
        reddened = residual[..., None, None, :] - av[..., None] * shift[..., None, None, :]
        terms = -0.5 * reddened.square().sum(-1)
        log_density = log_norm + terms.logsumexp(-1) - track.new_tensor(av_steps).log()
        if not moments:
            return NodeTerms(log_density, None, None)
        mean = (terms.softmax(-1) * av).sum(-1)
        return NodeTerms(log_density, mean, (terms.softmax(-1) * (av - mean[..., None]).square()).sum(-1))

    scale = (shift.square().sum(-1, keepdim=True) + 1e-20).sqrt()
    along = (residual * shift / scale).sum(-1, keepdim=True)
    across = (residual - along * shift / scale).square().sum(-1, keepdim=True)  # |r|^2 - t^2 would cancel
    log_density = log_norm - 0.5 * across + log_av_integral(along, scale, low, high)
    return NodeTerms(log_density, *(av_moments(along, scale, low, high) if moments else (None, None)))


def mix_moments(log_weights: Tensor, mean: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
    """The mean and variance of a mixture along the last axis."""
    weights = log_weights.softmax(-1)
    center = (weights * mean).sum(-1)
    return center, (weights * (variance + (mean - center[..., None]).square())).sum(-1)


def scatter_matrix(dispersion: Tensor, shared_scatter: Tensor, dust: Tensor | None = None) -> Tensor:
    """diag(dispersion^2), plus a scatter that moves all magnitudes together, and one of `dust` [features] per sigma."""
    bands = (torch.arange(dispersion.shape[-1], device=dispersion.device) > 0) * shared_scatter
    together = (each[..., None] * each[..., None, :] for each in (bands, dust) if each is not None)
    return sum(together, torch.diag_embed(dispersion.square()))


class ClusterPhotometry(nn.Module):
    """The integral over c and A of p(c) U(A | av_min, av_max) N(y | s(c) + A k, S_y + diag(d^2)).

    y is (colour, magnitudes). dispersion d (mag) and reddening k (A / A_V) are [features]. The colour integral
    uses `color_nodes` midpoints, which must be closer than about sigma / slope of the sequence. `av_steps`
    replaces the closed form in A by the paper's sum. `shared_scatter` (mag) moves all bands together, and a
    share `av_excess` of the members is uniform between av_max and AV_EXCESS_REACH times it. `av_scatter` (mag) is a
    Gaussian spread of A on top of that, for dust without a map.
    """

    reddening: Tensor

    def __init__(
        self,
        sequence: SplineSequence,
        colors: ColorDistribution,
        dispersion: Any,
        reddening: Any,
        color_nodes: int = 1000,
        av_steps: int | None = None,
        shared_scatter: float = 0.0,
        av_excess: float = 0.0,
        av_scatter: float = 0.0,
    ) -> None:
        super().__init__()
        like = sequence.coefficients
        self.sequence, self.colors, self.color_nodes, self.av_steps = sequence, colors, color_nodes, av_steps
        self.log_dispersion = nn.Parameter(as_floats(dispersion, like).log())
        self.log_shared_scatter = nn.Parameter(safe_log(as_floats(shared_scatter, like)))
        # Absent unless used, so that a saved state from before it still loads.
        self.log_av_scatter = nn.Parameter(as_floats(av_scatter, like).log()) if av_scatter else None
        self.av_logits = nn.Parameter(as_floats([1 - av_excess, av_excess] if av_excess else [1], like).log())
        self.register_buffer("reddening", as_floats(reddening, like))

    def tables(self) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The last four of the `Tables`: the scatter, the shares of A_V, the nodes' weights and the sequence there."""
        nodes, log_weights = self.colors.grid(self.color_nodes)
        dust = None if self.log_av_scatter is None else self.log_av_scatter.exp() * self.reddening
        scatter = scatter_matrix(self.log_dispersion.exp(), self.log_shared_scatter.exp(), dust)
        return scatter, self.av_logits.log_softmax(0), log_weights, self.sequence(nodes)

    def _terms(
        self, values: Tensor, covariance: Tensor, av_max: Any, av_min: Any, binary: bool, moments: bool,
        tables: tuple | None = None,
    ) -> tuple[Tensor, NodeTerms]:  # fmt: skip
        scatter, log_shares, log_weights, track = tables or self.tables()
        if binary:
            track = torch.cat([track[:, :1], track[:, 1:] + BINARY_OFFSET], -1)
        zero = values.new_zeros(values.shape[:-1])
        edges = torch.stack([zero + av_min, zero + av_max, zero + AV_EXCESS_REACH * av_max], -1)
        edges = edges[..., : len(log_shares) + 1]
        terms = node_terms(values, covariance + scatter, edges, track, self.reddening, self.av_steps, moments)
        return track[:, 0], terms._replace(log_density=terms.log_density + log_weights[:, None] + log_shares)

    def forward(
        self, values: Tensor, covariance: Tensor, av_max: Any = 0.0, av_min: Any = 0.0, binary: bool = False,
        tables: tuple | None = None,
    ) -> Tensor:  # fmt: skip
        """The log density, [...], for single stars or equal-mass binaries.

        values is [..., features] (mag, NaN where missing), covariance [..., features, features], and the limits
        on A_V (mag) are numbers or [...]. `tables` stand in for the module's own.
        """
        return self._terms(values, covariance, av_max, av_min, binary, False, tables)[1].log_density.logsumexp((-2, -1))

    def posterior_means(
        self, values: Tensor, covariance: Tensor, av_max: Any = 0.0, av_min: Any = 0.0, binary: bool = False
    ) -> tuple[Tensor, Tensor]:
        """Each source's mean A_V and mean true colour (mag) within the class. Arguments as in `forward`."""
        nodes, terms = self._terms(values, covariance, av_max, av_min, binary, True)
        weights = terms.log_density.flatten(-2).softmax(-1).view_as(terms.log_density)
        return (weights * terms.av_mean).sum((-2, -1)), weights.sum(-1) @ nodes
