"""report.html: one page that needs no other file and no network."""

import base64
import os
from collections.abc import Iterator
from functools import partial
from importlib.resources import files
from pathlib import Path

import jinja2
import numpy as np

from ..engine import available_threads
from ..results import Fit
from ..support.atomic import make_writable_folder, write_text
from ..support.rendering import Renderer
from . import figures
from .style import figure_file

_TRACED = ("member_fraction", "binary_fraction", "pmra", "pmdec", "parallax", "lp")


def _draw(result: Fit, folder: Path, renderer: Renderer) -> Iterator[tuple[str, str, bool]]:
    """Gives each figure to the `renderer`, and yields its name, its caption and whether it is wide."""
    features, new_figure = result.model.features, partial(figure_file, save=renderer.save)
    with new_figure(folder / "proper_motions") as (ax,):
        figures.proper_motions(ax, result)
    yield (
        "proper_motions",
        "Proper motions, with the cluster's Gaussians before they are widened by each source's errors.",
        False,
    )
    if features.color:
        with new_figure(folder / "color_magnitude") as (ax,):
            figures.color_magnitude(ax, result)
        yield (
            "color_magnitude",
            "Observed photometry. The sequences are free of extinction; their shading is the central 90%.",
            False,
        )
    if features.color and result.catalog.has_extinction:
        with new_figure(folder / "color_magnitude_dereddened") as (ax,):
            figures.color_magnitude(ax, result, dereddened=True)
        yield "color_magnitude_dereddened", "The members, each moved back by its posterior mean extinction.", False
    if any(np.isfinite(result.catalog.data.get(name, np.nan)).any() for name in ("ra", "sky_x")):
        with new_figure(folder / "sky") as (ax,):
            figures.sky(ax, result)
        yield "sky", "The members on the sky.", False
    with new_figure(folder / "probabilities") as (ax,):
        figures.probabilities(ax, result)
    yield "probabilities", "Membership probabilities. A clean separation leaves few sources in the middle.", False

    names = (*features.astrometry, *features.photometry)
    posterior, prior, sample = (
        result.density_draws(),
        result.density_draws(prior=True, count=50),
        figures.field_sample(result),
    )
    with new_figure(folder / "distributions", panels=len(names)) as axes:
        for ax, name in zip(axes, names):
            figures.distribution(ax, result, name, posterior[name], prior[name])
        axes[0].legend(loc="upper right")
    yield (
        "distributions",
        "The population's distributions, free of extinction, binaries included: the mean and central 90%.",
        True,
    )
    with new_figure(folder / "field", panels=len(names)) as axes:
        for ax, name in zip(axes, names):
            figures.field_against_data(ax, result, name, sample)
        axes[0].legend(loc="upper left")
    yield "field", "The field model against the sources that are not members.", True
    if result.sample_stats:
        traced = [name for name in _TRACED if name in result.posterior | result.sample_stats]
        with new_figure(folder / "traces", panels=len(traced)) as axes:
            for ax, name in zip(axes, traced):
                figures.trace(ax, result, name)
        yield "traces", "Each chain's draws, which should overlap. Ticks at the bottom mark divergences.", True


def _with_interval(parameter: dict, factor: float = 1) -> tuple[str, str]:
    """The median and the 90% interval, to the digits that its width supports."""
    low, median, high = (factor * parameter[key] for key in ("low", "median", "high"))
    digits = int(np.clip(1 - np.floor(np.log10(max(high - low, 1e-9))), 0, 6))
    return f"{median:.{digits}f}", f"{low:.{digits}f} to {high:.{digits}f}"


def write_report(result: Fit, folder: str | os.PathLike) -> Path:
    """Writes report.html, and figures/ as PNG and PDF, into `folder`. Returns the page's path."""
    pictures = make_writable_folder(Path(folder) / "figures")
    with Renderer(available_threads(result.config.threads)) as renderer:
        listed = list(_draw(result, pictures, renderer))
    drawn = [
        {
            "name": name,
            "caption": caption,
            "wide": wide,
            "png": base64.b64encode((pictures / f"{name}.png").read_bytes()).decode(),
        }
        for name, caption, wide in listed
    ]
    parameters = {
        name: (
            *_with_interval(parameter, 100 if name.endswith("fraction") else 1),
            "%" if name.endswith("fraction") else parameter["unit"],
        )
        for name, parameter in result.summary["parameters"].items()
    }
    template = jinja2.Environment(autoescape=True, trim_blocks=True).from_string(
        (files(__package__) / "report.html").read_text("utf-8")
    )
    page = template.render(
        summary=result.summary,
        parameters=parameters,
        figures=drawn,
        settings=result.config.to_toml(),
        model=result.model.describe(),
    )
    write_text(Path(folder) / "report.html", page)
    return Path(folder) / "report.html"
