"""Which of the census's groups the user means. Each function gives an index, or None if there is no such group."""

import numpy as np

from .._support import sky
from ..catalog import Catalog
from ..catalog.comoving import KM_S_PER_AU_YR
from ..catalog.coverage.footprint import Footprint
from .records import CandidateRecord
from .scales import LEAST_PARALLAX

_THERE, _NEAR = 0.75, 2.0  # of a group's radius; the census often sees only the densest part, so a target has more room
_POINTED = 3.0  # times the offset in proper motion that holds half of a group
# Shares of the largest group, with which one may be the cone's target: near the middle, and with the middle in its core.
_COMPARABLE, _NOTABLE = 0.6, 0.15
_MIDDLE, _OFF_CENTER = 0.11, 0.25  # offsets from the catalogue's centre, over its radius
_NEIGHBOR, _NEIGHBOR_SHARE = (5.0, 100.0), 0.1  # km/s and pc from the target, and the least share of its size


def densest_at(offsets: np.ndarray, radii: np.ndarray, sizes: np.ndarray) -> int:
    """The index of the group that is densest at a place, from each one's distance from there and its half-number radius."""
    densities = sizes * radii**2 / (radii**2 + offsets**2) ** 2
    return int(np.nan_to_num(densities * np.where(offsets < radii, 1, 1e-6)).argmax())


def at_target(groups: list[CandidateRecord], target: np.ndarray) -> int | None:
    """The one that is densest at the unit vector `target`."""
    if not groups:
        return None
    offsets = sky.separations(np.array([each.place for each in groups]), target)
    radii, sizes = np.transpose([(each.radius, each.n_sources) for each in groups])
    best = densest_at(offsets, radii, sizes)
    return best if offsets[best] < _NEAR * radii[best] else None


def at_motion(groups: list[CandidateRecord], catalog: Catalog, center: tuple[float, float]) -> int | None:
    """The one that has the most sources near the proper motion `center`."""
    densities = np.zeros(len(groups))
    for index, each in enumerate(groups):
        spread = np.nanmedian(np.hypot(*(catalog.astrometry[each.rows, :2] - (each.pmra, each.pmdec)).T))
        offset = np.hypot(each.pmra - center[0], each.pmdec - center[1]) / spread
        densities[index] = each.n_sources / spread**2 * 2 ** -(offset**2) if offset < _POINTED else 0
    return int(densities.argmax()) if densities.any() else None


def without_pointer(groups: list[CandidateRecord], footprint: Footprint) -> int:
    """The largest, unless it is off centre and another is right in the middle: a cone is cut around its target."""
    if len(groups) < 2 or not footprint.outline:
        return 0
    offsets = np.array([sky.separations(each.place, footprint.middle) for each in groups]) / footprint.radius
    shares, radii = np.transpose([(each.n_sources / groups[0].n_sources, each.radius) for each in groups])
    radii = radii / footprint.radius
    is_comparable = (shares > _COMPARABLE) & (offsets < np.maximum(_MIDDLE, _THERE * radii))
    is_aimed_at = (shares > _NOTABLE) & (offsets < np.minimum(_MIDDLE, _THERE * radii))
    in_middle = (is_comparable | is_aimed_at) & (offsets < offsets[0] / 2)
    return int(np.where(in_middle, offsets, np.inf).argmin()) if offsets[0] > _OFF_CENTER else 0


def would_be_absorbed(other: CandidateRecord, target: CandidateRecord) -> bool:
    """Whether it is a neighbour that the target's halo would take from the field, so that it needs a population too."""
    pc_per_radian = 1000 / np.fmax(target.parallax, LEAST_PARALLAX)
    speed = KM_S_PER_AU_YR * np.hypot(other.pmra - target.pmra, other.pmdec - target.pmdec) * pc_per_radian / 1000
    across = pc_per_radian * np.radians(sky.separations(other.place, target.place))
    share = other.n_sources / target.n_sources  # a richer one has more stars far out in its wings
    return bool(share > _NEIGHBOR_SHARE and speed < _NEIGHBOR[0] * share**0.25 and across < _NEIGHBOR[1])
