"""A fitted model, at one draw, as the public torch modules."""

from copy import deepcopy
from dataclasses import replace

import numpy as np
import torch

from ..backends import Engine
from ..backends.posterior import Posterior
from ..backends.shortcuts.windows import Plan, Scanner
from ..catalog import Catalog
from ..inference.population import FittedPopulation
from ..likelihood import (
    ClusterAstrometry,
    ClusterPhotometry,
    ColorDistribution,
    FieldMixture,
    MembershipModel,
    Part,
    SplineSequence,
    Term,
)
from ..likelihood.parts import MEASURED
from ..likelihood.phase_space.gaussians import covariance_matrices
from ..likelihood.population.model import Model
from ..likelihood.population.others import SourcesAmongOthers
from ..likelihood.priors import Values
from ..likelihood.priors.terms import find_term
from ..likelihood.tables import mixture_names

_PROBES = 40  # draws, whose sources and colours a posterior's kernel covers


def _photometry(model: Model, values: Values) -> ClusterPhotometry:
    structure = model.structure
    if not len(structure.knots):  # a colour that no source has, so every photometric term is 1
        return ClusterPhotometry(
            SplineSequence([0, 1], np.zeros((0, 4))), ColorDistribution([1], np.zeros(1), [1], [0, 1]), [1], [0], 1
        )
    colors = ColorDistribution(
        values["color_weights"], values["color_means"], values["color_sigmas"], structure.knots[[0, -1]]
    )
    return ClusterPhotometry(
        SplineSequence(structure.knots, values["coefficients"]),
        colors,
        values["dispersion"],
        structure.reddening,
        structure.color_nodes,
        shared_scatter=float(values.get("shared_scatter", [0])[0]),
        av_excess=float(values.get("av_shares", [1, 0])[1]),
        av_scatter=float(values.get("av_scatter", [0])[0]),
    )


def _own_values(name: str, term: Term | Part, values: Values) -> Values:
    return {key: values[f"{name}_{key}"] for key in term.priors()}


def membership_module(model: Model, values: Values) -> MembershipModel:
    """`model` at the parameters `values`. The cells' effects are the caller's `prior_shift`."""
    astrometries = [
        ClusterAstrometry(
            values[f"{name}_weights"],
            values[f"{name}_mean"],
            covariance_matrices(*(torch.tensor(values[f"{name}_{part}"]) for part in ("sigmas", "correlations"))),
        )
        for name in mixture_names(values)
    ]
    field = model.field.plain()
    light = field.photometry.module() if field.photometry else FieldMixture([1], np.zeros((1, 1)), [[[1]]], [0], [1])
    _, binaries, off = np.append(values.get("class_weights", [1]), [0, 0])[:3]
    own_terms = {name: term for name in model.structure.terms if isinstance(term := find_term(name), Term)}
    terms = [(term, _own_values(name, term, values)) for name, term in own_terms.items()]
    own_parts = zip(model.structure.parts, model.structure.parts.each())
    parts = [(deepcopy(part), _own_values(name, part, values)) for name, part in own_parts]
    return MembershipModel(
        astrometries[0],
        _photometry(model, values),
        field.astrometry.module(),
        light,
        values["membership_weights"][1],
        binaries,
        off,
        astrometries[1] if len(astrometries) > 1 else None,
        field.coupling,
        terms,
        parts,
    )


def _population_arguments(model: Model, values: Values, catalog: Catalog, moves: bool) -> dict[str, np.ndarray]:
    structure = model.structure
    effects = structure.cells.design @ values.get("prior_effects", np.zeros(0))
    found = {"prior_shift": effects[structure.cells.index(catalog)]}
    if moves:
        found["centered_astrometry"], found["centered_covariance"] = model.astrometry(catalog)
        found["log_velocity_ratio"] = np.zeros(len(catalog))
    if model.motion and not structure.frame:  # a phase space has the radial velocities in its own density
        found["log_velocity_ratio"] = model.motion.log_velocity_ratio(catalog)
    if structure.parts:
        found["part_columns"] = structure.columns(catalog)
    return found


def _isochrone_gain(model: Model, catalog: Catalog, engine: Engine) -> np.ndarray:
    if model.isochrone is None:
        return np.zeros(len(catalog))
    return model.isochrone.log_gain(model, catalog, replace(model, isochrone=None).sources(catalog, engine), engine)


def _tail_odds(model: Model, catalog: Catalog, engine: Engine) -> np.ndarray:
    if model.tails is None:
        return np.full((len(catalog), 2), -np.inf)
    posterior = model.log_tail_odds(catalog, engine, model.field.log_density(catalog, engine))
    return np.c_[model.tails.log_prior_odds(model)[model.structure.cells.index(catalog)], posterior]


def module_arguments(populations: list[tuple[Model, Values]], catalog: Catalog) -> dict[str, torch.Tensor]:
    """What the modules of these `populations` take for `catalog`."""
    moves = any(model.motion for model, _ in populations)
    field = populations[0][0].field
    engine = Engine.choose(device="cpu", features=len(catalog.features.reddening))
    each = [_population_arguments(model, values, catalog, moves) for model, values in populations]
    found = {name: getattr(catalog, name) for name in (*MEASURED, "av_max", "av_min")}
    found |= each[0] if len(each) == 1 else {name: np.array([own[name] for own in each]) for name in each[0]}
    if any(model.isochrone for model, _ in populations):
        gains = np.array([_isochrone_gain(model, catalog, engine) for model, _ in populations])
        found["log_isochrone_gain"] = gains[0] if len(gains) == 1 else gains
    if any(model.tails for model, _ in populations):
        odds = np.array([_tail_odds(model, catalog, engine) for model, _ in populations])
        found["log_tail_odds"] = odds[0] if len(odds) == 1 else odds
    if field.dust:
        found["field_av_max"] = field.dust.at(catalog)
    if field.places:
        local, average = (own.log_density(catalog, engine) for own in (field, field.plain()))
        found["field_astrometry_shift"], found["field_photometry_shift"] = np.subtract(local, average)
    return {name: torch.tensor(values) for name, values in found.items()}


def posterior_density(population: FittedPopulation, others: list[FittedPopulation], catalog: Catalog) -> Posterior:
    """Of the `population`, against the field, its tails and the `others`."""
    model = population.model
    engine = Engine.choose(device="cpu", features=len(catalog.features.reddening))
    log_field = model.field.log_density(catalog, engine)
    background = np.full((2, len(catalog)), -np.inf)  # the prior and the posterior log odds
    for each in (population, *others):
        background = np.logaddexp(background, _tail_odds(each.model, catalog, engine).T)
        if each is not population:
            structure = each.model.structure
            sources = each.model.sources(catalog, engine, log_field)
            tables = structure.tables(each.parameters())
            odds = tables.cell_logits[sources.cell], Scanner(sources, structure, engine)(tables).log_odds
            background = np.logaddexp(background, odds)
    sources = SourcesAmongOthers.among(model.sources(catalog, engine, log_field), background[1], background[0])
    scanner = Scanner(sources, model.structure, engine)
    probes = model.thinned(population.posterior, _PROBES)
    plan = Plan.covering(map(scanner, model.structure.each_tables(probes)))
    return Posterior(sources, model.structure, model.prior, plan, engine)
