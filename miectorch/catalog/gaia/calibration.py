"""The published calibrations of Gaia's errors, as functions of arrays. EDR3 and DR3 share their astrometry."""

from __future__ import annotations

from functools import cache
from typing import Any, NamedTuple

import numpy as np


class Floor(NamedTuple):
    """The error that neighbours on the sky share, and that no number of stars averages away, in mas and mas/yr."""

    parallax: float
    proper_motion: float


# DR2: Lindegren et al. (2018). DR3: Vasiliev & Baumgardt (2021). DR4 keeps DR3's until its own are measured.
FLOORS = {"dr2": Floor(0.043, 0.066), "dr3": Floor(0.010, 0.025), "dr4": Floor(0.010, 0.025)}
QUASAR_ZERO_POINTS = {"dr2": -0.029, "dr3": -0.017}  # mas; Lindegren et al. (2018, 2021)
MAX_RUWE = 1.4  # above it a single star fits Gaia's measurements poorly
EXCESS_SIGMAS = 5.0  # of C*; clean stars reach three often enough that a cluster would lose some good colours
USUAL_WAVENUMBER = 1.48  # per micron; the zero point's colour terms vanish there
SATURATED_G = 4.0  # mag; C* is not calibrated for brighter stars

_ECLIPTIC_POLE = np.radians([270.0, 66.560708])
_SOLVED_WITH_COLOR, _SOLVED_WITHOUT = 31, 95  # astrometric_params_solved of five and of six parameters
_ROUNDING = 1e-6  # the package counts the ends of its ranges as outside

# Cantat-Gaudin & Brandt (2021), table 1: the faint edge of each bin in G, and its spin in microarcseconds a year.
_SPINS = np.array(
    [
        (9.0, 18.4, 33.8, -11.3),
        (9.5, 14.0, 30.7, -19.4),
        (10.0, 12.8, 31.4, -11.8),
        (10.5, 13.6, 35.7, -10.5),
        (11.0, 16.2, 50.0, 2.1),
        (11.5, 19.4, 59.9, 0.2),
        (11.75, 21.8, 64.2, 1.0),
        (12.0, 17.7, 65.6, -1.9),
        (12.25, 21.3, 74.8, 2.1),
        (12.5, 25.7, 73.6, 1.0),
        (12.75, 27.3, 76.6, 0.5),
        (13.0, 34.9, 68.9, -2.9),
    ]
)


def ecliptic_latitude(ra: np.ndarray, dec: np.ndarray) -> np.ndarray:
    """All in degrees."""
    ra = np.radians(ra)
    dec = np.radians(dec)
    pole_ra, pole_dec = _ECLIPTIC_POLE
    sine = np.sin(dec) * np.sin(pole_dec) + np.cos(dec) * np.cos(pole_dec) * np.cos(ra - pole_ra)
    return np.degrees(np.arcsin(sine.clip(-1, 1)))


def wavenumber(color: np.ndarray) -> np.ndarray:
    """The effective wavenumber, per micron, of a source of this BP-RP (Lindegren et al. 2021)."""
    return 1.76 - 1.61 / np.pi * np.arctan(0.531 * color)


@cache
def _recipe() -> Any:
    from zero_point import zpt

    zpt.load_tables()
    return zpt


def zero_point(g: np.ndarray, wavenumbers: np.ndarray, latitude: np.ndarray, six: np.ndarray) -> np.ndarray:
    """DR3's parallax bias in mas (Lindegren et al. 2021). Beyond the recipe's ranges, the value at their edge holds.

    Where the mask `six` marks a six-parameter solution, the wavenumber is its pseudocolour.
    """

    def within(values: np.ndarray, low: float, high: float) -> np.ndarray:
        return values.clip(low + _ROUNDING, high - _ROUNDING)

    colors = within(wavenumbers, 1.1, 1.9), within(wavenumbers, 1.24, 1.72)
    solved = np.where(six, _SOLVED_WITHOUT, _SOLVED_WITH_COLOR)
    return np.asarray(_recipe().get_zpt(within(g, 6, 21), *colors, latitude, solved, _warnings=False))


def frame_spin(g: np.ndarray, ra: np.ndarray, dec: np.ndarray) -> np.ndarray:
    """What the spin of the bright stars' frame adds to DR3's pmra and pmdec, [2, sources] in mas/yr."""
    x, y, z = np.vstack([_SPINS[:, 1:], np.zeros(3)])[_SPINS[:, 0].searchsorted(g, "right")].T / 1000
    ra, dec = np.radians(ra), np.radians(dec)
    east = z * np.cos(dec) - np.sin(dec) * (x * np.cos(ra) + y * np.sin(ra))
    return np.nan_to_num([east, x * np.sin(ra) - y * np.cos(ra)])


def velocity_bias(rvs_magnitude: np.ndarray, temperature: np.ndarray) -> np.ndarray:
    """What DR3's radial velocities are too large by, in km/s; 0 where no correction is published.

    `temperature` is the template's. Cool stars follow Katz et al. (2023, equation 5), and hot ones Blomme et al. (2023).
    """
    cool = (temperature > 0) & (temperature < 8500) & (rvs_magnitude >= 11) & (rvs_magnitude < 20)
    hot = (temperature >= 8500) & (temperature <= 14500) & (rvs_magnitude >= 6) & (rvs_magnitude <= 12)
    return np.select(
        [cool, hot], [np.polyval([0.02755, -0.55863, 2.81129], rvs_magnitude), 7.98 - 1.135 * rvs_magnitude]
    )


def error_inflation(g: np.ndarray) -> np.ndarray:
    """DR3's true errors over its stated ones, from wide binaries (El-Badry, Rix & Heintz 2021, equation 16)."""
    g = np.nan_to_num(g, nan=17).clip(7, 21)
    return np.maximum(1.141 + 0.0040 * g - 0.00062 * g**2 + 0.21 * np.exp(-(((g - 12.65) / 0.90) ** 2)), 1)


def ruwe_inflation(ruwe: np.ndarray) -> np.ndarray:
    """A further factor for a poor fit. The stated errors already grow with the RUWE, so this one levels off at 3."""
    return 1 + 2 * (1 - MAX_RUWE / np.fmax(ruwe, MAX_RUWE))


def excess_in_sigmas(excess_factor: np.ndarray, color: np.ndarray, g: np.ndarray) -> np.ndarray:
    """DR3's corrected flux excess C*, over its scatter among clean stars of that G (Riello et al. 2021)."""
    usual = np.select(
        [color < 0.5, color < 4],
        [
            np.polyval([0.032277, 0.033772, 1.154360], color),
            np.polyval([-0.005879, 0.049255, 0.011464, 1.162004], color),
        ],
        1.057572 + 0.140537 * color,
    )
    return (excess_factor - usual) / (0.0059898 + 8.817481e-12 * g.clip(0) ** 7.618399)
