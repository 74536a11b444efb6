"""One rule for what is reported: a parameter that the data leave at its prior or at a bound is no measurement."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ..inference.structure.sky_profile import SEGREGATION

_PRIOR_WIDTH = 0.9 * 2 * 1.645  # sigmas; a 90% interval as wide as this has hardly narrowed


class Range(NamedTuple):
    """What is known of any population before its data are seen. With `is_scale`, `widest` is a factor."""

    least: float
    most: float
    widest: float
    is_scale: bool = False


RANGES = {
    "distance": Range(1, 1e5, 10, True),
    **dict.fromkeys(
        ("half_number_radius", "core_radius", "tidal_radius", "jacobi_radius"), Range(0.005, 1000, 30, True)
    ),
    "half_number_angle": Range(1e-5, 90, 30, True),
    **dict.fromkeys(("total_mass", "jacobi_mass"), Range(0.05, 1e8, 1000, True)),
    "velocity_dispersion": Range(0, 500, np.inf),
    **dict.fromkeys(("av", "av_dispersion"), Range(-np.inf, 100, 10)),
    **dict.fromkeys(("expansion", "rotation"), Range(-np.inf, np.inf, _PRIOR_WIDTH * 0.4)),
    "mass_segregation": Range(-np.inf, np.inf, _PRIOR_WIDTH * SEGREGATION),
    "low_mass_slope": Range(-np.inf, np.inf, _PRIOR_WIDTH * 0.5),
    "mass_ratio_slope": Range(-np.inf, np.inf, _PRIOR_WIDTH * 0.7),
}


def verdict(name: str, low: float, high: float, limit: str | None = None) -> tuple[str | None, str | None]:
    """Of a parameter with this 90% interval, which may be a `limit` already: its limit, and why it is left out if it is."""
    known = RANGES.get(name)
    if not np.isfinite(low + high):
        return None, "cannot be computed"
    if known is None:
        return limit, None
    if high <= known.least or low >= known.most:
        return None, "is zero" if high == 0 else "lies beyond what any population can have"
    is_open_below = limit == "upper" or low <= known.least
    is_open_above = limit == "lower" or high >= known.most
    if is_open_below != is_open_above:
        return "upper" if is_open_below else "lower", None
    if is_open_below or (high / low if known.is_scale else high - low) > known.widest:
        return None, "is known no better than before the fit"
    return None, None


def constrained(
    parameters: dict[str, dict[str, Any]], limits: dict[str, str]
) -> tuple[dict[str, dict[str, Any]], list[str]]:
    """The `parameters` that are measured or bounded, with their limits, and notes on the others."""
    kept, reasons = {}, dict[str, list[str]]()
    for name, each in parameters.items():
        limit, reason = verdict(name, each["low"], each["high"], limits.get(name))
        if reason:
            reasons.setdefault(f"Left out, because it {reason}", []).append(name)
            continue
        kept[name] = each | {"limit": limit} if limit else each
        if limit and name not in limits:
            reasons.setdefault("Only a limit, because its interval reaches the end of its range", []).append(name)
    return kept, [f"{reason}: {', '.join(names)}." for reason, names in reasons.items()]
