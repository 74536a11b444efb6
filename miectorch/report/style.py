"""Colours, labels and files that every figure shares. Nothing here touches pyplot or its back end."""

import colorsys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import rc_context, rcParamsDefault
from matplotlib.axes import Axes
from matplotlib.backends import backend_agg, backend_pdf  # noqa: F401  (so that an early helper has them ready)
from matplotlib.colors import LinearSegmentedColormap, LogNorm, to_hex
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator, NullLocator, StrMethodFormatter
from matplotlib.transforms import ScaledTranslation

from .._support.files.atomic import atomic_path
from .._support.isolation import PROCESS_SETTINGS
from ..catalog.catalog import Features

# Okabe and Ito's palette, which colour-blind readers can tell apart.
BLUE, ORANGE, GREEN, VERMILION, PURPLE, SKY, GREY = (
    "#0072B2",
    "#E69F00",
    "#009E73",
    "#D55E00",
    "#CC79A7",
    "#56B4E9",
    "#777777",
)
CYCLE = (BLUE, VERMILION, GREEN, ORANGE, PURPLE, SKY)
MAX_POINTS = 5000
_NAMED = 8  # populations
_GREYS = LinearSegmentedColormap.from_list("field", ["#dedede", "#606060"])
_STYLE = {
    "font.size": 9,
    "legend.fontsize": 8,
    "legend.framealpha": 0.85,
    "legend.edgecolor": "none",
    "xtick.direction": "in",
    "ytick.direction": "in",
    "xtick.top": True,
    "ytick.right": True,
    "axes.formatter.useoffset": False,
    "axes.titley": 1.0,
    "pdf.compression": 3,
}
# Inches left of, below, right of and above each axes. Measuring the labels for a layout would cost half as much as drawing them.
_MARGINS, _LABEL_OFFSETS = (0.72, 0.46, 0.16, 0.42), (0.56, 0.23)
_FILES: dict[str, Any] = {"png": {"dpi": 150, "pil_kwargs": {"compress_level": 2}}, "pdf": {"dpi": 250}}
_LABELS = {"pmra": "μα cos δ [mas/yr]", "pmdec": "μδ [mas/yr]", "parallax": "Parallax [mas]"}


def literal(text: str) -> str:
    """`text` such that matplotlib shows it as it is: no mathtext, and not hidden from a legend."""
    return ("\u200b" if text.startswith("_") else "") + text.replace("$", r"\$")


def feature_label(features: Features, name: str) -> str:
    """An axis label with its unit."""
    return _LABELS.get(name) or literal(
        f"{' − '.join(features.color) if name == 'color' else name.replace('absolute_', 'Absolute ')} [mag]"
    )


def population_color(number: int) -> str:
    """Of the population `number`, counted from 1."""
    first = *CYCLE, "#F0E442", "black"
    if number <= len(first):
        return first[number - 1]
    hue = 0.618 * number % 1
    saturation = 0.45 + 0.45 * (number % 2)
    value = 0.55 + 0.2 * (number % 3)
    return to_hex(colorsys.hsv_to_rgb(hue, saturation, value))


def population_label(number: int) -> str:
    """For a legend, which has room for the first few. The report's table has the colours of all."""
    return f"population {number}" if number <= _NAMED else ""


def reddening_arrow(
    ax: Axes, limits: list[tuple[float, float]], ratios: np.ndarray, place: tuple[float, float]
) -> None:
    """A whole number of magnitudes of A_V, from `place` (in shares of the `limits`) along the two axes' `ratios`."""
    widths = np.ptp(limits, axis=1)
    av = max(round(0.15 * widths[0] / max(abs(ratios[0]), 0.05)), 1)
    tail = np.min(limits, 1) + place * widths
    ax.annotate("", tail + av * ratios, tuple(tail), arrowprops={"arrowstyle": "->", "color": VERMILION, "lw": 1.4})
    ax.annotate(f"A(V) = {av}", tuple(tail), (0, 5), textcoords="offset points", color=VERMILION)


def legend(ax: Axes) -> None:
    """Above the axes, where it covers no data."""
    ax.legend(
        loc="lower left",
        bbox_to_anchor=(0, 1),
        ncols=3,
        markerscale=2,
        frameon=False,
        borderaxespad=0.1,
        columnspacing=1,
        handlelength=1.4,
        handletextpad=0.4,
    )


