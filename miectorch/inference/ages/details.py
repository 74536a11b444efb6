"""A closer fit at the best age, in which every star counts in full and the templates are at their finest.

The faint stars cannot be trusted with the age, the distance or the dust, so those are held. They do say where their own
sequence lies and how wide it is, and so which of them have companions, and whether their ages differ.
"""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from ...likelihood.priors import Values, normal
from ...stars.allowances import IsochroneFamily
from ..stellar.model import StellarModel
from ..stellar.sample import Sample
from .climbing import STALE, Climb, on_family

HELD = ("age_shift", "modulus_shift", "metallicity", "av_log_scale", "law_shift", "discrepancy", "small_star_shift")
_STARS, _PAIRS, _PICKS = 800, 30_000, (40, 96)  # and the least and the most templates for each star
_ROUNDS = 3
_AGE_SHIFT = 0.1  # dex, its prior


def closer(model: StellarModel, sample: Sample, held: Collection[str] = HELD) -> Climb:
    """The last climb of that fit from `model`. Its own model is at the mode."""
    assert isinstance(model.family, IsochroneFamily)
    family = replace(model.family, taper=(), coarseness=1.0, fits_mass_ratios=True)
    values = model.values()
    spread = normal(model.prior.blocks["age_log_spread"].mean, 1.0)
    model = on_family(model, family, values, age_shift=normal(0, _AGE_SHIFT), age_log_spread=spread)
    stars, weights = sample.data(_STARS)
    for _ in range(_ROUNDS):
        climb = Climb(model, stars, weights, int(np.clip(_PAIRS / len(weights), *_PICKS)))
        point, _promise, gained = climb.ascend(model.draws[0], held)
        climb.model = model = replace(model, draws=point.free[None])
        if gained < STALE:
            break
    return climb


def draws_about(model: StellarModel, climb: Climb, offsets: Values, rng: np.random.Generator) -> np.ndarray:
    """Flat vectors about the mode that the `climb` found. The held parameters have these `offsets`, and the others follow."""
    prior = model.prior
    mode = model.draws[0]
    held = climb.mask(HELD)
    count = len(offsets["age_shift"])
    matrix = climb.at(mode).information
    values = {name: each + offsets.get(name, np.zeros((count, 1))) for name, each in model.values().items()}
    steps = prior.unconstrain(values) - mode
    covariance = np.linalg.inv(matrix[np.ix_(~held, ~held)])
    steps[:, ~held] = rng.standard_normal((count, len(covariance))) @ np.linalg.cholesky(covariance).T
    steps[:, ~held] -= steps[:, held] @ matrix[np.ix_(held, ~held)] @ covariance
    return mode + steps
