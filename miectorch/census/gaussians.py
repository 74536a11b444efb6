"""A quick stand-in for the populations: Gaussians in place, motion and parallax, fitted against a given field.

A full covariance holds a group's shape, its flow and its perspective, to first order.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.sparse import csc_array

from ..catalog import Catalog
from ..catalog.comoving import KM_S_PER_AU_YR
from ..engine import Engine
from ..kernels.interface import FieldData, FieldParameters
from ..support import sky
from .scan import LEAST_PARALLAX, Peak

FEATURES = 5  # east and north in degrees, pmra, pmdec and the parallax
_USUAL_SIZE, _USUAL_SPEED, _SYSTEMATICS = 2.5, 0.5, 0.02  # pc, km/s, and mas or mas/yr
_IMAGINARY = 2.0  # sources of the usual scatter in each Gaussian, so that none can collapse
_REACH, _MATTERS = 2.0, -7.0  # a source is fitted if it has these log odds in a Gaussian of so many times the width
_STEPS, _SETTLED = 25, 0.1  # of EM, and the nats per Gaussian that a last step may gain
_CHUNK = 20_000  # sources


def scatter_of(means: np.ndarray, size: float, speed: float) -> np.ndarray:
    """The covariances of round groups at these `means`, with a `size` in pc and a dispersion of `speed` km/s."""
    parallax = means[:, 4].clip(LEAST_PARALLAX)
    angle, motion = np.degrees(size * parallax / 1000), np.hypot(speed * parallax / KM_S_PER_AU_YR, _SYSTEMATICS)
    sigmas = np.c_[angle, angle, motion, motion, np.hypot(size * parallax**2 / 1000, _SYSTEMATICS)]
    return sigmas[:, :, None] ** 2 * np.eye(FEATURES)


class Gaussians(NamedTuple):
    """`counts` [gaussians] are their expected sources."""

    counts: np.ndarray
    means: np.ndarray
    covariances: np.ndarray

    def take(self, kept: np.ndarray) -> Gaussians:
        """Some of them."""
        return Gaussians._make(each[kept] for each in self)

    def joined(self, other: Gaussians) -> Gaussians:
        """These, and then the `other`."""
        return Gaussians._make(map(np.concatenate, zip(self, other)))

    def as_mixture(self) -> FieldParameters:
        """For the field's kernel, whose uniform component then stands for the whole field."""
        return FieldParameters(*self, 0 * self.counts, 0 * self.counts, 1.0)


@dataclass(frozen=True)
class Points:
    """The sources. The `log_uniform` of the `data` is the log of the field stars per unit of each feature."""

    data: FieldData
    engine: Engine

    @classmethod
    def of(cls, catalog: Catalog, middle: np.ndarray, log_field: np.ndarray, engine: Engine) -> Points:
        """About the unit vector `middle`. `log_field` is the log of the field stars per steradian and astrometry."""
        values = np.c_[sky.offsets(catalog.directions, middle), catalog.astrometry]
        covariances = np.pad(catalog.astrometry_covariance, ((0, 0), (2, 0), (2, 0)))
        log_field = log_field + 2 * np.log(np.radians(1)) * np.isfinite(values[:, 0])
        return cls(FieldData(values, covariances, 0 * log_field, log_field, np.ones(len(values))), engine)

    def seeded(self, peaks: list[Peak], least_gain: float) -> Gaussians:
        """A Gaussian on each of the `peaks` in which it gains so many nats against the field."""
        balls = [self.data.values[peak.rows] for peak in peaks]
        means = np.array([ball.mean(0) for ball in balls]).reshape(-1, FEATURES)
        spread = np.array([np.cov(ball.T) for ball in balls]).reshape(-1, FEATURES, FEATURES)
        counts = np.array([peak.purity * len(peak.rows) for peak in peaks])
        born = Gaussians(counts, means, spread + scatter_of(means, _USUAL_SIZE / 2, _USUAL_SPEED / 2))
        odds = (self._log_odds(born.take(np.array([index])), peak.rows) for index, peak in enumerate(peaks))
        return born.take(np.array([np.logaddexp(0, each).sum() for each in odds]) - counts / 2 > least_gain)

    def _log_odds(self, gaussians: Gaussians, rows: np.ndarray) -> np.ndarray:
        """Against the field, [rows, gaussians]."""
        data = self.data.take(rows)
        terms = self.engine.field_mixture(data, np.zeros(FEATURES)).log_terms(gaussians.as_mixture())
        return terms - data.log_uniform[:, None]

    def near(self, gaussians: Gaussians) -> np.ndarray:
        """The rows that the `gaussians` may come to hold, with those of one Gaussian together."""
        if not len(gaussians.counts):
            return np.zeros(0, int)
        wider = Gaussians(gaussians.counts * _REACH**FEATURES, gaussians.means, _REACH**2 * gaussians.covariances)
        moving, rows, nearest = np.flatnonzero(np.isfinite(self.data.values[:, :4]).all(1)), [], []
        for chunk in np.array_split(moving, len(moving) // _CHUNK + 1):
            odds = self._log_odds(wider, chunk)
            is_near = odds.max(1) > _MATTERS
            rows.append(chunk[is_near])
            nearest.append(odds[is_near].argmax(1))
        return np.concatenate(rows)[np.argsort(np.concatenate(nearest), kind="stable")]

    def shares(self, gaussians: Gaussians, rows: np.ndarray) -> csc_array:
        """Each source's probability of belonging to each Gaussian, [sources, gaussians], from those at `rows`."""
        entries = []
        for chunk in np.array_split(rows, len(rows) // _CHUNK + 1):
            odds = np.exp(self._log_odds(gaussians, chunk).astype(float).clip(-50, 300))
            p = odds / (1 + odds.sum(1, keepdims=True))
            source, gaussian = np.nonzero(p > 1e-4)
            entries.append((p[source, gaussian], chunk[source], gaussian))
        p, source, gaussian = map(np.concatenate, zip(*entries))
        return csc_array((p, (source, gaussian)), (len(self.data.values), len(gaussians.counts)))

    def fitted(self, gaussians: Gaussians, rows: np.ndarray) -> Gaussians:
        """By extreme deconvolution on the sources at `rows`."""
        kernel, height = self.engine.field_mixture(self.data.take(rows), np.zeros(FEATURES)), -np.inf
        for _ in range(_STEPS):
            sums = kernel.statistics(gaussians.as_mixture())
            gain, height = (
                sums.log_likelihood - gaussians.counts.sum() - height,
                sums.log_likelihood - gaussians.counts.sum(),
            )
            if gain < _SETTLED * len(gaussians.counts):
                break
            counts, before = (sums.counts + 1e-6)[:, None, None], gaussians.covariances
            score, information = sums.score[:, :-1, None], sums.information[:, :-1, :-1]
            usual = scatter_of(gaussians.means, _USUAL_SIZE, _USUAL_SPEED)
            step = np.linalg.solve(information + 0.01 * np.linalg.inv(usual), score)[..., 0]
            excess = sums.outer[:, :-1, :-1] - score * score.mT / counts - information
            after = (counts * before + before @ excess @ before + _IMAGINARY * usual) / (counts + _IMAGINARY)
            gaussians = Gaussians(counts[:, 0, 0], gaussians.means + step, (after + after.mT) / 2)
        return gaussians


def losses(shares: csc_array) -> np.ndarray:
    """The nats that the fit would lose without each Gaussian, if the others stood still."""
    lost = shares.copy()
    lost.data = -np.log1p(-shares.data.clip(max=1 - 1e-12)) - shares.data
    return lost.sum(0)
