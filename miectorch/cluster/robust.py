"""Robust first guesses from weighted members."""

import numpy as np
import torch

from ..likelihood.sequence import DEGREE, spline_basis


def quantiles(values: np.ndarray, weights: np.ndarray, levels: np.ndarray | list[float] | float) -> np.ndarray:
    """Weighted quantiles of the finite `values`."""
    used = np.isfinite(values) & (weights > 0)
    return np.quantile(values[used], levels, weights=weights[used], method="inverted_cdf")


def center_and_sigma(values: np.ndarray, weights: np.ndarray) -> tuple[float, float]:
    """The weighted median, and the median absolute deviation as a sigma."""
    center = float(quantiles(values, weights, 0.5))
    return center, 1.4826 * float(quantiles(np.abs(values - center), weights, 0.5))


def basis_matrix(color: np.ndarray, knots: np.ndarray) -> np.ndarray:
    """`spline_basis` for arrays."""
    return spline_basis(torch.tensor(color), torch.tensor(knots)).numpy()


def robust_spline(
    color: np.ndarray, values: np.ndarray, weights: np.ndarray, knots: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Coefficients of a spline through the ridge of `values`, straight where there are no data, and the residuals."""
    basis = basis_matrix(color, knots)
    padded = np.r_[[knots[0]] * DEGREE, knots, [knots[-1]] * DEGREE]
    places = np.convolve(padded[1:-1], np.ones(DEGREE) / DEGREE, "valid")  # the colour that each coefficient governs
    slopes = np.diff(np.eye(len(places)), axis=0) / np.maximum(np.diff(places), 1e-3)[:, None]
    bends = np.diff(slopes, axis=0) * np.ptp(knots) / len(places)
    stiffness = bends.T @ bends + 1e-6 * slopes.T @ slopes
    trust = weights
    for step in range(16):
        weighted = basis.T * trust
        coefficients = np.linalg.solve(
            weighted @ basis + (5 if step < 4 else 0.3) * stiffness + 1e-12 * np.eye(len(places)), weighted @ values
        )
        residual = values - basis @ coefficients
        scaled = residual / (1.4826 * quantiles(np.abs(residual), weights, 0.5) + 0.01)
        # Towards the median first, which no outlier can capture; then towards the mode.
        trust = weights / (np.hypot(1, scaled) if step < 8 else 1 + (scaled / 1.5) ** 2)
    return coefficients, residual
