"""The cluster likelihood on the CPU (cluster.h)."""

import ctypes

import numpy as np

from .. import layout
from ..interface import Sources, SourceTerms, Tables
from .library import call_type, load

_Call = call_type(pointers=6, integers=8, doubles=2)


class CpuClusterKernel:
    """A `ClusterKernel`. `windows` is [sources, 4]; `reddening` (A/A_V) and `binary_offset` (mag) are [features]."""

    def __init__(
        self,
        sources: Sources,
        windows: np.ndarray,
        reddening: np.ndarray,
        binary_offset: np.ndarray,
        threads: int = 1,
        instruction_set: str | None = None,
    ) -> None:
        self._run = load(instruction_set).miec_cluster
        self._shape = layout.SourceShape(sources, windows)
        self._rows = layout.pack_sources(sources, windows)
        self._vectors = np.array([reddening, binary_offset], np.float32).reshape(2, self._shape.features)
        self._threads = threads
        self._addresses = [array.ctypes.data for array in (self._rows, *self._vectors)]  # each costs a microsecond

    def _call(self, tables: Tables, per_source: np.ndarray | None, *shares: float) -> np.ndarray:
        flat = layout.flatten(tables)
        sums = np.empty(len(flat) + 1)
        (rows, *vectors), out = self._addresses, None if per_source is None else per_source.ctypes.data
        pointers = rows, flat.ctypes.data, *vectors, sums.ctypes.data, out
        call = _Call(*pointers, len(self._rows), self._threads, *self._shape.sizes(tables), *shares)
        self._run(ctypes.byref(call))
        return sums

    def value_and_gradient(self, tables: Tables) -> tuple[float, Tables]:
        """The sum over sources of log(1 + odds of membership), and its gradient."""
        sums = self._call(tables, None, 0.0, 0.0)
        return float(sums[-1]), Tables(*layout.unflatten(sums, tables))

    def per_source(self, tables: Tables, window_threshold: float = 0.0, least_share: float = 0.0) -> SourceTerms:
        """Each source's terms, without nodes that are sure to have less than `least_share` of its likelihood."""
        out = np.empty((len(self._rows), layout.OUTPUTS, layout.TILE), np.float32)
        self._call(tables, out, window_threshold, least_share)
        return layout.unpack_terms(out, self._shape.count)
