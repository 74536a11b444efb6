"""The stellar stage for one population: its model, the numbers to report, and what to say about them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from ..._support.flags import Flag
from ...backends.compiled_stellar import FAILED_CHECKS
from ...backends.selfcheck import KernelMismatchError
from ...likelihood.priors import Values
from ...stars.allowances import AGE_ERROR, AV_ERROR
from ...stars.anchors import METALLICITY_SCATTER, Anchors
from ...stars.isochrones import Isochrones
from ..ages import details
from ..ages.draws import Age, with_av_error
from ..ages.reach import date
from ..ages.spread import SpreadNode, spread_of_ages
from ..sampling.grid import GridPosterior
from ..sampling.quantities import Quantities
from .locus import fit_locus
from .model import DRAWS, StellarModel
from .population import detailed_draws, population_draws
from .sample import Sample

_CHECKED_STARS = 24
_LINEAR_AGE = 0.06  # dex; the templates stay linear in age this far
_MIMICKED_SPREAD = 0.1  # dex; spots and rotation can widen a sequence as much as this would
_SURE_SPREAD = 0.01  # the quantile of a spread of ages that must be beyond what could mimic it
_HELD_FOR_MEMBERSHIP = ("age_shift", "metallicity")  # the templates are linear in these only nearby
_DERIVED = ("total_mass",)


@dataclass(frozen=True)
class StellarFit:
    """`metallicity_prior` has the mean and sigma of that prior, if the metallicity was fitted."""

    model: StellarModel
    quantities: Quantities
    flags: tuple[Flag, ...] = ()
    converged: bool = True
    metallicity_prior: tuple[float, float] | None = None
    limits: dict[str, str] = field(default_factory=dict)  # as in `Remarks`


def _labelled(found: Values, **systematics: float) -> Quantities:
    return Quantities.by("laplace", found, **systematics) | Quantities.by(
        "derived", {name: found[name] for name in _DERIVED if name in found}
    )


def on_locus(sample: Sample, members: float, shape: tuple[int, ...], seed: int) -> StellarFit:
    """Without isochrones. `members` were seen, and the draws get the given `shape`."""
    model = fit_locus(sample)
    flat = model.draws[1 + np.arange(np.prod(shape)) % DRAWS]
    found = population_draws(model, model.prior.constrain(flat), members, np.random.default_rng(seed))
    found = with_av_error({name: draws.reshape(shape) for name, draws in found.items()}, model.zero_point_error)
    return StellarFit(model, _labelled(found, av=model.zero_point_error))


def _offsets_near(best: StellarModel, values: Values) -> Values:
    """Of the held parameters from the `best` node's, in those draws of the `values` that lie near it in age."""
    shift = values["log_age"] - (best.family.log_age or 0)
    mode = best.values()
    near = np.resize(np.flatnonzero(np.abs(shift) <= max(_LINEAR_AGE, np.abs(shift).min())), DRAWS // 2)
    offsets = {name: values[name][near] - mode[name] for name in details.HELD if name in mode}
    return offsets | {"age_shift": shift[near, None]}


def _with_draws(model: StellarModel, flat: np.ndarray, dust_free: bool) -> StellarModel:
    """The model that gives each star's figures."""
    # In mirrored pairs: a star's figures come from only a few draws, whose chance mean would shift all stars alike.
    mirrored = np.stack([flat, 2 * flat.mean(0) - flat], 1).reshape(-1, flat.shape[1])
    return replace(
        model,
        draws=np.vstack([model.draws[0], mirrored]),
        zero_point="No extinction is assumed." if dust_free else "The isochrones' colours fix the zero point of A_V.",
        zero_point_error=0.0 if dust_free else AV_ERROR,
    )


def _spread_draws(
    spreads: GridPosterior[SpreadNode], is_seen: bool, log_age: float, count: int, rng: np.random.Generator
) -> np.ndarray:
    """The models' errors may have added to a spread that `is_seen`, and may hide one that is not."""
    draws = spreads.quantiles(rng.permutation((np.arange(count) + 0.5) / count))
    allowance = np.interp(log_age, *AGE_ERROR) * rng.random(count)
    return np.sqrt((draws**2 - allowance**2).clip(0)) if is_seen else np.hypot(draws, allowance)


def on_isochrones(
    sample: Sample, isochrones: Isochrones, anchors: Anchors, members: float, shape: tuple[int, ...], seed: int
) -> StellarFit:
    """As `on_locus`. Raises NoAgeError if the isochrones end too far below the turn-off to date these stars."""
    count = int(np.prod(shape))
    rng = np.random.default_rng(seed)
    dated = date(sample, isochrones, anchors)
    age = Age.of(dated, members, shape, rng)
    best = dated.profile.nodes[dated.profile.best].model

    climb = details.closer(best, sample)
    spreads = spread_of_ages(climb, dated.dating)
    model = climb.model
    node = spreads.nodes[spreads.best]
    if node.model.has_spread and spreads.quantiles([_SURE_SPREAD])[0] > _MIMICKED_SPREAD:
        model, climb = node.model, node.climb
    model = _with_draws(
        model, details.draws_about(model, climb, _offsets_near(best, age.values), rng), sample.dust_free
    )

    detailed = detailed_draws(model, model.prior.constrain(model.draws[1:]), members)
    found = age.others | {name: np.resize(draws, count) for name, draws in detailed.items()}
    found["total_mass"] = found["total_mass"] + found.pop("white_dwarf_mass")
    spread = _spread_draws(spreads, model.has_spread, best.family.log_age or 0, count, rng)
    quantities = age.headlines | Quantities.by("grid", {"age_spread": spread.reshape(shape)})
    quantities |= _labelled({name: draws.reshape(shape) for name, draws in found.items()})
    limits = age.limits | ({} if model.has_spread else {"age_spread": "upper"})
    prior = None
    if isochrones.fits_metallicity:
        prior = float(anchors.expected_metallicity(model.values()["modulus_shift"])[0]), METALLICITY_SCATTER
    converged = all(flag.code != "age_unsettled" for flag in age.flags)
    return StellarFit(model, quantities, age.flags, converged, prior, limits)


def _fails_check(model: StellarModel, sample: Sample) -> bool:
    """Whether the kernels are now seen to disagree with the Pyro model. This process then does without them."""
    if FAILED_CHECKS:
        return False
    try:
        model.check_kernels(sample.placed.take(slice(None, None, len(sample.weights) // _CHECKED_STARS + 1)))
    except KernelMismatchError as error:
        FAILED_CHECKS.append(str(error))
    return bool(FAILED_CHECKS)


def for_membership(
    sample: Sample, isochrones: Isochrones, anchors: Anchors, earlier: StellarModel | None
) -> StellarModel:
    """The mode that describes the sample best, from an `earlier` one if there is any. No figure is taken from it."""
    if earlier:
        return details.closer(earlier, sample, _HELD_FOR_MEMBERSHIP).model
    profile = date(sample, isochrones, anchors, only_best=True).profile
    model = details.closer(profile.nodes[profile.best].model, sample, _HELD_FOR_MEMBERSHIP).model
    return for_membership(sample, isochrones, anchors, None) if _fails_check(model, sample) else model


def with_checked_kernels(fit: Callable[[], StellarFit], sample: Sample) -> StellarFit:
    """`fit()`. If the kernels then disagree with the Pyro model on the sample's stars, it is repeated without them."""
    found = fit()
    if _fails_check(found.model, sample):
        found = fit()
    if not FAILED_CHECKS:
        return found
    text = f"The stars were fitted by autograd, which is slow, because their kernel failed its self-check ({FAILED_CHECKS[0]})."
    return replace(found, flags=(*found.flags, Flag("slow_backend", text)))
