"""What a stellar model says about the population: its parameters and its mass function."""

import numpy as np
import torch
from astropy.table import Table
from scipy.special import expit

from ..cluster.prior import Values
from .model import StellarModel

MASS_EDGES = np.array(
    [0.01, 0.02, 0.03, 0.05, 0.08, 0.1, 0.15, 0.2, 0.3, 0.4, 0.5, 0.7, 1, 1.4, 2, 3, 5, 8, 15, 30, 60, 150, 400]
)
TRUSTED, _COUNTED = 0.5, 0.03  # the completeness down to which a bin is trusted, and is corrected at all
_LIMIT_ERROR = 0.12  # mag; a limit read from the counts is uncertain by about this
# Families of models differ by about these, in dex of age at these log ages: most before the main sequence.
_AGE_ERROR = ((7.0, 8.0), (0.12, 0.05))


@torch.no_grad()
def _detection(model: StellarModel, draw: int, shift: float) -> tuple[np.ndarray, np.ndarray]:
    """Each template's share of the population, and the share of it that is detected."""
    module = model.module(draw, shift)
    magnitudes, log_weights = module.model_stars()
    return log_weights.exp().numpy(), module.log_detected(magnitudes).exp().numpy()


def parameters(model: StellarModel, members: float, shape: tuple[int, ...], rng: np.random.Generator) -> Values:
    """Draws of the given `shape`, with the errors of the models added. `members` were seen."""
    count = len(model.draws) - 1
    values = [model.values(draw) for draw in range(1, count + 1)]
    found = dict(
        zip(("av", "av_dispersion"), np.transpose([model.module(draw).detected_av() for draw in range(1, count + 1)]))
    )
    if model.family.discs:
        found["disc_fraction"] = expit([each["disc_logit"][0] for each in values])
    if model.family.log_age is not None:
        found["log_age"] = model.family.log_age + np.array([each["age_shift"][0] for each in values])
        found["mass_slope"], found["low_mass_slope"] = np.transpose([each["abundance"][::-1] for each in values])
        found["multiplicity"] = expit([each["multiplicity_logit"][0] for each in values])
        system = 10 ** model.family.log_mass() * (1 + model.family.mass_ratio)
        detections = (_detection(model, draw, rng.normal(0, _LIMIT_ERROR)) for draw in range(1, count + 1))
        found["total_mass"] = np.array(
            [rng.gamma(members) * (share @ system) / (share @ seen) for share, seen in detections]
        )
    rows = np.arange(int(np.prod(shape))).reshape(shape) % count
    found = {name: draws[rows] for name, draws in found.items()}
    found["av"] = (found["av"] + rng.normal(0, model.zero_point_error, shape)).clip(0)
    if model.family.log_age is not None:
        found["log_age"] += rng.normal(0, np.interp(model.family.log_age, *_AGE_ERROR), shape)
    return found


def mass_function(model: StellarModel, seen: np.ndarray, rng: np.random.Generator) -> Table:
    """From the members `seen` between the `MASS_EDGES`: a row for each bin that the models reach."""
    log_mass, half = model.family.log_mass()[:, None], model.family.log_mass_width[:, None] / 2
    inside = np.diff(((np.log10(MASS_EDGES) - log_mass + half) / (2 * half)).clip(0, 1))  # [templates, bins]
    reached, shares = inside.any(0), []
    for draw in range(len(model.draws)):
        share, detected = _detection(model, draw, rng.normal(0, _LIMIT_ERROR) * (draw > 0))
        shares.append((share * detected) @ inside[:, reached] / (share @ inside[:, reached] + 1e-300))
    completeness, seen = np.array(shares), seen[reached]
    low, high = np.quantile(
        rng.gamma(seen + 0.5, size=completeness.shape) / completeness.clip(1e-9), [0.05, 0.95], axis=0
    )
    count = np.where(completeness[0] > _COUNTED, seen / completeness[0].clip(1e-9), np.nan)
    ends = 10 ** np.array([(log_mass - half).min(), (log_mass + half).max()])
    bins = {"mass_low": MASS_EDGES[:-1][reached].clip(*ends), "mass_high": MASS_EDGES[1:][reached].clip(*ends)}
    bins |= {"seen": seen, "completeness": completeness[0], "count": count}
    return Table(
        bins | {"low": np.minimum(low, count), "high": np.maximum(high, count)},
        units={"mass_low": "solMass", "mass_high": "solMass"},
    )


def trusted_mass(bins: Table) -> float | None:
    """The mass above which every bin is at least `TRUSTED` complete."""
    poor = np.flatnonzero(bins["completeness"] < TRUSTED)
    first = poor[-1] + 1 if len(poor) else 0
    return float(bins["mass_low"][first]) if first < len(bins) else None


def completeness_at(model: StellarModel, weights: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The detected share of the stars at each of `values` of a feature, which is `weights` [bands] times the magnitudes."""
    share, detected = _detection(model, 0, 0)
    with torch.no_grad():
        feature = model.module().model_stars()[0].numpy() @ weights + model.modulus * weights.sum()
    distance = ((values[:, None] - feature) / (0.15 if weights.sum() else 0.03)) ** 2
    near = np.exp(0.5 * (distance.min(1, keepdims=True) - distance)) * share
    return near @ detected / near.sum(1)
