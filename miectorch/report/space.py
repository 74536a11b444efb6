"""The figures of a cluster's structure and internal motion. Each draws on the Axes that it is given."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Circle

from .._support import sky
from ..catalog.comoving import KM_S_PER_AU_YR
from ..catalog.coverage.footprint import Footprint
from ..errors import InputError
from ..inference.structure.sky_profile import FittedSkyProfile
from ..inference.structure.space_profile import SpaceProfile
from ..inference.tails.odds import Tails
from ..results import Fit
from .style import BLUE, GREEN, GREY, VERMILION, dots, legend, span, thinned

_RINGS, _ARROWS = 12, 200
_RADII = {
    "core_radius": ("core", GREEN),
    "half_number_radius": ("half-number", VERMILION),
    "jacobi_radius": ("Jacobi", "black"),
    "tidal_radius": ("King's tidal", GREY),
}


def _first(result: Fit) -> tuple[FittedSkyProfile | SpaceProfile, np.ndarray, np.ndarray]:
    """The first population's profile, its members' rows, and their offsets from its centre in degrees."""
    profile = result.populations[0].profile
    if profile is None:
        raise InputError("This run has no profile on the sky.")
    vectors = sky.directions(result.catalog)
    rows = np.flatnonzero(result.members["member"] & (result.members["population"] == 1) & np.isfinite(vectors[:, 0]))
    return profile, rows, sky.offsets(vectors[rows], profile.center)


def _radii(result: Fit) -> dict[str, float]:
    """In degrees."""
    found = {name: each["median"] for name, each in result.summary["parameters"].items()}
    if "limit" in result.summary["parameters"].get("tidal_radius", {}):
        del found["tidal_radius"]
    if "half_number_radius" not in found:
        return {"half_number_radius": found["half_number_angle"]}
    return {name: float(np.degrees(found[name] / found["distance"])) for name in _RADII if name in found}


def _offset_axes(ax: Axes, reach: float) -> None:
    limits = {"xlim": (reach, -reach), "ylim": (-reach, reach), "aspect": "equal"}
    ax.set(xlabel="Offset east [deg]", ylabel="Offset north [deg]", **limits)


def _polar_grid(edges: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The radius, the offsets and the area of cells that divide each ring between the `edges` alike."""
    fine = np.interp(np.arange(4 * len(edges) - 3) / 4, np.arange(len(edges)), edges)
    radii, turns = (each.ravel() for each in np.meshgrid((fine[1:] + fine[:-1]) / 2, np.arange(36) * np.pi / 18))
    return radii, radii[:, None] * np.c_[np.sin(turns), np.cos(turns)], np.tile(np.pi * np.diff(fine**2) / 36, 36)


def radial_profile(ax: Axes, result: Fit) -> None:
    """The members in rings, over the area of each that the catalogue covers, with the fitted profile.

    >>> radial_profile(Figure().add_subplot(), result)
    """
    profile, rows, offsets = _first(result)
    radii = np.hypot(*offsets.T)
    half = _radii(result)["half_number_radius"]
    edges = np.r_[0, np.geomspace(half / 4, max(radii.max(initial=0), half), _RINGS)]
    rings, points, areas = _polar_grid(edges)
    vectors = sky.from_offsets(points, profile.center)
    points = sky.offsets(vectors, profile.middle)
    areas = areas * Footprint(sky.directions(result.survey)).contains(vectors)
    counts = np.histogram(radii, edges)[0]
    covered = np.histogram(rings, edges, weights=areas)[0]
    middles = (edges[1:] + edges[:-1]) / 2
    shown = (counts > 0) & (covered > 0)
    density = counts[shown] / covered[shown]
    ax.errorbar(middles[shown], density, density / np.sqrt(counts[shown]), fmt="o", ms=4, color=BLUE, label="members")
    core, around = (
        len(rows) * np.histogram(rings, edges, weights=areas * each)[0][covered > 0] / covered[covered > 0]
        for each in profile.densities(points)
    )
    ax.plot(middles[covered > 0], core + around, color="black", lw=0.9, label="fit")
    if around.any():
        ax.plot(middles[covered > 0], around, color=GREY, ls=":", label="co-moving stars")
    ax.axvline(half, color=VERMILION, lw=0.9, ls="--", label="half-number radius")
    ax.set(xlabel="Radius [deg]", ylabel="Members per square degree", xscale="log", yscale="log")
    legend(ax)


