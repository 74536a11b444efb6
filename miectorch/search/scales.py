"""The sizes that clusters have, as they are seen from a distance."""

from typing import NamedTuple

import numpy as np

from ..catalog import Catalog
from ..catalog.comoving import KM_S_PER_AU_YR, POINT_WIDTH

MIN_MEMBERS = 5
PLEIADES_MOTION = (16.13, -39.03)  # mas/yr, where the preset looks
USUAL_LIMITS = (1.5, 6.0)  # km/s and pc: the dispersion and depth that an ordinary open cluster stays within
HOTTEST = 4.0  # km/s: the most that young clusters have
LEAST_PARALLAX = 0.2  # mas; a more distant group is given the sizes of one at this parallax
_MARGINS = 2.0, 5 / 3  # times the width of a point in motion and in parallax, below which no limit goes
_CORE = 0.4  # of the spread of a field's motions: that of its distant stars, which make its peak
_USUAL_SPEED = 12.0  # km/s: that of the slower stars among their neighbours


def width_limits(parallax: float, dispersion: float, depth: float) -> np.ndarray:
    """The widths in pmra, pmdec (mas/yr) and parallax (mas) of `dispersion` (km/s) and `depth` (pc) at `parallax`."""
    parallax = max(parallax, 0)
    motion = np.hypot(dispersion * parallax / KM_S_PER_AU_YR, _MARGINS[0] * POINT_WIDTH[0])
    return np.array([motion, motion, np.hypot(depth * parallax**2 / 1000, _MARGINS[1] * POINT_WIDTH[1])])


def motion_errors(catalog: Catalog) -> np.ndarray:
    """One typical proper-motion error per source, mas/yr."""
    return np.sqrt(np.einsum("sii->s", catalog.astrometry_covariance[:, :2, :2]) / 2)


class UsualMotions(NamedTuple):
    """The `middle` of a catalogue's proper motions, and the `spread` about it that holds half of them, in mas/yr."""

    middle: np.ndarray
    spread: float

    @classmethod
    def of(cls, catalog: Catalog) -> "UsualMotions":
        """Of the sources that have one."""
        middle = np.nanmedian(catalog.astrometry[:, :2], 0)
        return cls(middle, float(np.nanmedian(np.hypot(*(catalog.astrometry[:, :2] - middle).T))))

    def parallaxes(self, motions: np.ndarray) -> np.ndarray:
        """At which the `motions` [..., 2] would be usual speeds. They set the scales where no parallax is measured."""
        return (
            KM_S_PER_AU_YR
            * np.hypot(np.linalg.norm(motions - self.middle, axis=-1), _CORE * self.spread)
            / _USUAL_SPEED
        )
