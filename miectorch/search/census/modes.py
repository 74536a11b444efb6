"""Joins Gaussians into groups. A real group is not Gaussian, so it takes several, but it has one peak."""

import numpy as np
from scipy.cluster.hierarchy import DisjointSet
from scipy.special import logsumexp

from .gaussians import Gaussians, scatter_of

_BLUR = 1.0, 0.1  # pc and km/s; finer structure is no group of its own
_MOST_BLUR = 2.0  # times that, where a deeper dip is asked for
_APART = 7.0  # sigmas of two Gaussians together, beyond which they cannot share a peak
_DIP, _CHANCE_DIP = 0.2, 3.0  # nats between a peak and its saddle: this, and that over the root of its sources
_PATH = np.linspace(0, 1, 17)[:, None, None]


def _log_density(gaussians: Gaussians, points: np.ndarray) -> np.ndarray:
    plain = gaussians.with_wings()
    offsets = points[:, None] - plain.means
    precisions = np.linalg.inv(plain.covariances)
    squares = np.einsum("pki,kij,pkj->pk", offsets, precisions, offsets)
    return logsumexp(np.log(plain.counts) + (np.linalg.slogdet(precisions)[1] - squares) / 2, 1)


def _ridge(means: np.ndarray, precisions: np.ndarray) -> np.ndarray:
    """The curve between two Gaussians on which all of their peaks and saddles lie (Ray and Lindsay 2005)."""
    first = (1 - _PATH) * precisions[0]
    second = _PATH * precisions[1]
    return np.linalg.solve(first + second, (first @ means[0] + second @ means[1])[..., None])[..., 0]


def groups_of(gaussians: Gaussians, is_observed: np.ndarray, dip: float = 1.0) -> list[np.ndarray]:
    """The indices of each group's Gaussians, by the features in the mask `is_observed`.

    Two are apart if the density between their peaks falls by `dip` times what is usually asked. Fine structure is
    smoothed in proportion.
    """
    covariances = gaussians.covariances + min(dip, _MOST_BLUR) ** 2 * scatter_of(gaussians.means, *_BLUR)
    covariances = np.where(np.outer(is_observed, is_observed), covariances, np.eye(len(is_observed)))
    precisions = np.linalg.inv(covariances)
    means = gaussians.means * is_observed
    gaussians = Gaussians(gaussians.counts, means, covariances)
    heights = _log_density(gaussians, means)
    saddles = []
    for first in range(len(means)):
        offsets = (means - means[first])[..., None]
        squares = (offsets * np.linalg.solve(covariances + covariances[first], offsets)).sum((1, 2))
        near = np.flatnonzero(squares < _APART**2)
        for second in near[near > first]:
            ridge = _ridge(means[[first, second]], precisions[[first, second]])
            saddles.append((_log_density(gaussians.take(near), ridge).min(), first, second))
    joined = DisjointSet(range(len(means)))
    for saddle, first, second in sorted(saddles, reverse=True):
        lower = min((list(joined.subset(each)) for each in (first, second)), key=lambda own: heights[own].max())
        if heights[lower].max() - saddle < dip * (_DIP + _CHANCE_DIP / np.sqrt(gaussians.counts[lower].sum())):
            joined.merge(first, second)
    return [np.array(sorted(each)) for each in joined.subsets()]