def thinned(mask: np.ndarray) -> np.ndarray:
    """Up to MAX_POINTS of the rows in `mask`, so that a figure stays small."""
    rows = np.flatnonzero(mask)
    return rows[:: len(rows) // MAX_POINTS + 1]


def dots(ax: Axes, x: np.ndarray, y: np.ndarray, color: str, label: str | None = None, marker: str = "o") -> None:
    """Points that shrink as they grow in number."""
    size = float(np.clip(45 / np.sqrt(len(x) + 1), 1.6, 3.5))
    ax.plot(x, y, marker, color=color, ms=size, mew=0.7 * (marker in "x+"), ls="none", label=label, rasterized=True)


def backdrop(ax: Axes, x: np.ndarray, y: np.ndarray, limits: list[tuple[float, float]]) -> None:
    """The field within `limits`: as points if they are few, and as a density if not. Sets the axes' limits."""
    inside = (x >= limits[0][0]) & (x <= limits[0][1]) & (y >= limits[1][0]) & (y <= limits[1][1])
    if inside.sum() < 2 * MAX_POINTS:
        ax.plot(x[inside], y[inside], "o", color="#bbbbbb", ms=1.6, mew=0, label="field", rasterized=True)
    else:
        counts = np.histogram2d(x[inside], y[inside], 110, limits)[0].T
        ax.imshow(
            np.ma.masked_equal(counts, 0),
            _GREYS,
            LogNorm(),
            origin="lower",
            aspect="auto",
            extent=(*limits[0], *limits[1]),
            interpolation="nearest",
        )
        ax.plot([], [], "s", color="#aaaaaa", ms=2, label="field")
    ax.set(xlim=limits[0], ylim=limits[1])


def span(values: np.ndarray, tail: float = 0.0, margin: float = 0.05) -> tuple[float, float]:
    """Axis limits for the finite `values`, without a share `tail` at each end."""
    finite = values[np.isfinite(values)]
    low, high = np.quantile(finite, [tail, 1 - tail]) if len(finite) else (0, 1)
    return low - margin * (high - low) - 1e-6, high + margin * (high - low) + 1e-6


def _settle_labels(ax: Axes, bins: int) -> None:
    """Fixes the labels' places, and keeps the ticks few and free of mathtext. Ticks are most of a figure's cost."""
    for axis, (x, y), (dx, dy) in (
        (ax.xaxis, (0.5, 0), (0, -_LABEL_OFFSETS[1])),
        (ax.yaxis, (0, 0.5), (-_LABEL_OFFSETS[0], 0)),
    ):
        axis.set_label_coords(x, y, ax.transAxes + ScaledTranslation(dx, dy, ax.figure.dpi_scale_trans))
        if axis.get_scale() == "log":
            decades = np.ptp(np.log10(axis.get_view_interval()))
            axis.set_major_locator(LogLocator(subs=(1,) if decades > 2.5 else (1, 3) if decades > 1.2 else (1, 2, 5)))
            axis.set_major_formatter(StrMethodFormatter("{x:g}"))
            axis.set_minor_locator(NullLocator())
        elif isinstance(locator := axis.get_major_locator(), MaxNLocator):
            locator.set_params(nbins=bins)


@contextmanager
def figure_file(stem: Path, rows: int = 1, columns: int = 1, panels: int | None = None) -> Iterator[list[Axes]]:
    """Axes to draw on, in a grid or as that many small `panels`. The figure is then saved as `stem` .png and .pdf."""
    if panels is not None:
        columns = min(panels, 3 if panels in (5, 6, 9) else 4)
        rows = -(-panels // columns)
    width, height = (4.6, 4.1) if panels is None else (9.6 / max(columns, 3), 2.2)
    defaults: Any = {
        key: value for key, value in rcParamsDefault.items() if key.startswith(("text.", "font.", "axes.", "savefig."))
    }
    with PROCESS_SETTINGS, rc_context(defaults | _STYLE), np.errstate(all="ignore"):
        figure = Figure((width * columns, height * rows))
        left, bottom, right, top = _MARGINS
        top = top if panels is None else top / 2  # their one legend has a single line
        inner = width - left - right, height - bottom - top
        figure.subplots_adjust(
            left / width / columns,
            bottom / height / rows,
            1 - right / width / columns,
            1 - top / height / rows,
            (left + right) / inner[0],
            (bottom + top) / inner[1],
        )
        axes = [figure.add_subplot(rows, columns, index + 1) for index in range(panels or rows * columns)]
        yield axes
        entries = max(len(ax.get_legend_handles_labels()[1]) for ax in axes)
        if panels is None and entries > 6:  # the margin holds two lines of three
            figure.subplots_adjust(top=1 - top * -(-entries // 3) / 2 / height / rows)
        for ax in axes:
            _settle_labels(ax, bins=6 if panels is None else 4)
        for suffix, options in _FILES.items():
            with atomic_path(stem.with_name(f"{stem.name}.{suffix}")) as partial:
                figure.savefig(partial, format=suffix, **options)
