"""Draws the manual's figures into docs/figures.

Without arguments, it draws those of the simulations that the tutorials describe. With NAME=PATH, it draws those of a real
field, from its catalogue or from a finished run of that. docs/results.md says where the data come from.
"""

import contextlib
import re
import sys
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from PIL import Image

import miectorch
from miectorch import report
from miectorch.report.style import BLUE, GREY, dots, figure_file, legend
from miectorch.simulate import Cluster, association_catalog, region_catalog, toy_isochrones

DOCS = Path(__file__).resolve().parents[1] / "docs"
QUICK: dict[str, Any] = {"method": "laplace", "isochrones": "toy.csv"}
dereddened = partial(report.color_magnitude, dereddened=True)
CENSUS = report.groups_on_sky, report.groups_in_galaxy, report.groups_in_motion
REAL: dict[str, dict[str, tuple]] = {  # each field's figures, and their panels
    "orion": {"orion": CENSUS},
    "sco-cen": {"sco-cen": CENSUS},
    "ic348": {"ic348": (report.proper_motions, dereddened, report.sky_with_radii)},
    "pleiades": {"pleiades": (report.proper_motions, report.color_magnitude, report.probabilities)},
    "ngc2264": {"ngc2264": (dereddened, report.age_posterior, report.mass_function)},
    "m67": {
        "m67-stars": (dereddened, report.mass_ratios, report.mass_function),
        "m67-structure": (report.sky_with_radii, report.radial_profile, report.residual_motions),
    },
    "hyades": {"hyades": (report.color_magnitude, report.tails_in_galaxy)},
}


@contextlib.contextmanager
def small_figure(name: str, columns: int = 1) -> Iterator[list[Axes]]:
    """Axes as the report has them. The manual gets a smaller PNG, with few colours."""
    with figure_file(Path(name), 1, columns) as axes:
        yield axes
    picture = Image.open(f"{name}.png").convert("RGB")
    picture = picture.resize((2 * picture.width // 3, 2 * picture.height // 3), Image.Resampling.BOX)
    picture.quantize(128, Image.Quantize.FASTOCTREE).save(DOCS / "figures" / f"{name}.png", optimize=True)


def draw(name: str, result: miectorch.Result, *panels: Any) -> None:
    with small_figure(name, len(panels)) as axes:
        for panel, ax in zip(panels, axes):
            panel(ax, result)


def snippets(page: str, count: int) -> dict[str, Any]:
    """Runs a page's first blocks of Python, and returns their names."""
    names: dict[str, Any] = {}
    for code in re.findall(r"```python\n(.*?)```", (DOCS / page).read_text(), re.DOTALL)[:count]:
        exec(code, names)
    return names


def survey() -> None:
    Path("fields").mkdir()
    ages = np.linspace(6.5, 9.5, 8)
    for index, age in enumerate(ages):
        cluster = Cluster(400, age, 300 + 100 * (3 * index % 8), av=0.8, disc_fraction=0, scatter=0.03)
        region_catalog([cluster], 300, seed=index).catalog.write(f"fields/{index}.csv")
    table = miectorch.fit_survey("fields", out="all", report=False, workers=1, **QUICK)
    table.sort("name")
    reach = np.abs([table["log_age_low"] - table["log_age"], table["log_age_high"] - table["log_age"]])
    with small_figure("survey", 2) as axes:
        for ax, x, label in zip(axes, (table["distance"], ages), ("Distance [pc]", "True log age [yr]")):
            ax.errorbar(np.asarray(x), np.asarray(table["log_age"]), reach, fmt="o", color=BLUE)
            ax.set(xlabel=label, ylabel="Fitted log age [yr]")
        axes[1].axline((7, 7), slope=1, color=GREY, lw=0.8)


def periods() -> None:
    names = snippets("tutorial-torch.md", 5)
    with small_figure("torch") as (ax,):
        for rows, color, label in ((~names["young"], GREY, "field"), (names["young"], BLUE, "member")):
            dots(ax, names["log_odds"].sigmoid().numpy()[rows], names["p_member"].numpy()[rows], color, label)
        ax.set(xlabel="Probability from the astrometry", ylabel="Probability with the periods")
        legend(ax)


def simulated() -> None:
    toy_isochrones().write("toy.csv")
    several = miectorch.fit(association_catalog(5, 1000, 8, seed=2).catalog, populations="auto", **QUICK)
    draw("region", several, *CENSUS)
    snippets("tutorial-list.md", 1)
    draw("list", miectorch.fit("list.csv", **QUICK), dereddened, report.age_posterior, report.mass_function)
    survey()
    periods()


def real(paths: dict[str, Path]) -> None:
    runs = {}
    for name, path in paths.items():
        settings: dict[str, Any] = {"populations": "auto"} if CENSUS in REAL[name].values() else {}
        if path.is_dir():
            runs[name] = miectorch.load(path)
        else:
            runs[name] = miectorch.fit(path, method="laplace", isochrones="parsec", **settings)
        for figure, panels in REAL[name].items():
            draw(figure, runs[name], *panels)
    if {"ngc2264", "m67"} <= set(runs):
        with small_figure("residuals", 2) as axes:
            for ax, name in zip(axes, ("ngc2264", "m67")):
                report.residuals_by_mass(ax, runs[name])


if __name__ == "__main__":
    given = {name: Path(path).resolve() for name, path in (each.split("=", 1) for each in sys.argv[1:])}
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        if given:
            real(given)
        else:
            simulated()
