"""The flat memory layout that the C++ and Triton kernels share. The row order here is the one they index."""

from collections.abc import Callable, Iterable
from functools import cache

import numpy as np

from .interface import AnySources, AnyTables, FieldData, FieldParameters, FieldStatistics, SourceTerms, plain_tables

Packer = Callable[[list[np.ndarray]], np.ndarray]
TILE = 16
MAX_FEATURES = 16
MAX_BOXES = 4
OUTPUTS = 12
_PACKED_AT_ONCE = 256 * TILE  # sources, whose matrices stay in the cache while each entry is fetched


def _measurement(values: np.ndarray, covariance: np.ndarray) -> list[np.ndarray]:
    return [*values.T, *(covariance[:, i, j] for i, j in zip(*np.tril_indices(values.shape[1])))]


def count_tiles(count: int) -> int:
    """That so many sources fill."""
    return -(-count // TILE)


def tiled(columns: list[np.ndarray]) -> np.ndarray:
    """[tiles, rows, TILE] float32. Padding repeats the last source, with the first row (its weight) zero."""
    count = len(columns[0])
    packed = np.empty((count_tiles(count), len(columns), TILE), np.float32)
    for start in range(0, count, _PACKED_AT_ONCE):
        block = np.array([column[start : start + _PACKED_AT_ONCE] for column in columns], np.float32)
        padding = -block.shape[1] % TILE
        if padding:
            block = np.pad(block, ((0, 0), (0, padding)), "edge")
            block[0, -padding:] = 0
        packed[start // TILE :][: block.shape[1] // TILE] = block.reshape(len(columns), -1, TILE).swapaxes(0, 1)
    return packed


def untile(tiles: np.ndarray, count: int) -> np.ndarray:
    """[tiles, rows, TILE] to [rows, count]."""
    return tiles.transpose(1, 0, 2).reshape(tiles.shape[1], -1)[:, :count]


def pack_sources(
    sources: AnySources, windows: np.ndarray, pack: Packer = tiled, columns: Iterable[np.ndarray] = ()
) -> np.ndarray:
    """Rows of the cluster kernel, [tiles, rows, TILE]. Any further `columns` come last."""
    if sources.photometry.shape[1] > MAX_FEATURES or sources.av_edges.shape[1] > MAX_BOXES + 1:
        raise ValueError(f"the kernels take up to {MAX_FEATURES} photometric features and {MAX_BOXES} A_V boxes")
    if sources.astrometry.shape[1] not in (2, 3):
        raise ValueError("the kernels take two or three astrometric features")
    return pack(
        [
            np.ones(len(sources.cell)),
            sources.cell,
            sources.log_field_astrometry,
            sources.log_field_photometry,
            *windows.T,
            *_measurement(sources.astrometry, sources.astrometry_covariance),
            *_measurement(sources.photometry, sources.photometry_covariance),
            *sources.av_edges.T,
            *columns,
        ]
    )


class SourceShape:
    """Checks tables against the sources they will index, since a kernel reads wherever it is told to."""

    def __init__(self, sources: AnySources, windows: np.ndarray) -> None:
        if min(sources.cell.min(initial=0), windows.min(initial=0)) < 0:
            raise ValueError("cells and windows are indices, and cannot be negative")
        self.count, self.dimensions = sources.astrometry.shape
        self.features = sources.photometry.shape[1]
        self.boxes = sources.av_edges.shape[1] - 1
        self.cells = sources.cell.max(initial=0) + 1
        self.nodes = windows[:, 1::2].max(initial=0)

    def sizes(self, tables: AnyTables) -> tuple[int, ...]:
        """Cells, components, dimensions, features, boxes and nodes."""
        cells = len(tables.cell_logits)
        k = len(tables.means)
        nodes = len(tables.track)
        d, f = self.dimensions, self.features
        expected = [(cells,), (3,), (2, k), (k, d), (k, d, d), (f, f), (self.boxes,), (nodes,), (nodes, f)]
        if [table.shape for table in plain_tables(tables)] != expected or cells < self.cells or nodes < self.nodes:
            raise ValueError("the tables' shapes do not fit the sources, their cells or their windows")
        return cells, k, d, f, self.boxes, nodes


def flatten(arrays: tuple, dtype: type = np.float32) -> np.ndarray:
    """All `arrays` end to end."""
    return np.concatenate(arrays, None, dtype=dtype)


def unflatten(flat: np.ndarray, like: tuple) -> list[np.ndarray]:
    """The inverse of `flatten`: views shaped as the arrays in `like`."""
    pieces, start = [], 0
    for array in like:
        pieces.append(flat[start : start + array.size].reshape(array.shape))
        start += array.size
    return pieces


def unpack_terms(tiles: np.ndarray, count: int) -> SourceTerms:
    """The cluster kernel's per-source output, from [tiles, OUTPUTS, TILE]."""
    rows = untile(tiles, count)
    return SourceTerms._make([*rows[:8].astype(float), rows[8:].T.astype(np.int32, "C")])


def pack_field_data(data: FieldData, pack: Packer = tiled) -> np.ndarray:
    """Rows of the field kernel, [tiles, rows, TILE]."""
    if data.values.shape[1] > MAX_FEATURES:
        raise ValueError(f"the kernels take up to {MAX_FEATURES} features")
    return pack([data.weight, data.av_max, data.log_uniform, *_measurement(data.values, data.covariance)])


def pack_field_parameters(field: FieldParameters, features: int) -> np.ndarray:
    """[components, 3 + features + features**2] float32."""
    packed = np.empty((len(field.weights), 3 + features + features**2), np.float32)
    packed[:, 0] = np.log(field.weights)
    packed[:, 1] = field.depths
    packed[:, 2] = field.depth_variances
    packed[:, 3 : 3 + features] = field.means.reshape(-1, features)
    packed[:, 3 + features :] = field.covariances.reshape(-1, features**2)
    return packed


def statistics_stride(features: int) -> int:
    """Sums per component. The uniform count and the log-likelihood follow the last component's."""
    return 2 + (features + 1) * (features + 3)


@cache
def _triangle_places(size: int) -> np.ndarray:
    """Where a component's sums have each entry of its two symmetric matrices, [2, size, size]."""
    i = np.maximum.outer(np.arange(size), np.arange(size))
    j = np.minimum.outer(np.arange(size), np.arange(size))
    outer = 1 + size + i * (i + 1) // 2 + j
    return np.array([outer, outer + size * (size + 1) // 2])


def unpack_statistics(sums: np.ndarray, features: int) -> FieldStatistics:
    """The field kernel's sums, with the triangles made whole."""
    rows = sums[:-2].reshape(-1, statistics_stride(features))
    outer, information = rows.take(_triangle_places(features + 1), 1).swapaxes(0, 1)
    return FieldStatistics(rows[:, 0], rows[:, 1 : 2 + features], outer, information, rows[:, -1], sums[-2], sums[-1])
