"""The paper's three ways to choose a threshold, and the quality that a run can expect without true labels."""

from dataclasses import dataclass, replace

import numpy as np
from astropy.table import Table

from ..pipeline import fit
from ..results import Fit
from ..simulate import synthetic_catalog
from .metrics import best_threshold, confusion_matrix, evaluate


@dataclass(frozen=True)
class Labelled:
    """A run beside true labels, each [sources]."""

    result: Fit
    member: np.ndarray
    binary: np.ndarray | None = None

    def score(self, column: str = "p_member") -> np.ndarray:
        """What is compared with a threshold: the mean or, by the paper's rule, the mean plus one standard deviation."""
        members = self.result.members
        return np.asarray(members[column] + self.result.config.paper * members[f"{column}_std"], float)

    def row(self, strategy: str, threshold: float | np.ndarray, rows: np.ndarray | None = None) -> dict:
        """One row of the quality table: for `rows` or all, and for those of them with and without a colour."""
        catalog, score = self.result.catalog, self.score()
        inside = np.ones(len(score), bool) if rows is None else rows
        limit = np.broadcast_to(threshold, score.shape)
        has_color = np.isfinite(catalog.photometry[:, 0])
        counts = confusion_matrix(score[inside], self.member[inside], limit[inside])
        row = {
            "strategy": strategy,
            "av": catalog.av_max[rows].mean() if rows is not None and rows.any() else np.nan,
            "threshold": threshold if np.ndim(threshold) == 0 else np.nan,
            **counts.rates()._asdict(),
        }
        for name, part in (("color_observed", inside & has_color), ("color_missing", inside & ~has_color)):
            row[f"tpr_{name}"], row[f"cr_{name}"], _ = evaluate(score[part], self.member[part], limit[part])
        return row | counts._asdict()

    def binary_row(self, strategy: str) -> dict:
        """The threshold on p_binary of best accuracy among the true members, and its rates."""
        assert self.binary is not None
        score = self.score("p_binary")[self.member]
        truth = self.binary[self.member]
        threshold = best_threshold(score, truth)
        return {"strategy": strategy, "threshold": threshold} | evaluate(score, truth, threshold)._asdict()

    def av_bins(self) -> list[np.ndarray]:
        """Masks of the bins of av_max: one magnitude wide, or wider if that would make more than 30."""
        av_max = self.result.catalog.av_max
        index = av_max // np.ceil((av_max.max() + 1e-9) / 30)
        return [index == each for each in range(int(index.max()) + 1)]


def synthetic_trial(result: Fit, extinction: bool, seed: int = 0) -> Labelled:
    """Draws a catalogue from the run, with or without its `extinction`, and fits that afresh by Laplace."""
    catalog, truth = synthetic_catalog(result, seed, extinction=extinction)
    centers = tuple(tuple(np.median(each.posterior[name]) for name in ("pmra", "pmdec")) for each in result.populations)
    config = replace(
        result.config,
        method="laplace",
        members=None,
        center=centers if len(centers) > 1 else centers[0],
        columns={},
        populations=len(centers),
        av_max=None,
        av_min=None,
        extinction_map=None,
        astrometric_error_floor=0,
        photometric_error_floor=0,
        parallax_offset=None,
        table=None,
        isochrones=None,
        measure_extinction=False,
        gaia_quality=False,
        device=None,
        backend=None,
        threads=None,
        av_steps=None,
    )
    return Labelled(fit(catalog, config), np.asarray(truth["true_member"]) == 1, np.asarray(truth["true_binary"]) == 1)


def third_thresholds(labelled: Labelled) -> tuple[list[float], np.ndarray]:
    """The best threshold in each bin of av_max, and each source's."""
    score, bins = labelled.score(), labelled.av_bins()
    thresholds = [best_threshold(score[rows], labelled.member[rows]) for rows in bins]
    return thresholds, np.select(bins, thresholds)


def quality_table(dust_free: Labelled, labelled: Labelled | None = None) -> Table:
    """The paper's table. `dust_free` is a `synthetic_trial` without extinction, which sets the first threshold.

    With `labelled`, the rates are on its sources, for rows first, second, bin 1, bin 2 ... and third (all bins
    together). Without, there is the first row alone, with the rates on the synthetic sources.
    """
    first = best_threshold(dust_free.score(), dust_free.member)
    if labelled is None:
        return Table([dust_free.row("first", first)])
    thresholds, each = third_thresholds(labelled)
    rows = [labelled.row("first", first), labelled.row("second", best_threshold(labelled.score(), labelled.member))]
    rows += [labelled.row(f"bin {index}", *pair) for index, pair in enumerate(zip(thresholds, labelled.av_bins()), 1)]
    return Table([*rows, labelled.row("third", each)])


def expected_table(dusty: Labelled) -> Table:
    """The rates at the run's own threshold, on a `synthetic_trial` that keeps its extinction: overall and by bin."""
    threshold = dusty.result.config.threshold or 0.0
    bins = [dusty.row(f"bin {index}", threshold, rows) for index, rows in enumerate(dusty.av_bins(), 1)]
    return Table([dusty.row("expected", threshold), *bins])
