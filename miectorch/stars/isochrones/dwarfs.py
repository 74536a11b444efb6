"""The locus of dwarfs: smooth fits, in BP-RP, to the mean colours of Pecaut & Mamajek (2013, version of 2024)."""

import numpy as np
from scipy.interpolate import BSpline

from .tracks import Track

_KNOTS = (-0.45, -0.1, 0.3, 0.8, 1.3, 1.8, 2.3, 3.1, 4.8)
# Cubic B-spline coefficients of log mass, the absolute G, and each other band less G. They fit to about 0.03 mag.
_COEFFICIENTS = {
    "log_mass": (1.316, 0.822, 0.299, 0.246, -0.002, -0.157, -0.210, -0.366, -0.897, -1.007, -1.071),
    "G": (-4.222, -1.709, 1.318, 2.092, 4.558, 6.780, 7.866, 9.736, 12.927, 14.079, 15.367),
    "RP": (0.284, 0.211, 0.021, -0.206, -0.447, -0.703, -0.908, -1.112, -1.366, -1.412, -1.570),
    "B": (-0.319, -0.229, -0.063, 0.292, 0.763, 1.435, 2.107, 2.522, 3.490, 4.428, 5.291),
    "V": (-0.007, -0.006, -0.033, 0.045, 0.146, 0.342, 0.662, 1.020, 1.690, 2.358, 3.144),
    "R": (0.146, 0.092, -0.015, -0.097, -0.193, -0.272, -0.231, -0.013, 0.304, 0.288, 1.035),
    "I": (0.356, 0.233, -0.006, -0.246, -0.545, -0.767, -1.058, -1.303, -1.630, -1.798, -1.470),
    "J": (0.743, 0.460, -0.034, -0.464, -0.996, -1.622, -2.126, -2.562, -3.595, -3.553, -4.398),
    "H": (0.904, 0.573, 0.008, -0.526, -1.266, -2.184, -2.780, -3.130, -4.162, -4.127, -5.064),
    "Ks": (0.974, 0.604, -0.025, -0.566, -1.334, -2.301, -2.966, -3.380, -4.490, -4.436, -5.506),
    "W1": (0.957, 0.581, -0.068, -0.614, -1.391, -2.385, -3.087, -3.519, -4.727, -4.630, -5.788),
    "W2": (1.017, 0.635, -0.027, -0.592, -1.345, -2.307, -3.039, -3.559, -4.903, -4.851, -6.043),
}  # fmt: skip
_ALIKE = {"K": "Ks", "IRAC1": "W1", "IRAC2": "W2", "IRAC3": "W2", "IRAC4": "W2"}  # photospheres agree to 0.05 mag
BANDS = ("G", "BP", *list(_COEFFICIENTS)[2:], *_ALIKE)


def _spline(name: str, color: np.ndarray) -> np.ndarray:
    knots = np.r_[[_KNOTS[0]] * 3, _KNOTS, [_KNOTS[-1]] * 3]
    return BSpline(knots, _COEFFICIENTS[name], 3)(color.clip(_KNOTS[0], _KNOTS[-1]))


def less_g(band: str, color: np.ndarray) -> np.ndarray:
    """A dwarf's `band` less its G, at BP-RP = `color`."""
    if band == "BP":
        return _spline("RP", color) + color
    return np.zeros_like(color) if band == "G" else _spline(_ALIKE.get(band, band), color)


def gaia_color(blue: str, red: str, color: np.ndarray) -> np.ndarray:
    """The BP-RP of a dwarf whose `blue` less `red` is `color`."""
    grid = np.linspace(_KNOTS[0], _KNOTS[-1], 200)
    return np.interp(color, np.maximum.accumulate(less_g(blue, grid) - less_g(red, grid)), grid)


def dwarf_track(bands: tuple[str, ...]) -> Track:
    """The main sequence, from the red end to the blue."""
    color = np.linspace(_KNOTS[-1], _KNOTS[0], 400)
    mass = 10 ** (np.maximum.accumulate(_spline("log_mass", color)) + 1e-5 * np.arange(len(color)))
    return Track(mass, np.transpose([_spline("G", color) + less_g(band, color) for band in bands]), color)
