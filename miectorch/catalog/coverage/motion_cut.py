"""The outline of a catalogue in proper motion, if the file was cut there.

It serves only to tell a field that was cut down to the cluster's motion from a list of members.
"""

from __future__ import annotations

import numpy as np

from .. import Catalog
from .footprint import Outline

_SAMPLE = 20_000  # sources
_RIM, _INNER_RIM = 0.9, 0.75  # shares of the way from the middle to the outline
_SHARP, _RIM_SOURCES, _RIM_SHARE = 0.35, 20, 0.015  # of the inner rim's density; a field fades out, and a cut does not


def motion_cut(catalog: Catalog) -> Outline | None:
    """The outline in proper motion, if the sources stay dense right up to it."""
    motion = catalog.astrometry[np.isfinite(catalog.astrometry[:, :2]).all(1), :2]
    outline = Outline.around(motion)
    if outline is None:
        return None
    reach = outline.reach(motion[:: len(motion) // _SAMPLE + 1])
    rim = np.count_nonzero(reach > _RIM)
    inner = np.count_nonzero((reach > _INNER_RIM) & (reach <= _RIM))
    sharp = rim / (1 - _RIM**2) > _SHARP * inner / (_RIM**2 - _INNER_RIM**2)
    return outline if sharp and rim > max(_RIM_SOURCES + len(outline.walls) / 2, _RIM_SHARE * len(reach)) else None
