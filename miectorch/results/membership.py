"""The members table: each source's probabilities, extinction and dereddened photometry, averaged over draws."""

from collections.abc import Sequence

import numpy as np
from astropy.table import Table

from .._support import sky
from ..backends import Engine
from ..catalog import Catalog
from ..catalog.catalog import unit_of
from ..catalog.gaia.calibration import MAX_RUWE
from ..config import Config
from ..inference.population import FittedPopulation
from ..likelihood.population.model import AVERAGED_DRAWS
from .averaging import average
from .columns import described, observed_columns, with_assumptions

_TRACE = 1e-7  # of a probability
_PLACE = ("x", "y", "z")
DESCRIBED = 0.01  # a source less likely than this gets no distance, and none of the stellar model's figures


def with_units(table: Table) -> Table:
    """`table`, with a description on each column, and a unit on each that has one."""
    for name in table.colnames:
        if table[name].dtype.kind == "f" and not name.startswith("p_"):
            table[name].unit = "pc" if name in _PLACE else unit_of(name)
    return described(table)


def likely_rows(members: Table, number: int) -> np.ndarray:
    """The sources that are described as members of population `number`, counted from 1."""
    return np.flatnonzero((members["p_member"] > DESCRIBED) & (members["population"] == number))


def add_distances(members: Table, catalog: Catalog, populations: Sequence[FittedPopulation]) -> None:
    """Fills in `distance`, `distance_std`, `x`, `y` and `z`, each as a member of its likeliest population."""
    found = np.full((2, len(members)), np.nan, np.float32)
    for number, each in enumerate(populations, 1):
        if each.depth:
            rows = likely_rows(members, number)
            found[:, rows] = each.depth.distances(catalog.take(rows), each.model)
    members["distance"], members["distance_std"] = found
    is_on_sky = sky.frame_of(catalog) == "icrs"
    for name, axis in zip(_PLACE, sky.to_galactic() @ catalog.directions.T if is_on_sky else np.full((3, 1), np.nan)):
        members[name] = (axis * found[0]).astype(np.float32)
    with_units(members)


def masses_of(members: Table) -> np.ndarray:
    """NaN where there is none."""
    return np.asarray(members["mass"], float) if "mass" in members.colnames else np.full(len(members), np.nan)


def add_cores(members: Table, catalog: Catalog, populations: Sequence[FittedPopulation]) -> None:
    """Fills in `p_core` and `p_tail`. A population without a profile has no concentrated part."""
    p_core, p_tail = np.zeros((2, len(members)))
    mass = masses_of(members)
    for each, p in zip(populations, np.asarray(members["p_population"]).T):
        rows = np.flatnonzero((members["p_member"] > DESCRIBED) & (p > _TRACE))
        if len(rows):
            own = catalog.take(rows)
            in_tails = each.tail_shares(own)
            p_tail[rows] += p[rows] * in_tails
            p_core[rows] += (
                p[rows] * (1 - in_tails) * (each.profile.core_probability(own, mass[rows]) if each.profile else 0)
            )
    members["p_core"], members["p_tail"] = (np.minimum(each, members["p_member"]) for each in (p_core, p_tail))
    described(members)


def members_table(
    catalog: Catalog,
    populations: Sequence[FittedPopulation],
    config: Config,
    engine: Engine,
    log_field: tuple[np.ndarray, np.ndarray] | None = None,
    count: int = AVERAGED_DRAWS,
) -> Table:
    """One row per source of `catalog`, from `count` draws of the membership models. docs/outputs.md has the columns."""
    moments, p_population = average(catalog, populations, engine, log_field, count)
    model = populations[0].model
    p, binary, av = moments[:3]
    p_std, binary_std, av_std = np.sqrt((moments[3:6] - moments[:3] ** 2).clip(0))
    has_photometry = bool(model.features.color)
    nothing = np.full(len(catalog), np.nan)
    reach = config.paper * 1.0  # the paper's rule adds one standard deviation

    table = Table({name: catalog.data[name] for name in ("id", "ra", "dec", "sky_x", "sky_y") if name in catalog.data})
    table["p_member"], table["p_member_std"] = p, p_std.astype(np.float32)
    table["member"] = p + reach * p_std > config.threshold
    table["p_population"], table["population"] = p_population, 1 + p_population.argmax(1).astype(np.int16)
    given_membership = {
        "p_binary": binary if has_photometry else nothing,
        "p_binary_std": binary_std if has_photometry else nothing,
        "p_off_sequence": moments[6] if has_photometry else nothing,
        "av": av if catalog.has_extinction else nothing,
        "av_std": av_std if catalog.has_extinction else nothing,
    }
    for name, values, reddening in zip(model.features.photometry, catalog.photometry.T, model.features.reddening):
        given_membership[f"{name}_dereddened"] = values - av * reddening
    for name, values in given_membership.items():
        table[name] = values.astype(np.float32)
    table["no_astrometry"] = np.isnan(catalog.astrometry[:, :2]).all(1)
    table["no_av_max"] = np.isnan(catalog.data.get("av_max", np.zeros(len(catalog))))
    table["outside_range"] = model.field.outside(catalog)
    if "ruwe" in catalog.data:
        table["high_ruwe"] = catalog.data["ruwe"] > MAX_RUWE
    for name, own in observed_columns(catalog).items():
        table[name] = catalog.data[own].astype(np.float32)
    return with_assumptions(with_units(table), catalog)
