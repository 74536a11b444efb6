"""From the posterior along the age to draws of the age, the extinction and the metallicity, with the models' errors."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..._support.flags import Flag
from ...likelihood.priors import Values
from ...stars.allowances import AGE_ERROR, AV_ERROR
from ...stars.anchors import MODELS_ERROR
from ..sampling.grid import GridPosterior
from ..sampling.quantities import Quantities, shared_errors
from ..stellar.population import population_draws
from . import checks as checks
from .dating import AgeNode
from .reach import Dated

_WIDEST_FROM_FAINT = 1.0  # dex, of the 90% interval
_FAINT_AGE_ERROR = 0.15  # dex, between families of models, where only contracting stars tell the age
_AT_EDGE, _EDGE = 0.5, 0.03  # of the draws of [M/H], within so many dex of the grid's last
_SENSITIVE = 9.0  # log years, from which the turn-off's colour sets the age, and depends on the metallicity


class NoAgeError(Exception):
    """The members cannot be dated. The message gives the reason, and follows "There is no age: "."""


def with_av_error(found: Values, error: float) -> Values:
    """`found`, with a shared `error` in its `av`."""
    return found | {"av": (found["av"] + error * shared_errors("av", found["av"].shape)).clip(0)}


def _joint_draws(
    profile: GridPosterior[AgeNode], count: int, members: float, rng: np.random.Generator
) -> tuple[Values, Values]:
    """The parameters, and the population's figures. Each draw takes the rest from a node on either side of its age."""
    ages = profile.quantiles(rng.permutation((np.arange(count) + 0.5) / count))
    owners = (np.interp(ages, profile.places, np.arange(len(profile.places))) + rng.random(count)).astype(int)
    values, found = {"log_age": ages}, dict[str, np.ndarray]()
    # Drawn at once: else one draw that rounding gives to another node would change all of the others.
    steps = rng.standard_normal((count, len(profile.nodes[0].root)))
    for index in np.unique(owners):
        node = profile.nodes[index]
        rows = np.flatnonzero(owners == index)
        own = node.model.prior.constrain(node.model.draws[0] + steps[rows] @ node.root.T)
        for whole, part in ((values, own), (found, population_draws(node.model, own, members, rng))):
            for name, draws in part.items():
                whole.setdefault(name, np.zeros((count, *draws.shape[1:])))[rows] = draws
    return values, found


def _about_reach(dated: Dated, flags: list[Flag]) -> Flag:
    """For a grid that ends below the turn-off. Raises NoAgeError if the stars within its masses cannot tell the age."""
    ends = f"isochrones end at {dated.ends_at:.2g} solar masses or less, below the turn-off"
    remedy = "Use a grid that reaches further, such as parsec or mist."
    is_vague = np.ptp(dated.profile.quantiles([0.05, 0.95])) > _WIDEST_FROM_FAINT
    if not dated.has_faint_stars or is_vague or any(flag.code in ("age_at_edge", "two_solutions") for flag in flags):
        raise NoAgeError(f"the {ends}, and the fainter members cannot tell it by themselves. {remedy}")
    text = f"The {ends}, so the age rests on the faint members, whose models are the least certain. {remedy}"
    return Flag("age_from_faint_stars", text)


def _metallicity(dated: Dated, values: Values, shape: tuple[int, ...]) -> tuple[Quantities, dict[str, str], list[Flag]]:
    anchors, isochrones = dated.dating.anchors, dated.dating.isochrones
    low, high = anchors.metallicity_range
    if not isochrones.fits_metallicity:
        is_stated = np.isfinite(isochrones.layers[0].metallicity)
        return Quantities.by("fixed", {"metallicity": np.full(shape, low)} if is_stated else {}), {}, []
    fitted = values["metallicity"][:, 0]
    noise = shared_errors("metallicity", shape).ravel()
    draws = anchors.true_metallicity(values, noise)
    systematic = min(float(np.std(draws - anchors.true_metallicity(values, 0 * noise))), MODELS_ERROR)
    found = Quantities.by("laplace", {"metallicity": draws.reshape(shape)}, metallicity=systematic)
    is_poorer = np.mean(fitted < low + _EDGE) > _AT_EDGE
    is_richer = np.mean(fitted > high - _EDGE) > _AT_EDGE
    if not (is_poorer or is_richer):
        return found, {}, []
    text = (
        f"[M/H] is at the edge of the isochrones, {low if is_poorer else high:g}, so it is only a limit, and the age and the "
        "extinction may be off to make up for it. Give a grid with more metallicities, such as parsec."
    )
    may_suffer = is_poorer or np.median(values["log_age"]) > _SENSITIVE
    flags = [Flag("metallicity_at_edge", text)] if may_suffer else []
    return found, {"metallicity": "upper" if is_poorer else "lower"}, flags


@dataclass(frozen=True)
class Age:
    """What one grid says of a population.

    The `headlines` are its age, extinction and metallicity, of which some may be only `limits`. `values` are draws of
    the stellar model's parameters, and `others` those of the further figures that follow, each [draws].
    """

    headlines: Quantities
    limits: dict[str, str]
    flags: tuple[Flag, ...]
    values: Values
    others: Values

    @classmethod
    def of(cls, dated: Dated, members: float, shape: tuple[int, ...], rng: np.random.Generator) -> Age:
        """In draws of this `shape`. The allowances for the models are the same for every population. Raises NoAgeError."""
        profile, dating = dated.profile, dated.dating
        flags = checks.about_fit(profile, profile.nodes[profile.best].model, dating.isochrones)
        if dated.ends_at:
            flags.append(_about_reach(dated, flags))
        values, others = _joint_draws(profile, int(np.prod(shape)), members, rng)
        others["distance"] = dating.anchors.distance(values["modulus_shift"][:, 0])

        fitted = values["log_age"].reshape(shape)
        av_error = 0.0 if dating.sample.dust_free else AV_ERROR
        allowance = (_FAINT_AGE_ERROR if dated.ends_at else np.interp(fitted, *AGE_ERROR)) * shared_errors(
            "log_age", shape
        )
        age = 10 ** (fitted + allowance - 6)
        metallicity, limits, more = _metallicity(dated, values, shape)
        headlines = (
            Quantities.by("grid", {"log_age": fitted + allowance}, log_age=float(allowance.std()))
            | Quantities.by("derived", {"age": age}, age=float(np.std(age - 10 ** (fitted - 6))))
            | Quantities.by("laplace", with_av_error({"av": others.pop("av").reshape(shape)}, av_error), av=av_error)
            | metallicity
        )
        if any(flag.code == "age_at_edge" for flag in flags):
            is_youngest = np.median(fitted) < np.mean(dating.isochrones.age_range)
            limits |= dict.fromkeys(("log_age", "age"), "upper" if is_youngest else "lower")
        return cls(headlines, limits, (*flags, *more), values, others)
