"""The same members, dated by several families of models."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from ...stars.isochrones import Isochrones
from ..sampling.quantities import Quantities
from .draws import Age

COMPARED = ("log_age", "age", "av", "metallicity")
_LEVELS = {"low": 0.05, "median": 0.5, "high": 0.95}


def _entry(grid: Isochrones, age: Age | str) -> dict[str, Any]:
    entry: dict[str, Any] = {"models": grid.family, "version": grid.version}
    if isinstance(age, str):
        return entry | {"warnings": [age]}
    for name in (name for name in COMPARED if name in age.headlines.draws):
        entry[name] = {key: float(np.quantile(age.headlines.draws[name], level)) for key, level in _LEVELS.items()}
        entry[name] |= {"limit": age.limits[name]} if name in age.limits else {}
    return entry | {"warnings": [flag.message for flag in age.flags]}


def table(grids: Sequence[Isochrones], ages: Sequence[Age | str]) -> dict[str, dict[str, Any]]:
    """A population's `by_models`, from each grid's age or its reason for giving none. One grid alone is no comparison."""
    found: dict[str, dict[str, Any]] = {}
    for number, (grid, age) in enumerate(zip(grids, ages), 1):
        found[f"{grid.name} ({number})" if grid.name in found else grid.name] = _entry(grid, age)
    return found if len(found) > 1 else {}


def _stretched(draws: np.ndarray, others: list[np.ndarray]) -> np.ndarray:
    """`draws` about the same median, with an interval that reaches as far as those of the `others`."""
    low, median, high = np.quantile(draws, list(_LEVELS.values()))
    lowest = min([low, *(np.quantile(each, _LEVELS["low"]) for each in others)])
    highest = max([high, *(np.quantile(each, _LEVELS["high"]) for each in others)])
    return draws + np.interp(draws, (low, median, high), (lowest - low, 0, highest - high))


def covering(own: Age, others: Sequence[Age | str]) -> Quantities:
    """The figures of `own`, with intervals that cover those of the `others`. What that adds is systematic."""
    found = own.headlines
    dated = [each.headlines for each in others if isinstance(each, Age)]
    draws = {}
    for name in ("log_age", "av", "metallicity"):
        if found.methods.get(name, "fixed") != "fixed":
            fitted = [each.draws[name] for each in dated if each.methods.get(name, "fixed") != "fixed"]
            draws[name] = _stretched(found.draws[name], fitted)
    draws |= {"age": 10 ** (draws["log_age"] - 6), "av": draws["av"].clip(0)}
    added = {name: max(each.var() - found.draws[name].var(), 0) for name, each in draws.items()}
    systematics = {name: float(np.sqrt(found.systematics[name] ** 2 + variance)) for name, variance in added.items()}
    return found | Quantities(draws, {}, systematics)
