"""The cluster's photometry, with each source's true colour and extinction integrated out."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from ..gaussian import whitener
from ..large.chunks import ELEMENTS, in_chunks, is_traced, is_transformed, like_widths, recomputed
from ..large.fused import can_fuse, sequence_density
from ..parameters import as_floats, safe_log
from .color import ColorDistribution
from .extinction import av_moments, log_av_integral
from .sequence import SplineSequence

BINARY_OFFSET = -0.75
"""What an equal companion adds to every magnitude."""

AV_EXCESS_REACH = 1.5
"""Members whose extinction exceeds av_max reach up to this multiple of it."""


_FUSED_FROM = 500_000  # pairs of source and node
_STRIDE = 16  # nodes that share one bound
_NEGLIGIBLE = 30.0  # nats below a source's best node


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
    low = av_edges[..., None, :-1]
    high = av_edges[..., None, 1:]
    log_norm = log_norm[..., None, None]

    if (
        not is_traced() and not av_edges.requires_grad and bool((low == high).all())
    ):  # the dust is known, or there is none
        log_density = log_norm - 0.5 * (residual - low[..., :1] * shift).square().sum(-1, keepdim=True) + 0 * low
        return NodeTerms(
            log_density, *(torch.broadcast_tensors(low, 0 * low, log_density)[:2] if moments else (None, None))
        )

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


@torch.no_grad()
def needed_windows(
    values: Tensor, covariance: Tensor, av_edges: Tensor, track: Tensor, log_weights: Tensor, reddening: Tensor
) -> Tensor:
    """The start and stop of the nodes that matter to each source, [sources, 2], from a bound on every few of them."""
    blocks = -(-len(track) // _STRIDE)
    rows = torch.arange(blocks * _STRIDE, device=track.device).clamp(max=len(track) - 1).view(blocks, _STRIDE)
    middles = track[rows[:, _STRIDE // 2]]
    inverse = whitener(covariance, ~values.isnan())[0]
    residual = inverse @ (values.nan_to_num()[..., None] - middles.T)
    shift = inverse @ reddening[:, None]
    av = ((residual * shift).sum(1) / (shift.square().sum(1) + 1e-20)).clamp(av_edges[:, :1], av_edges[:, -1:])
    distance = (residual - av[:, None] * shift).square().sum(1).sqrt()
    reach = (inverse.abs() @ (track[rows] - middles[:, None]).abs().amax(1).T).square().sum(1).sqrt()
    least = (log_weights[rows[:, _STRIDE // 2]] - distance.square() / 2).amax(1, keepdim=True)
    is_needed = ~(log_weights[rows].amax(1) - (distance - reach).clamp(min=0).square() / 2 < least - _NEGLIGIBLE)
    first = is_needed.byte().argmax(1)
    last = blocks - is_needed.flip(1).byte().argmax(1)
    return (_STRIDE * torch.stack([first, last], -1)).clamp(max=len(track))


def window_nodes(windows: Tensor, nodes: int) -> Tensor:
    """The indices [sources, the widest window] that cover each of the `windows` [sources, 2] among so many `nodes`."""
    width = max(int((windows[:, 1] - windows[:, 0]).max()), 1) if len(windows) else 1
    return windows[:, :1].clamp(max=nodes - width) + torch.arange(width, device=windows.device)


def _flattened(values: Tensor, covariance: Tensor, edges: Tensor) -> tuple[torch.Size, list[Tensor]]:
    """The leading shape of these, and each of them with one axis of sources."""
    shape = torch.broadcast_tensors(values[..., 0], covariance[..., 0, 0], edges[..., 0])[0].shape
    trailing = zip((values, covariance, edges), (values.shape[-1:], covariance.shape[-2:], edges.shape[-1:]))
    return shape, [each.expand(*shape, *own).reshape(-1, *own) for each, own in trailing]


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

    Many sources on a CPU go through the fused kernel, which is good to about 1e-4 and has no second derivative. Set
    `fused` to False to do without it. It is not used if the data themselves need a gradient.

    >>> photometry, data = result.module().cluster_photometry, result.tensors(result.catalog.take(slice(5)))
    >>> photometry(data["photometry"], data["photometry_covariance"], av_max=1.0).shape
    torch.Size([5])
    """

    reddening: Tensor
    fused = True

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
        self.sequence = sequence
        self.colors = colors
        self.color_nodes = color_nodes
        self.av_steps = av_steps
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

    def _problem(
        self, values: Tensor, av_max: Any, av_min: Any, binary: bool, tables: tuple | None
    ) -> tuple[Tensor, list[Tensor]]:
        """The edges of each source's boxes in A_V, and the tables of singles or of binaries."""
        scatter, log_shares, log_weights, track = tables or self.tables()
        if binary:
            track = torch.cat([track[:, :1], track[:, 1:] + BINARY_OFFSET], -1)
        zero = values.new_zeros(values.shape[:-1])
        edges = torch.stack([zero + av_min, zero + av_max, zero + AV_EXCESS_REACH * av_max], -1)
        return edges[..., : len(log_shares) + 1], [scatter, log_shares, log_weights, track]

    def _over_nodes(
        self, summary: Callable[[NodeTerms, Tensor], Tensor], moments: bool, data: list[Tensor], tables: list[Tensor]
    ) -> Tensor:
        """The `summary` of each source's terms and of their colours. Many sources go in chunks, each with its own nodes."""
        scatter, log_shares, log_weights, track = tables
        reddening = self.reddening
        av_steps = self.av_steps
        each = track.numel() * len(log_shares) * (av_steps or 1)
        is_large = len(data[0]) * each > ELEMENTS and not is_traced()

        def of_chunk(values: Tensor, covariance: Tensor, edges: Tensor, windows: Tensor | None = None) -> Tensor:
            nodes = slice(None) if windows is None else window_nodes(windows, len(track))
            terms = node_terms(values, covariance + scatter, edges, track[nodes], reddening, av_steps, moments)
            terms = terms._replace(log_density=terms.log_density + log_weights[nodes][..., None] + log_shares)
            return summary(terms, track[nodes, 0])

        if not is_large or av_steps:
            return in_chunks(of_chunk, data, each)

        def windows_of(values: Tensor, covariance: Tensor, edges: Tensor) -> Tensor:
            return needed_windows(values, covariance + scatter, edges, track, log_weights, reddening)

        with torch.no_grad():
            windows = in_chunks(windows_of, data, track.numel() // _STRIDE + 1)
        groups = like_widths(windows[:, 1] - windows[:, 0], each // len(track))
        found = [recomputed(of_chunk, *(column[rows] for column in (*data, windows))) for rows in groups]
        return torch.cat(found)[torch.cat(groups).argsort()]

    def forward(
        self,
        values: Tensor,
        covariance: Tensor,
        av_max: Any = 0.0,
        av_min: Any = 0.0,
        binary: bool = False,
        tables: tuple | None = None,
    ) -> Tensor:
        """The log density, [...], for single stars or equal-mass binaries.

        values is [..., features] (mag, NaN where missing), covariance [..., features, features], and the limits
        on A_V (mag) are numbers or [...]. `tables` stand in for the module's own.
        """
        edges, own = self._problem(values, av_max, av_min, binary, tables)
        shape, data = _flattened(values, covariance, edges)
        is_fixed = not any(each.requires_grad for each in (*data, self.reddening))
        is_large = len(data[0]) * len(own[-1]) > _FUSED_FROM and not self.av_steps
        if self.fused and is_large and is_fixed and can_fuse(values) and not is_transformed():
            return sequence_density([*data, self.reddening], own).view(shape)
        return self._over_nodes(lambda terms, _: terms.log_density.logsumexp((-2, -1)), False, data, own).view(shape)

    def posterior_means(
        self, values: Tensor, covariance: Tensor, av_max: Any = 0.0, av_min: Any = 0.0, binary: bool = False
    ) -> tuple[Tensor, Tensor]:
        """Each source's mean A_V and mean true colour (mag) within the class. Arguments as in `forward`."""

        def means(terms: NodeTerms, colors: Tensor) -> Tensor:
            weights = terms.log_density.flatten(-2).softmax(-1).view_as(terms.log_density)
            return torch.stack([(weights * terms.av_mean).sum((-2, -1)), (weights.sum(-1) * colors).sum(-1)], -1)

        edges, own = self._problem(values, av_max, av_min, binary, None)
        shape, data = _flattened(values, covariance, edges)
        found = self._over_nodes(means, True, data, own)
        return found[:, 0].view(shape), found[:, 1].view(shape)
