"""The outline of what was downloaded: on the sky, and in proper motion if the file was cut there."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import ConvexHull, KDTree, QhullError

from ..catalog import Catalog
from ..support import sky

_GAP = 4.0  # times the distance to the tenth neighbour: a hole as wide as that was not observed
_RAYS, _STEPS = 24, 16  # of a quadrature
_SAMPLE = 20_000  # sources
_RIM, _INNER_RIM = 0.9, 0.75  # shares of the way from the middle to the outline
_SHARP, _RIM_SOURCES, _RIM_SHARE = 0.35, 20, 0.015  # of the inner rim's density; a field fades out, and a cut does not
_PADDED = 4.0  # times the cut's size, out to which the field is continued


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
        self.outline, self._count = outline and Outline.around(points), len(points)
        self._tree = KDTree(points[:: len(points) // _SAMPLE + 1])

    @property
    def radius(self) -> float:
        """In degrees, that of a circle of the same area."""
        return float(np.sqrt(self.outline.area / np.pi)) if self.outline else 0.0

    def contains(self, vectors: np.ndarray, margin: float = 0.0) -> np.ndarray:
        """Which of the unit `vectors` [..., 3] lie inside, or beyond the outline by at most the share `margin` of its size."""
        if self.outline is None:
            return np.zeros(vectors.shape[:-1], bool)
        points = sky.offsets(vectors, self.middle)
        inside = self.outline.reach(points) < 1 + margin + self._count ** (
            -2 / 3
        )  # the outermost sources fall short of it
        spacing = np.median(self._tree.query(self._tree.data[:: self._tree.n // 200 + 1], [min(11, self._tree.n)])[0])
        inside[inside] = self._tree.query(points[inside])[0] < max(_GAP * spacing, self.radius / 3)
        return inside

    def quadrature(self, center: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Points [nodes, 2] and their areas, along rays from `center` to the outline and ever finer towards it."""
        assert self.outline is not None
        walls, middle = self.outline.walls, self.outline.middle
        center = middle + (center - middle) / max(self.outline.reach(center) / 0.99, 1)
        turns = 2 * np.pi * (np.arange(_RAYS) + 0.5) / _RAYS
        rays = np.c_[np.sin(turns), np.cos(turns)]
        lengths = 1 / (rays @ walls.T / (1 - walls @ (center - middle))).max(1)
        nodes, weights = np.polynomial.legendre.leggauss(_STEPS)
        radii, widths = (
            np.outer(lengths, each) for each in (((nodes + 1) / 2) ** 3, 1.5 * weights * ((nodes + 1) / 2) ** 2)
        )
        points = (center + radii[..., None] * rays[:, None]).reshape(-1, 2)
        observed = self.contains(sky.from_offsets(points, self.middle))
        return points[observed], (radii * widths * 2 * np.pi / _RAYS).ravel()[observed]


def motion_cut(catalog: Catalog) -> Outline | None:
    """The outline in proper motion, if the sources stay dense right up to it."""
    motion = catalog.astrometry[np.isfinite(catalog.astrometry[:, :2]).all(1), :2]
    if (outline := Outline.around(motion)) is None:
        return None
    reach = outline.reach(motion[:: len(motion) // _SAMPLE + 1])
    rim, inner = np.count_nonzero(reach > _RIM), np.count_nonzero((reach > _INNER_RIM) & (reach <= _RIM))
    sharp = rim / (1 - _RIM**2) > _SHARP * inner / (_RIM**2 - _INNER_RIM**2)
    return outline if sharp and rim > max(_RIM_SOURCES + len(outline.walls) / 2, _RIM_SHARE * len(reach)) else None


def continued(catalog: Catalog, cut: Outline) -> Catalog:
    """`catalog`, followed by copies of its outer sources that carry the field on beyond the `cut`.

    The search compares each ball with its shell, and would take the cut itself for a cluster.
    """
    rng, motion = np.random.default_rng(0), catalog.astrometry[:, :2]
    outer = np.flatnonzero(cut.reach(motion) > _INNER_RIM)
    size = _PADDED * np.nanmax(np.abs(motion - cut.middle), 0)
    count = int(4 * size.prod() * len(outer) / (cut.area * (1 - _INNER_RIM**2)))
    added = cut.middle + size * rng.uniform(-1, 1, (count, 2))
    added = added[cut.reach(added) > 1]
    padded = catalog.take(np.append(np.arange(len(catalog)), rng.choice(outer, len(added))))
    return replace(padded, data=padded.data | dict(zip(("pmra", "pmdec"), np.vstack([motion, added]).T)))
