"""White dwarfs, on a smooth fit to Montreal's cooling tracks for hydrogen atmospheres (Bédard et al. 2020)."""

import numpy as np
from numpy.polynomial.polynomial import polyval2d

from ...catalog.columns.bands import WAVELENGTHS
from ..isochrones import dwarfs
from .kind import Kind, per_dex

NAME = "white_dwarf"
# By powers of the log of the cooling age in Gyr, and of the mass less 0.6. They fit to 0.09 and 0.03 mag.
_G = np.transpose([[12.756, 2.871, 0.709, -0.713, -0.375], [-0.217, -2.745, 0.26, 3.517, 1.542]])
_COLOR = np.transpose([[0.311, 0.935, 0.309, -0.173, -0.098], [-0.859, -1.071, 0.039, 1.105, 0.49]])
_COOLING_AGES = 7.0, 9.9  # log years, over which those hold
_FAINTER_IN_INFRARED = 0.15  # mag, than a dwarf of the same G and BP-RP
_PROGENITORS, _LIFETIMES = (8, 5, 3, 2, 1.5, 1, 0.85), (7.6, 8.05, 8.65, 9.13, 9.46, 10.06, 10.3)  # log years
_INITIAL_MASSES, _FINAL_MASSES = (1, 2.85, 3.6, 6), (0.57, 0.72, 0.86, 1.1)  # Cummings et al. (2018)
_INITIAL_SLOPE = -2.3  # of dN/dm; evaporation flattens it only among the stars that still live
_KEPT = 0.6  # the share that a cluster shows; the others were kicked out, or hide beside a companion
_SPREAD = 0.25  # mag, from their masses and atmospheres
_STEP = 0.06  # dex of cooling age


def white_dwarf_rows(log_cooling_age: np.ndarray, initial_mass: np.ndarray, bands: tuple[str, ...]) -> np.ndarray:
    """As a `Track`'s, with the white dwarf's own mass. A band without a dwarf's colour lies between its neighbours."""
    mass = np.interp(initial_mass, _INITIAL_MASSES, _FINAL_MASSES)
    g, color = (polyval2d(log_cooling_age.clip(*_COOLING_AGES) - 9, mass - 0.6, each) for each in (_G, _COLOR))
    known = sorted(dwarfs.BANDS, key=WAVELENGTHS.__getitem__)
    wavelengths = np.array([WAVELENGTHS[band] for band in known])
    less_g = np.transpose([dwarfs.less_g(band, color) for band in known]) + _FAINTER_IN_INFRARED * (wavelengths > 1e4)
    wanted = [WAVELENGTHS.get(band, WAVELENGTHS["G"]) for band in bands]
    between = np.array([np.interp(wanted, wavelengths, each) for each in np.eye(len(known))])
    return np.c_[np.log10(mass), color, g[:, None] + less_g @ between]


def dying_log_mass(age: np.ndarray) -> np.ndarray:
    """The log of the initial mass that lives so many years."""
    return np.interp(np.log10(age.clip(1)), _LIFETIMES, np.log10(_PROGENITORS))


def beside(rows: np.ndarray, log_age: float, bands: tuple[str, ...], slopes: tuple[float, float]) -> Kind:
    """Of the isochrone with these `rows`. Their number follows from the mass function."""
    if log_age <= _LIFETIMES[0]:
        return Kind.absent(NAME, rows)
    edges = np.linspace(_COOLING_AGES[0], log_age, int((log_age - _COOLING_AGES[0]) / _STEP) + 2)
    log_masses = dying_log_mass(10**log_age - np.append(0, 10 ** edges[1:]))
    middles = (log_masses[1:] + log_masses[:-1]) / 2
    born = per_dex(log_masses[0], slopes) * 10 ** ((1 + _INITIAL_SLOPE) * (middles - log_masses[0]))
    stars = white_dwarf_rows((edges[1:] + edges[:-1]) / 2, 10**middles, bands)
    return Kind(NAME, stars, _KEPT * born * np.diff(log_masses), np.full((len(stars), len(bands)), _SPREAD))
