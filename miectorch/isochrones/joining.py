"""Joins isochrones of one age and metallicity that came in several photometric systems."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from ..errors import InputError
from .files import Isochrone
from .magnitudes import fade_with_mass

_SAME_LIGHT = 0.005  # mag in the median; rounding and another grid of masses change a magnitude by less


def _joined(first: Isochrone, second: Isochrone, path: Path) -> Isochrone:
    columns = second.columns
    if not np.array_equal(first.mass, second.mass):
        columns = {name: np.interp(first.mass, second.mass, each, np.nan, np.nan) for name, each in columns.items()}
    for name in (name for name in columns if name in first.columns):
        apart = np.abs(columns[name] - first.columns[name])
        if (apart > _SAME_LIGHT).sum() > np.isfinite(apart).sum() / 2 and fade_with_mass([first], name):
            raise InputError(
                f"{path} has more than one isochrone of the same age and metallicity (log age {first.log_age:g}), and "
                f"their {name} differs. They may be of other models, rotations or releases; keep one set."
            )
    return replace(first, columns=columns | first.columns, systems=second.systems | first.systems)


def joined(found: list[Isochrone], path: Path) -> list[Isochrone]:
    """One isochrone for each age and metallicity, with every file's columns."""
    unique: dict[tuple[float, str], Isochrone] = {}
    for each in found:
        key = each.log_age, f"{each.metallicity + 0.0:.3f}"
        unique[key] = _joined(unique[key], each, path) if key in unique else each
    return list(unique.values())
