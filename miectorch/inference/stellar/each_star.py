"""What a fitted stellar model says about each star."""

import numpy as np
import torch
from scipy.sparse import csr_array

from ..._support.isolation import thread_pool
from ...backends.compiled_stellar import av_nodes
from ...backends.stellar import SampledStars
from ...likelihood.photometry.stellar import AV_FLOOR, Stars
from ...likelihood.priors import Values
from ...stars.allowances import IsochroneFamily
from ...stars.kinds import REPORTED, stragglers
from ...stars.kinds.bad_photometry import p_spoilt
from ...stars.several_ages import SeveralAges
from ...stars.templates import VISIBLE_RATIO
from .model import StellarModel
from .observations import Placed

_PICKS, _DRAWS, _CHUNK = 96, 4, 300
_PICKS_OF_MANY_AGES = 256
_MASS_ERROR = 0.003  # dex, for the steps between templates; the models' own error is shared, like the age's
_CORRECTION_ERROR = 0.006  # dex; the fitted corrections of the models move the masses, and a few draws hardly show that
_STRAGGLER_ERROR = 0.04  # dex; a merger is no ordinary star, and some stragglers are two
_EXPLAINED = 0.05  # a star that any template explains with less than this probability gets no mass


@torch.no_grad()
def _by_template(model: StellarModel, draw: int, mass_edges: np.ndarray) -> Values:
    """What a star is if it is one of the templates, which lie along the first axis."""
    family, ratio = model.family, model.family.mass_ratio
    values = model.values(draw)
    shift = float(values.get("age_shift", [0])[0])
    log_mass = family.log_mass(shift)
    half = family.log_mass_width / 2
    below = ((np.log10(mass_edges) - (log_mass - half)[:, None]) / (2 * half[:, None])).clip(0, 1)
    log_age = family.log_ages + shift if isinstance(family, SeveralAges) else np.nan * ratio
    return {
        "log_age": log_age,
        "age_square": log_age**2 + np.exp(2 * values.get("age_log_spread", 0)),
        "log_mass": log_mass,
        "mass_square": log_mass**2,
        "mass_ratio": ratio,
        "paired": 1.0 * (ratio > 0),
        "ratio_square": ratio**2 + (ratio > 0) * family.mass_ratio_width**2 / 12,
        "p_binary": 1.0 * (ratio > VISIBLE_RATIO),
        "p_giant": 1.0 * family.is_giant if isinstance(family, IsochroneFamily) else 0 * ratio,
        "in_bin": np.diff(below),
        "model": model.module(draw).model_stars(corrected=False)[0].numpy(),
    }


def _moments(stars: Stars, sampled: SampledStars, values: Values, by_template: Values) -> Values:
    """Each star's posterior means at one draw of the `values`."""
    own = sampled.posterior(values)
    index = sampled.picks.index.numpy()
    starts = np.arange(0, index.size + 1, index.shape[1])
    templates = len(by_template["log_mass"])
    shares = csr_array((own.by_pick.ravel(), index.ravel(), starts), (len(index), templates))
    found = {name: shares @ each for name, each in by_template.items()}
    # An outlier keeps the population's extinction: its colours say nothing about its own.
    log_weights, means, variances = av_nodes(values)
    span = stars.av_span.numpy()[:, None]
    means = stars.av_low.numpy()[:, None] + span * means
    usual = np.array([means, means**2 + span**2 * variances + AV_FLOOR**2]) @ np.exp(log_weights)
    av, square = own.explained * np.array([own.av, own.av_square]) + (1 - own.explained) * usual
    binary = own.explained * found["p_binary"]
    return found | {
        "av": av,
        "av_square": square,
        "explained": own.explained,
        "outliers": own.outliers,
        "p_binary": binary,
        "binary_square": binary**2,
        "p_disc": own.explained * own.disc,
        "p_giant": own.explained * found["p_giant"],
        "in_bin": own.explained[:, None] * found["in_bin"],
        "ratios": (own.by_pick[:, None] @ sampled.picks.reddening.numpy())[:, 0],
    }


