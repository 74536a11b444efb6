"""A small Gaussian per source, on [sources, P, P] blocks, where P is the number of features N rounded up to 2^k."""

import triton
import triton.language as tl

from .. import layout

TILE = tl.constexpr(layout.TILE)


@triton.jit
def measurement(rows: tl.tensor, N: tl.constexpr, P: tl.constexpr) -> tl.tuple:
    """Values (0 where missing), 1 or 0 for seen, and the covariance, from each source's pointer into its tile."""
    index = tl.arange(0, P)
    values = tl.load(rows[:, None] + index[None, :] * TILE, index[None, :] < N, 0.0)
    seen = (values == values) & (index[None, :] < N)
    i, j = tl.maximum(index[:, None], index[None, :]), tl.minimum(index[:, None], index[None, :])
    noise = tl.load(rows[:, None, None] + ((N + i * (i + 1) // 2 + j) * TILE)[None], (i < N)[None], 0.0)
    return tl.where(seen, values, 0.0), seen.to(tl.float32), noise


@triton.jit
def load_vector(pointer: tl.tensor, N: tl.constexpr, P: tl.constexpr) -> tl.tensor:
    """[1, P]"""
    index = tl.arange(0, P)[None, :]
    return tl.load(pointer + index, index < N, 0.0)


@triton.jit
def load_matrix(pointer: tl.tensor, N: tl.constexpr, P: tl.constexpr) -> tl.tensor:
    """[1, P, P]"""
    i, j = tl.arange(0, P)[None, :, None], tl.arange(0, P)[None, None, :]
    return tl.load(pointer + i * N + j, (i < N) & (j < N), 0.0)


@triton.jit
def row_of(matrix: tl.tensor, k: tl.constexpr, P: tl.constexpr) -> tl.tensor:
    """matrix[:, k, :]"""
    return tl.sum(tl.where(tl.arange(0, P)[None, :, None] == k, matrix, 0.0), 1)


@triton.jit
def column_of(matrix: tl.tensor, k: tl.constexpr, P: tl.constexpr) -> tl.tensor:
    """matrix[:, :, k]"""
    return tl.sum(tl.where(tl.arange(0, P)[None, None, :] == k, matrix, 0.0), 2)


@triton.jit
def entry_of(vector: tl.tensor, k: tl.constexpr, P: tl.constexpr) -> tl.tensor:
    """vector[:, k]"""
    return tl.sum(tl.where(tl.arange(0, P)[None, :] == k, vector, 0.0), 1)


@triton.jit
def whiten(covariance: tl.tensor, seen: tl.tensor, N: tl.constexpr, P: tl.constexpr) -> tl.tuple:
    """W = L^-1 by elimination, zero for missing features, and the Gaussian's log normaliser."""
    index = tl.arange(0, P)
    identity = (index[:, None] == index[None, :])[None].to(tl.float32)
    rest = tl.where(seen[:, :, None] * seen[:, None, :] > 0, covariance, identity)
    inverse = identity * seen[:, :, None]
    log_norm = -0.918938533 * tl.sum(seen, 1)
    for k in tl.static_range(N):
        row = row_of(rest, k, P)
        scale = tl.rsqrt(tl.maximum(entry_of(row, k, P), 1e-12))[:, None]
        below = tl.where(index[None, :] > k, row * scale, 0.0)
        finished = (row_of(inverse, k, P) * scale)[:, None, :]
        rest -= below[:, :, None] * below[:, None, :]
        inverse = tl.where(index[None, :, None] == k, finished, inverse - below[:, :, None] * finished)
        log_norm += tl.sum(tl.log(scale), 1)
    return inverse, log_norm


@triton.jit
def gram(left: tl.tensor, right: tl.tensor, N: tl.constexpr, P: tl.constexpr) -> tl.tensor:
    """left^T right"""
    product = tl.zeros_like(left)
    for k in tl.static_range(N):
        product += row_of(left, k, P)[:, :, None] * row_of(right, k, P)[:, None, :]
    return product


@triton.jit
def accumulate(pointer: tl.tensor, values: tl.tensor, mask: tl.tensor) -> None:
    """Adds `values`, summed over the sources, to float64 sums."""
    tl.atomic_add(pointer, tl.sum(values.to(tl.float64), 0), mask, sem="relaxed")
