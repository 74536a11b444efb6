"""Robust first guesses from weighted members."""

import numpy as np
import torch
from scipy.spatial import KDTree

from ..photometry.sequence import DEGREE, spline_basis

HAS_A_SAY = 0.02  # the least weight of a member in a first guess; the many below it are mostly field
_MIN_STARS = 5  # for a straight line
_FAINT_SHARE = 0.08  # of the members; gaps at random leave under 3% beyond the faint end
_FAINT_GAP, _FAINT_REACH = 0.7, 4.0  # mag: the least and the most by which a sequence is continued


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


def with_faint_colors(color: np.ndarray, magnitude: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Extends the sequence in a straight line to members that are too faint to have a colour, if they are many."""
    known = weights * np.isfinite(color + magnitude)
    if np.count_nonzero(known) < _MIN_STARS:
        return color
    middle, end = quantiles(magnitude, known, [0.3, 0.97])
    beyond = np.isnan(color) & (magnitude > end)
    if weights[beyond].sum() < _FAINT_SHARE * weights.sum() or (magnitude[known > 0] > middle).sum() < _MIN_STARS:
        return color
    rows = (known > 0) & (magnitude >= middle)
    slope, intercept = np.polyfit(magnitude[rows], color[rows], 1, w=known[rows] ** 0.5)
    return np.where(np.isnan(color) & (magnitude > middle), intercept + slope * magnitude, color)


def down_to(limit: float, light: np.ndarray, weights: np.ndarray, reference: int) -> tuple[np.ndarray, np.ndarray]:
    """`light` [members, features] and `weights`, with imaginary members that continue the sequence to a faint `limit`.

    Seeds are the well-measured members. A model that ended where they do could never claim the fainter ones.
    """
    magnitude = light[:, reference]
    middle, end = quantiles(magnitude, weights, [0.3, 0.98])
    rows = (magnitude >= middle) & (weights > 0)
    if not end + _FAINT_GAP < limit or rows.sum() < _MIN_STARS or np.ptp(magnitude[rows]) < 1:
        return light, weights
    places = np.linspace(end, min(limit, end + _FAINT_REACH), 12)
    added = np.full((len(places), light.shape[1]), np.nan)
    for column, values in enumerate(light.T):
        seen = rows & np.isfinite(values)
        if seen.sum() >= _MIN_STARS:
            added[:, column] = np.polyval(np.polyfit(magnitude[seen], values[seen], 1, w=weights[seen] ** 0.5), places)
    if not added[-1, 0] > added[0, 0]:
        return light, weights
    return np.vstack([light, added]), np.append(weights, np.full(len(places), 0.25 * weights.sum() / len(places)))


def main_sequence(color: np.ndarray, magnitude: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The sequence's colour at each star's magnitude, and a mask of the stars on it and below any turn-off.

    Colour against magnitude is not flattened by a survey's limit or by scatter, as magnitude against colour is, and
    giants and blue stragglers lie beyond its bluest point.
    """
    low, high = quantiles(magnitude, weights, [0.003, 1])
    levels = np.linspace(0, 1, int(np.clip(weights.sum() ** (1 / 3) - 1, 2, 9)))
    knots = (low + (high - low + 0.1) * levels + quantiles(magnitude, weights, levels).clip(low)) / 2
    residual = robust_spline(magnitude, color, weights, knots)[1]
    ridge = color - residual
    turn_off = magnitude[np.where(weights > 0.2 * weights.max(), ridge, np.inf).argmin()]
    near = np.abs(residual) < 4 * center_and_sigma(residual, weights)[1] + 0.1
    return ridge, near & (magnitude >= turn_off)


def dense_places(offsets: np.ndarray, weights: np.ndarray) -> list[np.ndarray]:
    """The middle of the members, and the places where they are densest."""
    likely = offsets[weights >= 0.5 * weights.max()]
    centers = [np.median(likely, 0)]
    for count in (6, 25):
        reach, near = KDTree(likely).query(likely, min(count, len(likely)))
        centers.append(likely[near[reach[:, -1].argmin()]].mean(0))
    return centers
