"""report.html: one page that needs no other file and no network."""

import base64
import os
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import jinja2
import numpy as np
from matplotlib.axes import Axes

from .._support.files.atomic import make_writable_folder, write_text
from ..backends import limited_threads
from ..catalog.columns.vocabulary import OFFSET_COLUMN
from ..results import Fit
from ..results.columns import parameter_meaning
from . import figures, region, space, stars
from .style import figure_file, legend, population_color

_SHARES = ("fraction", "multiplicity")  # shown in per cent
_OF_THE_CATALOG = ("tails", "extinction_on_sky", "color_color", "probabilities", "field")
_TRACED = ("member_fraction", "binary_fraction", "pmra", "pmdec", "parallax", "lp")


class Plate(NamedTuple):
    """One figure. It is drawn on one Axes or, if it has `panels`, on a list of so many small ones.

    With `columns`, it is drawn on a row of Axes of the usual size. The `section` is where the page of a region shows it.
    """

    name: str
    draw: Callable[[Any, Fit], None]
    caption: str
    panels: int | None = None
    section: str = "overlaid"
    columns: int = 1

    def save(self, result: Fit, folder: Path) -> None:
        """As PNG, and then as PDF."""
        with figure_file(folder / self.name, columns=self.columns, panels=self.panels) as axes:
            self.draw(axes if self.panels or self.section.isdigit() else axes[0], result)


def _features(result: Fit) -> tuple[str, ...]:
    return *result.model.features.astrometry, *result.model.features.photometry


def _traced(result: Fit) -> list[str]:
    return [name for name in _TRACED if name in result.posterior | result.sample_stats]


def _distributions(axes: list[Axes], result: Fit) -> None:
    posterior = result.density_draws()
    prior = result.density_draws(prior=True, count=50)
    for ax, name in zip(axes, _features(result)):
        figures.distribution(ax, result, name, posterior[name], prior[name])
    legend(axes[0])


def _field(axes: list[Axes], result: Fit) -> None:
    sample = figures.field_sample(result)
    for ax, name in zip(axes, _features(result)):
        figures.field_against_data(ax, result, name, sample)
    legend(axes[0])


def _traces(axes: list[Axes], result: Fit) -> None:
    for ax, name in zip(axes, _traced(result)):
        figures.trace(ax, result, name)


def _population(number: int, panels: list[Callable[[Axes, Fit], None]], axes: list[Axes], result: Fit) -> None:
    own = region.alone(result, number)
    for ax, draw in zip(axes, panels):
        draw(ax, own)


def _region_plates(result: Fit, placed: bool) -> list[Plate]:
    """The maps of all populations, and each one's own diagrams."""
    colors = "by their ages" if result.mass_function is not None else "as in the table"
    maps: list[tuple] = [
        (
            placed,
            "groups_on_sky",
            region.groups_on_sky,
            f"The populations on the sky, with their numbers, coloured {colors}.",
        ),
        (
            region.has_distances(result),
            "groups_in_plane",
            region.groups_in_galaxy,
            "The Galaxy's plane from above, with the Sun at the origin.",
        ),
        (
            region.has_distances(result),
            "groups_across_plane",
            partial(region.groups_in_galaxy, from_above=False),
            "The same from the side.",
        ),
        (True, "groups_in_motion", region.groups_in_motion, "Their motions across the sky."),
    ]
    found = [Plate(*each)._replace(section="region") for wanted, *each in maps if wanted]
    for number, population in enumerate(result.populations, 1):
        panels: dict[str, Callable[[Axes, Fit], None]] = {"proper motions": figures.proper_motions}
        if placed:
            panels = {"members on the sky": figures.sky} | panels
        if result.model.features.color:
            is_cleared = result.catalog.has_extinction or population.stars is not None
            panels["colour-magnitude diagram"] = partial(figures.color_magnitude, dereddened=is_cleared)
        draw = partial(_population, number, list(panels.values()))
        caption = f"Population {number}: {', '.join(panels)}. The other populations are drawn as field."
        found.append(Plate(f"population_{number}", draw, caption, section=str(number), columns=len(panels)))
    return found


