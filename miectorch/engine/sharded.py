"""Kernels whose sources are dealt out to the ranks, a tile at a time.

Sources arrive sorted by cost, so dealing tiles in turn balances the work.
"""

from collections.abc import Callable

import numpy as np

from ..kernels import layout
from ..kernels.interface import ClusterKernel, FieldKernel, FieldParameters, FieldStatistics, SourceTerms, Tables
from .ranks import Ranks


class _Shard:
    def __init__(self, count: int, ranks: Ranks) -> None:
        owner = np.arange(count) // layout.TILE % ranks.size
        self.ranks, self.rows = ranks, np.flatnonzero(owner == ranks.rank)
        self._original_order = np.argsort(np.argsort(owner, kind="stable"))

    def sum(self, arrays: tuple) -> list[np.ndarray]:
        arrays = tuple(map(np.asarray, arrays))
        return layout.unflatten(self.ranks.sum(layout.flatten(arrays, np.float64)), arrays)

    def gather(self, arrays: tuple) -> list[np.ndarray]:
        return [np.concatenate(parts)[self._original_order] for parts in zip(*self.ranks.gather(tuple(arrays)))]


class ShardedClusterKernel:
    """A `ClusterKernel` over all ranks. `build` makes the local kernel for the given rows."""

    def __init__(self, count: int, ranks: Ranks, build: Callable[[np.ndarray], ClusterKernel]) -> None:
        self._shard = _Shard(count, ranks)
        self._local = build(self._shard.rows)

    def value_and_gradient(self, tables: Tables) -> tuple[float, Tables]:
        """The sum over every rank's sources and its gradient, in one all-reduce."""
        value, gradient = self._local.value_and_gradient(tables)
        total, *parts = self._shard.sum((value, *gradient))
        return float(total), Tables(*parts)

    def per_source(self, tables: Tables, window_threshold: float = 0.0, least_share: float = 0.0) -> SourceTerms:
        """Every source's terms, on every rank."""
        return SourceTerms(*self._shard.gather(self._local.per_source(tables, window_threshold)))


class ShardedFieldKernel:
    """A `FieldKernel` over all ranks. `build` makes the local kernel for the given rows."""

    def __init__(self, count: int, ranks: Ranks, build: Callable[[np.ndarray], FieldKernel]) -> None:
        self._shard = _Shard(count, ranks)
        self._local = build(self._shard.rows)

    def statistics(self, parameters: FieldParameters) -> FieldStatistics:
        """The E-step over every rank's sources, in one all-reduce."""
        return FieldStatistics(*self._shard.sum(self._local.statistics(parameters)))

    def log_terms(self, parameters: FieldParameters) -> np.ndarray:
        """Every source's terms, on every rank."""
        return self._shard.gather((self._local.log_terms(parameters),))[0]
