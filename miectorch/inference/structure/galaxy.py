"""A cluster in the Galaxy: its place, its velocity, and the tide that bounds it."""

from __future__ import annotations

import numpy as np

from ..._support import sky
from ..._support.sky import SUN_RADIUS, to_galactic
from ...likelihood.priors import Values

GRAVITY = 4.3009e-3  # pc (km/s)^2 per solar mass
BOUND_MASS = 40.0  # solar masses within the Jacobi radius, from which Hunt & Reffert (2024) call a cluster bound
_SOLAR_TIDE = 1.37  # pc: the Jacobi radius of one solar mass near the Sun, (G / (4 Omega^2 - kappa^2))^(1/3)
_VIRIAL_FACTOR = 10.0  # of a Plummer sphere, for one axis and the half-mass radius on the sky


def galactic_place(vectors: np.ndarray, distance: np.ndarray | None) -> Values:
    """`glon` and `glat` of unit `vectors` [draws, 3] in ICRS and, at a `distance` (pc), the heliocentric x, y and z."""
    turned = vectors @ to_galactic().T
    found = dict(zip(("glon", "glat"), sky.angles(turned, turned.mean(0))))
    return found if distance is None else found | dict(zip("xyz", turned.T * distance))


def galactic_velocity(velocity: np.ndarray, center: np.ndarray) -> Values:
    """The heliocentric u, v and w, from `velocity` [draws, 3] east, north and away at the unit vector `center`."""
    return dict(zip("uvw", (velocity @ sky.local_axes(center) @ to_galactic().T).T))


def tidal_limit(mass: np.ndarray, radius: np.ndarray, place: Values) -> Values:
    """Of a Plummer sphere of this `mass` and `radius` (pc). Both are 0 where the tide wins even at its centre.

    The rotation curve is flat, so the tide falls as the square of the distance from the Galactic centre.
    """
    remoteness = np.hypot(SUN_RADIUS - place.get("x", 0.0), place.get("y", 0.0)) / SUN_RADIUS
    tide = _SOLAR_TIDE * remoteness ** (2 / 3)
    jacobi = np.sqrt((tide**2 * mass ** (2 / 3) - radius**2).clip(0))
    return {"jacobi_radius": jacobi, "jacobi_mass": (jacobi / tide) ** 3}


def virial_dispersion(mass: np.ndarray, radius: np.ndarray) -> np.ndarray:
    """In km/s along one axis, of a bound cluster of this `mass` and half-mass `radius` (pc) on the sky."""
    return np.sqrt(GRAVITY * mass / (_VIRIAL_FACTOR * radius))
