"""One isochrone as a curve, and the curves between two of them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.spatial.distance import cdist

_COLOR_WEIGHT = 4.0  # a step in colour is seen this much better than one in brightness
_MATCHED_POINTS = 500
_MASS_WEIGHT = 20.0  # mag per dex: about twice the slope of the main sequence
_EVOLVED = 0.3  # dex below the heaviest star, within which a stage's mass falls with age


@dataclass(frozen=True)
class Track:
    """Along an isochrone: initial mass [points], absolute magnitudes [points, bands] and BP-RP, true or inferred."""

    mass: np.ndarray
    magnitudes: np.ndarray
    color: np.ndarray

    @cached_property
    def rows(self) -> np.ndarray:
        """log mass, colour and magnitudes side by side, which is what interpolates well."""
        return np.c_[np.log10(self.mass), self.color, self.magnitudes]


def _seen_as(rows: np.ndarray) -> np.ndarray:
    """Brightness and colour, scaled to be about equally well measured."""
    return np.c_[rows[:, 2:].mean(1), _COLOR_WEIGHT * rows[:, 1]]


def path_length(rows: np.ndarray) -> np.ndarray:
    """The distance along the curve from its start, in mag."""
    return np.append(0, (np.hypot(*np.diff(_seen_as(rows), axis=0).T) + 1e-9).cumsum())


def along(rows: np.ndarray, length: np.ndarray, places: np.ndarray) -> np.ndarray:
    """`rows` at `places` of their running `length`."""
    return np.transpose([np.interp(places, length, column) for column in rows.T])


def _even(rows: np.ndarray) -> np.ndarray:
    """The fractional indices of points that lie evenly along the curve."""
    length = path_length(rows)
    return np.interp(np.linspace(0, length[-1], _MATCHED_POINTS), length, np.arange(len(rows)))


def rows_at(rows: np.ndarray, places: np.ndarray) -> np.ndarray:
    """`rows` at fractional indices."""
    below = places.astype(int).clip(0, len(rows) - 2)
    return rows[below] + (places - below)[:, None] * (rows[below + 1] - rows[below])


def matched(*pair: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For the `Track.rows` of two neighbouring isochrones, fractional indices of points at the same evolutionary stage.

    Not every file names the stages, so dynamic time warping finds them: stars that have hardly evolved pair up by
    mass, and the turn-off and the giants by their place in the diagram.
    """
    even = [_even(rows) for rows in pair]
    first, second = map(rows_at, pair, even)
    apart = cdist(_seen_as(first), _seen_as(second))
    end, drop = first[-1, 0], first[-1, 0] - second[-1, 0]
    partner = first[:, :1] - drop * np.exp((first[:, :1] - end) / (_EVOLVED + abs(drop)))  # its likely log mass
    cost = apart + _MASS_WEIGHT * np.abs(partner - second[:, 0])
    total = np.empty_like(cost)
    total[0] = cost[0].cumsum()
    for row in range(1, len(cost)):
        entry = np.minimum(total[row - 1], np.append(np.inf, total[row - 1, :-1]) + cost[row] * 0.5)
        running = cost[row].cumsum()
        total[row] = running + np.minimum.accumulate(entry + cost[row] - running)
    path = [(len(first) - 1, len(second) - 1)]
    while path[-1] != (0, 0):
        i, j = path[-1]
        steps = [(i - a, j - b) for a, b in ((1, 1), (1, 0), (0, 1)) if i >= a and j >= b]
        path.append(min(steps, key=total.__getitem__))
    # The path is a staircase, and its steps would show as ripples in the mass function.
    places = np.array(path[::-1], float)
    padded = np.vstack([2 * places[0] - places[10:0:-1], places, 2 * places[-1] - places[-2:-12:-1]])
    smooth = [np.convolve(column, np.full(21, 1 / 21), "valid") for column in padded.T]
    index = np.arange(_MATCHED_POINTS, dtype=float)
    return np.interp(smooth[0], index, even[0]), np.interp(smooth[1], index, even[1])
