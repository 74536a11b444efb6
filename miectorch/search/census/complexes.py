"""Which populations touch in place and motion. Published lists disagree on what is one group, but less on this."""

from collections.abc import Sequence

import numpy as np
from scipy.sparse.csgraph import connected_components

from ..._support import sky
from ...catalog import Catalog
from ...catalog.comoving import KM_S_PER_AU_YR

_TOUCHING = 3.0  # times the sum of the offsets that hold half of each population
_GAP, _SPEED_GAP = 10.0, 1.0  # pc and km/s that may lie between two beyond that


def _is_near(values: list[np.ndarray], gaps: np.ndarray) -> np.ndarray:
    """For each pair of populations, whose members have these `values` [members, features]. True where it is not known."""
    known = [each[np.isfinite(each).all(1)] for each in values]
    middles = np.array([np.median(each, 0) if len(each) else np.full(each.shape[1], np.nan) for each in known])
    radii = np.array(
        [np.median(np.linalg.norm(each - middle, axis=1)) if len(each) else 0 for each, middle in zip(known, middles)]
    )
    reaches = _TOUCHING * radii + gaps / 2
    return ~(np.linalg.norm(middles[:, None] - middles, axis=-1) > reaches[:, None] + reaches)


def complexes(catalog: Catalog, rows: Sequence[np.ndarray]) -> list[int]:
    """For populations with their members at these `rows`, the number of each one's complex, counted from 1."""
    features = sky.directions(catalog), catalog.astrometry[:, :2], catalog.astrometry[:, 2:]
    parallaxes = np.array([np.median(np.nan_to_num(features[2][own]).sum(1)) if len(own) else 0 for own in rows]).clip(
        0
    )
    gaps = _GAP * parallaxes / 1000, _SPEED_GAP * parallaxes / KM_S_PER_AU_YR, _GAP * parallaxes**2 / 1000
    touching = np.all([_is_near([each[own] for own in rows], gap) for each, gap in zip(features, gaps)], 0)
    has_members = np.array([len(own) > 0 for own in rows])
    touching &= np.outer(has_members, has_members)
    return (connected_components(touching)[1] + 1).tolist()
