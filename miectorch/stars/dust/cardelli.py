"""The extinction law of Cardelli, Clayton & Mathis (1989), for arrays and tensors alike."""

from typing import Any

WAVELENGTH_RANGE = (1000.0, 33334.0)
"""Where the law is defined, in angstrom: 0.3 to 10 inverse microns."""

_OPTICAL_A = (1, 0.17699, -0.50447, -0.02427, 0.72085, 0.01979, -0.77530, 0.32999)
_OPTICAL_B = (0, 1.41338, 2.28305, 1.07233, -5.38434, -0.62251, 5.30260, -2.09002)


def _series(x: Any, coefficients: tuple[float, ...]) -> Any:
    return sum(coefficient * x**power for power, coefficient in enumerate(coefficients))


def cardelli(wavelength: Any, rv: Any = 3.1) -> Any:
    """A_lambda / A_V = a(x) + b(x) / R_V at `wavelength` (an array or tensor, angstrom), with x in 1/micron."""
    low, high = WAVELENGTH_RANGE
    if not ((wavelength >= low) & (wavelength <= high)).all():
        raise ValueError(f"the Cardelli law covers {low:.0f} to {high:.0f} angstrom")
    return unchecked_cardelli(wavelength, rv)


def unchecked_cardelli(wavelength: Any, rv: Any) -> Any:
    """The same formula, which means nothing beyond its range."""
    x = 1e4 / wavelength
    infrared = (0.574 - 0.527 / rv) * x**1.61
    optical = _series(x - 1.82, _OPTICAL_A) + _series(x - 1.82, _OPTICAL_B) / rv
    bend = (x - 5.9) * (x > 5.9)
    a = 1.752 - 0.316 * x - 0.104 / ((x - 4.67) ** 2 + 0.341) + _series(bend, (0, 0, -0.04473, -0.009779))
    b = -3.090 + 1.825 * x + 1.206 / ((x - 4.62) ** 2 + 0.263) + _series(bend, (0, 0, 0.2130, 0.1207))
    far = _series(x - 8, (-1.073, -0.628, 0.137, -0.070)) + _series(x - 8, (13.670, 4.257, -0.420, 0.374)) / rv
    return (
        infrared * (x < 1.1)
        + optical * ((x >= 1.1) & (x < 3.3))
        + (a + b / rv) * ((x >= 3.3) & (x <= 8))
        + far * (x > 8)
    )
