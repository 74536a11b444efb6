"""The stages that follow membership. They need only the likely members, and may be repeated on a finished run."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import TypeVar

import numpy as np

from ..._support import sky
from ..._support.collective import ONE_PROCESS, Collective
from ..._support.flags import Flag, Remarks
from ..._support.isolation import in_threads
from ..._support.processes import available_threads
from ..._support.progress import Progress
from ...catalog import Catalog
from ...catalog.coverage.footprint import Footprint
from ...catalog.coverage.limits import magnitude_limits, within_limits
from ...config import Config
from ...errors import InputError
from ...inference.ages import comparison
from ...inference.ages.draws import Age, NoAgeError
from ...inference.ages.reach import date
from ...inference.placing import MIN_STARS, anchors_of, depth_of
from ...inference.population import FittedPopulation
from ...inference.sampling.quantities import Quantities
from ...inference.stellar import stage
from ...inference.stellar.locus import locus_bands
from ...inference.stellar.observations import magnitudes
from ...inference.stellar.sample import Sample
from ...inference.structure import stage as space
from ...inference.structure.crowding import Crowding, fit_crowding
from ...inference.structure.distances import Depth
from ...inference.structure.from_posterior import FromPosterior
from ...inference.structure.second_fits import SecondFits
from ...inference.tails.odds import Tails
from ...stars.isochrones import Isochrones
from ...stars.isochrones.systems import mismatches
from .. import Fit
from ..constraints import verdict
from ..membership import DESCRIBED, add_cores, add_distances, masses_of
from ..stars import KINDS, add_stars, counted_kinds
from ..summary import summarize_populations
from .predictive import check_against_data

Kind = TypeVar("Kind", bound=Fit)
_STELLAR_PARAMETERS = (
    "av", "av_dispersion", "disc_fraction", "log_age", "age", "metallicity", "mass_slope", "low_mass_slope",
    "multiplicity", "total_mass", "age_spread", "close_mass_fraction", "mass_ratio_slope", *(f"n_{each}s" for each in KINDS),
)  # fmt: skip
_WAVE = 5  # populations for each thread, between reports of the progress
_CONFLICT = 3.0, 0.02  # sigmas of the parallax, and the share of it by which a quoted distance may be off anyway
_NEGATIVE = 4.0, 0.05  # sigmas, and the mas by which a zero point may be off
_COARSE_AGES = 0.25  # dex between isochrones; the turn-off changes shape over less
_SAME_METALLICITY = 0.02  # dex


def read_isochrones(catalog: Catalog, config: Config) -> Isochrones | None:
    """Those that `config` names, in the catalogue's bands. Raises an InputError if ages cannot be had."""
    if config.isochrones is None:
        return None
    if "parallax" not in catalog.features.astrometry and config.distance is None:
        raise InputError("Ages need a distance, and no parallax is modelled. Give --distance PC.")
    return Isochrones.read(
        config.isochrones, catalog.offered_bands, config.metallicity, catalog.gaia_release, catalog.columns
    )


def read_compared(catalog: Catalog, config: Config) -> list[Isochrones]:
    """The further grids that `config` names. Raises an InputError as `read_isochrones` does."""
    found = (read_isochrones(catalog, config.updated(isochrones=each)) for each in config.compare_isochrones)
    return [each for each in found if each]


def _locus_helps(catalog: Catalog, config: Config) -> bool:
    """Whether the dwarfs' locus has anything to add. Without dust, it still finds discs."""
    dusty = not catalog.has_extinction or catalog.av_max.any()
    return bool(config.photometry and config.measure_extinction and locus_bands(catalog) and (dusty or config.discs))


def _at_given_distance(population: FittedPopulation, distance: float, remarks: Remarks) -> Quantities:
    parallax = population.posterior.get("parallax")
    if parallax is not None:
        given, measured = 1000 / distance, np.median(parallax)
        if abs(given - measured) > _CONFLICT[0] * parallax.std() + _CONFLICT[1] * given:
            text = (
                f"--distance {distance:g} means a parallax of {given:.3f} mas, but the members have {measured:.3f} +/- "
                f"{parallax.std():.3f}. The given distance was used; leave it out to use the parallaxes."
            )
            remarks.flags.append(Flag("distance_conflict", text))
    return Quantities.by("fixed", {"distance": np.full(population.posterior["pmra"].shape, distance)})


