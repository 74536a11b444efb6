"""The stellar model's kernels on the CPU (stellar.h, detection.h and template_sample.h)."""

import ctypes
from typing import Any, NamedTuple

import numpy as np

from ..layout import TILE, count_tiles
from .library import call_type, load

NODES, NOTHING = 7, -1e30
# The header's `Column`: where a row of results has its value, the mean of A_V and of its square, and its derivatives.
VALUE, AV, AV_SQUARE, BY_OLDER, BY_EXCESS, BY_STATES, BY_NODES = 0, 1, 2, 3, 4, 5, 9
BY_SHARED_VARIANCE = BY_NODES + 3 * NODES
BY_OWN_VARIANCES = BY_SHARED_VARIANCE + 1

_Tables, _Stars = call_type(7, 3, 2), call_type(7, 2, 0)
_DensityCall, _DetectionCall, _SampleCall = call_type(6, 1, 0), call_type(6, 2, 3), call_type(3, 0, 3)
_ScanCall = call_type(3, 4, 2)


def whole_tiles(count: int) -> int:
    """The least multiple of the widest vector that holds so many."""
    return count_tiles(count) * TILE


def in_lanes(values: np.ndarray) -> np.ndarray:
    """In float32, with the last axis filled up to whole tiles by repeating its end."""
    count = values.shape[-1]
    padded = np.empty((*values.shape[:-1], whole_tiles(count)), np.float32)
    padded[..., :count] = values
    padded[..., count:] = values[..., -1:]
    return padded


class StellarTables(NamedTuple):
    """As stellar_tables.h describes them. The first three are `in_lanes`."""

    rows: np.ndarray
    older: np.ndarray
    law: np.ndarray
    scatters: np.ndarray
    excess: np.ndarray
    states: np.ndarray
    nodes: np.ndarray
    least_variance: float
    max_av: float


def _call(kind: type[ctypes.Structure], parts: list[Any], *numbers: float) -> Any:
    """The C struct of those arrays or structs, which it keeps alive, and then of the `numbers`."""
    call = kind(
        *(each.ctypes.data if isinstance(each, np.ndarray) else ctypes.addressof(each) for each in parts), *numbers
    )
    call.parts = parts
    return call


def _as(dtype: type, *arrays: Any) -> list[np.ndarray]:
    return [np.ascontiguousarray(each, dtype) for each in arrays]


def _tables(tables: StellarTables) -> Any:
    bands, count = tables.older.shape
    expected = [
        (bands + 1, count),
        (bands, count),
        (4, bands, count),
        (2, bands, bands),
        (bands,),
        (len(tables.states), 3),
        (3, NODES),
    ]
    if [np.shape(table) for table in tables[:7]] != expected or count % TILE or len(tables.states) not in (2, 4):
        raise ValueError("the stellar tables' shapes do not fit each other")
    arrays = _as(np.float32, *tables[:3]) + _as(float, *tables[3:7])
    return _call(_Tables, arrays, bands, count, len(tables.states), *tables[7:])


class CpuStarSample:
    """Stars, and a sample of the templates for each. The arrays are those of `Stars` and `Picks`."""

    def __init__(self, stars: tuple, picks: int, instruction_set: str | None = None) -> None:
        arrays = _as(float, *stars)
        self._library = load(instruction_set)
        count, self._bands = arrays[0].shape
        if [each.shape for each in arrays[1:]] != [(count, self._bands, self._bands), (count,), (count,)]:
            raise ValueError("the stars' arrays differ in their shapes")
        self.index = np.zeros((count, picks), np.int64)
        self.log_weight = np.zeros((count, picks), np.float32)
        self.reddening = np.zeros((count, picks, self._bands), np.float32)
        self._stars = _call(_Stars, [*arrays, self.index, self.log_weight, self.reddening], count, picks)

    def _with(self, tables: StellarTables) -> list[Any]:
        if len(tables.older) != self._bands:
            raise ValueError("the stars and the templates differ in their bands")
        return [_tables(tables), self._stars]

    def draw(self, tables: StellarTables, typical: np.ndarray, narrow_share: float, widenings: tuple) -> None:
        """Fills in the sample. `typical` is A_band / A_V, [bands, templates] `in_lanes`."""
        call = _call(_SampleCall, [*self._with(tables), typical], narrow_share, *widenings)
        self._library.miec_stellar_sample(ctypes.byref(call))

    def densities(self, tables: StellarTables, basis: np.ndarray) -> list[np.ndarray]:
        """Each star's row of results, its derivatives along the `basis`, and its posterior over its templates."""
        count, linear = len(self.index), basis.shape[-1]
        found: list[np.ndarray] = [
            np.empty((count, BY_OWN_VARIANCES + self._bands)),
            np.empty((count, linear), np.float32),
            np.empty(self.index.shape, np.float32),
        ]
        call = _call(_DensityCall, [*self._with(tables), basis, *found], linear)
        self._library.miec_stellar_densities(ctypes.byref(call))
        return found


def detection(
    tables: StellarTables,
    limits: np.ndarray,
    spans: np.ndarray,
    taper: tuple | None,
    instruction_set: str | None = None,
) -> list[np.ndarray]:
    """The results for the detected weights' log sum, its derivatives by the rows, and each template's detected share.

    That is [spans, nodes, templates]. `taper` has the band, the magnitude, the share and the width.
    """
    found: list[np.ndarray] = [
        np.empty(BY_OWN_VARIANCES + len(limits)),
        np.empty(tables.rows.shape, np.float32),
        np.empty((len(spans), NODES, tables.rows.shape[1]), np.float32),
    ]
    call = _call(_DetectionCall, [_tables(tables), *_as(float, limits, spans), *found], len(spans), *(taper or (-1,)))
    load(instruction_set).miec_stellar_detection(ctypes.byref(call))
    return found


def summed_exponentials(
    stars: np.ndarray, templates: np.ndarray, limits: tuple[float, float], instruction_set: str | None = None
) -> np.ndarray:
    """exp(templates @ stars) within the `limits`, summed over the templates: [groups, stars].

    `stars` is [groups, features, stars] and `templates` [groups, templates, features].
    """
    padded = in_lanes(stars)
    templates = np.ascontiguousarray(templates, np.float32)
    if templates.shape[::2] != stars.shape[:2]:
        raise ValueError("the stars and the templates differ in their groups or features")
    sums = np.empty(padded.shape[::2], np.float32)
    call = _call(_ScanCall, [padded, templates, sums], *padded.shape, templates.shape[1], *limits)
    load(instruction_set).miec_stellar_scan(ctypes.byref(call))
    return sums[:, : stars.shape[-1]]
