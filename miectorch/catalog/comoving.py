"""Tells a list of members from a field: in a list, nearly all rows share one distance and one velocity."""

from __future__ import annotations

import numpy as np

from .._support import sky

KM_S_PER_AU_YR = 4.74047
_SHARE, _SIGMAS = 0.88, 3.0  # of the rows, within so many widths; published lists hold a few strays
_DISPERSION, _DEPTH = 2.0, 20.0  # km/s and pc: a hot cluster, and one with its tails
POINT_WIDTH = 0.05, 0.03  # mas/yr and mas: the spread that Gaia's systematic errors give even a point
_ROWS = 5000  # enough to tell


def comoving_share(data: dict[str, np.ndarray]) -> float:
    """Of the sources in a catalogue's `data`, the share that one cluster could hold. It is 0 without parallaxes."""
    if not {"pmra", "pmdec", "parallax"} <= set(data):
        return 0.0
    rows = np.flatnonzero(np.isfinite(data["pmra"] + data["pmdec"] + data["parallax"]))
    rows = rows[:: len(rows) // _ROWS + 1]
    if not len(rows) or not (middle := np.median(data["parallax"][rows])) > 0:
        return 0.0
    motion, errors = (np.c_[data[f"pmra{end}"], data[f"pmdec{end}"]][rows] for end in ("", "_error"))
    parallax = data["parallax"][rows]
    error = data["parallax_error"][rows]
    depth = _DEPTH * middle**2 / 1000
    variance = error**2 + depth**2 + POINT_WIDTH[1] ** 2
    own = middle + (parallax - middle) * depth**2 / variance  # what is real of each offset in parallax
    ra, dec = (np.nan_to_num(data[name][rows]) if name in data else 0.0 * rows for name in ("ra", "dec"))
    design = sky.local_axes(sky.direction(ra, dec).T)[:, :2] * own[:, None, None] / KM_S_PER_AU_YR
    widths = np.sqrt(errors**2 + (_DISPERSION * middle / KM_S_PER_AU_YR) ** 2 + POINT_WIDTH[0] ** 2)
    trust = 1 / widths
    for _ in range(8):  # towards the median velocity, which strays cannot drag
        velocity = np.linalg.lstsq((design * trust[..., None]).reshape(-1, 3), (motion * trust).ravel(), rcond=1e-3)[0]
        offset = np.hypot(*((motion - design @ velocity) / widths).T)
        trust = 1 / widths / np.sqrt(1 + offset)[:, None]
    return float(np.mean((offset < _SIGMAS) & ((parallax - middle) ** 2 < _SIGMAS**2 * variance)))


def is_member_list(data: dict[str, np.ndarray], given: bool | None) -> bool:
    """The user's word if that is `given`, and else what the `data` say."""
    return comoving_share(data) >= _SHARE if given is None else given
