"""The figures of a region with several populations. Each draws on the Axes that it is given."""

from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patheffects import withStroke

from .._support.collective import ONE_PROCESS
from .._support.sky import to_galactic
from ..catalog.comoving import KM_S_PER_AU_YR
from ..errors import InputError
from ..results import Fit
from .figures import sky_axes
from .style import population_color, span

_POINTS = 20_000  # members on a map
_BACKDROP = 30_000  # sources behind one population
_AGE_TICKS = np.outer(10.0 ** np.arange(5), [1, 2, 3, 5]).ravel()  # Myr


def _medians(result: Fit, name: str) -> np.ndarray:
    """Of one parameter, for each population; NaN where there is none."""
    return np.array([each["parameters"].get(name, {}).get("median", np.nan) for each in result.summary["populations"]])


def _draw_groups(ax: Axes, result: Fit, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """The members, coloured by their population's age if there are ages, and each population's number. Returns their rows."""
    rows = np.flatnonzero(np.asarray(result.members["member"]) & np.isfinite(x + y))
    rows = rows[:: len(rows) // _POINTS + 1]
    numbers = np.asarray(result.members["population"])[rows]
    ages = _medians(result, "age")
    dots: dict[str, Any] = {"s": float(np.clip(400 / np.sqrt(len(rows) + 1), 2, 12)), "lw": 0, "rasterized": True}
    if np.isfinite(ages).any():
        low, high = np.nanmin(ages) / 1.2, np.nanmax(ages) * 1.2
        shown = ax.scatter(
            x[rows],
            y[rows],
            c=ages[numbers - 1],
            cmap="turbo",
            norm="log",
            vmin=low,
            vmax=high,
            plotnonfinite=True,
            **dots,
        )
        shown.set_cmap(shown.get_cmap().with_extremes(bad="#999999"))
        ticks = [each for each in _AGE_TICKS if low <= each <= high] or [float(f"{np.nanmedian(ages):.2g}")]
        bar = ax.figure.colorbar(
            shown, ax=ax, label="Age [Myr]", shrink=0.8, ticks=ticks[:: len(ticks) // 8 + 1], format="{x:g}"
        )
        bar.minorticks_off()
    else:
        ax.scatter(x[rows], y[rows], c=[population_color(number) for number in numbers.tolist()], **dots)
    outline = [withStroke(linewidth=2, foreground="white")]
    for number in np.unique(numbers):
        own = rows[numbers == number]
        ax.text(
            np.median(x[own]),
            np.median(y[own]),
            str(number),
            ha="center",
            va="center",
            size=7,
            clip_on=True,
            path_effects=outline,
        )
    return rows


def groups_on_sky(ax: Axes, result: Fit) -> None:
    """Every population on the sky, coloured by its age.

    >>> groups_on_sky(Figure().add_subplot(), result)
    """
    _draw_groups(ax, result, *sky_axes(ax, result)[:2])


def has_distances(result: Fit) -> bool:
    """Whether the populations have places in the Galaxy."""
    return bool(np.isfinite(_medians(result, "x")).any())


def groups_in_galaxy(ax: Axes, result: Fit, from_above: bool = True) -> None:
    """Every population in the Galaxy's plane or, unless `from_above`, across it. They are coloured by their ages.

    >>> groups_in_galaxy(Figure().add_subplot(), result)
    """
    if not has_distances(result):
        raise InputError("This run has no places in the Galaxy, which need ra, dec and a parallax.")
    x, y, z = to_galactic() @ result.catalog.directions.T * np.asarray(result.members["distance"])
    labels = "x, towards the Galactic centre [pc]", "y, along the rotation [pc]", "z, above the Sun [pc]"
    longer = int(np.ptp(span(_medians(result, "y"))) > np.ptp(span(_medians(result, "x"))))
    shown = (0, 1) if from_above else (longer, 2)
    across, up = ((x, y, z)[index] for index in shown)
    rows = _draw_groups(ax, result, across, up)
    limits = np.array([span(each[rows], 0.005, 0.08) for each in (across, up)])
    xlim, ylim = limits.mean(1, keepdims=True) + np.ptp(limits, axis=1).max() * np.array([-0.5, 0.5])
    ax.set(xlabel=labels[shown[0]], ylabel=labels[shown[1]], xlim=xlim, ylim=ylim, aspect="equal")


def groups_in_motion(ax: Axes, result: Fit) -> None:
    """Every population's velocity across the sky or, without distances, its proper motion.

    >>> groups_in_motion(Figure().add_subplot(), result)
    """
    distances = _medians(result, "distance")[np.asarray(result.members["population"]) - 1]
    is_known = np.isfinite(distances).all()
    east, north = result.catalog.astrometry[:, :2].T * (KM_S_PER_AU_YR * distances / 1000 if is_known else 1)
    rows = _draw_groups(ax, result, east, north)
    name, unit = ("Velocity", "km/s") if is_known else ("Proper motion", "mas/yr")
    limits = {"xlim": span(east[rows], 0.005, 0.1), "ylim": span(north[rows], 0.005, 0.1)}
    ax.set(xlabel=f"{name} east [{unit}]", ylabel=f"{name} north [{unit}]", **limits)


def alone(result: Fit, number: int) -> Fit:
    """The run as if it had only the population `number`, and all else were field. It serves for figures."""
    own = np.asarray(result.members["member"] & (result.members["population"] == number))
    population = result.populations[number - 1]
    is_sampled = result.sampled & ONE_PROCESS.sample(len(own), _BACKDROP)
    rows = np.flatnonzero(own | is_sampled)
    members = result.members[rows]
    masses = result.mass_function
    entry = result.summary["populations"][number - 1]
    members["member"] = own[rows]
    members["population"] = 1
    if masses is not None:
        masses = masses[masses["population"] == number]
        masses["population"] = 1
    summary = result.summary | {"populations": [entry], "parameters": entry["parameters"]}
    draws = population.model, population.posterior, population.sample_stats
    catalog = replace(result.catalog, av_max_default=result.catalog.av_max_fallback).take(rows)
    return Fit(members, summary, result.config, *draws, catalog, (population,), masses, is_sampled[rows], result.limits)
