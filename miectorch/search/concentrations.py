"""Finds clusters by their place: among the sources that share a motion, an excess around one point of the sky.

A distant cluster moves like its field, and a small one hides beside a large one, but both stand out in this way. The
sources that move otherwise are the control, so neither patchy dust nor the catalogue's outline can fake an excess.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter, maximum_filter
from scipy.special import xlogy

from ..catalog import Catalog
from ..catalog.comoving import KM_S_PER_AU_YR
from ..support import sky
from .overdensities import AREA_RATIO, Overdensity

_INNER_COUNTS = 12 * 1.7 ** np.arange(16)  # sources nearest to the place
_MOST_INNER, _OUTSIDE = 0.4, 1.5  # of the catalogue; and radii beyond which the control region starts
_DISPERSIONS, _DEPTH = (0.6, 1.8), 8.0  # km/s and pc
_WIDTHS = (0.1, 0.3, 1.0, 3.0)  # mas/yr, in their place if there is no parallax
_SYSTEMATICS = 0.06, 0.03  # mas/yr and mas
_BALL = 8.0  # chi-squared; it holds 95% of the members
_PROPOSALS, _SOURCES = 120, 12_000
_PEAKS, _CELLS = 2, 40  # of the counts on the sky, and the cells across it


class Concentration(NamedTuple):
    """The log-likelihood ratio of an excess within `radius` (deg), its size, and the unit vector at which it peaks."""

    significance: float
    radius: float
    excess: float
    place: np.ndarray


def _association(inside: np.ndarray, outside: np.ndarray, near: np.ndarray, far: np.ndarray) -> np.ndarray:
    """The G-test's log-likelihood ratio that `inside` of `near` sources is a larger share than `outside` of `far`."""

    def binomial(count: np.ndarray, total: np.ndarray) -> np.ndarray:
        return xlogy(count, count / total) + xlogy(total - count, 1 - count / total)

    ratio = binomial(inside, near) + binomial(outside, far) - binomial(inside + outside, near + far)
    return np.where(inside * far > outside * near, ratio, 0)


