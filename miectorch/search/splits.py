"""Looks for further populations among the members of one."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from ..catalog import Catalog
from ..config import Config
from ..support import sky
from .candidates import find_clusters
from .clumps import Clumps
from .seeds import MIN_POPULATION, Seeds, from_candidate

_MIN_PART = 40  # members; a smaller peak is a clump
_MIN_SHARE = 0.15  # of the members, for the same reason
_CORE = 9.0  # chi-squared; it holds 97% of a Gaussian in three dimensions
_DIP = 0.7  # the density between two populations falls below this share of the lower peak's


def _parts(points: np.ndarray, likely: np.ndarray, forced: bool) -> np.ndarray | None:
    """Each source's share in the second of two parts, or None if the `likely` ones have one peak."""
    points = (points - np.nanmean(points[likely], 0)) / (np.nanstd(points[likely], 0) + 1e-12)
    known = np.isfinite(points).all(1)
    if (likely & known).sum() < 2 * _MIN_PART:
        return None
    clumps = Clumps.fit(points[likely & known], *((2, 1e-3, 2) if forced else (6, 1e-3)))
    owner = np.arange(2) if forced else clumps.peaks(_DIP)
    shares = np.bincount(owner, clumps.weights)
    first, second = np.argsort(-np.append(shares, 0))[:2]
    if second == len(shares) or shares[second] < max(_MIN_SHARE, _MIN_PART / likely.sum()):
        return None
    # A wide halo is nobody's in particular, so each source goes by the two peaks alone.
    peaks = [first, second]
    common = np.average(clumps.covariances[peaks], 0, clumps.weights[peaks])
    two = clumps if forced else Clumps(np.ones(2), clumps.means[peaks], np.array([common, common]))
    return np.where(known, two.shares(np.nan_to_num(points))[:, second if forced else 1], 0.5)


def split(catalog: Catalog, p_member: np.ndarray, forced: bool = False, by_motion: bool = True) -> np.ndarray | None:
    """Each source's share in the smaller of two populations, [sources], if the members have two peaks in motion or on
    the sky. If `forced`, two Gaussians will do. Unless `by_motion`, only the sky counts."""
    rows = np.flatnonzero(p_member > 0.01)
    likely, vectors = p_member[rows] > 0.5, sky.directions(catalog)[rows]
    spaces, placed = [catalog.astrometry[rows]], likely & np.isfinite(vectors[:, 0])
    if placed.sum() >= 2 * _MIN_PART:
        spaces.append(sky.offsets(vectors, sky.central_direction(vectors[placed], p_member[rows][placed])))
    for points in [np.hstack(spaces)] if forced else spaces[not by_motion :]:
        if likely.sum() >= 2 * _MIN_PART and (second := _parts(points, likely, forced)) is not None:
            shares = np.full(len(catalog), 0.5)
            shares[rows] = second
            return shares
    return None


def _in_core(catalog: Catalog, p_member: np.ndarray) -> np.ndarray:
    """The sources whose astrometry the bulk of the members explains."""
    likely = (p_member > 0.5) & np.isfinite(catalog.astrometry).all(1)
    if not likely.any():
        return likely
    noise = np.einsum("sii->si", catalog.astrometry_covariance)
    precise = likely & (noise[:, 0] <= np.median(noise[likely, 0]))
    offset = catalog.astrometry - np.median(catalog.astrometry[precise], 0)
    spread = 1.4826 * np.median(np.abs(offset[precise]), 0)
    return (p_member > 0.5) & (np.nansum(offset**2 / (spread**2 + noise + 1e-12), 1) < _CORE)


def in_the_wings(catalog: Catalog, p_members: Iterable[np.ndarray], config: Config) -> list[Seeds]:
    """Groups that show only once the cores of the populations are taken out. Each of `p_members` is [sources]."""
    cores, total = np.zeros(len(catalog), bool), np.zeros(len(catalog))
    for p in p_members:
        cores, total = cores | _in_core(catalog, p), total + p
    rest = replace(catalog, data=catalog.data | {"pmra": np.where(cores, np.nan, catalog.data["pmra"])})
    hidden = [each for each in find_clusters(rest, config) if total[each.peak.ball].mean() > 0.2]
    return [from_candidate(rest, each) for each in hidden[:2] if each.peak.excess >= MIN_POPULATION]
