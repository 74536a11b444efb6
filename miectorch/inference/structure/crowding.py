"""A crowded centre hides its faint stars. The field's own stars show by how much."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import log_expit, logsumexp, softmax

from ..._support import sky
from ...catalog import Catalog
from ...search.census.groups import DECISIVE

_DEPTHS = np.arange(0, 4.6, 0.25)  # mag
_SCALES = np.geomspace(0.2, 3, 12)  # times the members' half-number angle
_TILTS = np.linspace(-0.6, 0.3, 7)  # per mag; dust or another mix of stars tilts the counts, and makes no edge
_LEAST_WIDTH = 0.2  # mag; a query's cut is sharp, but crowding's is not
_RANGE, _MAGNITUDES = (-6.0, 1.0), 35  # about the limit, and the bins of that
_RINGS = np.r_[0, np.geomspace(0.1, 12, 15), np.inf]  # times the half-number angle


def _log_seen(beyond: np.ndarray, brighter: np.ndarray, width: float) -> np.ndarray:
    """Of the stars that lie `beyond` the usual limit by so much, the share that a `brighter` limit lets through too."""
    width = max(width, _LEAST_WIDTH)
    return log_expit(-(beyond + brighter) / width) - log_expit(-beyond / width)


@dataclass(frozen=True)
class Crowding:
    """The `limit` in a `band` is brighter by `depth` (mag) at the unit vector `center`, and less so over `scale` (deg)."""

    center: np.ndarray
    band: str
    limit: float
    width: float
    depth: float
    scale: float

    def completeness(self, magnitudes: np.ndarray, radii: np.ndarray) -> np.ndarray:
        """Over what it is far from the centre, [magnitudes, radii]. A star without the band counts as bright."""
        beyond = np.nan_to_num(magnitudes - self.limit, nan=_RANGE[0])[:, None]
        return np.exp(_log_seen(beyond, self.depth * np.exp(-radii / self.scale), self.width))

    def members_limit(self, members: Catalog, p: np.ndarray) -> tuple[float, float]:
        """The one logistic edge that is nearest to their mean completeness. The bright ones show where they lie."""
        radii = sky.separations(members.directions, self.center)
        light = members.data[self.band]
        is_shown = np.isfinite(radii) & (light <= max(self.limit - self.depth, np.nanquantile(light, 0.2)))
        grid = self.limit + np.linspace(*_RANGE, 200)
        seen = np.average(self.completeness(grid, radii[is_shown]), 1, p[is_shown])
        faint, half, bright = np.interp(
            [0.25, 0.5, 0.75], (seen * np.exp(log_expit((self.limit - grid) / self.width)))[::-1], grid[::-1]
        )
        return float(half), float((faint - bright) / (2 * np.log(3)))


def fit_crowding(
    survey: Catalog, p_field: np.ndarray, center: np.ndarray, radius: float, band: str, edge: tuple[float, float]
) -> Crowding | None:
    """About members that lie within `radius` (deg) of `center`, if the field's `edge` in that `band` is brighter there."""
    radii = sky.separations(survey.directions, center) / radius
    edges = np.linspace(*_RANGE, _MAGNITUDES + 1)
    known = np.isfinite(radii + survey.data[band])
    counts = np.histogram2d(radii[known], survey.data[band][known] - edge[0], (_RINGS, edges), weights=p_field[known])[
        0
    ]
    beyond = (edges[1:] + edges[:-1]) / 2
    fading = np.exp(-(_RINGS[1:] + _RINGS[:-1])[:, None] / 2 / _SCALES[:, None, None])
    # Each is [depths, scales, tilts, rings, magnitudes].
    terms = _log_seen(beyond, _DEPTHS[:, None, None, None] * fading, edge[1])[:, :, None]
    terms = terms + _TILTS[:, None, None] * fading[:, None] * beyond + np.log(counts.sum(0) + 0.5)
    heights = (terms * counts).sum((-2, -1)) - np.log(np.exp(terms).sum(-1)) @ counts.sum(1)
    if logsumexp(heights[1:]) - np.log(len(_DEPTHS) - 1) - logsumexp(heights[0]) < DECISIVE:
        return None
    chances = softmax(heights).sum(2)
    return Crowding(center, band, *edge, float(chances.sum(1) @ _DEPTHS), float(radius * chances.sum(0) @ _SCALES))
