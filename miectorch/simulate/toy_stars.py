"""Toy stellar models, for tests and the demo. They look like isochrones, and must not be used for real ages."""

import numpy as np
from astropy.table import Table

from ..stars.isochrones import dwarfs

BANDS = ("G", "BP", "RP", "J", "H", "Ks", "W1", "W2")
_GIANT_LIFE = 0.1  # of the life on the main sequence


def _lifetime(mass: np.ndarray) -> np.ndarray:
    return 1e10 * mass**-2.5


def toy_magnitudes(mass: np.ndarray, log_age: float | np.ndarray) -> np.ndarray:
    """Absolute magnitudes [stars, BANDS], NaN for a dead star: dwarfs that contract, then swell and turn into giants."""
    track = dwarfs.dwarf_track(("G",))
    age = 10**log_age
    color, light = (
        np.interp(np.log10(mass), np.log10(track.mass), each) for each in (track.color, track.magnitudes[:, 0])
    )
    young = np.log10(1 + 2e7 * mass**-2 / age)
    spent = age / _lifetime(mass)
    giant = ((spent - 1) / _GIANT_LIFE).clip(0, 1)
    light = (
        light - 1.5 * young - 0.8 * spent.clip(max=1) ** 2 - 3 * giant**3 + 8 * np.log10(track.mass[0] / mass).clip(0)
    )
    color = color + (1.1 + 0.4 * giant - color) * (2 * giant).clip(max=1) + 0.5 * young * np.exp(-(color**2))
    magnitudes = np.transpose([light + dwarfs.less_g(band, color) for band in BANDS])
    return np.where((spent <= 1 + _GIANT_LIFE)[:, None], magnitudes, np.nan)


def turn_off_mass(log_age: float) -> float:
    """The mass that leaves the main sequence at this age."""
    return (10**log_age / _lifetime(np.ones(1))[0]) ** -0.4


def is_toy_giant(mass: np.ndarray, log_age: float | np.ndarray) -> np.ndarray:
    """Whether a living star is past the gap between the main sequence and the giant branch."""
    return 10**log_age / _lifetime(mass) > 1 + _GIANT_LIFE / 3


def toy_white_dwarfs(mass: np.ndarray, log_age: float | np.ndarray) -> np.ndarray:
    """Absolute magnitudes [stars, BANDS] of dead stars of this initial `mass`, which fade and redden as they cool."""
    cooling = np.log10((10**log_age - (1 + _GIANT_LIFE) * _lifetime(mass)).clip(1e7)) - 9
    light = 12.8 + 2.4 * cooling + 0.4 * cooling**2
    color = np.interp(cooling, (-2, -1, 0, 1), (-0.5, -0.25, 0.28, 1.3))
    return np.transpose([light + dwarfs.less_g(band, color) for band in BANDS])


def toy_isochrones(log_ages: np.ndarray | None = None) -> Table:
    """A plain table of the toy models, as `--isochrones` reads it: log_age, mass and Gaia's and 2MASS's bands.

    >>> toy_isochrones().colnames[:3]
    ['log_age', 'mass', 'G']
    """
    parts = []
    for log_age in np.arange(6.0, 10.01, 0.2) if log_ages is None else log_ages:
        turn_off, last = ((10**log_age / 1e10 / share) ** -0.4 for share in (1, 1 + 0.999 * _GIANT_LIFE))
        mass = np.geomspace(0.09, min(turn_off, 20), 120)
        mass = np.append(mass, np.linspace(turn_off, last, 30)[1:]) if last < 20 else mass
        parts.append(np.c_[np.full(len(mass), log_age), mass, toy_magnitudes(mass, log_age)[:, :6]])
    return Table(
        np.vstack(parts).round(5),
        names=("log_age", "mass", *BANDS[:6]),
        meta={"comments": ["Toy models: not for science."]},
    )
