"""A small Gaussian per source. A vector is a tuple of tensors, and a lower triangle a tuple of such rows.

So a thread holds all of one source's numbers in registers, unpadded, and its algebra needs no other thread.
"""

import triton
import triton.language as tl

from .. import layout

TILE = tl.constexpr(layout.TILE)


@triton.jit
def load_vector(pointer: tl.tensor, N: tl.constexpr, STEP: tl.constexpr = 1) -> tl.tuple:
    """N numbers, `STEP` apart."""
    vector = (tl.load(pointer),)
    for i in tl.static_range(1, N):
        vector += (tl.load(pointer + i * STEP),)
    return vector


@triton.jit
def measurement(rows: tl.tensor, N: tl.constexpr) -> tl.tuple:
    """Values (0 where missing) and 1 or 0 for seen, from each source's pointer into its tile."""
    stored, values, seen = load_vector(rows, N, TILE), (), ()
    for i in tl.static_range(N):
        values += (tl.where(stored[i] == stored[i], stored[i], 0.0),)
        seen += ((stored[i] == stored[i]).to(tl.float32),)
    return values, seen


@triton.jit
def scaled(vector: tl.tuple, factor: tl.tensor, N: tl.constexpr) -> tl.tuple:
    """factor x vector"""
    product = ()
    for i in tl.static_range(N):
        product += (factor * vector[i],)
    return product


@triton.jit
def moved(vector: tl.tuple, length: tl.tensor, direction: tl.tuple, N: tl.constexpr) -> tl.tuple:
    """vector + length x direction"""
    total = ()
    for i in tl.static_range(N):
        total += (vector[i] + length * direction[i],)
    return total


@triton.jit
def dot(left: tl.tuple, right: tl.tuple, N: tl.constexpr) -> tl.tensor:
    """Of the first N entries."""
    total = left[0] * right[0]
    for i in tl.static_range(1, N):
        total += left[i] * right[i]
    return total


@triton.jit
def whiten(rows: tl.tensor, seen: tl.tuple, intrinsic: tl.tensor, spread: tl.tuple, N: tl.constexpr) -> tl.tuple:
    """W = L^-1, zero for missing features, and the Gaussian's log normaliser.

    L L^T is the noise of the measurement at `rows`, plus the matrix at `intrinsic`, plus spread spread^T if given.
    """
    inverse, factor, log_norm = (), (), 0.0
    for i in tl.static_range(N):
        row = ()
        for j in tl.static_range(i + 1):
            entry = tl.load(intrinsic + i * N + j) + tl.load(rows + (N + i * (i + 1) // 2 + j) * TILE)
            if spread is not None:
                entry += spread[i] * spread[j]
            entry *= seen[i] * seen[j]
            rest = entry
            for k in tl.static_range(j):
                rest -= row[k] * (factor[j][k] if j < i else row[k])
            if j < i:
                row += (rest * inverse[j][j],)
            else:
                row += (tl.rsqrt(tl.maximum(rest, 1e-7 * entry + 1e-12) + (1.0 - seen[i])),)
        pivot, inverse_row = row[i] * seen[i], ()
        for j in tl.static_range(i):
            total = row[j] * inverse[j][j]
            for k in tl.static_range(j + 1, i):
                total += row[k] * inverse[k][j]
            inverse_row += (-total * pivot,)
        inverse_row += (pivot,)
        factor += (row,)
        inverse += (inverse_row,)
        log_norm += tl.log(row[i]) - 0.918938533 * seen[i]
    return inverse, log_norm


@triton.jit
def apply(inverse: tl.tuple, vector: tl.tuple, N: tl.constexpr) -> tl.tuple:
    """W vector"""
    product = ()
    for i in tl.static_range(N):
        product += (dot(inverse[i], vector, i + 1),)
    return product


@triton.jit
def apply_transposed(inverse: tl.tuple, vector: tl.tuple, N: tl.constexpr) -> tl.tuple:
    """W^T vector"""
    product = ()
    for j in tl.static_range(N):
        total = inverse[j][j] * vector[j]
        for i in tl.static_range(j + 1, N):
            total += inverse[i][j] * vector[i]
        product += (total,)
    return product


@triton.jit
def precision(inverse: tl.tuple, i: tl.constexpr, j: tl.constexpr, N: tl.constexpr) -> tl.tensor:
    """Entry (i, j), j <= i, of W^T W."""
    total = inverse[i][i] * inverse[i][j]
    for k in tl.static_range(i + 1, N):
        total += inverse[k][i] * inverse[k][j]
    return total


@triton.jit
def accumulate(pointer: tl.tensor, values: tl.tensor) -> None:
    """Adds all of `values` to one float64 sum."""
    tl.atomic_add(pointer, tl.sum(values).to(tl.float64), sem="relaxed")


@triton.jit
def accumulate_symmetric(
    matrix: tl.tensor, twice: tl.tensor, i: tl.constexpr, j: tl.constexpr, N: tl.constexpr
) -> None:
    """Adds half of `twice` to the entries (i, j) and (j, i) of a matrix of float64 sums."""
    total = 0.5 * tl.sum(twice).to(tl.float64)
    tl.atomic_add(matrix + i * N + j, total, sem="relaxed")
    if j != i:
        tl.atomic_add(matrix + j * N + i, total, sem="relaxed")
