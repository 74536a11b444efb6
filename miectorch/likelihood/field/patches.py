"""The footprint in patches, each of which has a field of its own."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from ..._support import sky
from ...catalog import Catalog
from ...catalog.coverage.footprint import Footprint

_MOST = 96
_SOURCES_EACH = {False: 300, True: 100}  # by whether the catalogue is wide, where small patches matter more
WIDE = 3.0  # deg in radius; within this, perspective changes a field star's velocity by less than 1 km/s
_POINTS, _MOST_POINTS = 6000, 10**6  # that measure the areas
_SLIVER = 0.3  # of the mean area; a smaller patch goes to its neighbours


@dataclass(frozen=True)
class Patches:
    """Each place belongs to the nearest of the unit vectors `centers`. The `areas` are in steradians."""

    centers: np.ndarray
    areas: np.ndarray
    is_wide: bool

    @classmethod
    def over(cls, footprint: Footprint, sources: float) -> Patches:
        """Of about equal areas, and as many as so many field stars can describe."""
        is_wide = footprint.radius > WIDE
        count = int(np.clip(sources / _SOURCES_EACH[is_wide], 1, _MOST))
        tried = _POINTS
        points, area = footprint.even_points(tried)
        while len(points) < _POINTS / 4 and tried < _MOST_POINTS:  # cones that lie far apart
            tried = 4 * tried
            points, area = footprint.even_points(tried)
        points = points if len(points) else footprint.middle[None]
        centers = footprint.even_points(round(count * tried / len(points)))[0] if count > 1 else points[:1]
        centers = centers if len(centers) else points[:1]
        held = np.bincount(KDTree(centers).query(points)[1], minlength=len(centers))
        centers = centers[held > _SLIVER * held.mean()]
        return cls(centers, area * np.bincount(KDTree(centers).query(points)[1]), is_wide and len(centers) > 1)

    def index(self, catalog: Catalog) -> np.ndarray:
        """Each source's patch, [sources]; -1 without ra and dec."""
        found = np.full(len(catalog), -1)
        if sky.frame_of(catalog) == "icrs":
            placed = np.flatnonzero(np.isfinite(catalog.directions[:, 0]))
            for rows in np.array_split(placed, len(placed) // 5000 + 1):
                found[rows] = (catalog.directions[rows] @ self.centers.T).argmax(1)
        return found

    @cached_property
    def projections(self) -> np.ndarray:
        """From a velocity in space (as mas/yr) and a parallax to each patch's astrometry, [patches, 3, 4].

        The velocity's axes are those of the first patch.
        """
        matrices = np.zeros((len(self.centers), 3, 4))
        matrices[:, :2, :3] = (sky.local_axes(self.centers) @ sky.local_axes(self.centers[0]).T)[:, :2]
        matrices[:, 2, 3] = 1
        return matrices

    def turns(self, catalog: Catalog, index: np.ndarray) -> np.ndarray:
        """From each source's own east and north to those of its patch, [sources, 3, 3]. The parallax stays."""
        vectors = np.where(index[:, None] >= 0, catalog.directions, self.centers[index])
        overlap = sky.local_axes(self.centers)[index, :2] @ sky.local_axes(vectors)[:, :2].mT
        angle = np.arctan2(overlap[:, 1, 0] - overlap[:, 0, 1], overlap[:, 0, 0] + overlap[:, 1, 1])
        matrices = np.zeros((len(index), 3, 3))
        matrices[:, 0, 0] = matrices[:, 1, 1] = np.cos(angle)
        matrices[:, 1, 0], matrices[:, 0, 1], matrices[:, 2, 2] = np.sin(angle), -np.sin(angle), 1
        return matrices
