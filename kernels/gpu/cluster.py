"""The cluster likelihood and its gradient in one Triton kernel: a program per tile of sources."""

from typing import Any

import numpy as np
import torch
import triton
import triton.language as tl

from .. import layout
from ..interface import AnyTables, Sources, SourceTerms, Tables
from ..lockstep import DeviceKernel
from . import astrometry, reach, sequence
from .gaussian import TILE, accumulate, apply, dot, load_vector, measurement, scaled, whiten
from .launching import WARPS, DeviceRows, stripes_for

OUTPUTS = tl.constexpr(layout.OUTPUTS)


@triton.jit(do_not_specialize=["cells", "components", "nodes", "size", "stripes", "segments"])
def cluster_kernel(
    rows: tl.tensor,
    tables: tl.tensor,
    vectors: tl.tensor,
    out: tl.tensor,
    cells: tl.int32,
    components: tl.int32,
    nodes: tl.int32,
    size: tl.int32,
    stripes: tl.int32,
    segments: tl.int32,
    threshold: tl.float32,
    log_least_share: tl.float32,
    D: tl.constexpr,
    F: tl.constexpr,
    BOXES: tl.constexpr,
    BLOCK: tl.constexpr,
    PER_SOURCE: tl.constexpr,
) -> None:
    """The grid is of tiles by sets of `tables`, each of this `size`. Per source there is one set, followed by its `segments`.

    `out` is the per-source output, or float64 sums [sets, stripes, size + 1]: the gradient by the tables, then the value.
    """
    light_row: tl.constexpr = 8 + D + D * (D + 1) // 2
    edge_row: tl.constexpr = light_row + F + F * (F + 1) // 2
    tile, lanes = tl.program_id(0), tl.arange(0, TILE)[:, None]
    rows += tile * (edge_row + BOXES + 1) * TILE + lanes
    tables += tl.program_id(1) * size
    at_means = cells + 3 + 2 * components
    at_astrometry = cells + 3, at_means, at_means + components * D, components
    at_scatter = at_means + components * (D + D * D)
    at_weights = at_scatter + F * F + BOXES
    at_track = at_weights + nodes

    stored, seen = (rows + light_row * TILE, vectors + F), measurement(rows + light_row * TILE, F)[1]
    inverse, log_norm = whiten(rows + light_row * TILE, seen, tables + at_scatter, None, F)
    direction = apply(inverse, load_vector(vectors, F), F)
    scale = tl.sqrt(dot(direction, direction, F) + 1e-20)
    origin, edges, shares = tl.load(rows + edge_row * TILE), (), ()
    for j in tl.static_range(BOXES + 1):
        edges += (tl.load(rows + (edge_row + j) * TILE) - origin,)
    for j in tl.static_range(BOXES):
        shares += (tl.exp(tl.load(tables + at_weights - BOXES + j)),)
    boxes = scaled(edges, scale, BOXES + 1), shares
    frame = tables + at_weights, tables + at_track, inverse, scaled(direction, 1.0 / scale, F), scale * origin, boxes

    mixtures = astrometry.forward(rows + 8 * TILE, tables, at_astrometry, D)
    # Singles and binaries take turns in a loop, since compiling takes time as the square of the code's length.
    single_sum, binary_sum, kind = tl.zeros_like(scale), tl.zeros_like(scale), nodes * 0
    single_start, single_stop, start, stop = kind, kind, kind, kind
    cell, log_field = tl.load(rows + TILE).to(tl.int32), tl.load(rows + 3 * TILE)
    prior_odds = tl.load(tables + cell) - log_field - tl.load(rows + 2 * TILE)
    while kind < 2:
        y, single_start, single_stop = sequence.light(stored, kind, F), start, stop
        start, stop = sequence.window_of(rows + (4 + 2 * kind) * TILE)
        if PER_SOURCE:  # noqa: SIM102  (this one is decided when compiling)
            if (stop - start == nodes) & (segments > 0):  # any other window is narrow already
                rest = prior_odds + tl.load(tables + cells + kind) + tl.where(kind == 0, mixtures[0], mixtures[1])
                floor = log_least_share - rest - log_norm
                start, stop = reach.narrowed(tables + size, segments, y, frame, floor, F, BOXES, BLOCK)
        single_sum, binary_sum = binary_sum, sequence.forward((start, stop), y, frame, F, BOXES, BLOCK)
        kind += 1
    log_single = tl.log(single_sum) - sequence.HEADROOM + log_norm
    log_binary = tl.log(binary_sum) - sequence.HEADROOM + log_norm
    p_single = tl.load(tables + cells) + mixtures[0] + log_single
    p_binary = tl.load(tables + cells + 1) + mixtures[1] + log_binary
    p_off = tl.load(tables + cells + 2) + mixtures[0] + log_field
    log_cluster = astrometry.log_add(astrometry.log_add(p_single, p_binary), p_off)
    p_single, p_binary, p_off = (
        tl.exp(p_single - log_cluster),
        tl.exp(p_binary - log_cluster),
        tl.exp(p_off - log_cluster),
    )
    log_odds = prior_odds + log_cluster
    small = tl.exp(-tl.abs(log_odds))
    p_member = tl.where(log_odds > 0, 1.0, small) / (1.0 + small)

    if PER_SOURCE:
        own = out + tile * OUTPUTS * TILE + lanes
        used, mean, square, kind = tl.zeros_like(scale), tl.zeros_like(scale), tl.zeros_like(scale), nodes * 0
        while kind < 2:
            y = sequence.light(stored, kind, F)
            window = tl.where(kind == 0, single_start, start), tl.where(kind == 0, single_stop, stop)
            share = tl.where(kind == 0, p_single / single_sum, p_binary / binary_sum)
            needed = own + (8 + 2 * kind) * TILE, p_member, threshold, nodes
            found = sequence.describe(window, y, frame, share, needed, F, BOXES, BLOCK)
            used, mean, square, kind = used + found[0], mean + found[1], square + found[2], kind + 1
        resolved = scale * edges[BOXES] > 0.1  # otherwise the prior is the answer
        rest = tl.where(resolved, tl.maximum(1.0 - used, 0.0), 1.0)
        mean = tl.where(resolved, mean / scale, 0.0)
        square = tl.where(resolved, square / (scale * scale), 0.0)
        for j in tl.static_range(BOXES):
            low, high = edges[j], edges[j + 1]
            mean += rest * shares[j] * (low + high) / 2
            square += rest * shares[j] * (low * low + low * high + high * high) / 3
        results = (
            log_odds,
            mixtures[0],
            log_single,
            log_binary,
            p_binary,
            p_off,
            origin + mean,
            tl.maximum(square - mean * mean, 0.0),
        )
        for row in tl.static_range(8):
            tl.store(own + row * TILE, results[row])
    else:
        out += (tl.program_id(1) * stripes + tile % stripes) * (size + 1)
        weight = tl.load(rows)
        log1p = tl.where(small < 1e-3, small - 0.5 * small * small, tl.log(1.0 + small))
        accumulate(out + at_track + nodes * F, weight * (tl.maximum(log_odds, 0.0) + log1p))
        member = weight * p_member
        tl.atomic_add(out + cell, member.to(tl.float64), sem="relaxed")
        classes = member * p_single, member * p_binary, member * p_off
        for index in tl.static_range(3):
            accumulate(out + cells + index, classes[index])
        astrometry.backward(
            rows + 8 * TILE, tables, out, at_astrometry, mixtures, (classes[0] + classes[2], classes[1]), D
        )
        sums = out + at_scatter, out + at_weights - BOXES, out + at_weights, out + at_track
        scales = classes[0] / single_sum, classes[1] / binary_sum
        sequence.backward(rows + 4 * TILE, stored, frame, scales, sums, F, BOXES, BLOCK)


