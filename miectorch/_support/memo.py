"""Remembers a costly number for each row of a table, in whatever selection the rows come back."""

from collections.abc import Callable, Iterable

import numpy as np

_MIXER = np.uint64(0x9E3779B97F4A7C15)
_MOST = 1_000_000  # rows that are kept


def row_keys(columns: Iterable[np.ndarray]) -> np.ndarray:
    """A hash of each row of these numeric `columns`."""
    keys = np.zeros(1, np.uint64)
    for column in columns:
        keys = (keys ^ np.ascontiguousarray(column, np.float64).view(np.uint64)) * _MIXER
        keys ^= keys >> np.uint64(29)
    return keys


class RowMemo:
    """Threads may share one: at worst a row is computed twice."""

    def __init__(self) -> None:
        self._known = np.zeros(1, np.uint64), np.full(1, np.nan)  # rising keys, and their values

    def __call__(self, keys: np.ndarray, compute: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """The value for each of the `keys`. `compute` gets the indices of those that are new."""
        known_keys, known_values = self._known
        places = known_keys.searchsorted(keys).clip(max=len(known_keys) - 1)
        values = known_values[places]
        new = np.flatnonzero(known_keys[places] != keys)
        if len(new):
            values[new] = compute(new)
        if len(new) and len(known_keys) < _MOST:
            all_keys = np.append(known_keys, keys[new])
            order = all_keys.argsort(kind="stable")
            self._known = all_keys[order], np.append(known_values, values[new])[order]
        return values
