"""The cluster's astrometric mixtures, of singles and of binaries, for a tile of sources."""

import triton
import triton.language as tl

from .gaussian import (
    accumulate,
    accumulate_symmetric,
    apply,
    apply_transposed,
    dot,
    load_vector,
    measurement,
    moved,
    precision,
    whiten,
)


@triton.jit
def _component(rows: tl.tensor, tables: tl.tensor, at: tl.tuple, k: tl.tensor, D: tl.constexpr) -> tl.tuple:
    """log(weight x density) for singles and for binaries, W, and the whitened residual."""
    values, seen = measurement(rows, D)
    weights, means, covariances, count = at
    inverse, log_norm = whiten(rows, seen, tables + covariances + k * D * D, None, D)
    z = apply(inverse, moved(values, -1.0, load_vector(tables + means + k * D, D), D), D)
    density = log_norm - 0.5 * dot(z, z, D)
    return density + tl.load(tables + weights + k), density + tl.load(tables + weights + count + k), inverse, z


@triton.jit
def log_add(a: tl.tensor, b: tl.tensor) -> tl.tensor:
    """log(exp(a) + exp(b))"""
    return tl.maximum(a, b) + tl.log(1.0 + tl.exp(-tl.abs(a - b)))


@triton.jit
def forward(rows: tl.tensor, tables: tl.tensor, at: tl.tuple, D: tl.constexpr) -> tl.tuple:
    """The log density of the singles' mixture and of the binaries', each [sources]."""
    singles, binaries = tl.full(rows.shape, -3e38, tl.float32), tl.full(rows.shape, -3e38, tl.float32)
    k = at[3] * 0
    while k < at[3]:
        single, binary, _, _ = _component(rows, tables, at, k, D)
        singles, binaries = log_add(singles, single), log_add(binaries, binary)
        k += 1
    return singles, binaries


@triton.jit
def backward(
    rows: tl.tensor,
    tables: tl.tensor,
    sums: tl.tensor,
    at: tl.tuple,
    mixtures: tl.tuple,
    shares: tl.tuple,
    D: tl.constexpr,
) -> None:
    """Adds the gradient to `sums`, given both `mixtures` from `forward` and each one's share of every source."""
    weights, means, covariances, count = at
    k = count * 0
    while k < count:
        single, binary, inverse, z = _component(rows, tables, at, k, D)
        single, binary = shares[0] * tl.exp(single - mixtures[0]), shares[1] * tl.exp(binary - mixtures[1])
        accumulate(sums + weights + k, single)
        accumulate(sums + weights + count + k, binary)
        score, weight = apply_transposed(inverse, z, D), single + binary
        for i in tl.static_range(D):
            accumulate(sums + means + k * D + i, weight * score[i])
            for j in tl.static_range(i + 1):
                twice = weight * (score[i] * score[j] - precision(inverse, i, j, D))
                accumulate_symmetric(sums + covariances + k * D * D, twice, i, j, D)
        k += 1
