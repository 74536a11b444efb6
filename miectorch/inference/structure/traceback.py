"""The time since an expanding population was smallest."""

from __future__ import annotations

import numpy as np
from scipy.linalg import block_diag

from ...catalog import Catalog
from ...likelihood.phase_space.frame import Frame
from ...likelihood.phase_space.galactic import central_state, is_complete, states_of
from ...likelihood.phase_space.orbits.expansion import FreeExpansion
from ...likelihood.phase_space.orbits.hill import OORT_A, PC_PER_MYR
from ...likelihood.priors import GaussianPrior, Normal, Values, normal
from ...likelihood.priors.terms import SPACE
from .weighted_fit import WeightedFit

_STARS = 250  # the best-measured members; with more, the error is that of the model
_SURE = 0.5  # the least probability of a member that is used
_LEAST_STARS = 12
_EXPANDS = 2.0  # sigmas of the rate of expansion, from which a population is traced back
_SIGNIFICANT = 3.0  # sigmas of the time
_GROWN = 0.75  # of its first radius; a group whose stars have flown less far has hardly grown, and may well be bound
LONGEST = 80.0  # Myr; over a longer time, clouds and spiral arms have moved the stars more than the smooth tide has
_SUN = np.array([11.1, 12.2, 7.3])  # km/s, against a circular orbit
_YOUNG_DISC = 10.0  # km/s, by which young groups depart from a circular orbit
_OWN_VELOCITY = 2.0  # km/s, about the membership's
_MODEL_ERROR = 0.05  # of the time; the stars were not all set free at once


def _circular_radial(place: np.ndarray) -> float:
    """The radial velocity (km/s) of a circular orbit at this Galactic `place`, by Oort's formula."""
    return float((2 * OORT_A / PC_PER_MYR * place[0] * place[1] - _SUN @ place) / np.linalg.norm(place))


def traceback_ages(
    frame: Frame,
    typical: Values,
    draws: Values,
    members: Catalog,
    p: np.ndarray,
    velocities: int,
    rng: np.random.Generator,
) -> np.ndarray | None:
    """In Myr, as many as the `draws` of the phase space, or None unless it surely expands.

    It has so many members with radial `velocities`. Without any, the disc's rotation stands in for them.
    """
    state = central_state(frame, typical)
    rate = draws[f"{SPACE}_gradient"][:, 0]
    distance = float(np.linalg.norm(state[:3]))
    radial_sigma = _OWN_VELOCITY
    away = state[:3] / distance
    if not velocities:  # a group that recedes seems to shrink
        radial = _circular_radial(state[:3])
        radial_sigma = _YOUNG_DISC
        rate = rate + (rng.normal(radial, radial_sigma, len(rate)) - draws[f"{SPACE}_radial_velocity"][:, 0]) / distance
        state[3:] += (radial - state[3:] @ away) * away
    rows = np.flatnonzero(is_complete(members) & (p > _SURE))
    if len(rows) < _LEAST_STARS or rate.mean() < _EXPANDS * rate.std():
        return None
    rows = rows[np.argsort(members.astrometry_covariance[rows, 2, 2], kind="stable")[:_STARS]]

    size = np.radians(frame.radii(typical)[0]) * distance
    velocity = _OWN_VELOCITY**2 * np.eye(3) + (radial_sigma**2 - _OWN_VELOCITY**2) * np.outer(away, away)
    prior = GaussianPrior(
        {
            "state": Normal(
                state, block_diag(size**2 * np.eye(3) + (0.02 * distance) ** 2 * np.outer(away, away), velocity)
            ),
            "time": normal(0, 30),
            "log_radius": normal(np.log(1.5), 0.8),
            "log_speed": normal(np.log(0.5), 0.8),
            "place_shape": normal([0] * 5, 0.25),
            "velocity_shape": normal([0] * 5, 0.25),
            "log_scatter": normal(np.log(0.12), 0.5),
        }
    )
    states = states_of(members.take(rows), frame, 1000 / distance)
    weights = states.values.new_tensor(p[rows])
    fit = WeightedFit(
        FreeExpansion(prior.constrain(0 * prior.mean), state[:3]), prior, (states,), lambda terms: terms @ weights
    )
    times = np.minimum(np.array([0.3, 0.6, 0.9]) / rate.mean(), LONGEST / 2)
    starts = [
        {
            "time": np.array([time]),
            "log_speed": np.log([size / time * share]),
            "log_radius": np.log([size * (1 - share)]),
        }
        for time in times
        for share in (0.3, 0.5, 0.7)
    ]
    mode = fit.mode(starts)
    found = prior.constrain(mode.draws(len(rate), rng))["time"][:, 0]
    best = prior.constrain(mode.mode)
    speed, radius, scatter = (np.exp(best[f"log_{name}"][0]) for name in ("speed", "radius", "scatter"))
    has_grown = speed * found.mean() > _GROWN * radius and scatter < speed
    if not (has_grown and _SIGNIFICANT * found.std() < found.mean() < LONGEST):
        return None
    # What is measured with a Gaussian error is the rate of expansion, which goes as one over the time.
    found = found.mean() / (2 - found / found.mean()).clip(0.2)
    return found * np.exp(_MODEL_ERROR * rng.standard_normal(len(found)))