def _crowding(result: Fit, p: np.ndarray) -> Crowding | None:
    """About the members of these probabilities. A limit that the user gave holds everywhere."""
    survey, config = result.survey, result.config
    center, radius = sky.center_and_radius(result.catalog.directions, p * (p > DESCRIBED))
    if config.magnitude_limits or config.members_only or not radius > 0:
        return None
    p_field = 1 - np.asarray(result.members["p_member"])[result.sampled]
    limits = magnitude_limits(survey, config, survey.bands)[0]
    return next((fit_crowding(survey, p_field, center, radius, *each) for each in limits.items()), None)


def _sample(
    population: FittedPopulation,
    p: np.ndarray,
    result: Fit,
    isochrones: Isochrones | None,
    device: str,
    flags: list[Flag],
) -> tuple[Sample, float]:
    """The likely members in the bands of the `isochrones`, or of the dwarfs, and the count of all. Raises NoAgeError."""
    catalog, config = result.catalog, result.config
    bands = isochrones.bands if isochrones else locus_bands(catalog)
    limits, unmodeled = magnitude_limits(result.survey, config, bands) if isochrones else ({}, [])
    has_photometry = np.any([np.isfinite(catalog.data[band]) for band in catalog.bands], 0)
    counted, too_bright = within_limits(catalog, limits, p) if config.magnitude_limits else (has_photometry, [])
    flags += [*unmodeled, *too_bright]
    rows = np.flatnonzero((p > DESCRIBED) & has_photometry & counted)
    if p[rows] @ np.isfinite(magnitudes(catalog.take(rows), bands)[0]).any(1) < MIN_STARS:
        raise NoAgeError(f"under {MIN_STARS} members have magnitudes in {', '.join(bands)} within the limits.")
    crowding = _crowding(result, p) if isochrones else None
    if crowding and crowding.band in limits:
        limits[crowding.band] = crowding.members_limit(catalog.take(rows), p[rows])
    placed = population.placed(catalog.take(rows), config.distance)
    return Sample(placed, p[rows], bands, config, limits, device), float(p @ (counted | ~has_photometry))


def _by_other_models(
    population: FittedPopulation, p: np.ndarray, result: Fit, grid: Isochrones, device: str
) -> Age | str:
    """The age that the same members have by another `grid`, or why it gives none."""
    try:
        sample, members = _sample(population, p, result, grid, device, [])
        dated = date(sample, grid, anchors_of(population, sample.placed.catalog, result.config, grid))
        return Age.of(dated, members, population.posterior["pmra"].shape, np.random.default_rng(result.config.seed))
    except NoAgeError as error:
        return f"There is no age: {error}"


def _with_stellar_model(
    population: FittedPopulation, p: np.ndarray, result: Fit, grids: Sequence[Isochrones], device: str, remarks: Remarks
) -> FittedPopulation:
    """On the first of the `grids`, compared with the others. Without any, or without an age, on the dwarfs' locus."""
    config = result.config
    shape = population.posterior["pmra"].shape
    main = grids[0] if grids else None
    if main is None and not _locus_helps(result.catalog, config):
        return population
    others = [_by_other_models(population, p, result, grid, device) for grid in grids[1:]]
    try:
        if main and any(flag.code == "negative_parallax" for flag in remarks.flags) and not config.distance:
            raise NoAgeError("the parallaxes give no distance.")
        sample, members = _sample(population, p, result, main, device, remarks.flags)
        if main is None:
            fit = partial(stage.on_locus, sample, members, shape, config.seed)
        else:
            anchors = anchors_of(population, sample.placed.catalog, config, main)
            fit = partial(stage.on_isochrones, sample, main, anchors, members, shape, config.seed)
        found = stage.with_checked_kernels(fit, sample)
        if main and any(verdict("distance", *np.quantile(found.quantities.draws["distance"], (0.05, 0.95)))):
            raise NoAgeError("neither the parallaxes nor the diagram tell the distance. Give --distance.")
    except NoAgeError as error:
        if main is None:
            return population
        remarks.flags.append(Flag("no_age", f"There is no age: {error}"))
        remarks.by_models = comparison.table(grids, [remarks.flags[-1].message, *others])
        return _with_stellar_model(population, p, result, (), device, remarks)
    remarks.flags += found.flags
    remarks.limits |= found.limits
    remarks.converged = found.converged
    remarks.metallicity_prior = found.metallicity_prior
    if config.discs and not found.model.family.discs:
        remarks.notes.append("Discs are not measured. That takes K or a redder band, and two other bands.")
    if others:
        own = Age(found.quantities, found.limits, found.flags, {}, {})
        remarks.by_models = comparison.table(grids, [own, *others])
        found = replace(found, quantities=comparison.covering(own, others))
    return replace(population, stars=found.model).with_quantities(found.quantities)