class Place:
    """A catalogue's sources with a motion and a position, in order of their distance from the unit vector `place`."""

    def __init__(self, catalog: Catalog, vectors: np.ndarray, place: np.ndarray) -> None:
        separations, self.catalog, self.place, self.vectors = sky.separations(vectors, place), catalog, place, vectors
        rows = np.flatnonzero(np.isfinite(separations) & np.isfinite(catalog.astrometry[:, :2]).all(1))
        self.rows = rows[np.argsort(separations[rows], kind="stable")]
        self.separations = separations[self.rows]
        self.inner = _INNER_COUNTS[_MOST_INNER * len(rows) > _INNER_COUNTS].astype(int)
        outer = self.separations.searchsorted(_OUTSIDE * self.separations[self.inner])
        self.outer = np.minimum(outer, (1 - _MOST_INNER / 2) * len(rows)).astype(int)

    def _best(self, balls: np.ndarray, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For masks [balls, columns] of some of the ordered sources: the significance, size of the circle and excess."""
        running, (near, start) = (
            balls.cumsum(1, np.int32),
            (columns.searchsorted(each) for each in (self.inner, self.outer)),
        )
        inside, far = 1.0 * running[:, near - 1], len(columns) - start
        outside = 1.0 * running[:, -1:] - running[:, start - 1]
        scores = _association(inside, outside, near, far)
        best, each = scores.argmax(1), np.arange(len(balls))
        excess = inside - (near - inside) * outside / (far - outside + 1)
        return scores[each, best], best, (excess * self.inner / near)[each, best].clip(1)

    def concentration(self, ball: np.ndarray) -> Concentration:
        """Of the catalogue's rows `ball` about the place."""
        if not len(self.inner):
            return Concentration(0.0, 0.0, 0.0, self.place)
        own = np.isin(self.rows, ball)
        (score,), (size,), (excess,) = self._best(own[None], np.arange(len(own)))
        radius, peak, vectors = float(self.separations[self.inner[size]]), self.place, self.vectors[self.rows[own]]
        for _ in range(15):  # uphill, which leads away if the circle only holds a neighbour's outskirts
            peak = np.exp(-2 * (sky.separations(vectors, peak) / (radius + 1e-9)) ** 2) @ vectors + 1e-200 * peak
            peak /= np.abs(peak).max()
            peak /= np.linalg.norm(peak)
        return Concentration(float(score), radius, float(excess), peak)

    def _balls(self, centers: np.ndarray, width: float, rows: np.ndarray) -> np.ndarray:
        """Which of the `rows` could belong to a cluster at each of the `centers`, [centers, rows]."""
        values, noise = self.catalog.astrometry[rows], np.einsum("sii->si", self.catalog.astrometry_covariance[rows])
        spread = np.full(centers.shape, width**2)
        if centers.shape[1] == 3:
            parallax = centers[:, 2].clip(0)
            motion = (width * parallax / KM_S_PER_AU_YR) ** 2 + _SYSTEMATICS[0] ** 2
            spread = np.c_[motion, motion, (_DEPTH * parallax**2 / 1000) ** 2 + _SYSTEMATICS[1] ** 2]
        noise, values = np.where(np.isnan(values), np.inf, noise), np.nan_to_num(values)
        total = np.zeros((len(centers), len(rows)), np.float32)
        for own, error, center, size in zip(
            *(each.T.astype(np.float32, "C") for each in (values, noise, centers, spread))
        ):
            total += (own - center[:, None]) ** 2 / (error + size[:, None])
        return total < _BALL

    def _proposals(self) -> np.ndarray:
        """The astrometry of the better-measured sources in each circle."""
        catalog, chosen = self.catalog, []
        for count in self.inner[::2]:
            rows = self.rows[:count][np.isfinite(catalog.astrometry[self.rows[:count]]).all(1)]
            rows = rows[np.argsort(catalog.astrometry_covariance[rows, 0, 0], kind="stable")[: max(len(rows) // 2, 12)]]
            chosen.append(rows[:: len(rows) * len(self.inner[::2]) // _PROPOSALS + 1])
        return catalog.astrometry[np.unique(np.concatenate(chosen))]

    def search(self) -> tuple[Overdensity, Concentration] | None:
        """The motion whose sources are most concentrated here. Its `trust` falls away from the place."""
        if not len(self.inner) or not len(centers := self._proposals()):
            return None
        # All the near sources, and an even sample of the far ones.
        columns = np.unique(
            np.r_[
                np.arange(min(len(self.rows), _SOURCES // 2)),
                np.linspace(0, len(self.rows) - 1, _SOURCES // 2).astype(int),
            ]
        )
        widths = _DISPERSIONS if centers.shape[1] == 3 else _WIDTHS
        scores = [self._best(self._balls(centers, width, self.rows[columns]), columns)[0] for width in widths]
        kind, index = np.unravel_index(np.argmax(scores), np.shape(scores))
        center, values = centers[index], self.catalog.astrometry
        weights = (
            1 / (np.einsum("sii->si", self.catalog.astrometry_covariance) + _SYSTEMATICS[1] ** 2) * np.isfinite(values)
        )
        for _ in range(4):
            ball = self.rows[self._balls(center[None], widths[kind], self.rows)[0]]
            found = self.concentration(ball)
            near = ball[sky.separations(self.vectors[ball], self.place) <= found.radius]
            if not len(near):
                return None
            center = (weights[near] * np.nan_to_num(values[near])).sum(0) / (weights[near].sum(0) + 1e-300)
        # A Plummer profile that has the excess within the circle, against the even rest.
        profile = (
            2 * found.excess / (1 + (sky.separations(self.vectors[ball], self.place) / found.radius) ** 2 * 2) ** 2
        )
        trust = profile / (profile + max(len(near) - found.excess, 0.5))
        radius = 2 * float(np.sqrt(np.median(((values[near, :2] - center[:2]) ** 2).sum(1)))) + _SYSTEMATICS[0]
        shell = np.sort(self.rows[~np.isin(self.rows, ball)])[
            : int(AREA_RATIO * max(len(ball) - 1.5 * found.excess, 0))
        ]
        return Overdensity(center[:2], radius, ball, ball, shell, found.significance, trust=trust, on_sky=True), found


def crowded_places(vectors: np.ndarray, middle: np.ndarray) -> list[np.ndarray]:
    """The highest peaks of the counts on the sky."""
    points = sky.offsets(vectors[np.isfinite(vectors[:, 0])], middle)
    counts, *edges = np.histogram2d(points[:, 0], points[:, 1], _CELLS)
    local, around = gaussian_filter(counts, 1.0, mode="constant"), gaussian_filter(counts, 4.0, mode="constant")
    around /= gaussian_filter(1.0 * (local > 0.1 * local.mean()), 4.0, mode="constant") + 1e-9
    height = np.where(local == maximum_filter(local, 7), (local - around) / np.sqrt(around + 1e-9), 0)
    cells = np.transpose(np.unravel_index(np.argsort(-height, None)[:_PEAKS], height.shape))
    return [
        sky.from_offsets(np.array([axis[index : index + 2].mean() for axis, index in zip(edges, cell)]), middle)
        for cell in cells
    ]
