"""The cluster's astrometric mixtures, of singles and of binaries, for a tile of sources."""

import triton
import triton.language as tl

from .gaussian import accumulate, gram, load_matrix, load_vector, measurement, whiten


@triton.jit
def _component(data: tl.tuple, tables: tl.tensor, at: tl.tuple, k: tl.tensor, D: tl.constexpr) -> tl.tuple:
    """log(weight x density) for singles and for binaries, W, and the whitened residual."""
    values, seen, noise = data
    weights, means, covariances, count = at
    inverse, log_norm = whiten(noise + load_matrix(tables + covariances + k * D * D, D, 4), seen, D, 4)
    z = tl.sum(inverse * (values - load_vector(tables + means + k * D, D, 4))[:, None, :], 2)
    density = log_norm - 0.5 * tl.sum(z * z, 1)
    return density + tl.load(tables + weights + k), density + tl.load(tables + weights + count + k), inverse, z


@triton.jit
def log_add(a: tl.tensor, b: tl.tensor) -> tl.tensor:
    """log(exp(a) + exp(b))"""
    return tl.maximum(a, b) + tl.log(1.0 + tl.exp(-tl.abs(a - b)))


@triton.jit
def forward(rows: tl.tensor, tables: tl.tensor, at: tl.tuple, D: tl.constexpr) -> tl.tuple:
    """The log density of the singles' mixture and of the binaries', each [sources]."""
    data = measurement(rows, D, 4)
    singles, binaries = tl.full(rows.shape, -3e38, tl.float32), tl.full(rows.shape, -3e38, tl.float32)
    k = at[3] * 0
    while k < at[3]:
        single, binary, _, _ = _component(data, tables, at, k, D)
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
    data, index = measurement(rows, D, 4), tl.arange(0, 4)
    k = count * 0
    while k < count:
        single, binary, inverse, z = _component(data, tables, at, k, D)
        single, binary = shares[0] * tl.exp(single - mixtures[0]), shares[1] * tl.exp(binary - mixtures[1])
        accumulate(sums + weights + k, single, None)
        accumulate(sums + weights + count + k, binary, None)
        score, weight = tl.sum(inverse * z[:, :, None], 1), (single + binary)[:, None]
        accumulate(sums + means + k * D + index, weight * score, index < D)
        by_covariance = (
            0.5 * weight[:, :, None] * (score[:, :, None] * score[:, None, :] - gram(inverse, inverse, D, 4))
        )
        entries = covariances + k * D * D + index[:, None] * D + index[None, :]
        accumulate(sums + entries, by_covariance, (index[:, None] < D) & (index[None, :] < D))
        k += 1
