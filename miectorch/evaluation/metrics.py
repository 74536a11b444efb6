"""TPR, CR and ACC, in per cent. Scores and truths are tensors, arrays or lists of one shape; NaN scores never pass."""

from typing import Any, NamedTuple

import numpy as np
from astropy.table import Table

from ..errors import InputError

THRESHOLDS = np.arange(1, 100) / 100


class Rates(NamedTuple):
    """TP / (TP + FN), FP / (TP + FP) and (TP + TN) / N, in per cent; NaN where nothing is counted.

    >>> tpr, cr, acc = evaluate([0.9, 0.2, 0.7], [1, 0, 0])
    >>> print(tpr)
    100.0
    """

    tpr: float
    cr: float
    acc: float


class Confusion(NamedTuple):
    """Counts of true positives, false positives, false negatives and true negatives.

    >>> Confusion(tp=8, fp=1, fn=2, tn=89).fn
    2
    """

    tp: int
    fp: int
    fn: int
    tn: int

    def rates(self) -> Rates:
        """TPR, CR and ACC."""
        pairs = (self.tp, self.tp + self.fn), (self.fp, self.tp + self.fp), (self.tp + self.tn, sum(self))
        return Rates(*(100 * part / whole if whole else np.nan for part, whole in pairs))


def _array(values: Any) -> np.ndarray:
    values = values.detach().cpu().double().numpy() if hasattr(values, "detach") else values
    return np.array(np.ma.filled(np.ma.asarray(values, float), np.nan)).ravel()


def _pair(p_member: Any, truth: Any) -> tuple[np.ndarray, np.ndarray]:
    scores, labels = _array(p_member), _array(truth)
    if len(scores) != len(labels):
        raise InputError(f"There are {len(scores):,} probabilities but {len(labels):,} true labels.")
    if not np.isin(labels, (0, 1)).all():
        raise InputError("True labels must be true or false, or 1 or 0.")
    return scores, labels == 1


def _count(chosen: np.ndarray, member: np.ndarray) -> Confusion:
    from sklearn.metrics import confusion_matrix as counted

    if not len(member):  # which scikit-learn refuses
        return Confusion(0, 0, 0, 0)
    return Confusion(*counted(member, chosen, labels=[True, False]).T.ravel().tolist())


def confusion_matrix(p_member: Any, truth: Any, threshold: Any = 0.5) -> Confusion:
    """The counts at p_member > `threshold`, which is a number or one per source.

    >>> print(confusion_matrix([0.9, 0.2, 0.7], [1, 0, 0]).fp)
    1
    """
    scores, member = _pair(p_member, truth)
    return _count(scores > _array(threshold), member)


def evaluate(p_member: Any, truth: Any, threshold: Any = 0.5) -> Rates:
    """TPR, CR and ACC in per cent, at p_member > `threshold`.

    >>> print(evaluate([0.9, 0.2, 0.7], [1, 0, 0]).cr)
    50.0
    """
    return confusion_matrix(p_member, truth, threshold).rates()


def _row(counts: Confusion) -> dict[str, float]:
    return counts.rates()._asdict() | counts._asdict()


def threshold_curves(p_member: Any, truth: Any, thresholds: Any = THRESHOLDS) -> Table:
    """A row for each threshold: threshold, tpr, cr, acc, tp, fp, fn, tn.

    >>> threshold_curves([0.9, 0.2, 0.7], [1, 0, 0], [0.5, 0.8])["fp"].tolist()
    [1, 0]
    """
    scores, member = _pair(p_member, truth)
    thresholds = _array(thresholds)
    ordered = [np.sort(np.nan_to_num(scores[own], nan=-np.inf)) for own in (member, ~member)]
    fn, tn = (own.searchsorted(thresholds, "right") for own in ordered)
    totals = np.bincount(~member, minlength=2)
    counts = np.c_[totals[0] - fn, totals[1] - tn, fn, tn].tolist()
    return Table([{"threshold": each} | _row(Confusion(*own)) for each, own in zip(thresholds, counts)])


def best_threshold(p_member: Any, truth: Any, thresholds: Any = THRESHOLDS) -> float:
    """The one of `thresholds` with the highest accuracy, the lowest if several tie; NaN with no sources.

    >>> print(best_threshold([0.9, 0.2, 0.7], [1, 0, 0]))
    0.7
    """
    curves = threshold_curves(p_member, truth, thresholds)
    return np.nan if np.isnan(curves["acc"]).all() else float(curves["threshold"][np.argmax(curves["acc"])])


def rates_by_bin(p_member: Any, truth: Any, values: Any, edges: Any, threshold: Any = 0.5) -> Table:
    """A row for each bin low <= `values` < high, such as of av_max or magnitude: low, high, then rates and counts.

    >>> rates_by_bin([0.9, 0.2, 0.7], [1, 0, 0], values=[12, 13, 18], edges=[10, 15, 20])["cr"].tolist()
    [0.0, 100.0]
    """
    scores, member = _pair(p_member, truth)
    values = _array(values)
    edges = _array(edges)
    chosen = scores > _array(threshold)
    rows = []
    for low, high in zip(edges, edges[1:]):
        inside = (values >= low) & (values < high)
        rows.append({"low": low, "high": high} | _row(_count(chosen[inside], member[inside])))
    return Table(rows)


def calibration(p_member: Any, truth: Any, bins: int = 10) -> Table:
    """For equal bins of probability: low, high, count, mean_p, the true members' share, and its standard error.

    >>> calibration([0.9, 0.2, 0.7], [1, 0, 0], bins=2)["count"].tolist()
    [1, 2]
    """
    scores, member = _pair(p_member, truth)
    known = np.isfinite(scores)
    index = (scores[known] * bins).astype(int).clip(0, bins - 1)
    count = np.bincount(index, minlength=bins)
    divisor = np.where(count > 0, count, np.nan)
    mean, share = (np.bincount(index, values[known], bins) / divisor for values in (scores, member))
    edges = np.linspace(0, 1, bins + 1)
    return Table(
        {
            "low": edges[:-1],
            "high": edges[1:],
            "count": count,
            "mean_p": mean,
            "share": share,
            "error": np.sqrt(mean * (1 - mean) / divisor),
        }
    )
