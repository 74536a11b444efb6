"""What a stellar model says about the population: its parameters and its mass function."""

import numpy as np
from astropy.table import Table
from scipy.special import expit, softmax

from ...backends.compiled_stellar import av_nodes
from ...likelihood.photometry.stellar import AV_FLOOR
from ...likelihood.priors import Values
from ...stars.kinds import white_dwarfs
from ...stars.templates import VISIBLE_RATIO
from .model import StellarModel

MASS_EDGES = np.array(
    [0.01, 0.02, 0.03, 0.05, 0.08, 0.1, 0.15, 0.2, 0.3, 0.4, 0.5, 0.7, 1, 1.4, 2, 3, 5, 8, 15, 30, 60, 150, 400]
)
TRUSTED, _COUNTED = 0.5, 0.03  # the completeness down to which a bin is trusted, and is corrected at all
_LEAST_DETECTED = 1e-6  # of the systems; it keeps a draw far out in a slope's tail finite
_FAR = -80.0  # of minus the squared sigmas; beyond it, exp is slow and adds nothing


def _at_mode(model: StellarModel) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each template's magnitudes, its share of the population, and the share of it that is detected."""
    magnitudes, log_weights = model.templates_at_mode
    return magnitudes, np.exp(log_weights), model.detected_at_mode[0].sum(1) @ np.exp(av_nodes(model.values())[0])


class _Detections:
    """For many draws of the `values` at once: each template's `shares`, and how much of it is detected.

    The detected share follows each draw's own error in the limit, but the mode's distance and dust.
    """

    def __init__(self, model: StellarModel, values: Values, rng: np.random.Generator) -> None:
        plain, count = model.family.templates, len(values["abundance"])
        log_nodes, self.av, variance = av_nodes(values)
        self.av_variance = variance + AV_FLOOR**2
        log_weights = (
            plain.log_weights + values["abundance"] @ plain.weight_basis.T + values["multiplicity_logit"] * plain.paired
        )
        self.shares, self.nodes = softmax(log_weights, 1), np.exp(log_nodes)  # [draws, templates], [draws, nodes]
        self._detected = model.detected_at_mode
        self._errors = rng.standard_normal((count, 1))

    def by_dust(self) -> np.ndarray:
        """The detected stars, [draws, spans, nodes]."""
        return np.tensordot(self.shares, self._detected[0], 1) * self.nodes[:, None]

    def detected(self, weights: np.ndarray) -> np.ndarray:
        """The detected stars in each group, [draws, groups], from the `weights` of the templates [templates, groups]."""
        here, brighter, fainter = (
            (self.shares * (self.nodes @ each.sum(1).T)) @ weights + 1e-300 for each in self._detected
        )
        return here * (fainter / brighter) ** (self._errors / 2)


def population_draws(model: StellarModel, values: Values, members: float, rng: np.random.Generator) -> Values:
    """The population's figures at many draws of the `values`, each [draws]. `members` were seen."""
    detections = _Detections(model, values, rng)
    low, span = model.spans.T[..., None]
    seen = detections.by_dust() + 1e-300
    means = low + span * detections.av[:, None]
    av = np.average(means, (1, 2), seen)
    variance = np.average(span**2 * detections.av_variance[:, None] + (means - av[:, None, None]) ** 2, (1, 2), seen)
    found = {"av": av, "av_dispersion": np.sqrt(variance)}
    if model.family.discs:
        found["disc_fraction"] = expit(values["disc_logit"][:, 0])
    if model.has_ages:
        found["low_mass_slope"], found["mass_slope"] = values["abundance"].T[:2]
        system = 10 ** model.family.log_mass() * (1 + model.family.mass_ratio)
        detected = detections.detected(np.ones((len(system), 1)))[:, 0].clip(_LEAST_DETECTED, 1)
        dead = softmax(np.pad(values["odd_logits"], ((0, 0), (1, 0))), 1)[:, 3 + model.kinds.index(white_dwarfs.NAME)]
        found["total_mass"] = rng.gamma(members, size=len(av)) * (1 - dead) * (detections.shares @ system) / detected
    return found


def detailed_draws(model: StellarModel, values: Values, members: float) -> Values:
    """The figures of the companions, and the `white_dwarf_mass`, at draws of the closer fit's `values`."""
    plain, ratio = model.family.templates, model.family.mass_ratio
    log_weights = plain.log_weights + values["abundance"] @ plain.weight_basis.T
    shares = softmax(log_weights + values["multiplicity_logit"] * plain.paired, 1)
    index = model.kinds.index(white_dwarfs.NAME)
    commoner = np.exp(values["odd_logits"] - model.prior.blocks["odd_logits"].mean)[:, 2 + index]
    return {
        "close_mass_fraction": shares @ (ratio > VISIBLE_RATIO),
        "mass_ratio_slope": values["abundance"][:, -1],
        "multiplicity": shares @ plain.paired,
        "white_dwarf_mass": members * commoner * model.kind_densities(model.values()).usual_masses()[index],
    }


def mass_function(model: StellarModel, seen: np.ndarray, rng: np.random.Generator) -> Table:
    """From the members `seen` between the `MASS_EDGES`: a row for each bin that the models reach."""
    log_mass = model.family.log_mass()[:, None]
    half = model.family.log_mass_width[:, None] / 2
    inside = np.diff(((np.log10(MASS_EDGES) - log_mass + half) / (2 * half)).clip(0, 1))  # [templates, bins]
    reached = inside.any(0)
    detections = _Detections(model, model.prior.constrain(model.draws), rng)
    inside = inside[:, reached]
    seen = seen[reached]
    _, share, detected = _at_mode(model)
    completeness = (detections.detected(inside) / (detections.shares @ inside + 1e-300)).clip(max=1)
    completeness[0] = (share * detected) @ inside / (share @ inside + 1e-300)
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
    magnitudes, share, detected = _at_mode(model)
    feature = magnitudes @ weights + model.modulus * weights.sum()
    distance = np.square((values[:, None] - feature).astype(np.float32) / (0.15 if weights.sum() else 0.03))
    near = np.exp(0.5 * (distance.min(1, keepdims=True) - distance).clip(_FAR))
    return near @ (share * detected) / (near @ share)
