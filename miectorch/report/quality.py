"""The figures of an evaluation or a comparison. Each draws on the Axes that it is given."""

import numpy as np
from astropy.table import Table
from matplotlib import colormaps
from matplotlib.axes import Axes

from ..catalog import Catalog
from ..results import Fit
from .figures import Density, density_band
from .style import BLUE, CYCLE, GREEN, VERMILION, dots, feature_label, legend, literal, thinned

_RATES = {"tpr": "True positive rate [%]", "cr": "Contamination rate [%]", "acc": "Accuracy [%]"}


def _lines(ax: Axes, tables: dict[str, Table], x: list[np.ndarray], rate: str, marker: str = "") -> None:
    """The first table in black, and the others in colour."""
    others = CYCLE if len(tables) <= 3 else colormaps["viridis"](np.linspace(0, 0.9, len(tables) - 1))
    for (label, table), values, color in zip(tables.items(), x, ["black", *others]):
        ax.plot(values, table[rate], color=color, marker=marker, ms=3, lw=1.1, label=literal(label))
    ax.set(ylabel=_RATES[rate])
    legend(ax)


def threshold_curves(ax: Axes, curves: dict[str, Table], rate: str) -> None:
    """`rate` (tpr, cr or acc) against the threshold, for labelled tables from `evaluation.threshold_curves`."""
    _lines(ax, curves, [table["threshold"] for table in curves.values()], rate)
    ax.set(xlabel="Probability threshold", xlim=(0, 1))


def rates_by_magnitude(ax: Axes, tables: dict[str, Table], rate: str, band: str) -> None:
    """`rate` against the magnitude in `band`, for labelled tables from `evaluation.rates_by_bin`."""
    _lines(ax, tables, [(table["low"] + table["high"]) / 2 for table in tables.values()], rate, "o")
    ax.set(xlabel=literal(f"{band} [mag]"))


def calibration_curve(ax: Axes, table: Table) -> None:
    """The true members' share against the probability, from `evaluation.calibration`."""
    ax.plot([0, 1], [0, 1], "--", color="black", lw=0.8)
    ax.errorbar(table["mean_p"], table["share"], table["error"], fmt="o", color=BLUE, ms=4)
    ax.set(xlabel="Membership probability", ylabel="Share of true members", aspect="equal")


def classification_errors(
    ax: Axes, catalog: Catalog, chosen: np.ndarray, member: np.ndarray, kind: str = "astrometry"
) -> None:
    """True positives, false positives and false negatives, in proper motion or (`photometry`) colour and magnitude."""
    columns = [0, 1 if kind == "astrometry" else catalog.reference_band]
    x, y = getattr(catalog, kind)[:, columns].T
    groups = (
        (chosen & member, "#999999", "true positive", "o"),
        (chosen & ~member, VERMILION, "false positive", "x"),
        (~chosen & member, GREEN, "false negative", "+"),
    )
    for mask, color, label, marker in groups:
        dots(ax, x[thinned(mask)], y[thinned(mask)], color, label, marker)
    xlabel, ylabel = (feature_label(catalog.features, getattr(catalog.features, kind)[column]) for column in columns)
    ax.set(xlabel=xlabel, ylabel=ylabel)
    ax.yaxis.set_inverted(kind == "photometry")
    legend(ax)


def overlaid_distributions(ax: Axes, result: Fit, feature: str, densities: list[tuple[str, Density]]) -> None:
    """One feature's labelled densities from several runs' `density_draws`."""
    for (label, density), color in zip(densities, CYCLE):
        density_band(ax, density, color, label if len(label) < 24 else f"…{label[-22:]}")
    ax.set(xlabel=feature_label(result.model.features, feature), ylabel="Density", ylim=(0, None))
    if feature == "pmra":
        legend(ax)
