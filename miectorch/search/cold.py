"""Finds large populations by their dispersion in km/s, however clumpy they are and however much of the catalogue.

A mixture in motion, parallax and place has components of a few km/s only on clusters: the field's have tens.
"""

import numpy as np
from scipy.sparse.csgraph import connected_components

from ..catalog import Catalog
from ..catalog.comoving import KM_S_PER_AU_YR
from ..support import sky
from .clumps import fit_gaussians
from .overdensities import AREA_RATIO, SHELL, Overdensity, significance

HOTTEST = 4.0  # km/s: the most that young clusters have
_COMPONENTS, _SOURCES_EACH, _SAMPLE = 16, 40, 30_000
_MAX_ERROR = 0.25  # mas/yr; larger errors hide a dispersion of a few km/s
_MIN_PARALLAX, _MIN_PARALLAX_SIGMAS = 0.1, 3.0  # mas, and errors; below either there is no km/s
_MIN_SIZE = 20  # sources; a smaller component can be cold by chance
_TOUCHING = 2.0  # sigmas of the two together; components this close are one population
_REACH = 2.5  # sigmas in the ball


def _features(catalog: Catalog, rows: np.ndarray) -> np.ndarray:
    astrometry, vectors = catalog.astrometry[rows], sky.directions(catalog)[rows]
    columns = np.c_[np.arcsinh(astrometry[:, :2] / 10), np.log(astrometry[:, 2])]
    if np.isfinite(vectors[:, 0]).mean() > 0.95:
        columns = np.c_[columns, np.nan_to_num(sky.offsets(vectors, sky.central_direction(*_placed(vectors))))]
    return (columns - columns.mean(0)) / (columns.std(0) + 1e-9)


def _placed(vectors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    finite = vectors[np.isfinite(vectors[:, 0])]
    return finite, np.ones(len(finite))


def _moments(values: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    mean = np.average(values, 0, weights)
    return mean, np.average((values - mean) ** 2, 0, weights)


def _as_overdensity(catalog: Catalog, errors: np.ndarray, rows: np.ndarray, weights: np.ndarray) -> Overdensity:
    center, variance = _moments(catalog.astrometry[rows], weights)
    radius, astrometry = _REACH * np.sqrt(variance[:2].mean()), catalog.astrometry
    depth = 3 * np.sqrt(variance[2] + catalog.astrometry_covariance[:, 2, 2])
    slab = np.flatnonzero(np.isfinite(astrometry[:, :2]).all(1) & ~(np.abs(astrometry[:, 2] - center[2]) > depth))
    distance = np.where(errors[slab] <= radius, np.hypot(*(astrometry[slab, :2] - center[:2]).T), np.inf)
    ball, shell = slab[distance <= radius], slab[(distance > radius) & (distance <= SHELL * radius)]
    trust = np.full(len(catalog), 0.2)
    trust[rows] = weights
    found = float(significance(np.array(len(ball)), np.array(len(shell)), AREA_RATIO))
    return Overdensity(center[:2], radius, slab, ball, shell, found, trust=trust[ball])


def find_cold_groups(catalog: Catalog, errors: np.ndarray) -> list[Overdensity]:
    """`errors` [sources] is the typical error of each proper motion. Without parallaxes it finds none."""
    if catalog.astrometry.shape[1] < 3:
        return []
    noise = np.einsum("sii->si", catalog.astrometry_covariance)
    usable = catalog.astrometry[:, 2] > np.maximum(_MIN_PARALLAX, _MIN_PARALLAX_SIGMAS * np.sqrt(noise[:, 2]))
    usable &= np.isfinite(catalog.astrometry).all(1)
    if usable.sum() < _MIN_SIZE:
        return []
    rows = np.flatnonzero(usable & (errors <= max(_MAX_ERROR, np.median(errors[usable]))))
    features, values = _features(catalog, rows), catalog.astrometry[rows]
    size = int(np.clip(len(rows) // _SOURCES_EACH, 1, _COMPONENTS))
    shares = fit_gaussians(features[:: len(rows) // _SAMPLE + 1], size, 1e-5).shares(features).T
    cold = []
    for weights in shares[shares.sum(1) >= _MIN_SIZE]:
        mean, variance = _moments(values, weights)
        # Errors are taken out only in part: where they dominate, they would leave any component cold.
        spread = max((variance - np.average(noise[rows], 0, weights))[:2].mean(), variance[:2].mean() / 4)
        if KM_S_PER_AU_YR * np.sqrt(spread) / mean[2] < HOTTEST:
            cold.append((weights, mean, variance))
    if not cold:
        return []
    weights, means, variances = map(np.array, zip(*cold))
    apart = np.sqrt(((means[:, None] - means) ** 2 / (variances[:, None] + variances + 1e-12)).sum(-1))
    count, labels = connected_components(apart < _TOUCHING)
    return [_as_overdensity(catalog, errors, rows, weights[labels == each].sum(0)) for each in range(count)]
