"""Finds overdensities in proper motion: a ball against its shell, on a ladder of radii, in slabs of parallax."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.special import xlogy

SHELL = 2.5  # the shell reaches this many radii
AREA_RATIO = SHELL**2 - 1
RADII = 0.1 * 2 ** (np.arange(34) / 4)  # mas/yr, up to 30
_MIN_CONTRAST = 1.4  # of the densities; the slope of the field alone can give less
_PROPOSALS = 4  # per slab and radius
_MAX_SOURCES = 300_000  # that propose balls; all are counted in them


@dataclass(frozen=True)
class Overdensity:
    """A ball of `radius` about `center` (mas/yr), among the catalogue's rows `slab`."""

    center: np.ndarray
    radius: float
    slab: np.ndarray
    ball: np.ndarray  # rows
    shell: np.ndarray
    significance: float  # Poisson log-likelihood ratio
    rivals: np.ndarray | None = None  # rows of neighbouring groups in the same complex
    trust: np.ndarray | None = None  # [ball]: what the places on the sky say about each source
    on_sky: bool = False  # it was found by its place, and `trust` is each source's probability

    @property
    def contrast(self) -> float:
        """The ball's density over the shell's."""
        return len(self.ball) * AREA_RATIO / (len(self.shell) + 1)

    @property
    def excess(self) -> float:
        """Sources in the ball beyond what the shell predicts."""
        return len(self.ball) - len(self.shell) / AREA_RATIO


def significance(ball: np.ndarray, shell: np.ndarray, area_ratio: float) -> np.ndarray:
    """The Poisson log-likelihood ratio of a ball that is denser than its shell."""
    expected = np.maximum(ball + shell, 1) / (1 + area_ratio)
    ratio = xlogy(ball, ball / expected) + xlogy(shell, shell / (expected * area_ratio))
    return np.where(ball * area_ratio > _MIN_CONTRAST * shell, ratio, 0)


def _slabs(astrometry: np.ndarray) -> Iterator[np.ndarray]:
    """Every source with a proper motion, then overlapping ranges of parallax, each about a cluster deep."""
    rows = np.flatnonzero(np.isfinite(astrometry[:, :2]).all(1))
    yield rows
    if astrometry.shape[1] == 3:
        parallax, center = astrometry[rows, 2], 0.15
        while center < 200:
            half = max(0.15, 0.12 * center)
            if len(inside := rows[np.abs(parallax - center) < half]) >= 8:
                yield inside
            center += half


def _proposals(motion: np.ndarray, radius: float, least: float) -> np.ndarray:
    """The centres of the most overdense 3 x 3 blocks of a grid, against the 7 x 7 around them."""
    cell, stride = 2 * radius / 3, 2**24
    index = np.floor(motion / cell).astype(np.int64) + stride // 2
    keys, counts = np.unique(index[:, 0] * stride + index[:, 1], return_counts=True)
    running, tried = np.append(0, counts.cumsum()), keys[counts >= 2]

    def block(reach: int) -> np.ndarray:
        middles = tried + stride * np.arange(-reach, reach + 1)[:, None]
        return (running[keys.searchsorted(middles + reach, "right")] - running[keys.searchsorted(middles - reach)]).sum(
            0
        )

    ball = block(1)
    score = significance(ball, block(3) - ball, 40 / 9)
    best = np.argsort(-score, kind="stable")[:200]
    centers = (np.c_[divmod(tried[best[score[best] > least]], stride)] - stride // 2 + 0.5) * cell
    chosen = np.zeros((0, 2))
    while len(centers) and len(chosen) < _PROPOSALS:
        chosen = np.vstack([chosen, centers[0]])
        centers = centers[np.hypot(*(centers - centers[0]).T) > 2 * radius]
    return chosen


def _settle(
    motion: np.ndarray, errors: np.ndarray, slab: np.ndarray, center: np.ndarray, rung: int, reach: int
) -> Overdensity:
    """Moves to the nearest centre and radius at which the significance peaks, `reach` rungs at a time."""
    for _ in range(8):
        rungs = np.arange(max(rung - reach, 0), min(rung + reach + 1, len(RADII)))
        near = np.flatnonzero(np.abs(motion[:, 0] - center[0]) < (SHELL + 1) * RADII[rungs[-1]])
        distance, error = np.hypot(*(motion[near] - center).T), errors[near]
        # A source whose error exceeds the radius would only dilute the contrast.
        ball, wide = (
            np.bincount(RADII.searchsorted(np.maximum(distance / extent, error)), minlength=len(RADII)).cumsum()[rungs]
            for extent in (1, SHELL)
        )
        scores = significance(ball, wide - ball, AREA_RATIO)
        moved, rung = rung != rungs[scores.argmax()], int(rungs[scores.argmax()])
        radius = RADII[rung]
        inside = (distance <= radius) & (error <= radius)
        found = Overdensity(
            center,
            radius,
            slab,
            slab[near[inside]],
            slab[near[~inside & (distance <= SHELL * radius) & (error <= radius)]],
            scores.max(),
        )
        if not scores.any():
            break
        center = motion[near[inside]].mean(0)
        if not moved and np.hypot(*(center - found.center)) < 0.05 * radius:
            break
    return found


def find_overdensities(
    astrometry: np.ndarray, errors: np.ndarray, least: float, at: np.ndarray | None = None, grow: bool = True
) -> list[Overdensity]:
    """Those above the significance `least`, strongest first; with `at`, those around that proper motion.

    astrometry is [sources, 2 or 3], and errors [sources] the typical error of each proper motion. Unless they may
    `grow`, balls keep their first radius: on the slope of the field's own peak, one would grow until it held the field.
    """
    found: list[Overdensity] = []
    for slab in _slabs(astrometry):
        motion, error, own = np.asfortranarray(astrometry[slab, :2]), errors[slab], len(found)
        thinned = slice(None, None, len(slab) // _MAX_SOURCES + 1)
        for rung in range(2, len(RADII) - 5, 3):
            radius = RADII[rung]
            for center in (
                _proposals(motion[thinned][error[thinned] <= radius], radius, 0.4 * least) if at is None else [at]
            ):
                if any(
                    np.hypot(*(center - each.center)) < radius and 0.55 < each.radius / radius < 1.8
                    for each in found[own:]
                ):
                    continue
                peak = _settle(motion, error, slab, center, rung, 4 * grow)
                near = at is None or np.hypot(*(peak.center - at)) < 1.5 * peak.radius
                repeated = any(
                    each.radius == peak.radius and np.hypot(*(each.center - peak.center)) < 0.3 * peak.radius
                    for each in found[own:]
                )
                if peak.significance > least and near and not repeated:
                    found.append(peak)
    return sorted(found, key=lambda each: -each.significance)
