"""The integral over colour and A_V for a tile of sources, a block of colour nodes at a time.

A source's numbers are [sources, 1], and those of a block [sources, nodes].
"""

import triton
import triton.language as tl

from .gaussian import (
    TILE,
    accumulate,
    accumulate_symmetric,
    apply,
    apply_transposed,
    dot,
    load_vector,
    measurement,
    moved,
    precision,
    scaled,
)

HEADROOM = tl.constexpr(55.0)  # node terms are scaled by its exponential, so that float32 reaches exp(-140)
TINY = tl.constexpr(1e-37)
NARROW = tl.constexpr(0.01)


@triton.jit
def _normal(x: tl.tensor) -> tl.tuple:
    """Phi(x) as a step and a tail, and exp(-x^2 / 2). The polynomial is that of scaled_tail in simd.h."""
    density = tl.exp(-0.5 * x * x)
    t = 1.0 / (1.0 + 0.3 * tl.abs(x))
    t2 = t * t
    even = (0.217040579 * t2 + 0.144621423) * t2 + 0.120080987
    odd = (-0.0774929928 * t2 - 0.0179040543) * t2 + 0.113654059
    beyond = density * t * (even + t * odd)
    return (x > 0).to(tl.float32), tl.where(x > 0, -beyond, beyond), density


@triton.jit
def _integrate(along: tl.tensor, boxes: tl.tuple, BOXES: tl.constexpr) -> tl.tuple:
    """Each box's mass, their sum, and the mean and variance of the residual along the reddening."""
    edges, shares = boxes
    parts, mass, first, second = (), 0.0, 0.0, 0.0
    high = along - edges[0]
    high_step, high_tail, high_density = _normal(high)
    for j in tl.static_range(BOXES):
        low, width = along - edges[j + 1], edges[j + 1] - edges[j]
        low_step, low_tail, low_density = _normal(low)
        narrow, middle, per_width = width < NARROW, 0.5 * (high + low), 1.0 / tl.maximum(width, NARROW)
        point = tl.exp(-0.5 * middle * middle)
        wide = tl.maximum((high_step - low_step) + (high_tail - low_tail), 0.0) * 2.50662827 * per_width
        square = wide + (low * low_density - high * high_density) * per_width
        parts += (shares[j] * tl.where(narrow, point, wide),)
        mass += parts[j]
        first += shares[j] * tl.where(narrow, point * middle, (low_density - high_density) * per_width)
        second += shares[j] * tl.where(narrow, point * middle * middle, square)
        high, high_step, high_tail, high_density = low, low_step, low_tail, low_density
    inverse = tl.where(mass > TINY, 1.0 / tl.maximum(mass, TINY), 0.0)
    mean = first * inverse
    return parts, mass, mean, second * inverse - mean * mean


@triton.jit
def _block(
    nodes: tl.tensor, stop: tl.tensor, y: tl.tuple, frame: tl.tuple, F: tl.constexpr, BOXES: tl.constexpr
) -> tl.tuple:
    """The terms by box and summed, the mean whitened residual, and the mean and variance of the whitened extinction."""
    node_weights, track, inverse, direction, origin, boxes = frame
    inside = tl.minimum(nodes, stop - 1)
    z = apply(inverse, moved(y, -1.0, load_vector(track + inside * F, F), F), F)
    along = dot(z, direction, F)
    across = moved(z, -along, direction, F)  # |z|^2 - t^2 would cancel in float32
    along -= origin
    parts, mass, mean, spread = _integrate(along, boxes, BOXES)
    term = tl.exp(tl.load(node_weights + nodes, nodes < stop, -1e30) + HEADROOM - 0.5 * dot(across, across, F))
    return scaled(parts, term, BOXES), term * mass, moved(across, mean, direction, F), along - mean, spread


@triton.jit
def light(stored: tl.tuple, kind: tl.tensor, F: tl.constexpr) -> tl.tuple:
    """The photometry of a single star (`kind` 0) or of a binary's primary, from its rows and the binaries' offset."""
    return moved(measurement(stored[0], F)[0], -kind.to(tl.float32), load_vector(stored[1], F), F)


@triton.jit
def window_of(window_rows: tl.tensor) -> tl.tuple:
    """The union of the tile's windows."""
    start, stop = tl.load(window_rows).to(tl.int32), tl.load(window_rows + TILE).to(tl.int32)
    return tl.min(tl.where(start < stop, start, 1 << 30)), tl.max(tl.where(start < stop, stop, 0))


