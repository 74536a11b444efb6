"""The stellar models' columns of the members table, and what can be said of the extinction."""

from collections.abc import Sequence

import numpy as np
from astropy.table import Table, vstack

from .._support.processes import available_threads
from ..catalog import Catalog
from ..config import Config
from ..inference.population import FittedPopulation
from ..inference.sampling.quantities import Quantities
from ..inference.stellar import population as stellar
from ..inference.stellar.each_star import describe
from ..stars.kinds import REPORTED
from .membership import likely_rows, with_units

_NO_CHANCE = 0.005
KINDS = ("giant", *REPORTED)
_BY_ISOCHRONES = (
    *("mass", "mass_std", "mass_ratio", "q", "q_std", "log_age", "log_age_std"),
    *(f"p_{kind}" for kind in (*KINDS, "bad_photometry")),
)


def add_stars(
    members: Table, catalog: Catalog, populations: Sequence[FittedPopulation], config: Config
) -> Table | None:
    """Fills in the stellar models' columns. Returns the mass function, if there are masses."""
    features, bins = catalog.features, []
    names = ["p_disc"]
    if any(each.stars and each.stars.has_ages for each in populations):
        names += _BY_ISOCHRONES
    for name in names:
        members[name] = np.full(len(members), np.nan, np.float32)
    for number, each in enumerate(populations, 1):
        rows = likely_rows(members, number)
        if each.stars is None or not len(rows):
            continue
        own, bands = catalog.take(rows), each.stars.family.bands
        found = describe(
            each.stars, each.placed(own, config.distance), stellar.MASS_EDGES, available_threads(config.threads)
        )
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


def counted_kinds(members: Table, number: int, shape: tuple[int, ...], seed: int) -> Quantities:
    """Draws of the numbers of giants, stragglers and white dwarfs that the catalogue holds of population `number`."""
    own = members[likely_rows(members, number)]
    rng = np.random.default_rng(seed)
    counts = {}
    for kind in KINDS:
        p = np.asarray(own["p_member"] * own[f"p_{kind}"])
        unsure = p[p > _NO_CHANCE]
        counts[f"n_{kind}s"] = 1.0 * (rng.random((*shape, len(unsure)), np.float32) < unsure).sum(-1)
    return Quantities.by("derived", counts)


def extinction_statement(catalog: Catalog, population: FittedPopulation, config: Config) -> dict:
    """How far the population's distributions are free of dust: a verdict, the words for it, and the shared error."""
    if population.stars:
        stars = population.stars
        error = f" It is good to about {stars.zero_point_error:.2f} mag." if stars.zero_point_error else ""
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