def constants(dimensions: int, features: int, boxes: int, per_source: bool, block: int = 2) -> dict[str, Any]:
    """The kernel's compile-time arguments. A tile times a `block` of two nodes fills one warp."""
    return {"D": dimensions, "F": features, "BOXES": boxes, "BLOCK": block, "PER_SOURCE": per_source}


class TritonClusterKernel(DeviceKernel):
    """A `ClusterKernel`. `windows` is [sources, 4]; `reddening` (A/A_V) and `binary_offset` (mag) are [features]."""

    def __init__(
        self,
        sources: Sources,
        windows: np.ndarray,
        reddening: np.ndarray,
        binary_offset: np.ndarray,
        device: str = "cuda",
    ) -> None:
        self._shape = layout.SourceShape(sources, windows)
        self._rows = DeviceRows(layout.pack_sources(sources, windows), device)
        self._vectors = self._rows.upload(np.reshape([reddening, binary_offset], 2 * self._shape.features))
        self.device = self._rows.device

    def _launch(
        self,
        chunk: torch.Tensor,
        flat: torch.Tensor,
        like: AnyTables,
        out: torch.Tensor,
        segments: int = 0,
        shares: tuple[float, float] | None = None,
    ) -> None:
        """`flat` is [sets, entries]. With `shares`, the window's threshold and the log of the least, it is per source."""
        cells, components, dimensions, features, boxes, nodes = self._shape.sizes(like)
        block = 2 if chunk.is_cuda else 256  # the interpreter pays by the operation, a GPU by the register
        sizes = cells, components, nodes, sum(each.size for each in like), out.shape[1], segments
        fixed = constants(dimensions, features, boxes, shares is not None, block)
        with self._rows.current():
            launch = cluster_kernel[len(chunk), len(flat)]
            launch(chunk, flat, self._vectors, out, *sizes, *(shares or (0.0, 0.0)), **fixed, num_warps=WARPS)

    def on_device(self, flat: torch.Tensor, like: AnyTables) -> torch.Tensor:
        size = flat.shape[1] + 1
        sums, flat = flat.new_zeros((len(flat), stripes_for(size), size)), flat.float()
        for chunk in self._rows.chunks:
            self._launch(chunk, flat, like, sums)
        return sums.sum(1)

    def per_source(self, tables: Tables, window_threshold: float = 0.0, least_share: float = 0.0) -> SourceTerms:
        """Each source's terms, without nodes that are sure to have less than `least_share` of its likelihood."""
        segments = reach.segments_of(tables.track, tables.log_node_weights)
        flat = self._rows.upload(layout.flatten((*tables, segments)))[None]
        shares = float(window_threshold), float(np.log(least_share)) if least_share else -1e38
        parts = [np.empty((0, layout.OUTPUTS, layout.TILE), np.float32)]
        for chunk in self._rows.chunks:
            out = chunk.new_empty((len(chunk), layout.OUTPUTS, layout.TILE))
            self._launch(chunk, flat, tables, out, len(segments), shares)
            parts.append(out.cpu().numpy())
        return layout.unpack_terms(np.concatenate(parts), self._shape.count)
