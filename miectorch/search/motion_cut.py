"""The outline of a catalogue in proper motion, if the file was cut there."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..catalog import Catalog
from ..support.footprint import Outline

_SAMPLE = 20_000  # sources
_RIM, _INNER_RIM = 0.9, 0.75  # shares of the way from the middle to the outline
_SHARP, _RIM_SOURCES, _RIM_SHARE = 0.35, 20, 0.015  # of the inner rim's density; a field fades out, and a cut does not
_PADDED = 4.0  # times the cut's size, out to which the field is continued


def motion_cut(catalog: Catalog) -> Outline | None:
    """The outline in proper motion, if the sources stay dense right up to it."""
    motion = catalog.astrometry[np.isfinite(catalog.astrometry[:, :2]).all(1), :2]
    if (outline := Outline.around(motion)) is None:
        return None
    reach = outline.reach(motion[:: len(motion) // _SAMPLE + 1])
    rim, inner = np.count_nonzero(reach > _RIM), np.count_nonzero((reach > _INNER_RIM) & (reach <= _RIM))
    sharp = rim / (1 - _RIM**2) > _SHARP * inner / (_RIM**2 - _INNER_RIM**2)
    return outline if sharp and rim > max(_RIM_SOURCES + len(outline.walls) / 2, _RIM_SHARE * len(reach)) else None


def continued(catalog: Catalog, cut: Outline) -> Catalog:
    """`catalog`, followed by copies of its outer sources that carry the field on beyond the `cut`.

    The search compares each ball with its shell, and would take the cut itself for a cluster.
    """
    rng, motion = np.random.default_rng(0), catalog.astrometry[:, :2]
    outer = np.flatnonzero(cut.reach(motion) > _INNER_RIM)
    size = _PADDED * np.nanmax(np.abs(motion - cut.middle), 0)
    count = int(4 * size.prod() * len(outer) / (cut.area * (1 - _INNER_RIM**2)))
    added = cut.middle + size * rng.uniform(-1, 1, (count, 2))
    added = added[cut.reach(added) > 1]
    padded = catalog.take(np.append(np.arange(len(catalog)), rng.choice(outer, len(added))))
    return replace(padded, data=padded.data | dict(zip(("pmra", "pmdec"), np.vstack([motion, added]).T)))
