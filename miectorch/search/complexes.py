"""Splits an overdensity that holds several groups, as a star-forming complex does, into its peaks."""

from dataclasses import replace

import numpy as np

from .clumps import Clumps
from .overdensities import Overdensity

_MIN_GROUP = 30  # sources; a smaller peak within a ball is noise
_DIP = 0.8  # two peaks are apart if the density between them falls below this share of the lower one
_MAX_COMPONENTS = 5


def split_complex(astrometry: np.ndarray, peak: Overdensity) -> list[Overdensity]:
    """The groups within `peak`, each knowing the others as its rivals; or `peak` alone."""
    rows = peak.ball[np.isfinite(astrometry[peak.ball]).all(1)]
    if len(rows) < 3 * _MIN_GROUP:
        return [peak]
    values = astrometry[rows]
    clumps = Clumps.fit(values, _MAX_COMPONENTS, 1e-4)
    labels = clumps.peaks(_DIP)[clumps.shares(values).argmax(1)]
    groups = []
    for label in np.unique(labels):
        own = rows[labels == label]
        center = astrometry[own, :2].mean(0)
        radius = 2 * float(np.sqrt(np.mean((astrometry[own, :2] - center) ** 2)))
        # The field inside the ball also forms components, but no denser ones than the ball as a whole.
        if (
            len(own) >= _MIN_GROUP
            and len(own) / radius**2 > 0.5 * len(rows) / peak.radius**2
            and radius < 0.85 * peak.radius
        ):
            share = len(own) / len(rows)
            shell = peak.shell[: int(len(peak.shell) * (radius / peak.radius) ** 2)]
            groups.append(
                replace(
                    peak,
                    center=center,
                    radius=radius,
                    ball=own,
                    shell=shell,
                    significance=share * peak.significance,
                    rivals=rows[labels != label],
                )
            )
    return groups if len(groups) > 1 else [peak]
