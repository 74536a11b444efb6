"""The quality of any classifier. `strategies`, `comparison` and `outputs` apply these to miectorch's runs."""

from .metrics import (
    Confusion,
    Rates,
    best_threshold,
    calibration,
    confusion_matrix,
    evaluate,
    rates_by_bin,
    threshold_curves,
)

__all__ = [
    "Confusion",
    "Rates",
    "best_threshold",
    "calibration",
    "confusion_matrix",
    "evaluate",
    "rates_by_bin",
    "threshold_curves",
]
