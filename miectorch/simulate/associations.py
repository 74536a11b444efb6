"""Whole associations: many young groups, formed one after another along a few filaments."""

import numpy as np

from ..errors import InputError
from .dance import Simulation
from .region import Cluster, region_catalog

_VELOCITY = np.array([-8.0, -14.0, 2.0])  # km/s east, north and away
_PER_FILAMENT, _OLDEST, _YOUNGEST = 5, 25.0, 2.5  # groups, and Myr
_STEP, _KICK = 16.0, 1.2  # pc and km/s from one group to the next along its filament
_SYSTEMS = 60, 600
_FILLED = 0.8  # of the radius
_TRIES = 1000


def association(groups: int = 10, distance: float = 200.0, radius: float = 10.0, seed: int = 0) -> list[Cluster]:
    """So many `groups` for `region_catalog`, about `distance` pc away and within a cone of `radius` degrees.

    Along a filament each group is younger, dustier and more compact than the last. The older ones expand.

    >>> len(association(groups=3))
    3
    """
    rng = np.random.default_rng(seed)
    reach = _FILLED * distance * np.radians(radius)
    places, found = list[np.ndarray](), list[Cluster]()
    for _ in range(_TRIES * groups):
        if len(found) >= groups:
            break
        place = reach * rng.uniform(-1, 1, 3) * [1, 1, 0] + [0, 0, rng.normal(distance, 15)]
        velocity = rng.normal(_VELOCITY, 2)
        heading = rng.normal(size=3)
        for age in np.geomspace(_OLDEST * rng.uniform(0.6, 1), _YOUNGEST, _PER_FILAMENT)[: groups - len(found)]:
            if np.hypot(*place[:2]) > reach or any(np.linalg.norm(place - each) < 0.7 * _STEP for each in places):
                break
            places.append(place)
            found.append(_group(rng, age, place, velocity))
            heading = heading / np.linalg.norm(heading) + 0.3 * rng.normal(size=3)
            place = place + _STEP * heading
            velocity = velocity + _KICK * heading + rng.normal(0, 0.7, 3)
    if len(found) < groups or groups < 1:
        raise InputError(f"A cone of {radius:g} deg at {distance:g} pc cannot hold an association of {groups} groups.")
    return found


def _group(rng: np.random.Generator, age: float, place: np.ndarray, velocity: np.ndarray) -> Cluster:
    """`age` is in Myr, and `place` in pc east, north and away."""
    east, north = np.degrees(place[:2] / place[2]).tolist()
    first, second, third = velocity.tolist()
    return Cluster(
        systems=round(np.exp(rng.uniform(*np.log(_SYSTEMS)))),
        log_age=float(6 + np.log10(age)),
        distance=float(place[2]),
        velocity=(first, second, third),
        radius=float(0.8 + 0.07 * age),
        dispersion=rng.uniform(0.3, 0.6),
        av=float(0.2 + 3 * np.exp(-age / 3)),
        disc_fraction=float(0.7 * np.exp(-age / 5)),
        scatter=float(0.02 + 0.15 * np.exp(-age / 6)),
        offset=(east, north),
        expansion=float(0.5 / (age + 5)),
    )


def association_catalog(
    groups: int = 10, field: int = 20_000, radius: float = 10.0, distance: float = 200.0, seed: int = 0
) -> Simulation:
    """A Gaia and 2MASS download of an `association`, among so many `field` stars.

    >>> print(association_catalog(groups=2, field=100).truth["true_population"].max())
    2
    """
    return region_catalog(association(groups, distance, radius, seed), field, radius, seed=seed)
