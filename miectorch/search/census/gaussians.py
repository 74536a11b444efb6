"""A quick stand-in for the populations: clumps in place, motion and parallax, fitted against a given background.

A clump is a Gaussian with wings. Its full covariance holds a group's shape, flow and perspective, to first order.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..._support import sky
from ..._support.collective import union_of_rows
from ...backends import Engine
from ...catalog import Catalog
from ...catalog.comoving import KM_S_PER_AU_YR
from ...catalog.coverage.footprint import Footprint
from ...kernels.interface import FieldData, FieldParameters
from ..scales import LEAST_PARALLAX, UsualMotions
from ..scan import Peak

FEATURES = 5  # east and north in degrees, pmra, pmdec and the parallax
_SHARES, _WIDENINGS = np.array([0.85, 0.15]), np.array([1.0, 5])  # of a clump's core and wings, the latter in variance
_USUAL_SIZE, _USUAL_SPEED, _LEAST_WIDTH = 2.5, 0.5, 0.02  # pc, km/s, and mas or mas/yr
_IMAGINARY = 1.0  # sources of the usual scatter in each clump, so that none can collapse
FIELD_SPEED, FIELD_DEPTH = 3.0, 0.1  # km/s, and a share of the distance: no part of the field is colder or thinner
_WARM = 2.0  # km/s
_REACH = 7.0  # sigmas of the core, along each feature
_STEPS, _SETTLED = 30, 0.15  # of EM, and the nats that a last step may gain


def scatter_of(means: np.ndarray, size: float, speed: float) -> np.ndarray:
    """The covariances of round groups at these `means`, with a `size` in pc and a dispersion of `speed` km/s."""
    parallax = means[:, 4].clip(LEAST_PARALLAX)
    angle = np.degrees(size * parallax / 1000)
    motion = np.hypot(speed * parallax / KM_S_PER_AU_YR, _LEAST_WIDTH)
    sigmas = np.c_[angle, angle, motion, motion, np.hypot(size * parallax**2 / 1000, _LEAST_WIDTH)]
    return sigmas[:, :, None] ** 2 * np.eye(FEATURES)


class Gaussians(NamedTuple):
    """The cores of clumps. `counts` [clumps] are their expected sources, wings included."""

    counts: np.ndarray
    means: np.ndarray
    covariances: np.ndarray

    @classmethod
    def joined(cls, pieces: Sequence[Gaussians]) -> Gaussians:
        """End to end."""
        none = cls(np.zeros(0), np.zeros((0, FEATURES)), np.zeros((0, FEATURES, FEATURES)))
        return cls._make(map(np.concatenate, zip(none, *pieces)))

    def take(self, kept: np.ndarray | list[int]) -> Gaussians:
        """Some of them."""
        return Gaussians._make(each[kept] for each in self)

    def with_wings(self) -> Gaussians:
        """Plain Gaussians: each clump's core, and then its wings."""
        covariances = self.covariances[:, None] * _WIDENINGS[:, None, None]
        counts = np.outer(self.counts, _SHARES).ravel()
        return Gaussians(counts, self.means.repeat(len(_SHARES), 0), covariances.reshape(-1, FEATURES, FEATURES))

    def warmths(self) -> np.ndarray:
        """From 0 for a clump with no dispersion about its flow, to 1 for one that could be a part of the field."""
        variances = np.linalg.det(np.linalg.inv(self.covariances)[:, 2:4, 2:4]) ** -0.5
        return (np.sqrt(variances) * KM_S_PER_AU_YR / self.means[:, 4].clip(LEAST_PARALLAX) / _WARM).clip(max=1)

    def as_mixture(self) -> FieldParameters:
        """For the field's kernel, whose uniform component then stands for the background."""
        plain = self.with_wings()
        return FieldParameters(*plain, 0 * plain.counts, 0 * plain.counts, 1.0)


