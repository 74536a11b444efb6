"""The first guess at the members: from the search, from --center, or from the user's list."""

import logging
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from sklearn.neighbors import KDTree

from ..catalog import Catalog
from ..catalog.idlist import read_members
from ..config import Config
from ..errors import InputError, NoClusterError
from .candidates import find_clusters, motion_errors
from .overdensities import AREA_RATIO, Overdensity

log = logging.getLogger("miectorch")
MIN_MEMBERS = 5
PLEIADES_MOTION = (16.13, -39.03)  # mas/yr, where the preset looks


@dataclass(frozen=True)
class Seeds:
    """Rough membership probabilities, each [sources]."""

    p_member: np.ndarray  # generous: what the field must not be fitted to
    purity: np.ndarray  # strict: what the first cluster is fitted to
    candidates: tuple[str, ...] = ()  # the chosen cluster, then the others
    doubts: tuple[str, ...] = ()


def _generous(catalog: Catalog, peak: Overdensity) -> np.ndarray:
    """A core and a halo against the shell's flat density."""
    errors, motion = motion_errors(catalog), catalog.astrometry[:, :2]
    square = ((motion - peak.center) ** 2).sum(1)
    core = max(np.mean(square[peak.ball]) / 2 - np.median(errors[peak.ball]) ** 2, (0.15 * peak.radius) ** 2)
    cluster = sum(
        share * peak.excess * np.exp(-0.5 * square[peak.slab] / variance) / (2 * np.pi * variance)
        for share, variance in ((0.9, core + errors[peak.slab] ** 2), (0.3, 4 * core + errors[peak.slab] ** 2))
    )
    p_member = np.zeros(len(catalog))
    p_member[peak.slab] = cluster / (cluster + (len(peak.shell) + 1) / (AREA_RATIO * np.pi * peak.radius**2))
    if peak.rivals is not None:
        p_member[peak.rivals] = 0
    return p_member


def _strict(catalog: Catalog, peak: Overdensity) -> np.ndarray:
    """For the ball's sources, how much denser the ball is than the shell at their colour and magnitude."""
    purity = np.zeros(len(catalog))
    purity[peak.ball] = max(peak.excess / len(peak.ball), 0.05)
    if catalog.features.color:
        diagram = catalog.photometry[:, [0, catalog.reference_band]] * [3, 1]
        ball, shell = (rows[np.isfinite(diagram[rows]).all(1)] for rows in (peak.ball, peak.shell))
        if min(len(ball), len(shell)) >= 20:
            neighbors = int(np.clip(np.sqrt(len(ball)) / 2, 5, 30))
            reach = KDTree(diagram[ball]).query(diagram[ball], neighbors + 1)[0][:, -1]
            strangers = KDTree(diagram[shell]).query_radius(diagram[ball], reach, count_only=True)
            purity[ball] = (1 - strangers / AREA_RATIO / neighbors).clip(0.05) ** 2
    return purity


def _listed(catalog: Catalog, path: str) -> np.ndarray:
    ids = read_members(Path(path), catalog.columns.get("id"))[0]
    listed = np.isin(catalog.data["id"].astype(str), ids)
    usable = (listed & np.isfinite(catalog.astrometry[:, :2]).all(1)).sum()
    if usable < MIN_MEMBERS:
        raise InputError(
            f"Only {usable} of the {len(ids):,} ids in {path} match a source with a proper motion; {MIN_MEMBERS} must. "
            f"The catalogue's ids look like {catalog.data['id'][0]}."
        )
    log.info(f"Starting from the {listed.sum():,} of the {len(ids):,} ids in {path} that are in the catalogue.")
    return listed.astype(float)


def find_seeds(catalog: Catalog, config: Config) -> Seeds:
    """Raises NoClusterError if nothing stands out."""
    if config.members:
        listed = _listed(catalog, config.members)
        return Seeds(listed, listed)
    center = config.center or (PLEIADES_MOTION if config.preset else None)
    candidates = find_clusters(catalog, config, center)
    if not candidates and center:
        raise NoClusterError(
            f"No cluster found: the proper motions are not overdense at ({center[0]:g}, {center[1]:g}) mas/yr. Check --center, or leave it out."
        )
    if not candidates:
        raise NoClusterError(
            "No cluster found: no overdensity in proper motion stands out from the field. If you know of one, point it out with --center PMRA PMDEC or --members FILE."
        )
    log.info(f"Cluster: {candidates[0].describe()}.")
    for other in candidates[1:6]:
        log.info(f"  Another candidate: {other.describe()}.")
    peak = candidates[0].peak
    doubt = "The overdensity at --center looks like the field's own peak, not a cluster. Check the figures before using its members."
    return Seeds(
        _generous(catalog, peak),
        _strict(catalog, peak),
        tuple(each.describe() for each in candidates[:6]),
        () if candidates[0].is_cluster else (doubt,),
    )