@triton.jit
def forward(
    window: tl.tuple, y: tl.tuple, frame: tl.tuple, F: tl.constexpr, BOXES: tl.constexpr, BLOCK: tl.constexpr
) -> tl.tensor:
    """The sum of the node terms."""
    start, stop = window
    total = tl.zeros((TILE, BLOCK), tl.float32)
    while start < stop:
        total += _block(start + tl.arange(0, BLOCK)[None, :], stop, y, frame, F, BOXES)[1]
        start += BLOCK
    return tl.maximum(tl.sum(total, 1, keep_dims=True), TINY)


@triton.jit
def _zeros(COUNT: tl.constexpr, BLOCK: tl.constexpr) -> tl.tuple:
    zeros = ()
    for _ in tl.static_range(COUNT):
        zeros += (tl.zeros((TILE, BLOCK), tl.float32),)
    return zeros


@triton.jit
def _outer(score: tl.tuple, F: tl.constexpr) -> tl.tuple:
    """The lower triangle of score score^T, row after row."""
    entries = ()
    for i in tl.static_range(F):
        entries += scaled(score, score[i], i + 1)
    return entries


@triton.jit
def _accumulate_by_node(pointers: tl.tensor, values: tl.tensor, mask: tl.tensor) -> None:
    tl.atomic_add(pointers, tl.sum(values, 0, keep_dims=True).to(tl.float64), mask, sem="relaxed")


@triton.jit
def backward(
    window_rows: tl.tensor,
    stored: tl.tuple,
    frame: tl.tuple,
    scales: tl.tuple,
    sums: tl.tuple,
    F: tl.constexpr,
    BOXES: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """Adds the gradient by the scatter, the boxes' shares, the nodes' weights and the track to these four `sums`.

    Each term is weighted by its source's `scales`, of which the first is for singles and the second for binaries.
    """
    by_scatter, by_shares, by_node_weights, by_track = sums
    TRIANGLE: tl.constexpr = F * (F + 1) // 2
    inverse = frame[2]
    outer, by_box = _zeros(TRIANGLE, BLOCK), _zeros(BOXES, BLOCK)
    spreads, total = _zeros(2, BLOCK)
    kind = tl.program_id(0) * 0
    while kind < 2:
        y, scale = light(stored, kind, F), tl.where(kind == 0, scales[0], scales[1])
        start, stop = window_of(window_rows + 2 * kind * TILE)
        while start < stop:
            nodes = start + tl.arange(0, BLOCK)[None, :]
            parts, term, residual, _, spread = _block(nodes, stop, y, frame, F, BOXES)
            weight, score = term * scale, apply_transposed(inverse, residual, F)
            _accumulate_by_node(by_node_weights + nodes, weight, nodes < stop)
            for i in tl.static_range(F):
                _accumulate_by_node(by_track + nodes * F + i, weight * score[i], nodes < stop)
            outer, by_box = moved(outer, weight, _outer(score, F), TRIANGLE), moved(by_box, scale, parts, BOXES)
            spreads += weight * spread
            total += weight
            start += BLOCK
        kind += 1
    outer = moved(outer, spreads, _outer(apply_transposed(inverse, frame[3], F), F), TRIANGLE)
    for i in tl.static_range(F):
        for j in tl.static_range(i + 1):
            accumulate_symmetric(by_scatter, outer[i * (i + 1) // 2 + j] - total * precision(inverse, i, j, F), i, j, F)
    for j in tl.static_range(BOXES):
        accumulate(by_shares + j, by_box[j])


@triton.jit
def describe(
    window: tl.tuple,
    y: tl.tuple,
    frame: tl.tuple,
    scale: tl.tensor,
    needed: tl.tuple,
    F: tl.constexpr,
    BOXES: tl.constexpr,
    BLOCK: tl.constexpr,
) -> tl.tuple:
    """The terms' weighted sums times 1, the whitened extinction and its square. Stores the windows that are needed."""
    out, p_member, threshold, count = needed
    start, stop = window
    used, mean, square = _zeros(3, BLOCK)
    first, last = tl.zeros((TILE, BLOCK), tl.int32) + count, tl.zeros((TILE, BLOCK), tl.int32)
    while start < stop:
        nodes = start + tl.arange(0, BLOCK)[None, :]
        _, term, _, along, spread = _block(nodes, stop, y, frame, F, BOXES)
        weight = term * scale
        used += weight
        mean += weight * along
        square += weight * (along * along + spread)
        matters = weight * p_member > threshold
        first, last = tl.minimum(first, tl.where(matters, nodes, count)), tl.where(matters, nodes + 1, last)
        start += BLOCK
    tl.store(out, tl.min(first, 1, keep_dims=True).to(tl.float32))
    tl.store(out + TILE, tl.max(last, 1, keep_dims=True).to(tl.float32))
    return tl.sum(used, 1, keep_dims=True), tl.sum(mean, 1, keep_dims=True), tl.sum(square, 1, keep_dims=True)
