"""How the stars of each photometric component move. A faint red star is near and fast, and a faint blue one far and slow.

Each component has a round Student distribution in proper motion: a row of pmra, pmdec and a variance.
"""

import numpy as np

from ..._support.collective import Collective

_FREEDOM = 4.0
_STEPS = 8
_PRIOR_SOURCES = 5.0  # imaginary ones that move like the whole field


def _residuals(motions: np.ndarray, astrometry: np.ndarray, covariance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The squared distances and their variances per axis, each [sources, components]."""
    squares = np.square(astrometry[:, :1] - motions[:, 0]) + np.square(astrometry[:, 1:2] - motions[:, 1])
    return squares, motions[:, 2] + (covariance[:, 0, 0] + covariance[:, 1, 1])[:, None] / 2


def motion_densities(motions: np.ndarray, astrometry: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """Up to a factor, [sources, components]. They are all alike for a source without a proper motion."""
    squares, variances = _residuals(motions, astrometry, covariance)
    return np.nan_to_num((1 + squares / variances / _FREEDOM) ** (-_FREEDOM / 2 - 1) / variances, nan=1.0)


def fit_motions(
    astrometry: np.ndarray, covariance: np.ndarray, weights: np.ndarray, collective: Collective
) -> np.ndarray:
    """[components, 3], from the sources' `weights` [sources, components] in each."""
    has_motion = np.isfinite(astrometry[:, :2]).all(1)
    astrometry = astrometry[has_motion]
    covariance = covariance[has_motion]
    weights = weights[has_motion]
    seen = collective.join(astrometry[:, :2])
    middle = np.median(seen, 0)
    usual = np.append(middle, np.median(np.square(seen - middle).sum(1)) / 1.66 + 1e-6)
    motions = np.tile(usual, (weights.shape[1], 1))
    for _ in range(_STEPS):
        squares, variances = _residuals(motions, astrometry, covariance)
        trust = weights * (_FREEDOM + 2) / (_FREEDOM + squares / variances)
        signal = motions[:, 2] / variances  # the share of a residual's variance that is not error
        pull = trust * signal
        sums = (weights * signal).sum(0), pull.sum(0), *astrometry[:, :2].T @ pull, (pull * signal * squares).sum(0) / 2
        counts, total, east, north, spread = collective.sum(np.array(sums))
        means = (np.c_[east, north] + _PRIOR_SOURCES * middle) / (total + _PRIOR_SOURCES)[:, None]
        motions = np.c_[means, (spread + _PRIOR_SOURCES * usual[2]) / (counts + _PRIOR_SOURCES)]
    return motions
