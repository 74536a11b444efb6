"""The stellar stage of a fit: a model of each population's likely members, and its columns of the members table."""

import logging
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from astropy.table import Table, vstack

from ..catalog import Catalog
from ..config import Config
from ..errors import InputError
from ..stellar import population as stellar
from ..stellar.fitting import fit_stars, locus_bands
from ..stellar.isochrones import Isochrones
from ..stellar.selection import magnitude_limits
from ..support.flags import Flag
from .membership import DESCRIBED, likely_rows, with_units
from .population import FittedPopulation

log = logging.getLogger("miectorch")
STELLAR_PARAMETERS = (
    "av",
    "av_dispersion",
    "disc_fraction",
    "log_age",
    "mass_slope",
    "low_mass_slope",
    "multiplicity",
    "total_mass",
)
_MIN_STARS = 8  # members with magnitudes; fewer constrain nothing
_POOR_SHARE, _POOR_SCATTER = 0.25, 0.1  # of stars astray, and mag in any band: beyond either, the models do not fit
_TOO_MANY_PAIRS = 1.4  # the log odds of 80%
_EDGE = 0.02  # dex from the first or last isochrone


def read_isochrones(catalog: Catalog, config: Config) -> Isochrones | None:
    """Those that `config` names, in the catalogue's bands. Raises an InputError if ages cannot be had."""
    if config.isochrones is None:
        return None
    if "parallax" not in catalog.features.astrometry and config.distance is None:
        raise InputError("Ages need a distance, and no parallax is modelled. Give --distance PC.")
    return Isochrones.read(config.isochrones, catalog.offered_bands, config.metallicity)


def _wanted(catalog: Catalog, config: Config) -> bool:
    """Whether the dwarfs' locus has anything to add. Without dust, it still finds discs."""
    dusty = not catalog.has_extinction or catalog.av_max.any()
    return bool(config.photometry and config.measure_extinction and locus_bands(catalog) and (dusty or config.discs))


def fit_populations(
    catalog: Catalog,
    members: Table,
    populations: Sequence[FittedPopulation],
    config: Config,
    isochrones: Isochrones | None,
    survey: Catalog,
) -> list[FittedPopulation]:
    """`populations` with a stellar model and its parameters, wherever there can be one. `survey` shows the depth."""
    if isochrones is None and not _wanted(catalog, config):
        return list(populations)
    limits, fitted = magnitude_limits(survey, config), []
    shining = np.any([np.isfinite(catalog.data[band]) for band in catalog.bands], 0)
    for each, p in zip(populations, np.asarray(members["p_population"]).T):
        rows = np.flatnonzero((p > DESCRIBED) & shining)
        if p[rows].sum() >= _MIN_STARS and (isochrones is None or each.depth or config.distance):
            stars = fit_stars(each.placed(catalog.take(rows), config.distance), p[rows], config, limits, isochrones)
            found = stellar.parameters(stars, p.sum(), each.posterior["pmra"].shape, np.random.default_rng(config.seed))
            earlier = {name: draws for name, draws in each.posterior.items() if name not in STELLAR_PARAMETERS}
            each = replace(each, stars=stars, posterior=earlier | found)
        fitted.append(each)
    return fitted