def plates(result: Fit) -> list[Plate]:
    """The figures that this run has, in the page's order."""
    whose = "The first population's" if len(result.populations) > 1 else "The population's"
    cleared = (result.summary.get("extinction") or {"dereddened": True})["dereddened"]
    state = "free of extinction" if cleared else "still reddened"
    features = len(_features(result))
    colored = bool(result.model.features.color)
    mapped = result.catalog.av_max.any()
    placed = any(np.isfinite(result.catalog.data.get(name, np.nan)).any() for name in ("ra", "sky_x"))
    measured = any(each.stars for each in result.populations)
    aged = result.mass_function is not None
    dusty = measured and (mapped or not result.catalog.has_extinction)
    compared = "by_models" in result.summary["populations"][0]
    has_ratios = any("mass_ratio_slope" in each.posterior for each in result.populations)
    profiled = result.populations[0].profile is not None
    moved = " Members are shown as they would move at their population's centre." if result.model.motion else ""
    sequences = "free of extinction" if mapped else "those of the stars as they are seen"
    offered: list[tuple] = [
        (
            True,
            "proper_motions",
            figures.proper_motions,
            f"Proper motions, with the fitted Gaussians before they are widened by each source's errors.{moved}",
        ),
        (
            colored,
            "color_magnitude",
            figures.color_magnitude,
            f"Observed photometry. The sequences are {sequences}; their shading is the central 90%.",
        ),
        (
            colored and (result.catalog.has_extinction or measured),
            "color_magnitude_dereddened",
            partial(figures.color_magnitude, dereddened=True),
            "The members, each moved back by its posterior mean extinction.",
        ),
        (placed, "sky", figures.sky, "The members on the sky."),
        (profiled, "radii", space.sky_with_radii, "The first population's members about its centre, with its radii."),
        (
            profiled,
            "radial_profile",
            space.radial_profile,
            "Its members in rings, over the area that the catalogue covers.",
        ),
        (
            profiled and "rotation" in result.summary["parameters"],
            "residual_motions",
            space.residual_motions,
            "Its best-measured members' motions, with the cluster's own motion and perspective taken out.",
        ),
        (
            any(each.model.tails for each in result.populations),
            "tails",
            space.tails_in_galaxy,
            "The tidal tails, seen from above the Galaxy's plane. The leading tail lies further in.",
        ),
        (
            stars.color_color_bands(result),
            "color_color",
            stars.color_color,
            "Dust moves stars along the arrow, and a disc moves them above it.",
        ),
        (dusty and placed, "extinction_on_sky", stars.extinction_on_sky, "The members' extinction on the sky."),
        (dusty, "extinction_distribution", stars.extinction_distribution, "The members' posterior mean extinctions."),
        (
            aged,
            "residuals_by_mass",
            stars.residuals_by_mass,
            "What the isochrone misses. The line is the smooth correction that was fitted to it.",
        ),
        (aged, "age", stars.age_posterior, "The age, with an allowance for the stellar models being wrong."),
        (
            compared,
            "ages_by_models",
            stars.ages_by_models,
            f"{whose} figures by each grid of models, with 90% intervals. The band is the interval that is reported.",
            3,
        ),
        (
            aged,
            "mass_function",
            stars.mass_function,
            "The mass function, corrected for what the survey missed, dust included.",
        ),
        (
            has_ratios,
            "mass_ratios",
            stars.mass_ratios,
            "The companions. Below a ratio of about 0.5 they hardly show, and the curve there is only extended.",
        ),
        (
            True,
            "probabilities",
            figures.probabilities,
            "Membership probabilities. A clean separation leaves few sources in the middle.",
        ),
        (
            True,
            "distributions",
            _distributions,
            f"{whose} distributions, {state}, binaries included: the mean and central 90%.",
            features,
        ),
        (True, "field", _field, "The field model against the sources that are not members.", features),
        (
            result.sample_stats,
            "traces",
            _traces,
            "Each chain's draws, which should overlap. Ticks at the bottom mark divergences.",
            len(_traced(result)),
        ),
    ]
    found = [Plate(*each) for wanted, *each in offered if wanted]
    found = [each._replace(section="catalog") if each.name in _OF_THE_CATALOG else each for each in found]
    return _region_plates(result, placed) + found if len(result.populations) > 1 else found


def _with_interval(parameter: dict, factor: float = 1) -> tuple[str, str]:
    """The median and the 90% interval, to the digits that its width supports."""
    low, median, high = (factor * parameter[key] for key in ("low", "median", "high"))
    digits = int(np.clip(1 - np.floor(np.log10(max(high - low, 1e-9))), 0, 6))
    limit = parameter.get("limit")
    if limit:
        return f"< {high:.{digits}f}" if limit == "upper" else f"> {low:.{digits}f}", f"{limit} limit"
    if low == high:
        return f"{median:g}", "exact"
    return f"{median:.{digits}f}", f"{low:.{digits}f} to {high:.{digits}f}"


def write_report(result: Fit, folder: str | os.PathLike) -> Path:
    """Writes report.html, and figures/ as PNG and PDF, into `folder`. Returns the page's path.

    >>> write_report(result, "page").name
    'report.html'
    """
    pictures = make_writable_folder(Path(folder) / "figures")
    with limited_threads(1):
        for plate in plates(result):
            plate.save(result, pictures)
    return write_page(result, Path(folder), result.config.to_toml())


def write_page(result: Fit, folder: Path, settings: str) -> Path:
    """report.html, from the figures that are in `folder`. It shows the `settings`, which are TOML."""
    drawn = [
        plate._asdict() | {"png": base64.b64encode((folder / "figures" / f"{plate.name}.png").read_bytes()).decode()}
        for plate in plates(result)
    ]
    populations = [
        {
            name: (
                *_with_interval(parameter, 100 if name.endswith(_SHARES) else 1),
                "%" if name.endswith(_SHARES) else parameter["unit"],
            )
            for name, parameter in population["parameters"].items()
        }
        for population in result.summary["populations"]
    ]
    pages = jinja2.Environment(loader=jinja2.PackageLoader(__package__, ""), autoescape=True, trim_blocks=True)
    page = pages.get_template("cluster.html" if len(populations) == 1 else "region.html").render(
        summary=result.summary,
        parameters=populations[0],
        populations=populations,
        meanings={name: parameter_meaning(name)[0] for population in populations for name in population},
        colors=[population_color(number) for number in range(1, len(populations) + 1)],
        offset=result.config.parallax_offset or OFFSET_COLUMN in result.catalog.data,
        figures=drawn,
        settings=settings,
        model=result.model.describe(),
    )
    path = folder / "report.html"
    write_text(path, page)
    return path
