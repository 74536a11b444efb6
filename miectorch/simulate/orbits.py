"""Where a cluster's stars are and how they move: in a profile, or on orbits through the Galaxy."""

import numpy as np

from .._support.sky import SUN_RADIUS

_PC_PER_MYR = 1.0227  # in 1 km/s
_CIRCULAR, _DECLINE, _VERTICAL = 230.0, -0.09, 0.074  # km/s at the Sun, its power of the radius, and radians per Myr
_SUN = np.array([-SUN_RADIUS, 0, 0, 11.1, _CIRCULAR + 12.2, 7.3])  # its place and velocity
_STEPS = 200
_LEAVING, _LEAVING_SPREAD, _LEAVING_SPEED = 1.1, 0.2, 0.25  # Jacobi radii, and km/s


def orbits(states: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Heliocentric Galactic `states` [stars, 6] in pc and km/s, after `times` [stars] in Myr. The frame stands still."""
    place, velocity = np.split(states + _SUN, 2, -1)
    step = _PC_PER_MYR * times[:, None] / _STEPS
    for _ in range(_STEPS):  # leapfrog
        place = place + step / 2 * velocity
        radius = np.hypot(place[:, :1], place[:, 1:2])
        inward = (_CIRCULAR * (radius / SUN_RADIUS) ** _DECLINE / radius) ** 2
        velocity = velocity - step * place * np.c_[inward, inward, (_VERTICAL / _PC_PER_MYR) ** 2 + 0 * inward]
        place = place + step / 2 * velocity
    return np.c_[place, velocity] - _SUN


def set_free(center: np.ndarray, offsets: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Today's states of stars that had these `offsets` [stars, 6] from the `center`'s orbit, so many Myr ago."""
    return orbits(orbits(np.tile(center, (len(times), 1)), -times) + offsets, times)


def tail_stars(rng: np.random.Generator, center: np.ndarray, jacobi: float, times: np.ndarray) -> np.ndarray:
    """Today's states of stars that left through the Lagrange points of a cluster at `center`, so many Myr ago."""
    outward = (orbits(np.tile(center, (len(times), 1)), -times) + _SUN) * [1, 1, 0, 0, 0, 0]
    outward *= rng.choice([-_LEAVING, _LEAVING], (len(times), 1)) / np.linalg.norm(outward, axis=1, keepdims=True)
    scatter = rng.normal(0, np.repeat([_LEAVING_SPREAD * jacobi, _LEAVING_SPEED], 3), outward.shape)
    return set_free(center, jacobi * outward + scatter, times)


def king_places(rng: np.random.Generator, count: int, core: float, tidal: float) -> np.ndarray:
    """[count, 3], which show King's (1962) profile along the last axis."""
    radii = np.geomspace(core / 100, tidal, 1000)
    shares = radii**2 * (1 / np.hypot(1, radii / core) - 1 / np.hypot(1, tidal / core)) ** 2
    radius = np.interp(rng.random(count), shares.cumsum() / shares.sum(), radii)
    turn = rng.uniform(0, 2 * np.pi, count)
    depth = 0.6 * np.hypot(core, radius) * rng.normal(size=count) * np.sqrt(1 - (radius / tidal) ** 2)
    return np.c_[radius * np.cos(turn), radius * np.sin(turn), depth]