def add_stars(
    members: Table, catalog: Catalog, populations: Sequence[FittedPopulation], config: Config
) -> Table | None:
    """Fills in the stellar models' columns. Returns the mass function, if there are masses."""
    features, bins = catalog.features, []
    names = [
        "p_disc",
        *("mass", "mass_std", "mass_ratio") * any(each.stars and each.stars.has_ages for each in populations),
    ]
    for name in names:
        members[name] = np.full(len(members), np.nan, np.float32)
    for number, each in enumerate(populations, 1):
        rows = likely_rows(members, number)
        if each.stars is None or not len(rows):
            continue
        own, bands = catalog.take(rows), each.stars.family.bands
        found = each.stars.describe(each.placed(own, config.distance), stellar.MASS_EDGES)
        if catalog.has_extinction and not catalog.av_max.any():
            found["av"], found["av_std"] = np.zeros((2, len(rows)))
        for name in (*names, "av", "av_std", "p_binary", "p_binary_std"):
            members[name][rows] = found[name]
        ratios = dict(zip(bands, found["ratios"].T))
        if set(features.color) <= set(bands) and features.color:
            ratios["color"] = ratios[features.color[0]] - ratios[features.color[1]]
        for name, values, usual in zip(features.photometry, own.photometry.T, features.reddening):
            members[f"{name}_dereddened"][rows] = values - found["av"] * ratios.get(name, usual)
        if each.stars.has_ages:
            # A source counts once, with all of its membership, for its likeliest population.
            seen = np.asarray(members["p_member"])[rows] @ found["in_bin"]
            bins.append(stellar.mass_function(each.stars, seen, np.random.default_rng(config.seed)))
            bins[-1].add_column(number, 0, "population")
    with_units(members)
    return vstack(bins) if bins else None


def extinction_statement(catalog: Catalog, population: FittedPopulation, config: Config) -> dict:
    """How far the population's distributions are free of dust: a verdict, the words for it, and the shared error."""
    if population.stars:
        stars = population.stars
        error = f" It is good to about {stars.zero_point_error:.2f} mag." * bool(stars.zero_point_error)
        return {"dereddened": True, "statement": stars.zero_point + error, "zero_point_error": stars.zero_point_error}
    if not catalog.features.color:
        statement = "No photometry is modelled."
    elif not catalog.has_extinction:
        statement = (
            "The distributions are still reddened: no extinction was measured. That takes --isochrones, a map "
            "(--av-max, --extinction-map), or Gaia or BVRI together with two of J, H and K."
        )
    elif not catalog.av_max.any():
        return {"dereddened": True, "statement": "No extinction is assumed.", "zero_point_error": None}
    elif np.ptp(catalog.av_max) == 0:
        statement = (
            "An av_max that is the same everywhere does not fix the zero point of A_V, so the distributions may be "
            "shifted by up to half of it. A map that varies, or --isochrones, would fix it."
        )
    else:
        statement = "A_V is uniform below av_max, whose variation fixes its zero point."
        return {"dereddened": True, "statement": statement, "zero_point_error": None}
    return {"dereddened": False, "statement": statement, "zero_point_error": None}


def age_warnings(population: FittedPopulation, isochrones: Isochrones | None) -> list[Flag]:
    """Why an age should not be trusted."""
    stars, warnings = population.stars, []
    if isochrones is None:
        return []
    if stars is None or stars.family.log_age is None:
        return [
            Flag(
                "no_age",
                "There is no age: the population has no positive parallax (give --distance), or too few members with magnitudes.",
            )
        ]
    values, (first, last) = stars.values(), isochrones.log_ages[[0, -1]]
    if not first + _EDGE < stars.family.log_age < last - _EDGE:
        warnings.append(
            Flag(
                "age_at_edge",
                f"The age is at the edge of the isochrones, which span log age {first:.2f} to {last:.2f}, so it is only a limit. Give a wider grid.",
            )
        )
    odd = np.exp(values["odd_logits"]).sum()
    if odd / (1 + odd) > _POOR_SHARE or np.exp(values["log_scatter"]).max() > _POOR_SCATTER:
        warnings.append(
            Flag(
                "poor_isochrone_fit",
                f"The isochrones fit poorly: {odd / (1 + odd):.0%} of the members lie off them, and the rest scatter by up to "
                f"{np.exp(values['log_scatter']).max():.2f} mag in a band. Check the age against the figure, the metallicity and the photometric system.",
            )
        )
    if values["multiplicity_logit"][0] > _TOO_MANY_PAIRS:
        warnings.append(
            Flag(
                "age_spread",
                "Nearly all members come out as binaries, which is how a spread of ages shows. The age is then only typical.",
            )
        )
    return warnings