def _about_isochrones(isochrones: Isochrones, catalog: Catalog, config: Config) -> list[Flag]:
    flags = [Flag("other_passbands", text) for text in mismatches(isochrones, catalog)]
    step = max(np.diff(layer.log_ages).max(initial=0) for layer in isochrones.layers)
    if step > _COARSE_AGES:
        text = (
            f"The isochrones are coarse, up to {step:.2f} dex apart in age, and the turn-off between two of them is only "
            "a guess. Download them in steps of 0.1 dex."
        )
        flags.append(Flag("coarse_isochrones", text))
    stated = np.isfinite(isochrones.layers[0].metallicity)
    used = isochrones.metallicity_range[0]
    if config.metallicity is not None and (not stated or abs(used - config.metallicity) > _SAME_METALLICITY):
        reason = f"the nearest that the isochrones have is {used:g}" if stated else "the isochrones state none"
        text = f"--metallicity {config.metallicity:g} could not be used, as {reason}. Download isochrones around that value."
        flags.append(Flag("metallicity_unused", text))
    return flags


def _tail_fraction(population: FittedPopulation, p: np.ndarray, catalog: Catalog, seed: int) -> Quantities:
    """Its error allows for the counts, and for the stars that could belong to either part."""
    rows = np.flatnonzero(p > DESCRIBED)
    p = p[rows]
    shares = population.tail_shares(catalog.take(rows))
    fraction = p @ shares / p.sum()
    count = p @ np.square(shares - fraction) / (fraction * (1 - fraction))  # of stars whose part would be certain
    draws = np.random.default_rng(seed).beta(
        count * fraction + 1, count * (1 - fraction) + 1, population.posterior["pmra"].shape
    )
    return Quantities.by("derived", {"tail_fraction": draws})


def _one_population(
    population: FittedPopulation, p: np.ndarray, result: Fit, grids: Sequence[Isochrones], device: str
) -> tuple[FittedPopulation, Remarks]:
    catalog = result.catalog
    config = result.config
    remarks = Remarks()
    population = population.without((*_STELLAR_PARAMETERS, *space.PARAMETERS, *catalog.treatment.unmeasurable))
    population = population.at_parallax_distance()
    if catalog.treatment.unmeasurable:
        remarks.notes.append(
            "The catalogue lacks astrometric errors. The dispersions that would rest on the assumed ones are left out."
        )
    if "parallax" in population.posterior:
        parallax, error = population.measured_parallax()
        if parallax < -_NEGATIVE[0] * error - _NEGATIVE[1]:
            text = f"The members' parallax is {parallax:.3f} +/- {error:.3f} mas, which no distance gives. Check the column's sign, and --parallax-offset."
            remarks.flags.append(Flag("negative_parallax", text))
    tails = population.model.tails
    if isinstance(tails, Tails):
        population = population.with_quantities(_tail_fraction(population, p, catalog, config.seed))
        remarks.notes.append(
            f"It has tidal tails, with a significance of {tails.significance:.0f}. Their stars count towards the age and the total "
            "mass, and not towards the radii, the bound mass or the dispersion."
        )
    population = replace(population, stars=None, depth=depth_of(population, catalog, p))
    population = _with_stellar_model(population, p, result, grids, device, remarks)
    if config.distance:
        population = population.with_quantities(_at_given_distance(population, config.distance, remarks))
    return population.at_own_distance(), remarks


