"""Where no map is given, the field's own colours show how its dust varies over the sky.

Behind the densest part of a cloud the field is as red as the young stars within it, and would pass for them.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import gaussian_filter, map_coordinates

from ..._support import sky
from ...catalog import Catalog

_CELLS = 64  # across the catalogue
_SMOOTHINGS = (0.8, 1.2, 1.8, 2.7, 4.0, 6.0)  # cells
_MAGNITUDE_BINS = 12
_MIN_SOURCES = 300  # with a colour and a position
_PRIOR_SOURCES = 2.0  # imaginary ones of the usual colour, where the real ones are few
_WORTHWHILE = 0.05  # of the variance in colour; a map that predicts less changes no probability


def _excess(color: np.ndarray, magnitude: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Each source's colour, less that of the field at its magnitude."""
    bins = np.array_split(np.argsort(magnitude, kind="stable"), _MAGNITUDE_BINS)
    places, usual = ([np.average(each[rows], weights=weights[rows]) for rows in bins] for each in (magnitude, color))
    excess = color - np.interp(magnitude, places, usual)
    return excess.clip(*np.quantile(excess, [0.002, 0.998]))


@dataclass(frozen=True)
class FieldDust:
    """`av` [east, north] is in mag above the clearest place, on a square of half-width `reach` (deg) about `center`."""

    center: np.ndarray
    reach: float
    frame: str
    av: np.ndarray

    def at(self, catalog: Catalog) -> np.ndarray:
        """At each source, [sources]. One without a position gets the median."""
        cells = (sky.offsets(sky.directions(catalog), self.center).T / self.reach + 1) * len(self.av) / 2 - 0.5
        found = map_coordinates(self.av, np.nan_to_num(cells), order=1, mode="nearest")
        return np.where(np.isfinite(cells[0]) & (sky.frame_of(catalog) == self.frame), found, np.median(self.av))

    @classmethod
    def fit(cls, catalog: Catalog, weights: np.ndarray) -> FieldDust | None:
        """From field stars of these `weights`, as smooth as predicts a left-out star best. None if the dust is even."""
        light = catalog.photometry[:, [0, catalog.reference_band]]
        vectors = sky.directions(catalog)
        rows = np.flatnonzero(np.isfinite(light.sum(1) + vectors[:, 0]) & (weights > 0))
        if weights[rows].sum() < _MIN_SOURCES or catalog.features.reddening[0] <= 0:
            return None
        weights = weights[rows]
        center = vectors[rows].mean(0) / np.linalg.norm(vectors[rows].mean(0))
        offsets = sky.offsets(vectors[rows], center)
        excess = _excess(light[rows, 0], light[rows, 1], weights)
        reach = float(np.abs(offsets).max()) + 1e-9
        cell = np.ravel_multi_index(tuple(((offsets / reach + 1) * _CELLS / 2).astype(int).T), (_CELLS, _CELLS))
        binned = [np.bincount(cell, each, _CELLS**2).reshape(_CELLS, -1) for each in (weights * excess, weights)]
        best = None
        least = (1 - _WORTHWHILE) * weights @ excess**2
        for width in _SMOOTHINGS:
            sums, counts = (2 * np.pi * width**2 * gaussian_filter(each, width, mode="constant") for each in binned)
            predicted = (sums.flat[cell] - weights * excess) / (counts.flat[cell] - weights + _PRIOR_SOURCES)
            error = weights @ (excess - predicted) ** 2
            if error < least:
                best = sums / (counts + _PRIOR_SOURCES) / catalog.features.reddening[0]
                least = error
        return None if best is None else cls(center, reach, sky.frame_of(catalog), best - best.min())