def _with_stragglers(model: StellarModel, stars: Stars, found: Values) -> Values:
    """`found`, where the moments of the mass allow for the star being a straggler."""
    kinds = model.kind_densities(model.values())
    index = model.kinds.index(stragglers.NAME)
    own = kinds.owners[:, index] > 0
    shares = kinds.log_terms(stars)[:, torch.as_tensor(own)].softmax(1).numpy()
    log_mass = kinds.rows[own, 0]
    p = found["outliers"][:, 1 + index]
    explained = found["explained"] + p
    p = p / explained.clip(1e-300)
    return found | {
        "explained": explained,
        "log_mass": (1 - p) * found["log_mass"] + p * (shares @ log_mass),
        "mass_square": (1 - p) * found["mass_square"] + p * (shares @ log_mass**2 + _STRAGGLER_ERROR**2),
    }


def _spread(mean: np.ndarray, square: np.ndarray) -> np.ndarray:
    return np.sqrt((square - mean**2).clip(0))


def _kinds(model: StellarModel, placed: Placed, outliers: np.ndarray) -> Values:
    classes = dict(zip(model.kinds, outliers.T[1:]))
    spoilt = p_spoilt(placed.catalog, model.spoilt)
    found = {f"p_{name}": classes.get(name, np.nan * spoilt) for name in REPORTED}
    return found | {"p_bad_photometry": spoilt + (1 - spoilt) * outliers[:, 0]}


def describe(model: StellarModel, placed: Placed, mass_edges: np.ndarray | None = None, threads: int = 1) -> Values:
    """Posterior figures of each source, given membership, with the sources on the first axis.

    Besides the members table's columns: `ratios` and `model` magnitudes by band, and the probability of lying `in_bin`
    between `mass_edges`.
    """
    likelihood = model.likelihood()
    edges = np.ones(1) if mass_edges is None else mass_edges
    draws = [(model.values(draw), _by_template(model, draw, edges)) for draw in range(1, 1 + _DRAWS)]

    def of_chunk(start: int) -> Values:
        stars = model.stars(placed.take(slice(start, start + _CHUNK)))
        sampled = likelihood.sample(stars, model.values(), _PICKS_OF_MANY_AGES if model.has_spread else _PICKS)
        each = [_moments(stars, sampled, *draw) for draw in draws]
        found = {name: np.mean([draw[name] for draw in each], 0) for name in each[0]}
        return _with_stragglers(model, stars, found) if model.kinds else found

    with thread_pool(threads) as pool:
        parts = list(pool.map(of_chunk, range(0, len(placed.modulus), _CHUNK)))
    found = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}

    has_mass = (found["explained"] > _EXPLAINED) & (found["outliers"][:, 2:].sum(1) < 0.5) & model.has_ages
    mass = np.where(has_mass, 10 ** found["log_mass"], np.nan)
    floor = np.hypot(_MASS_ERROR, _CORRECTION_ERROR)
    floor = floor if model.anchors else _MASS_ERROR
    kinds = _kinds(model, placed, found["outliers"])
    paired = np.where(has_mass & ~(kinds["p_straggler"] > 0.5) & (found["paired"] > 0), found["paired"], np.nan)
    q = found["mass_ratio"] / paired
    return (
        found
        | kinds
        | {
            "av": found["av"].clip(0),
            "av_std": np.hypot(_spread(found["av"], found["av_square"]), model.locus_error),
            "p_binary_std": _spread(found["p_binary"], found["binary_square"]),
            "p_disc": found["p_disc"] if model.family.discs else np.nan * mass,
            "mass": mass,
            "mass_std": mass * np.log(10) * np.hypot(_spread(found["log_mass"], found["mass_square"]), floor),
            "mass_ratio": found["mass_ratio"] + 0 * mass,
            "q": q,
            "q_std": _spread(q, found["ratio_square"] / paired),
            "log_age": found["log_age"] + 0 * mass,
            "log_age_std": _spread(found["log_age"], found["age_square"]) + 0 * mass,
        }
    )
