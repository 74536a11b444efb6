"""index.html: a survey's table and a few figures, on one page that needs no network."""

from __future__ import annotations

import base64
import hashlib
from importlib.resources import files
from io import BytesIO
from pathlib import Path
from urllib.parse import quote

import jinja2
import numpy as np
from matplotlib.figure import Figure

from .._support.files.atomic import write_text
from .tables import LIMIT_SIGNS, Row

# Each parameter's heading and decimals, in the table and on the axes.
_SHOWN = {
    "ra": ("RA [deg]", 3),
    "dec": ("Dec [deg]", 3),
    "pmra": ("pmra [mas/yr]", 2),
    "pmdec": ("pmdec [mas/yr]", 2),
    "distance": ("Distance [pc]", 0),
    "log_age": ("log age [yr]", 2),
    "av": ("A(V) [mag]", 2),
    "metallicity": ("[M/H]", 2),
    "half_number_radius": ("Radius [pc]", 1),
}
_PANELS = (("ra", "dec"), ("pmra", "pmdec"), ("distance", "av"), ("distance", "log_age"))
_SORT = """
for (const heading of document.querySelectorAll("th")) heading.onclick = () => {
  const body = document.querySelector("tbody"), sign = heading.ariaSort === "ascending" ? -1 : 1;
  const text = row => row.cells[heading.cellIndex].textContent.trim();
  const order = heading.className === "number" ? (a, b) => a - b : (a, b) => a.localeCompare(b, "en", {numeric: true});
  body.append(...[...body.rows].sort((a, b) => !text(a) - !text(b) || sign * order(text(a), text(b))));
  for (const other of document.querySelectorAll("th")) other.ariaSort = null;
  heading.ariaSort = sign > 0 ? "ascending" : "descending";
};
"""


def _median(row: Row, name: str) -> float:
    return row["parameters"].get(name, {}).get("median", np.nan)


def _cell(parameter: dict | None, digits: int) -> str:
    if parameter is None:
        return ""
    limit = parameter.get("limit")
    if limit:
        return f"{LIMIT_SIGNS[limit]} {parameter['high' if limit == 'upper' else 'low']:.{digits}f}"
    return f"{parameter['median']:.{digits}f}"


def _figure(rows: list[Row], pair: tuple[str, str]) -> str | None:
    """One parameter against another, as a PNG in base64; None if no population has both."""
    x, y = (np.array([_median(row, name) for row in rows]) for name in pair)
    if not np.isfinite(x + y).any():
        return None
    flagged = np.array([bool(row["flags"]) for row in rows])
    figure = Figure((3.6, 3.2), layout="constrained")
    ax = figure.add_subplot(xlabel=_SHOWN[pair[0]][0], ylabel=_SHOWN[pair[1]][0])
    ax.plot(x[~flagged], y[~flagged], "o", ms=3, color="#0072B2", label="no warning")
    ax.plot(x[flagged], y[flagged], "x", ms=4, color="#D55E00", label="flagged")
    ax.xaxis.set_inverted(pair[0] == "ra")
    figure.legend(loc="outside upper center", ncols=2, frameon=False)
    content = BytesIO()
    figure.savefig(content, format="png", dpi=130)
    return base64.b64encode(content.getvalue()).decode()


def write_overview(rows: list[Row], folder: Path, path: Path) -> None:
    """The page of the survey in `folder`. Fields without a result come first, and then those with warnings."""
    shown = {name: style for name, style in _SHOWN.items() if any(name in row["parameters"] for row in rows)}
    listed = []
    for row in sorted(rows, key=lambda row: (row["outcome"] == "ok", not row["flags"])):
        reported = row["outcome"] == "ok" and (folder / row["name"] / "report.html").exists()
        link = f"./{quote(row['name'], safe='')}/report.html" if reported else None
        cells = [_cell(row["parameters"].get(name), digits) for name, (_, digits) in shown.items()]
        listed.append(row | {"cells": cells, "link": link})
    source = (files(__package__) / "index.html").read_text("utf-8")
    page = jinja2.Environment(autoescape=True, trim_blocks=True).from_string(source)
    text = page.render(
        rows=listed,
        fields=len({row["name"] for row in rows}),
        headings=[heading for heading, _ in shown.values()],
        figures=[(f"{pair[1]} against {pair[0]}", png) for pair in _PANELS if (png := _figure(rows, pair))],
        script=_SORT,
        script_hash=base64.b64encode(hashlib.sha256(_SORT.encode()).digest()).decode(),
    )
    write_text(path, text)
