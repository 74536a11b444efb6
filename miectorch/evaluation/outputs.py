"""Evaluations and comparisons as folders of tables and figures."""

import json
import os
from pathlib import Path

import numpy as np
from astropy.table import Table

from .._support.files.atomic import atomic_path, write_text, written_together
from ..catalog import write_table
from ..report import quality as figures
from ..report.style import figure_file
from ..results import Fit
from .comparison import Comparison, compare
from .metrics import calibration, rates_by_bin, threshold_curves
from .strategies import Labelled, expected_table, quality_table, synthetic_trial, third_thresholds

TABLES = tuple(
    f"{name}.ecsv" for name in ("quality", "expected", "binaries", "thresholds", "calibration", "magnitudes")
) + ("quality.tex", "expected.tex")
"""What an evaluation writes, besides its figures."""
_LATEX_COLUMNS = {
    "strategy": "Strategy", "av": "$A_V$", "threshold": "$p_t$", "tpr": "TPR", "tpr_color_observed": r"TPR$_\mathrm{obs}$",
    "tpr_color_missing": r"TPR$_\mathrm{na}$", "cr": "CR", "cr_color_observed": r"CR$_\mathrm{obs}$",
    "cr_color_missing": r"CR$_\mathrm{na}$", "acc": "ACC",
}  # fmt: skip
_ESCAPES = {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
}


def latex_text(text: str) -> str:
    """`text` such that LaTeX prints it as it is."""
    return "".join(_ESCAPES.get(each, f"\\{each}" if each in "&%$#_{}" else each) for each in " ".join(text.split()))


def write_latex(table: Table, path: Path, caption: str) -> None:
    """A quality table in the shape of the paper's."""
    cells = {
        heading: [
            latex_text(value) if isinstance(value, str) else "--" if np.isnan(value) else f"{value:.2f}"
            for value in table[name]
        ]
        for name, heading in _LATEX_COLUMNS.items()
    }
    with atomic_path(path) as partial:
        Table(cells).write(
            partial,
            format="ascii.latex",
            caption=latex_text(caption),
            col_align="lrr|rrr|rrr|r",
            latexdict={"header_end": r"\hline"},
        )


def write_breakdown(labelled: Labelled, folder: Path) -> None:
    """Writes the curves, the calibration and the splits of labelled sources into `folder`."""
    score = labelled.score()
    p = labelled.result.members["p_member"]
    catalog = labelled.result.catalog
    write_table(threshold_curves(score, labelled.member), folder / "thresholds.ecsv")
    write_table(calibration(p, labelled.member), folder / "calibration.ecsv")
    has_color = np.isfinite(catalog.photometry[:, 0])
    by_av = {
        f"av_max near {catalog.av_max[rows].mean():.1f}": rows
        for rows in labelled.av_bins()
        if labelled.member[rows].any()
    }
    for name, groups in (
        ("extinction", by_av),
        ("color", {"colour observed": has_color, "colour missing": ~has_color}),
    ):
        with figure_file(folder / f"thresholds_by_{name}", 1, 2) as axes:
            curves = {
                label: threshold_curves(score[rows], labelled.member[rows])
                for label, rows in ({"all": score > -1} | groups).items()
            }
            for ax, rate in zip(axes, ("tpr", "cr")):
                figures.threshold_curves(ax, curves, rate)
    with figure_file(folder / "calibration") as (ax,):
        figures.calibration_curve(ax, calibration(p, labelled.member))
    chosen = score > third_thresholds(labelled)[1]
    with figure_file(folder / "errors", 1, 1 + bool(catalog.features.color)) as axes:
        for ax, kind in zip(axes, ("astrometry", "photometry")):
            figures.classification_errors(ax, catalog, chosen, labelled.member, kind)
    if (
        catalog.features.color
        and np.isfinite(magnitude := catalog.photometry[:, catalog.reference_band])[labelled.member].any()
    ):
        edges = np.arange(
            np.floor(np.nanmin(magnitude[labelled.member])), np.nanmax(magnitude[labelled.member]) + 1.001
        )
        groups = {"all": score > -1, "colour observed": has_color, "colour missing": ~has_color}
        tables = {
            label: rates_by_bin(chosen[rows], labelled.member[rows], magnitude[rows], edges)
            for label, rows in groups.items()
        }
        write_table(tables["all"], folder / "magnitudes.ecsv")
        with figure_file(folder / "magnitudes", 1, 2) as axes:
            for ax, rate in zip(axes, ("tpr", "cr")):
                figures.rates_by_magnitude(ax, tables, rate, catalog.features.photometry[catalog.reference_band])


def write_evaluation(
    result: Fit,
    out: str | os.PathLike,
    truth: np.ndarray | None = None,
    binaries: np.ndarray | None = None,
    seed: int = 0,
) -> dict[str, Table]:
    """Evaluates a run into the folder `out`, against the masks `truth` and `binaries` ([sources]) if they are known.

    Returns the tables `quality`, `expected` and, with photometry, `binaries`. It refits two synthetic catalogues.
    """
    labelled = None if truth is None else Labelled(result, np.asarray(truth, bool), binaries)
    with written_together(out) as folder:
        return _evaluate_into(folder, result, labelled, binaries is not None, seed)


def _evaluate_into(
    folder: Path, result: Fit, labelled: Labelled | None, knows_binaries: bool, seed: int
) -> dict[str, Table]:
    dust_free = synthetic_trial(result, False, seed)
    dusty = synthetic_trial(result, True, seed) if result.catalog.av_max.any() else dust_free
    tables = {"quality": quality_table(dust_free, labelled), "expected": expected_table(dusty)}
    name = result.summary["catalog"] or "the catalogue"
    write_latex(tables["quality"], folder / "quality.tex", f"Quality of the classification of {name}, in per cent.")
    write_latex(
        tables["expected"], folder / "expected.tex", f"Expected quality for {name}, from synthetic data, in per cent."
    )
    if result.model.features.color:
        known = [labelled.binary_row("second")] if labelled and knows_binaries else []
        tables["binaries"] = Table([dust_free.binary_row("first"), *known])
    for name, table in tables.items():
        write_table(table, folder / f"{name}.ecsv")
    write_breakdown(labelled or dusty, folder)
    return tables


def write_comparison(
    result: Fit, other: Fit, out: str | os.PathLike, labels: tuple[str, str] = ("this run", "the other")
) -> Comparison:
    """Compares two runs into the folder `out`: comparison.json, parameters.ecsv and their distributions overlaid."""
    comparison = compare(result, other)
    with written_together(out) as folder:
        _compare_into(folder, comparison, result, other, labels)
    return comparison


def _compare_into(folder: Path, comparison: Comparison, result: Fit, other: Fit, labels: tuple[str, str]) -> None:
    counts = {name: getattr(comparison, name) for name in ("common", "gained", "lost", "discrepant_share")}
    write_text(folder / "comparison.json", json.dumps(counts, indent=2))
    write_table(comparison.parameters, folder / "parameters.ecsv")
    densities = [run.density_draws() for run in (result, other)]
    same_color = result.model.features.color == other.model.features.color
    shared = [name for name in densities[0] if name in densities[1] and (name != "color" or same_color)]
    with figure_file(folder / "distributions", panels=len(shared)) as axes:
        for ax, name in zip(axes, shared):
            figures.overlaid_distributions(
                ax, result, name, [(label, each[name]) for label, each in zip(labels, densities)]
            )