def _improved(
    gaussians: Gaussians, counts: np.ndarray, score: np.ndarray, outer: np.ndarray, information: np.ndarray
) -> Gaussians:
    """The M-step of extreme deconvolution, from the kernel's sums, each [clumps, core or wings, ...]."""
    total = counts.sum(1)[:, None, None] + 1e-6
    before = gaussians.covariances
    usual = scatter_of(gaussians.means, _USUAL_SIZE, _USUAL_SPEED)
    step = np.linalg.solve(information.sum(1) + 0.01 * np.linalg.inv(usual), score.sum(1)[..., None])[..., 0]
    excess = outer - score[..., None] * score[..., None, :] / (counts[..., None, None] + 1) - information
    excess = (_WIDENINGS[:, None, None] * excess).sum(1)
    after = (total * before + before @ excess @ before + _IMAGINARY * usual) / (total + _IMAGINARY)
    return Gaussians(total[:, 0, 0], gaussians.means + step, (after + after.mT) / 2)


@dataclass(frozen=True)
class Points:
    """The sources' `values` [sources, FEATURES] and their `covariances`, in a footprint of `area` square degrees."""

    values: np.ndarray
    covariances: np.ndarray
    area: float
    usual: UsualMotions
    engine: Engine

    @classmethod
    def of(cls, catalog: Catalog, footprint: Footprint, area: float, engine: Engine) -> Points:
        """With NaN for what the catalogue lacks."""
        lacking = FEATURES - 2 - catalog.astrometry.shape[1]
        values = np.c_[
            sky.offsets(catalog.directions, footprint.middle),
            catalog.astrometry,
            np.full((len(catalog), lacking), np.nan),
        ]
        return cls(
            values,
            np.pad(catalog.astrometry_covariance, ((0, 0), (2, lacking), (2, lacking))),
            area,
            UsualMotions.of(catalog),
            engine,
        )

    @cached_property
    def is_observed(self) -> np.ndarray:
        """Which of the features most sources with a motion have."""
        return np.isfinite(self._from_south[1]).mean(1) > 0.5

    @cached_property
    def _from_south(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The rows with a motion from south to north, and their values and errors, each [FEATURES, rows]."""
        rows = np.flatnonzero(np.isfinite(self.values[:, 2:4]).all(1))
        rows = rows[np.argsort(self.values[rows, 1], kind="stable")]
        errors = np.sqrt(np.einsum("sii->is", self.covariances)[:, rows])
        return rows, np.ascontiguousarray(self.values[rows].T), np.ascontiguousarray(errors)

    def near(self, gaussians: Gaussians) -> np.ndarray:
        """The rows that the clumps may hold, in order."""
        rows, values, errors = self._from_south
        found = [np.zeros(0, int)]
        for mean, covariance in zip(gaussians.means, gaussians.covariances):
            reach = _REACH * np.sqrt(covariance.diagonal())
            first, last = values[1].searchsorted([mean[1] - reach[1], mean[1] + reach[1]])
            strip = slice(first, last) if self.is_observed[1] else slice(0, len(rows))
            own = strip.start + np.flatnonzero(np.abs(values[2, strip] - mean[2]) < reach[2] + 3 * errors[2, strip])
            for feature in (3, 4, 0):
                own = own[~(np.abs(values[feature, own] - mean[feature]) > reach[feature] + 3 * errors[feature, own])]
            found.append(np.sort(rows[own]))
        return union_of_rows(found)

    def _with_parallaxes(self, means: np.ndarray) -> np.ndarray:
        return means if self.is_observed[4] else np.c_[means[:, :4], self.usual.parallaxes(means[:, 2:4])]

    def seed(self, peak: Peak) -> Gaussians:
        """A clump on a `peak`."""
        ball = self.values[peak.rows]
        mean = self._with_parallaxes(np.nan_to_num(ball.mean(0))[None])
        spread = np.nan_to_num(np.cov(ball.T)) + scatter_of(mean, _USUAL_SIZE / 2, _USUAL_SPEED / 2)
        return Gaussians(np.array([peak.purity * len(peak.rows)]), mean, spread)

    def log_density(self, rows: np.ndarray) -> float:
        """That of the sources at `rows` among themselves, on average, if they form a Gaussian."""
        values = self.values[rows][:, self.is_observed]
        return float(np.log(len(rows)) - (np.linalg.slogdet(2 * np.pi * np.cov(values.T))[1] + values.shape[1]) / 2)

    def halves(self, gaussian: Gaussians, rows: np.ndarray, weights: np.ndarray) -> Gaussians:
        """One clump as two, along the axis on which its sources at `rows`, of these `weights`, have the flattest top."""
        offsets = np.nan_to_num(self.values[rows] - gaussian.means)
        covariance = gaussian.covariances[0]
        root = np.linalg.cholesky(np.cov(offsets.T, aweights=weights, ddof=0) + 0.01 * covariance)
        white = offsets @ np.linalg.inv(root).T
        inner = weights * np.exp(-np.square(white).sum(1) / 4)
        step = root @ np.linalg.eigh(white.T @ (inner[:, None] * white))[1][:, -1]
        step *= 0.75 / np.sqrt(step @ np.linalg.solve(covariance, step))
        covariances = gaussian.covariances - np.outer(step, step)
        return Gaussians(gaussian.counts.repeat(2) / 2, gaussian.means + [step, -step], covariances.repeat(2, 0))

    def odds_as_field(self, gaussian: Gaussians, rows: np.ndarray, log_background: np.ndarray) -> np.ndarray:
        """Those of a clump's stars if they were a part of the field: even on the sky, and as warm and deep as that."""
        parallax = max(gaussian.means[0, 4], LEAST_PARALLAX)
        covariance = gaussian.covariances[0].copy()
        least = parallax * np.array([FIELD_SPEED / KM_S_PER_AU_YR] * 2 + [FIELD_DEPTH])
        variances, axes = np.linalg.eigh(covariance[2:, 2:] / np.outer(least, least))
        covariance[:2, 2:] = covariance[2:, :2] = 0
        covariance[2:, 2:] = (axes * variances.clip(1)) @ axes.T * np.outer(least, least)
        values = self.values[rows]
        is_placed = np.isfinite(values[:, 0])
        values[:, :2] = np.nan
        anywhere = replace(self, values=values, covariances=self.covariances[rows])
        warm = gaussian._replace(covariances=covariance[None])
        log_background = log_background + is_placed * np.log(self.area)
        return anywhere.fitted(warm, np.arange(len(rows)), log_background, 0)[1][:, 0]

    def fitted(
        self, gaussians: Gaussians, rows: np.ndarray, log_background: np.ndarray, steps: int = _STEPS
    ) -> tuple[Gaussians, np.ndarray]:
        """By EM on the sources at `rows`. Also returns their odds against the background, [rows, clumps].

        `log_background` [rows] is the log of its sources per unit of each feature.
        """
        data = FieldData(
            self.values.take(rows, 0),
            self.covariances.take(rows, 0),
            0 * log_background,
            log_background,
            np.ones(len(rows)),
        )
        kernel = self.engine.field_mixture(data, np.zeros(FEATURES))
        height = -np.inf
        for _ in range(steps):
            sums = kernel.statistics(gaussians.as_mixture())
            before = height
            height = sums.log_likelihood - gaussians.counts.sum()
            if height - before < _SETTLED:
                break
            parts = sums.counts, sums.score[:, :-1], sums.outer[:, :-1, :-1], sums.information[:, :-1, :-1]
            gaussians = _improved(gaussians, *(each.reshape(-1, len(_SHARES), *each.shape[1:]) for each in parts))
            gaussians = gaussians._replace(means=self._with_parallaxes(gaussians.means))
        log_odds = kernel.log_terms(gaussians.as_mixture()).astype(float) - log_background[:, None]
        return gaussians, np.exp(log_odds.clip(-50, 25)).reshape(len(rows), len(gaussians.counts), len(_SHARES)).sum(2)