def sky_with_radii(ax: Axes, result: Fit) -> None:
    """The concentrated part and the co-moving stars around it.

    >>> sky_with_radii(Figure().add_subplot(), result)
    """
    _, rows, offsets = _first(result)
    core = np.asarray(result.members["p_core"])[rows] > 0.5
    for mask, color, label in ((~core, GREY, "co-moving"), (core, BLUE, "concentrated")):
        if mask.any():
            dots(ax, offsets[thinned(mask), 0], offsets[thinned(mask), 1], color, label)
    radii = _radii(result)
    for name, radius in radii.items():
        ax.add_patch(Circle((0, 0), radius, fill=False, color=_RADII[name][1], zorder=3, label=_RADII[name][0]))
    _offset_axes(ax, 1.05 * max(np.abs(offsets).max(initial=0), *radii.values()))
    legend(ax)


def tails_in_galaxy(ax: Axes, result: Fit) -> None:
    """The populations that have tidal tails, in the Galaxy's plane, with the middle of each tail."""
    members = result.members
    fitted = {
        number: tails
        for number, each in enumerate(result.populations, 1)
        if isinstance(tails := each.model.tails, Tails)
    }
    if not fitted:
        raise InputError("This run has no tidal tails.")
    is_shown = members["member"] & np.isin(members["population"], list(fitted))
    in_tails = members["p_tail"] > members["p_member"] / 2
    for mask, color, label in ((is_shown & in_tails, VERMILION, "tails"), (is_shown & ~in_tails, BLUE, "cluster")):
        dots(ax, members["y"][thinned(mask)], members["x"][thinned(mask)], color, label)
    ax.set(xlim=span(members["y"][is_shown], 0.005, 0.1), ylim=span(members["x"][is_shown], 0.005, 0.1))
    for tails in fitted.values():
        for means in tails.module.gaussians()[0].detach().chunk(2):
            ax.plot(means[:, 1], means[:, 0], color="black", lw=0.9, label=None if len(ax.lines) else "fit")
    ax.set(xlabel="y, along the rotation [pc]", ylabel="x, towards the Galactic centre [pc]", aspect="equal")
    legend(ax)


def residual_motions(ax: Axes, result: Fit) -> None:
    """The best-measured members' motions, less the cluster's own as it is seen at their places.

    >>> residual_motions(Figure().add_subplot(), result)
    """
    _, rows, offsets = _first(result)
    motion = result.populations[0].model.motion
    if motion is None:
        raise InputError("This run has no velocity in space.")
    own = result.catalog.take(rows)
    found = result.summary["parameters"]
    astrometry, covariance = motion.at_center(own)
    best = np.argsort(np.where(np.isfinite(astrometry[:, :2]).all(1), covariance[:, 0, 0], np.inf))[:_ARROWS]
    speed = astrometry[best, :2] - [found[name]["median"] for name in ("pmra", "pmdec")]
    speed *= KM_S_PER_AU_YR * found["distance"]["median"] / 1000
    reach = 1.1 * span(np.abs(offsets[best]), 0.01)[1]
    typical = float(np.nanmedian(np.hypot(*speed.T))) + 1e-9
    arrows = ax.quiver(
        *offsets[best].T, *speed.T, angles="xy", scale_units="xy", scale=12 * typical / reach, color=BLUE
    )
    key = float(f"{2 * typical:.1g}")
    ax.quiverkey(arrows, 0.8, 1.03, key, f"{key:g} km/s", labelpos="E")
    ax.set_title(" ")  # room for the key
    _offset_axes(ax, reach)
