"""The cluster likelihood on the CPU (cluster.h)."""

import ctypes
from collections.abc import Sequence
from typing import Any

import numpy as np

from .. import layout
from ..interface import AnySources, AnyTables, PartSources, PartTables, SourceTerms, SpaceConstants, shaped_like
from .library import call_type, load
from .tiles import tiled

_Call, _GridsCall = call_type(pointers=9, integers=11, doubles=2), call_type(pointers=5, integers=2, doubles=0)
SPACE_COLUMNS, MAX_COMPONENTS = 13, 8
SPACE_PARAMETERS = {
    "center": 2, "log_radius": 1, "shape": 5, "halo_logit": 1, "halo_offset": 2, "halo_size": 1, "halo_shape": 5,
    "radial_velocity": 1, "gradient": 4, "depth_gradient": 4, "inflation": 1, "radial_scatter": 3,
}  # fmt: skip
"""With their sizes, in the order of geometry.h. `halo_weights` follows them, with an entry for each component."""


class CpuClusterKernel:
    """A `ClusterKernel`. `windows` is [sources, 4]; `reddening` (A/A_V) and `binary_offset` (mag) are [features].

    With `space`, the population is one in six dimensions. It takes the first of the columns and of the tables' values.
    """

    def __init__(
        self,
        sources: AnySources,
        windows: np.ndarray,
        reddening: np.ndarray,
        binary_offset: np.ndarray,
        threads: int = 1,
        instruction_set: str | None = None,
        space: SpaceConstants | None = None,
    ) -> None:
        self.library = load(instruction_set)
        self._shape = layout.SourceShape(sources, windows)
        columns = sources.columns.T[:SPACE_COLUMNS] if space and isinstance(sources, PartSources) else np.zeros(0)
        if space and (len(columns) < SPACE_COLUMNS or self._shape.dimensions != 3):
            raise ValueError("a population in six dimensions needs its columns, and parallaxes")
        self._rows = layout.pack_sources(sources, windows, tiled, columns)
        # The solid angles come first, as the padding makes that row zero.
        self._space = (tiled(list(np.roll(space.footprint, 1, 1).T)), np.array(space[1:], float)) if space else ()
        self._space_addresses: list[Any] = [array.ctypes.data for array in self._space] or [None, None]
        self._space_sizes = (len(self._space[0]), SPACE_COLUMNS) if self._space else (0, 0)
        self._vectors = np.array([reddening, binary_offset], np.float32).reshape(2, self._shape.features)
        self._threads = threads
        self._addresses = [array.ctypes.data for array in (self._rows, *self._vectors)]  # each costs a microsecond

    def prepared(
        self, tables: AnyTables, per_source: np.ndarray | None, *shares: float
    ) -> tuple[Any, np.ndarray, np.ndarray]:
        """The C call, and the tables and the sums that it points to."""
        flat = layout.flatten(tables)
        sums = np.empty(len(flat) + 1)
        rows, *vectors = self._addresses
        out = None if per_source is None else per_source.ctypes.data
        pointers = rows, flat.ctypes.data, *vectors, sums.ctypes.data, out, *self._space_addresses, None
        values = len(tables.values) if isinstance(tables, PartTables) else 0
        components = len(tables.means)
        if self._space and (values < sum(SPACE_PARAMETERS.values()) + components or components > MAX_COMPONENTS):
            raise ValueError("the tables are not those of a population in six dimensions")
        sizes = len(self._rows), self._threads, *self._space_sizes, values, *self._shape.sizes(tables)
        return _Call(*pointers, *sizes, *shares), flat, sums

    def _call(self, tables: AnyTables, per_source: np.ndarray | None, *shares: float) -> np.ndarray:
        call, _flat, sums = self.prepared(tables, per_source, *shares)
        self.library.miec_cluster(ctypes.byref(call))
        return sums

    def value_and_gradient(self, tables: AnyTables) -> tuple[float, AnyTables]:
        """The sum over sources of log(1 + odds of membership), and its gradient."""
        sums = self._call(tables, None, 0.0, 0.0)
        return float(sums[-1]), shaped_like(tables, layout.unflatten(sums, tables))

    def per_source(self, tables: AnyTables, window_threshold: float = 0.0, least_share: float = 0.0) -> SourceTerms:
        """Each source's terms, without nodes that are sure to have less than `least_share` of its likelihood."""
        out = np.empty((len(self._rows), layout.OUTPUTS, layout.TILE), np.float32)
        self._call(tables, out, window_threshold, least_share)
        return layout.unpack_terms(out, self._shape.count)


class CpuGridSums:
    """The sum of several kernels, for tables shaped `like` these. Each comes with its nodes and their log widths."""

    def __init__(self, groups: Sequence[tuple[CpuClusterKernel, np.ndarray, np.ndarray]], like: AnyTables) -> None:
        self._groups = groups
        self._shapes = [table.shape for table in like]
        self._prepared = [
            kernel.prepared(like._replace(log_node_weights=like.log_node_weights[nodes], track=like.track[nodes]), None)
            for kernel, nodes, _ in groups
        ]
        kernels, nodes, log_widths = zip(*groups)
        self._tables = layout.flatten(like, float)
        self._arrays = (  # kept alive here, as the call holds only their addresses
            np.array([ctypes.addressof(each[0]) for each in self._prepared], np.uintp),
            layout.flatten(nodes, np.int64),
            layout.flatten(log_widths, float),
            self._tables,
            np.empty(len(self._tables) + 1),
        )
        self._call = ctypes.pointer(
            _GridsCall(*(each.ctypes.data for each in self._arrays), len(groups), len(like.track))
        )
        self._run = kernels[0].library.miec_cluster_grids

    def __call__(self, tables: AnyTables) -> np.ndarray:
        """The gradient by the `tables`, end to end, and then the value. The next call overwrites them."""
        if [table.shape for table in tables] != self._shapes:
            raise ValueError("the tables have changed their shapes")
        np.concatenate(tables, None, out=self._tables)
        self._run(self._call)
        return self._arrays[-1]
