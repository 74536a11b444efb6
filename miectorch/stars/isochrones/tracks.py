"""One isochrone as a curve, and the curves between two of them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.spatial.distance import cdist

_COLOR_WEIGHT = 4.0  # a step in colour is seen this much better than one in brightness
_MATCHED_POINTS = 500
_MASS_WEIGHT = 20.0  # mag per dex: about twice the slope of the main sequence
_EVOLVED = 0.3  # dex below the heaviest star, within which a stage's mass falls with age
_TANGENT = 0.3  # mag either way along the curve
_SMOOTHING = 0.6  # mag either way; how two isochrones pair up at a hook is partly chance
_LIGHTEST_TURN_OFF, _PAST_TURN_OFF = 0.65, 0.25  # solar masses, and mag in BP-RP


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


def end_of_main_sequence(rows: np.ndarray) -> int:
    """The index of the first star that is well past the turn-off, or the number of `rows` if they end before that."""
    color = np.where(rows[:, 0] > np.log10(_LIGHTEST_TURN_OFF), rows[:, 1], np.inf)
    is_past = color > np.minimum.accumulate(color) + _PAST_TURN_OFF
    return int(is_past.argmax()) if is_past.any() else len(rows)


def without_sliding(rows: np.ndarray, slope: np.ndarray) -> np.ndarray:
    """A change of the `rows`, less its part along the curve.

    That part moves no isochrone, but as a straight line it would leave the curve wherever that bends.
    """
    length = path_length(rows)
    tangent = along(rows, length, length + _TANGENT) - along(rows, length, length - _TANGENT)
    seen, moved = _seen_as(tangent), _seen_as(slope)
    across = slope - tangent * ((seen * moved).sum(1) / (np.square(seen).sum(1) + 1e-6))[:, None]
    return np.mean([along(across, length, length + step) for step in _SMOOTHING * np.linspace(-1, 1, 9)], 0)


def _even(rows: np.ndarray) -> np.ndarray:
    """The fractional indices of points that lie evenly along the curve."""
    length = path_length(rows)
    return np.interp(np.linspace(0, length[-1], _MATCHED_POINTS), length, np.arange(len(rows)))


def rows_at(rows: np.ndarray, places: np.ndarray) -> np.ndarray:
    """`rows` at fractional indices."""
    below = places.astype(int).clip(0, len(rows) - 2)
    return rows[below] + (places - below)[:, None] * (rows[below + 1] - rows[below])


def _cheapest_path(cost: np.ndarray) -> np.ndarray:
    """From the first corner to the last, [steps, 2]. A diagonal step pays one and a half times its cell's cost."""
    running = cost.cumsum(1)
    down = cost - running
    across = (1.5 * cost - running)[:, 1:]
    total = np.full(np.add(cost.shape, 1), np.inf)  # with a wall before the first row and column
    total[1, 1:] = running[0]
    for row in range(1, len(cost)):
        entry = total[row, 1:] + down[row]
        np.minimum(entry[1:], total[row, 1:-1] + across[row], out=entry[1:])
        np.add(running[row], np.minimum.accumulate(entry), out=total[row + 1, 1:])
    i, j = cost.shape
    at = total.item
    path = [cost.shape]
    while i + j > 2:
        both = at(i - 1, j - 1)
        up = at(i - 1, j)
        left = at(i, j - 1)
        i, j = (i - 1, j - 1) if both <= min(up, left) else (i - 1, j) if up <= left else (i, j - 1)
        path.append((i, j))
    return np.array(path[::-1], float) - 1


def matched(*pair: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For the `Track.rows` of two neighbouring isochrones, fractional indices of points at the same evolutionary stage.

    Not every file names the stages, so dynamic time warping finds them: stars that have hardly evolved pair up by
    mass, and the turn-off and the giants by their place in the diagram.
    """
    even = [_even(rows) for rows in pair]
    first, second = map(rows_at, pair, even)
    end = first[-1, 0]
    drop = first[-1, 0] - second[-1, 0]
    partner = first[:, :1] - drop * np.exp((first[:, :1] - end) / (_EVOLVED + abs(drop)))  # its likely log mass
    cost = cdist(_seen_as(first), _seen_as(second))
    cost += cdist(_MASS_WEIGHT * partner, _MASS_WEIGHT * second[:, :1], "cityblock")
    # The path is a staircase, and its steps would show as ripples in the mass function.
    places = _cheapest_path(cost)
    padded = np.vstack([2 * places[0] - places[10:0:-1], places, 2 * places[-1] - places[-2:-12:-1]])
    smooth = [np.convolve(column, np.full(21, 1 / 21), "valid") for column in padded.T]
    index = np.arange(_MATCHED_POINTS, dtype=float)
    return np.interp(smooth[0], index, even[0]), np.interp(smooth[1], index, even[1])
