"""Stars beyond the masses of a grid. They lie roughly where its isochrone would go on."""

import numpy as np

from ..isochrones.tracks import along, end_of_main_sequence
from .kind import Kind, per_dex, redder

NAME = "beyond_the_models"
_STEPS = np.arange(0.15, 7, 0.3)  # mag past the end
_LAST = 1.5  # mag before the end, which give the direction
_COLOR_SPREAD = 0.1, 0.2  # mag in BP-RP: at the end, and more for each mag past it
_MASS_STEP = 0.1  # dex for each mag
_THINNING = 3.0  # mag, over which they become rarer by a factor of e


def _past_the_first(rows: np.ndarray, sign: float) -> np.ndarray:
    """Rows that go on from the first of these, towards smaller masses if `sign` is 1, and larger ones if it is -1."""
    fading = np.maximum.accumulate(sign * (rows[0, 2:].mean() - rows[:, 2:].mean(1)))
    direction = (rows[0] - along(rows, fading, np.array([_LAST]))[0]) / _LAST
    direction[0], direction[2:] = -sign * _MASS_STEP, direction[2:] - direction[2:].mean() + sign
    return rows[0] + _STEPS[:, None] * direction


def beside(rows: np.ndarray, bands: tuple[str, ...], slopes: tuple[float, float]) -> Kind:
    """Below the isochrone with these `rows`, and above it too if it ends before its turn-off."""
    ends = [_past_the_first(rows, 1)]
    if end_of_main_sequence(rows) == len(rows):
        ends.append(_past_the_first(rows[::-1], -1))
    stars = np.vstack(ends)
    past = np.tile(_STEPS, len(ends))
    weights = per_dex(stars[:, 0], slopes) * _MASS_STEP * np.diff(_STEPS)[0] * np.exp(-past / _THINNING)
    return Kind(NAME, stars, weights, np.outer(_COLOR_SPREAD[0] + _COLOR_SPREAD[1] * past, redder(bands)))
