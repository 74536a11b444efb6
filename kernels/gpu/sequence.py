"""The integral over colour and A_V for a tile of sources, a block of colour nodes at a time."""

import triton
import triton.language as tl

from .gaussian import TILE, accumulate, column_of, entry_of

HEADROOM = tl.constexpr(55.0)  # node terms are scaled by its exponential, so that float32 reaches exp(-140)
TINY = tl.constexpr(1e-37)
NARROW = tl.constexpr(0.01)


@triton.jit
def _normal(x: tl.tensor) -> tl.tuple:
    """Phi(x) as a step and a tail, and exp(-x^2 / 2). The polynomial is that of scaled_tail in simd.h."""
    density = tl.exp(-0.5 * x * x)
    t = 1.0 / (1.0 + 0.25 * tl.abs(x))
    t2 = t * t
    even = (((0.0246532415 * t2 + 0.286479002) * t2 + 0.195110217) * t2 + 0.103132573) * t2 + 0.0997933125
    odd = ((-0.147865272 * t2 - 0.195442815) * t2 + 0.0355444627) * t2 + 0.0985952768
    beyond = density * t * (even + t * odd)
    return (x > 0).to(tl.float32), tl.where(x > 0, -beyond, beyond), density


@triton.jit
def _integrate(along: tl.tensor, boxes: tl.tuple) -> tl.tuple:
    """Each box's mass [sources, nodes, boxes], and the mean and variance of the residual along the reddening."""
    left, width, share = boxes
    high, width = along[:, :, None] - left[:, None, :], width[:, None, :]
    narrow, middle = width < NARROW, high - 0.5 * width
    low, per_width = high - width, 1.0 / tl.maximum(width, NARROW)
    high_step, high_tail, high_density = _normal(high)
    low_step, low_tail, low_density = _normal(low)
    point = tl.exp(-0.5 * middle * middle)
    wide = tl.maximum((high_step - low_step) + (high_tail - low_tail), 0.0) * 2.50662827 * per_width
    first = tl.where(narrow, point * middle, (low_density - high_density) * per_width)
    second = tl.where(narrow, point * middle * middle, wide + (low * low_density - high * high_density) * per_width)
    parts = share[:, None, :] * tl.where(narrow, point, wide)
    mass = tl.sum(parts, 2)
    inverse = tl.where(mass > TINY, 1.0 / tl.maximum(mass, TINY), 0.0)
    mean = tl.sum(share[:, None, :] * first, 2) * inverse
    return parts, mean, tl.sum(share[:, None, :] * second, 2) * inverse - mean * mean


@triton.jit
def _block(
    nodes: tl.tensor, stop: tl.tensor, y: tl.tensor, frame: tl.tuple, F: tl.constexpr, P: tl.constexpr
) -> tl.tuple:
    """Terms by box, the mean whitened residual, and the mean and variance of the whitened extinction."""
    node_weights, track, inverse, direction, origin, boxes = frame
    z = tl.zeros((y.shape[0], nodes.shape[0], P), tl.float32)
    for j in tl.static_range(F):
        residual = entry_of(y, j, P)[:, None] - tl.load(track + nodes * F + j, nodes < stop, 0.0)[None, :]
        z += residual[:, :, None] * column_of(inverse, j, P)[:, None, :]
    along = tl.sum(z * direction[:, None, :], 2)
    across = z - along[:, :, None] * direction[:, None, :]  # |z|^2 - t^2 would cancel in float32
    along -= origin[:, None]
    weight = tl.load(node_weights + nodes, nodes < stop, -1e30)[None, :]
    parts, mean, spread = _integrate(along, boxes)
    parts *= tl.exp(weight + HEADROOM - 0.5 * tl.sum(across * across, 2))[:, :, None]
    return parts, across + mean[:, :, None] * direction[:, None, :], along - mean, spread


