"""Proposes groups: peaks of the density that are far colder than the field around them.

The scan uses the proper motions, and the places and parallaxes if the catalogue has them.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree
from scipy.special import xlogy

from ..catalog import Catalog
from ..catalog.comoving import KM_S_PER_AU_YR, POINT_WIDTH
from .scales import LEAST_PARALLAX, UsualMotions, motion_errors

# A distance of 1 in the scan's coordinates is either of these, widened by the errors.
UNIT_SIZE, UNIT_SPEED = 5.0, 1.0  # pc and km/s
_MOTION_MARGIN = 1.6  # times the width of a point, below which no scale of motion goes
_LEAST_SLAB, _SLAB_SHARE = 0.15, 0.12  # a slab's half-width: in mas, or as a share of its parallax if that is more
_NEAREST = 200.0  # mas
_BALLS, _INNER = (8, 20, 50, 125), 1  # sources; and the index of the ball that is kept within a stronger one
_WIDEST_BALL = 5.0  # the field's own density varies too much over more
_CONTROLS, _CONTROL_DISTANCE, _LEAST_CONTROL_DISTANCE = 6, 2.3, 3.0  # like balls at other motions, so many radii away
_SIGNIFICANT = 9.0  # nats; many chance peaks pass, and die in the fit
_WORTH_A_LOOK, _POINTED_AT = 4.0, (30, 0.03)  # the same where the user points: at so many sources, or such a share


class Peak(NamedTuple):
    """The `rows` of a ball, of which about the share `purity` is not field. `is_inner` if a larger one there is stronger."""

    rows: np.ndarray
    purity: float
    significance: float
    is_inner: bool

    @property
    def may_be_a_tip(self) -> bool:
        """Of a far larger group."""
        return len(self.rows) == _BALLS[-1]


def _significance(ball: int, controls: np.ndarray) -> np.ndarray:
    """The Poisson log-likelihood ratio of a ball that is denser than its controls, which hold so many sources in all."""
    expected = (ball + controls) / (1 + _CONTROLS)
    ratio = xlogy(ball, ball / expected) + xlogy(controls, controls / (expected * _CONTROLS))
    return np.where(ball > expected, ratio, 0)


def _coordinates(
    catalog: Catalog, rows: np.ndarray, errors: np.ndarray, parallax: float
) -> tuple[np.ndarray, np.ndarray]:
    """The well-measured ones among the `rows`, and their points [rows, 2 to 6] in the units that suit this `parallax`."""
    scale = max(parallax, LEAST_PARALLAX)
    width = np.hypot(UNIT_SPEED * scale / KM_S_PER_AU_YR, _MOTION_MARGIN * POINT_WIDTH[0])
    is_precise = errors <= max(2 * width, np.quantile(errors, 0.1))
    rows = rows[is_precise]
    width = np.hypot(width, 1.5 * np.median(errors[is_precise]))
    values = catalog.astrometry[rows]
    places = catalog.directions[rows] * 1000 / scale / UNIT_SIZE
    places = places[:, np.isfinite(places).all(0)]
    if values.shape[1] == 2:
        return rows, np.c_[values / width, places]
    depth = UNIT_SIZE * scale**2 / 1000
    variances = catalog.astrometry_covariance[rows, 2, 2] + POINT_WIDTH[1] ** 2
    # A nearer star of the same velocity moves faster, as far as its parallax shows that it is nearer.
    trust = (2 * depth) ** 2 / ((2 * depth) ** 2 + variances)
    motions = values[:, :2] / (1 + trust * (values[:, 2] - parallax) / scale)[:, None] / width
    depths = values[:, 2] / np.hypot(depth, 2 * np.sqrt(np.median(variances)))
    return rows, np.c_[motions, depths, places]


def _slabs(parallaxes: np.ndarray, are_measured: bool) -> Iterator[tuple[float, np.ndarray, np.ndarray]]:
    """Overlapping ranges of parallax: the middle of each, a mask of its sources, and one of those away from its edges."""
    middle = _LEAST_SLAB
    while middle < min(_NEAREST, 2 * parallaxes.max(initial=0)):
        if are_measured:
            half = max(_LEAST_SLAB, _SLAB_SHARE * middle)
            offsets = np.abs(parallaxes - middle)
            yield middle, offsets < half, offsets < 0.75 * half
        else:  # each motion is tried at two scales
            half = middle
            octaves = np.abs(np.log2(parallaxes.clip(_LEAST_SLAB) / middle))
            yield middle, octaves < 3, octaves < 1
        middle += half


def _peaks(points: np.ndarray, is_central: np.ndarray, least: float) -> Iterator[Peak]:
    """Those among the `points` in the mask `is_central`. Their rows count the points."""
    tree = KDTree(points, 32, balanced_tree=False)
    central = np.flatnonzero(is_central)
    reach = np.full(len(points) + 1, np.inf)
    distances, neighbors = tree.query(points[central], _BALLS[0], distance_upper_bound=_WIDEST_BALL / 2)
    reach[central] = distances[:, -1]
    tops = np.flatnonzero(np.isfinite(reach[central]) & (reach[central] <= reach[neighbors].min(1)))
    if not len(tops):
        return
    centers = points[neighbors[tops]].mean(1)
    distances, neighbors = tree.query(centers, _BALLS[-1], distance_upper_bound=_WIDEST_BALL)
    turns = 2 * np.pi * np.arange(_CONTROLS) / _CONTROLS
    aside = np.pad(np.c_[np.cos(turns), np.sin(turns)], ((0, 0), (0, points.shape[1] - 2)))
    scores, controls = np.zeros((2, len(_BALLS), len(tops)))
    for rung, size in enumerate(_BALLS):
        radii = distances[:, size - 1]
        tried = np.flatnonzero(np.isfinite(radii))
        shifts = np.maximum(_CONTROL_DISTANCE * radii[tried], _LEAST_CONTROL_DISTANCE)[:, None, None] * aside
        counts = tree.query_ball_point(centers[tried, None] + shifts, radii[tried, None], return_length=True)
        # Their geometric mean is right on a steep slope too, such as that of a rich neighbour.
        controls[rung, tried] = _CONTROLS * np.expm1(np.log1p(counts).mean(1))
        scores[rung, tried] = _significance(size, controls[rung, tried])
    for top in np.flatnonzero(scores.max(0) > least):
        best = int(scores[:, top].argmax())
        # The field's own peak makes every large ball significant, and would hide a small group.
        for rung in [best, _INNER] if best > _INNER and scores[_INNER, top] > least else [best]:
            purity = 1 - controls[rung, top] / _CONTROLS / _BALLS[rung]
            yield Peak(neighbors[top, : _BALLS[rung]], purity, scores[rung, top], rung != best)


def distinct(peaks: list[Peak]) -> list[Peak]:
    """Strongest first, and without those that have half of their sources in stronger ones of their kind."""
    taken = {False: set[int](), True: set[int]()}
    kept = []
    for peak in sorted(peaks, key=lambda each: -each.significance):
        rows = peak.rows.tolist()
        if len(taken[peak.is_inner].intersection(rows)) < len(rows) / 2:
            taken[peak.is_inner].update(rows)
            kept.append(peak)
    return kept


def find_peaks(
    catalog: Catalog,
    is_counted: np.ndarray | bool = True,
    is_tried: np.ndarray | bool = True,
    least: float = _SIGNIFICANT,
) -> list[Peak]:
    """The peaks of at `least` so many nats among the sources in the mask `is_counted`, at those in the mask `is_tried`."""
    is_usable = np.isfinite(catalog.astrometry).all(1)
    is_placed = np.isfinite(catalog.directions[:, 0])
    if is_placed.mean() > 0.5:
        is_usable &= is_placed
    usable = np.flatnonzero(is_counted & is_usable)
    is_tried = np.broadcast_to(is_tried, len(catalog))
    errors, found = motion_errors(catalog), []
    values = catalog.astrometry[usable]
    are_measured = "parallax" in catalog.features.astrometry
    parallaxes = values[:, 2] if are_measured else UsualMotions.of(catalog).parallaxes(values)
    for middle, inside, central in _slabs(parallaxes, are_measured):
        rows = usable[inside]
        if len(rows) >= _BALLS[0] and is_tried[usable[central]].any():
            rows, points = _coordinates(catalog, rows, errors[rows], middle)
            peaks = _peaks(points, is_tried[rows] & central[usable.searchsorted(rows)], least)
            found += [peak._replace(rows=rows[peak.rows]) for peak in peaks]
    return distinct(found)


def peaks_at(catalog: Catalog, is_counted: np.ndarray, offsets: np.ndarray) -> list[Peak]:
    """Weak peaks too, at the sources with the least `offsets` from where the user points."""
    nearest = np.argsort(offsets)[: max(_POINTED_AT[0], int(_POINTED_AT[1] * len(catalog)))]
    return find_peaks(catalog, is_counted, np.isin(np.arange(len(catalog)), nearest), _WORTH_A_LOOK)
