"""Tells which isochrones belong together: those of one metallicity, and those that differ only in their bands."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from ...errors import InputError
from .files import Isochrone
from .magnitudes import fade_with_mass

_SAME_LIGHT = 0.005  # mag in the median; rounding and another grid of masses change a magnitude by less
_DRIFT = 0.1  # dex by which diffusion may change the surface from one age to the next


def at_initial_metallicities(found: list[Isochrone]) -> list[Isochrone]:
    """Where a grid gives the surface's metallicity, which drifts with age, each sequence takes that of its youngest."""
    by_age: dict[float, set[float]] = {}
    for each in sorted(found, key=lambda each: each.log_age):
        by_age.setdefault(each.log_age, set()).add(each.metallicity)
    counts = set(map(len, by_age.values()))
    distinct = {each.metallicity for each in found}
    if len(counts) > 1 or len(distinct) in counts or np.isnan(list(distinct)).any():
        return found
    values = np.array([sorted(each) for each in by_age.values()])
    if np.abs(np.diff(values, axis=0)).max() > _DRIFT:
        return found
    initial = {(age, now): first for age, row in zip(by_age, values) for now, first in zip(row, values[0])}
    remark = "The metallicity drifts with age, as a surface value does, so the youngest isochrone's is taken."
    return [replace(each, metallicity=float(initial[each.log_age, each.metallicity]), remark=remark) for each in found]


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
