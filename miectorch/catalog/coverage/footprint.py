"""The part of the sky that a catalogue covers."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.spatial import ConvexHull, KDTree, QhullError

from ..._support import sky

_GAP = 4.0  # times the distance to the tenth neighbour: a hole as wide as that was not observed
_NEIGHBOR = 9  # counting a source itself; chance leaves hardly any hole that is wider than the distance to this one
_RAYS, _STEPS = 24, 16  # of a quadrature
_SAMPLE = 20_000  # sources


@dataclass(frozen=True)
class Outline:
    """A convex polygon about `middle`. Each of its `walls` is a normal over the wall's distance."""

    middle: np.ndarray
    walls: np.ndarray
    area: float

    @classmethod
    def around(cls, points: np.ndarray) -> Outline | None:
        """Of `points` [count, 2]; None if they span no area."""
        try:
            hull = ConvexHull(points)
        except (QhullError, ValueError):
            return None
        middle = (points[hull.vertices].min(0) + points[hull.vertices].max(0) + points[hull.vertices].mean(0)) / 3
        distances = -(hull.equations[:, :2] @ middle + hull.equations[:, 2])
        return cls(middle, hull.equations[:, :2] / distances.clip(1e-12)[:, None], float(hull.volume))

    def reach(self, points: np.ndarray) -> np.ndarray:
        """0 in the middle and 1 on the outline, for `points` [..., 2]."""
        return ((points - self.middle) @ self.walls.T).max(-1)


class Footprint:
    """The part of the sky that a catalogue covers, in degrees east and north of its `middle`, a unit vector."""

    def __init__(self, vectors: np.ndarray) -> None:
        vectors = vectors[np.isfinite(vectors[:, 0])]
        first = vectors.sum(0) / (np.linalg.norm(vectors.sum(0)) + 1e-300)
        outline = Outline.around(sky.offsets(vectors, first)) if len(vectors) >= 3 else None
        self.middle = first if outline is None else sky.from_offsets(outline.middle, first)
        points = sky.offsets(vectors, self.middle)
        self.outline = outline and Outline.around(points)
        self.count = len(points)
        self._tree = KDTree(points[:: len(points) // _SAMPLE + 1])
        self._spacings = np.full(self._tree.n, np.nan)  # from each source to its `_NEIGHBOR`, once that is asked for
        self._even: dict[int, tuple[np.ndarray, float]] = {}

    @property
    def radius(self) -> float:
        """In degrees, that of a circle of the same area."""
        return float(np.sqrt(self.outline.area / np.pi)) if self.outline else 0.0

    @cached_property
    def _gap(self) -> float:
        spacing = np.median(self._tree.query(self._tree.data[:: self._tree.n // 200 + 1], [min(11, self._tree.n)])[0])
        return max(_GAP * spacing, self.radius / 3)

    def _is_within_outline(self, points: np.ndarray, margin: float = 0.0) -> np.ndarray:
        if self.outline is None:
            return np.zeros(points.shape[:-1], bool)
        shortfall = self.count ** (-2 / 3)  # of the outermost sources, from the true edge
        return self.outline.reach(points) < 1 + margin + shortfall

    def contains(self, vectors: np.ndarray, margin: float = 0.0) -> np.ndarray:
        """Which of the unit `vectors` [..., 3] lie inside, or beyond the outline by at most the share `margin` of its size."""
        points = sky.offsets(vectors, self.middle)
        inside = self._is_within_outline(points, margin)
        if inside.any():
            inside[inside] = self._tree.query(points[inside])[0] < self._gap
        return inside

    def is_sampled(self, vectors: np.ndarray) -> np.ndarray:
        """As `contains`, but without the gaps between merged cones: a source is near, by that source's own neighbours."""
        points = sky.offsets(vectors, self.middle)
        tree = self._tree
        inside = self._is_within_outline(points)
        if not inside.any():
            return inside
        distances, nearest = tree.query(points[inside], [1, 2, 3])
        new = np.flatnonzero(np.isnan(self._spacings) & (np.bincount(nearest.ravel(), minlength=tree.n) > 0))
        self._spacings[new] = tree.query(tree.data[new], [_NEIGHBOR])[0][:, 0]
        inside[inside] = (distances[:, 0] < self._gap) & (distances < self._spacings[nearest]).any(-1)
        return inside

    def rays(self, center: np.ndarray, count: int = _RAYS) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The nearest point to `center` [2] that is inside, directions [count, 2], and their lengths to the outline."""
        assert self.outline is not None
        walls, middle = self.outline.walls, self.outline.middle
        center = middle + (center - middle) / max(self.outline.reach(center) / 0.99, 1)
        turns = 2 * np.pi * (np.arange(count) + 0.5) / count
        rays = np.c_[np.sin(turns), np.cos(turns)]
        return center, rays, 1 / (rays @ walls.T / (1 - walls @ (center - middle))).max(1)

    def quadrature(self, center: np.ndarray, core: float | None = None) -> tuple[np.ndarray, np.ndarray]:
        """Points [nodes, 2] and their areas, along rays from `center` to the outline and ever finer towards it.

        With the radius of a `core`, they are evenly spaced within that, and in the logarithm beyond.
        """
        center, rays, lengths = self.rays(center)
        nodes, weights = np.polynomial.legendre.leggauss(_STEPS)
        radii, widths = (
            np.outer(lengths, each) for each in (((nodes + 1) / 2) ** 3, 1.5 * weights * ((nodes + 1) / 2) ** 2)
        )
        if core:
            ends = np.arcsinh(lengths / core)[:, None]
            radii = core * np.sinh(ends * (nodes + 1) / 2)
            widths = np.hypot(core, radii) * ends * weights / 2
        points = (center + radii[..., None] * rays[:, None]).reshape(-1, 2)
        observed = (self.is_sampled if core else self.contains)(sky.from_offsets(points, self.middle))
        return points[observed], (radii * widths * 2 * np.pi / _RAYS).ravel()[observed]

    def even_points(self, count: int) -> tuple[np.ndarray, float]:
        """Those of `count` unit vectors in a sunflower's pattern that lie inside, and the steradians of each."""
        if count not in self._even:
            self._even[count] = self._even_points(count)
        return self._even[count]

    def _even_points(self, count: int) -> tuple[np.ndarray, float]:
        reach = np.hypot(*self._tree.data.T).max()
        steps = np.arange(count)
        turns = steps * np.pi * (3 - np.sqrt(5))
        vectors = sky.from_offsets(
            reach * np.sqrt((steps[:, None] + 0.5) / count) * np.c_[np.sin(turns), np.cos(turns)], self.middle
        )
        return vectors[self.is_sampled(vectors)], float(np.pi * np.radians(reach) ** 2 / count)
