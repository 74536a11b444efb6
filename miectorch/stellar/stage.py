"""The stellar stage for one population: its model, the numbers to report, and what to say about them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ..engine.compiled_stellar import FAILED_CHECKS
from ..engine.selfcheck import KernelMismatchError
from ..isochrones import Isochrones
from ..priors import GaussianPrior, Values, normal
from ..sampling.profile import Profile
from ..sampling.quantities import Quantities, shared_errors
from ..support.flags import Flag
from . import doubts
from .allowances import AGE_ERROR, AV_ERROR
from .anchors import METALLICITY_SCATTER, Anchors
from .dating import Node, date
from .locus import fit_locus
from .model import DRAWS, StellarModel
from .population import population_draws
from .sample import Sample

_CHECKED_STARS = 24
_LINEAR_AGE = 0.06  # dex; the templates stay linear in age this far
_DERIVED = ("total_mass",)


@dataclass(frozen=True)
class StellarFit:
    """`metallicity_prior` has the mean and sigma of that prior, if the metallicity was fitted."""

    model: StellarModel
    quantities: Quantities
    flags: tuple[Flag, ...] = ()
    converged: bool = True
    metallicity_prior: tuple[float, float] | None = None


def _with_av_error(found: Values, error: float) -> Values:
    return found | {"av": (found["av"] + error * shared_errors("av", found["av"].shape)).clip(0)}


def _labelled(found: Values, **systematics: float) -> Quantities:
    return Quantities.by("laplace", found, **systematics) | Quantities.by(
        "derived", {name: found[name] for name in _DERIVED if name in found}
    )


def on_locus(sample: Sample, members: float, shape: tuple[int, ...], seed: int) -> StellarFit:
    """Without isochrones. `members` were seen, and the draws get the given `shape`."""
    model = fit_locus(sample, seed)
    flat = model.draws[1 + np.arange(np.prod(shape)) % DRAWS]
    found = population_draws(model, model.prior.constrain(flat), members, np.random.default_rng(seed))
    found = _with_av_error({name: draws.reshape(shape) for name, draws in found.items()}, model.zero_point_error)
    return StellarFit(model, _labelled(found, av=model.zero_point_error))


def _joint_draws(profile: Profile[Node], count: int, members: float, rng: np.random.Generator) -> tuple[Values, Values]:
    """The parameters, and the population's figures. Each draw takes the rest from a node on either side of its age."""
    ages = profile.quantiles(rng.permutation((np.arange(count) + 0.5) / count))
    owners = (np.interp(ages, profile.places, np.arange(len(profile.places))) + rng.random(count)).astype(int)
    values, found = {"log_age": ages}, dict[str, np.ndarray]()
    # Drawn at once: else one draw that rounding gives to another node would change all of the others.
    steps = rng.standard_normal((count, len(profile.nodes[0].root)))
    for index in np.unique(owners):
        node, rows = profile.nodes[index], np.flatnonzero(owners == index)
        own = node.model.prior.constrain(node.model.draws[0] + steps[rows] @ node.root.T)
        for whole, part in ((values, own), (found, population_draws(node.model, own, members, rng))):
            for name, draws in part.items():
                whole.setdefault(name, np.zeros((count, *draws.shape[1:])))[rows] = draws
    return values, found


def _final_model(node: Node, values: Values, dust_free: bool) -> StellarModel:
    """The best node on the finest templates, with the draws that lie near it in age. This gives each star's figures."""
    model = node.model
    shift = values["log_age"] - (model.family.log_age or 0)
    near = np.resize(np.flatnonzero(np.abs(shift) <= max(_LINEAR_AGE, np.abs(shift).min())), DRAWS // 2)
    prior, values = (
        GaussianPrior(model.prior.blocks | {"age_shift": normal(0, 0.3)}),
        values | {"age_shift": shift[:, None]},
    )
    flat = prior.unconstrain({name: values[name][near] for name in prior.blocks})
    # In mirrored pairs: a star's figures come from only a few draws, whose chance mean would shift all stars alike.
    mirrored = np.stack([flat, 2 * flat.mean(0) - flat], 1).reshape(-1, flat.shape[1])
    words = "No extinction is assumed." if dust_free else "The isochrones' colours fix the zero point of A_V."
    family = replace(model.family, taper=(), coarseness=1.0)  # type: ignore[arg-type]
    return replace(
        model, family=family, prior=prior, draws=np.vstack([prior.unconstrain(model.values()), mirrored]),
        zero_point=words, zero_point_error=0.0 if dust_free else AV_ERROR,
    )  # fmt: skip


def on_isochrones(
    sample: Sample, isochrones: Isochrones, anchors: Anchors, members: float, shape: tuple[int, ...], seed: int
) -> StellarFit:
    """As `on_locus`. The allowances for the models are the same draws for every population of a run."""
    profile = date(sample, isochrones, anchors)
    values, found = _joint_draws(profile, int(np.prod(shape)), members, np.random.default_rng(seed))
    model = _final_model(profile.nodes[profile.best], values, sample.dust_free)
    found["distance"], fixed, prior = anchors.distance(values["modulus_shift"][:, 0]), {}, None
    if isochrones.fits_metallicity:
        found["metallicity"] = values["metallicity"][:, 0].clip(*anchors.metallicity_range)
        prior = float(anchors.expected_metallicity(model.values()["modulus_shift"])[0]), METALLICITY_SCATTER
    elif np.isfinite(isochrones.layers[0].metallicity):
        fixed["metallicity"] = np.full(shape, anchors.metallicity_range[0])
    found = _with_av_error({name: draws.reshape(shape) for name, draws in found.items()}, model.zero_point_error)
    allowance = np.interp(ages := values["log_age"].reshape(shape), *AGE_ERROR) * shared_errors("log_age", shape)
    log_age, age = {"log_age": ages + allowance}, {"age": 10 ** (ages + allowance - 6)}
    quantities = (
        Quantities.by("grid", log_age, log_age=float(allowance.std()))
        | Quantities.by("derived", age, age=float(np.std(age["age"] - 10 ** (ages - 6))))
        | _labelled(found, av=model.zero_point_error)
        | Quantities.by("fixed", fixed)
    )
    flags = doubts.about_fit(profile, model, isochrones)
    return StellarFit(model, quantities, tuple(flags), all(flag.code != "age_unsettled" for flag in flags), prior)


def with_checked_kernels(fit: Callable[[], StellarFit], sample: Sample) -> StellarFit:
    """`fit()`. If the kernels then disagree with the Pyro model on the sample's stars, it is repeated without them."""
    found = fit()
    if not FAILED_CHECKS:
        try:
            found.model.check_kernels(sample.placed.take(slice(None, None, len(sample.weights) // _CHECKED_STARS + 1)))
        except KernelMismatchError as error:
            FAILED_CHECKS.append(str(error))
            found = fit()
    if not FAILED_CHECKS:
        return found
    text = f"The stars were fitted by autograd, which is slow, because their kernel failed its self-check ({FAILED_CHECKS[0]})."
    return replace(found, flags=(*found.flags, Flag("slow_backend", text)))