def _with_space(
    population: FittedPopulation,
    p: np.ndarray,
    remarks: Remarks,
    mass: np.ndarray,
    result: Fit,
    footprint: Footprint,
    device: str,
    is_first: bool,
) -> FittedPopulation:
    catalog = result.catalog
    config = result.config
    motion = population.model.motion
    if motion and population.depth:  # the flow gives it anew
        population = population.without(["radial_velocity"])
    rows = np.flatnonzero((p > DESCRIBED) & np.isfinite(sky.directions(catalog)[:, 0]))
    known = {name: draws.ravel() for name, draws in population.posterior.items() if draws.ndim == 2}
    own, crowding = catalog.take(rows), _crowding(result, p)
    in_tails = population.tail_shares(own)
    weights = p[rows] * np.nan_to_num(mass[rows])
    if weights.any():
        known["tail_mass_fraction"] = np.full(len(known["pmra"]), np.average(in_tails, weights=weights))
    members = own, p[rows] * (1 - in_tails), mass[rows], known, remarks, config, crowding
    if crowding:
        remarks.notes.append(
            f"The field's stars show that the limit in {crowding.band} is {crowding.depth:.1f} mag brighter at the centre. The core "
            "radius, the masses and the segregation allow for that. The half-number radius is that of the stars that are seen."
        )
    found: space.SpaceStage
    frame = population.model.structure.frame
    if frame:
        found = FromPosterior(frame, population.flat_draws(), population.typical_space(), config.method, *members)
    else:
        target = sky.direction(*config.target) if is_first and isinstance(config.target, tuple) else None
        found = SecondFits(
            motion, population.depth if isinstance(population.depth, Depth) else None, target, device, *members
        )
    found.measure_profile(footprint, bool(config.members_only))
    found.measure_flow()
    found.place_in_galaxy(motion)
    return replace(population, profile=found.profile).with_quantities(
        found.quantities(population.posterior["pmra"].shape, population.systematics)
    )


def with_later_stages(
    result: Kind, isochrones: Isochrones | None, device: str = "cpu", collective: Collective = ONE_PROCESS
) -> Kind:
    """`result` with its distances, extinctions and, given `isochrones`, ages and masses.

    Of several populations, each is taken by one process of the `collective`.
    """
    catalog = result.catalog
    config = result.config
    members = result.members.copy()
    grids = [isochrones, *read_compared(catalog, config)] if isochrones else []
    shares = np.asarray(members["p_population"]).T
    collective = collective if len(shares) > 1 else ONE_PROCESS
    count = len(shares)
    threads = available_threads(config.threads) if count > 1 and not config.terms else 1
    found: list[tuple[FittedPopulation, Remarks]] = []

    def of_one(index: int) -> tuple[FittedPopulation, Remarks]:
        return _one_population(
            result.populations[len(found) + index], shares[len(found) + index], result, grids, device
        )

    with Progress("Ages" if isochrones else "Stars", "populations", count) as progress:
        while len(found) < count:
            wave = min(_WAVE * collective.size * threads, count - len(found))
            found += collective.map(of_one, wave, partial(in_threads, threads=threads))
            progress.advance(wave)
    populations, remarks = zip(*found)
    add_distances(members, catalog, populations)
    masses = add_stars(members, catalog, populations, config)
    populations = tuple(
        each.with_quantities(counted_kinds(members, number, each.posterior["pmra"].shape, config.seed))
        if each.stars and each.stars.has_ages
        else each
        for number, each in enumerate(populations, 1)
    )
    footprint = Footprint(sky.directions(result.survey))
    mass = masses_of(members)

    def in_space(index: int) -> tuple[FittedPopulation, Remarks]:
        own = remarks[index]
        population = _with_space(populations[index], shares[index], own, mass, result, footprint, device, index == 0)
        own.flags += check_against_data(result, population, shares[index], footprint)
        return population, own

    populations, remarks = zip(*collective.map(in_space, count))
    add_cores(members, catalog, populations)
    first = populations[0]
    result = replace(result, members=members, posterior=first.posterior, populations=populations, mass_function=masses)
    result = replace(result, limits=magnitude_limits(result.survey, config, catalog.bands)[0])
    general = _about_isochrones(isochrones, catalog, config) if isochrones else []
    return replace(result, summary=summarize_populations(result, isochrones, remarks, general))
