"""`layout.tiled` in C++ (tiles.h), which takes a third of the time and leaves the interpreter to other threads."""

import ctypes

import numpy as np

from ..layout import TILE, count_tiles
from .library import call_type, load

_Call = call_type(pointers=3, integers=2, doubles=0)


def tiled(columns: list[np.ndarray]) -> np.ndarray:
    """[tiles, rows, TILE] float32."""
    columns, count = [np.asarray(column, float) for column in columns], len(columns[0])
    if any(column.shape != (count,) for column in columns):
        raise ValueError("the sources' columns differ in length")
    packed = np.empty((count_tiles(count), len(columns), TILE), np.float32)
    addresses = np.array([column.ctypes.data for column in columns], np.uintp)
    strides = np.array([column.strides[0] for column in columns], np.int64)
    call = _Call(addresses.ctypes.data, strides.ctypes.data, packed.ctypes.data, len(columns), count)
    load().miec_tiles(ctypes.byref(call))
    return packed
