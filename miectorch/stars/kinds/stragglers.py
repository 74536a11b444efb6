"""Blue stragglers: stars of up to twice the turn-off's mass, on the main sequences of the grid's younger isochrones."""

from functools import lru_cache

import numpy as np

from ..isochrones.grid import Layer
from ..isochrones.tracks import along, end_of_main_sequence
from .kind import Kind, per_dex, redder

NAME = "straggler"
_MASS_STEP = 0.02  # dex
_LIGHTEST, _HEAVIEST = -0.08, 0.32  # dex above the end of the main sequence
_FALL = 2.5  # their number per dex of mass goes as the mass to minus this power
_YOUNGEST = 1.4  # dex below the cluster's age; a main sequence hardly changes before that
_COLOR_SPREAD = 0.04  # mag in BP-RP
# Stragglers for each star within 0.1 dex of mass below the turn-off, at these log ages. Young clusters have few.
_AGES, _SHARES = (7.8, 8.5, 9.3), (1e-4, 0.025, 0.12)


@lru_cache(maxsize=16)
def _main_sequences(layer: Layer) -> tuple[np.ndarray, np.ndarray]:
    """The stars of every age at even steps in mass, as rows of a `Track`, and the index of each one's age."""
    found = []
    for track in layer.tracks:
        rows = track.rows[: end_of_main_sequence(track.rows)]
        log_mass = np.maximum.accumulate(rows[:, 0])
        found.append(along(rows, log_mass, np.arange(-0.2, log_mass[-1], _MASS_STEP)))
    return np.vstack(found), np.repeat(np.arange(len(found)), [len(each) for each in found])


def beside(rows: np.ndarray, log_age: float, layer: Layer, bands: tuple[str, ...], slopes: tuple[float, float]) -> Kind:
    """Of the isochrone with these `rows`. They formed at an even rate."""
    end = end_of_main_sequence(rows)
    if end == len(rows) or len(layer.tracks) < 2:
        return Kind.absent(NAME, rows)
    stars, index = _main_sequences(layer)
    heavier = stars[:, 0] - rows[end, 0]
    younger = log_age - layer.log_ages[index]
    used = (heavier > _LIGHTEST) & (heavier < _HEAVIEST) & (younger > 0) & (younger < _YOUNGEST)
    if not used.any():
        return Kind.absent(NAME, rows)
    # Those that are lighter than the turn-off are only bluer than their peers, and fade into the main sequence.
    by_mass = np.minimum(10 ** (-_FALL * heavier), 1 - heavier / _LIGHTEST)
    weights = (by_mass * np.gradient(10**layer.log_ages)[index])[used]
    total = 0.1 * per_dex(rows[end, 0] - 0.05, slopes) * np.exp(np.interp(log_age, _AGES, np.log(_SHARES)))
    spread = np.tile(_COLOR_SPREAD * redder(bands), (len(weights), 1))
    return Kind(NAME, stars[used], total * weights / weights.sum(), spread)