@triton.jit
def _window(window_rows: tl.tensor) -> tl.tuple:
    """The union of the tile's windows."""
    start, stop = tl.load(window_rows).to(tl.int32), tl.load(window_rows + TILE).to(tl.int32)
    return tl.min(tl.where(start < stop, start, 1 << 30), 0), tl.max(tl.where(start < stop, stop, 0), 0)


@triton.jit
def forward(
    window_rows: tl.tensor, y: tl.tensor, frame: tl.tuple, F: tl.constexpr, P: tl.constexpr, BLOCK: tl.constexpr
) -> tl.tensor:
    """The sum of the node terms, [sources]."""
    start, stop = _window(window_rows)
    total = tl.zeros((y.shape[0],), tl.float32)
    while start < stop:
        total += tl.sum(tl.sum(_block(start + tl.arange(0, BLOCK), stop, y, frame, F, P)[0], 2), 1)
        start += BLOCK
    return tl.maximum(total, TINY)


@triton.jit
def backward(
    window_rows: tl.tensor,
    y: tl.tensor,
    frame: tl.tuple,
    scale: tl.tensor,
    sums: tl.tuple,
    F: tl.constexpr,
    P: tl.constexpr,
    BLOCK: tl.constexpr,
) -> tl.tuple:
    """Adds the gradient by the nodes' weights and track to `sums`, each term weighted by `scale` [sources].

    Returns the sums of residual times score, of the variance along the reddening, and of each box's terms.
    """
    by_node_weights, by_track = sums
    start, stop = _window(window_rows)
    outer, spreads, by_box = tl.zeros_like(frame[2]), tl.zeros_like(scale), tl.zeros_like(frame[5][0])
    while start < stop:
        nodes = start + tl.arange(0, BLOCK)
        parts, residual, _, spread = _block(nodes, stop, y, frame, F, P)
        parts *= scale[:, None, None]
        weight = tl.sum(parts, 2)
        accumulate(by_node_weights + nodes, weight, nodes < stop)
        for j in tl.static_range(F):
            score = weight * tl.sum(residual * column_of(frame[2], j, P)[:, None, :], 2)
            accumulate(by_track + nodes * F + j, score, nodes < stop)
            outer += tl.where(
                tl.arange(0, P)[None, None, :] == j, tl.sum(score[:, :, None] * residual, 1)[:, :, None], 0.0
            )
        spreads += tl.sum(weight * spread, 1)
        by_box += tl.sum(parts, 1)
        start += BLOCK
    return outer, spreads, by_box


@triton.jit
def describe(
    window_rows: tl.tensor,
    y: tl.tensor,
    frame: tl.tuple,
    scale: tl.tensor,
    needed: tl.tuple,
    F: tl.constexpr,
    P: tl.constexpr,
    BLOCK: tl.constexpr,
) -> tl.tuple:
    """The terms' weighted sums times 1, the whitened extinction and its square. Stores the windows that are needed."""
    out, p_member, threshold, count = needed
    start, stop = _window(window_rows)
    used, mean, square = tl.zeros_like(scale), tl.zeros_like(scale), tl.zeros_like(scale)
    first, last = tl.zeros(scale.shape, tl.int32) + count, tl.zeros(scale.shape, tl.int32)
    while start < stop:
        nodes = start + tl.arange(0, BLOCK)
        parts, _, along, spread = _block(nodes, stop, y, frame, F, P)
        weight = tl.sum(parts, 2) * scale[:, None]
        used += tl.sum(weight, 1)
        mean += tl.sum(weight * along, 1)
        square += tl.sum(weight * (along * along + spread), 1)
        matters = weight * p_member[:, None] > threshold
        first = tl.minimum(first, tl.min(tl.where(matters, nodes[None, :], count), 1))
        last = tl.maximum(last, tl.max(tl.where(matters, nodes[None, :] + 1, 0), 1))
        start += BLOCK
    tl.store(out, first.to(tl.float32))
    tl.store(out + TILE, last.to(tl.float32))
    return used, mean, square
