"""The members table: each source's probabilities, extinction and dereddened photometry, averaged over draws."""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np
from astropy.table import Table
from scipy.special import expit, softmax

from ..catalog import Catalog
from ..catalog.catalog import unit_of
from ..catalog.gaia.calibration import MAX_RUWE
from ..config import Config
from ..engine import Engine
from ..kernels.interface import Sources, SourceTerms, Tables
from ..shortcuts.windows import Scanner
from .columns import described, observed_columns, with_assumptions
from .population import FittedPopulation

DRAWS = 100
DESCRIBED = 0.01  # a source less likely than this gets no distance, and none of the stellar model's figures
# Every source is evaluated at 2 draws, and goes on to more if its odds passed the limit at any of the last. A
# catalogue of one chunk can afford lower limits.
_TIERS = {False: ((10, 2e-4), (DRAWS, 0.02)), True: ((10, 0.0), (DRAWS, 1e-3))}
_MOVING_ALONG = 0.01  # odds by its motion alone, with which a source goes on from the first draws whatever its light
_CHUNK = 25_000  # sources


def _moments(each_draw: Iterable[Sequence[SourceTerms]]) -> np.ndarray:
    """Means over draws, [7 + populations, sources]: p, p_binary and A_V, their squares, p_off_sequence, and each p."""
    total, count = np.zeros(()), 0
    for populations in each_draw:
        odds, binaries, means, variances, offs = (
            np.array([getattr(terms, name) for terms in populations])
            for name in ("log_odds", "p_binary", "av_mean", "av_variance", "p_off_sequence")
        )
        p, shares = expit(np.logaddexp.reduce(odds)), softmax(odds, 0) if len(odds) > 1 else np.ones_like(odds)
        binary, av, square, off = ((shares * each).sum(0) for each in (binaries, means, means**2 + variances, offs))
        total, count = total + np.array([p, binary, av, p**2, binary**2, square, off, *(shares * p)]), count + 1
    return total / count


def _highest(scanned: list[list[SourceTerms]]) -> np.ndarray:
    return np.max([terms.log_odds for draw in scanned for terms in draw], 0)


def _average_chunk(
    populations: Sequence[FittedPopulation],
    sources: list[Sources],
    tables: list[list[Tables]],
    engine: Engine,
    small: bool,
) -> np.ndarray:
    """`tables` are [draws][populations]."""

    def scans(rows: np.ndarray, count: int) -> Iterator[list[SourceTerms]]:
        """With no windows: those of a few draws cut into the likelihood at others."""
        own = zip(populations, sources)
        exact = small or count < DRAWS  # only an unlikely source needs the nodes that add nothing to its likelihood
        scanners = [Scanner(part.take(rows), each.model.structure, engine, exact) for each, part in own]
        draws = range(2) if count == 2 else np.unique(np.linspace(0, len(tables) - 1, count).astype(int))  # 2: a pair
        return ([scan(part) for scan, part in zip(scanners, tables[draw])] for draw in draws)

    rows = np.arange(len(sources[0].cell))
    scanned = list(scans(rows, 2))
    moments, log_odds = _moments(scanned), _highest(scanned)
    for own, first, terms in zip(sources, tables[0], scanned[0]):
        by_motion = first.cell_logits[own.cell] + terms.log_astrometry - own.log_field_astrometry
        log_odds[by_motion > np.log(_MOVING_ALONG)] = 0
    for count, least in _TIERS[small]:
        if not len(rows := rows[expit(log_odds) >= least]):
            break
        each_draw = scans(rows, count)
        if count < DRAWS:
            each_draw = iter(scanned := list(each_draw))
            log_odds = _highest(scanned)
        moments[:, rows] = _moments(each_draw)
    return moments


def _average(
    catalog: Catalog, populations: Sequence[FittedPopulation], engine: Engine, log_field: tuple | None, count: int
) -> np.ndarray:
    log_field = log_field or populations[0].model.field.log_density(catalog, engine)
    sources = [each.model.sources(catalog, engine, log_field) for each in populations]
    own = [each.model.structure.each_tables(each.model.thinned(each.posterior, count)) for each in populations]
    tables, structure = [list(draw) for draw in zip(*own)], populations[0].model.structure
    engine.check_cluster(sources[0], tables[0][0], structure.reddening, structure.binary_offset)
    chunks = [[each.take(slice(start, start + _CHUNK)) for each in sources] for start in range(0, len(catalog), _CHUNK)]
    small = engine.whole.span(len(catalog))[1] <= _CHUNK
    return np.hstack(engine.map(lambda chunk, own: _average_chunk(populations, chunk, tables, own, small), chunks))


def with_units(table: Table) -> Table:
    """`table`, with a description on each column, and a unit on each that has one."""
    for name in table.colnames:
        if table[name].dtype.kind == "f" and not name.startswith("p_"):
            table[name].unit = unit_of(name)
    return described(table)


def likely_rows(members: Table, number: int) -> np.ndarray:
    """The sources that are described as members of population `number`, counted from 1."""
    return np.flatnonzero((members["p_member"] > DESCRIBED) & (members["population"] == number))


def add_distances(members: Table, catalog: Catalog, populations: Sequence[FittedPopulation]) -> None:
    """Fills in `distance` and `distance_std`, each as a member of its likeliest population."""
    found = np.full((2, len(members)), np.nan, np.float32)
    for number, each in enumerate(populations, 1):
        if each.depth:
            rows = likely_rows(members, number)
            found[:, rows] = each.depth.distances(catalog.take(rows), each.model)
    members["distance"], members["distance_std"] = found
    with_units(members)


def masses_of(members: Table) -> np.ndarray:
    """NaN where there is none."""
    return np.asarray(members["mass"], float) if "mass" in members.colnames else np.full(len(members), np.nan)


def add_cores(members: Table, catalog: Catalog, populations: Sequence[FittedPopulation]) -> None:
    """Fills in `p_core`. A population without a profile has no concentrated part."""
    p_core, mass = np.zeros(len(members)), masses_of(members)
    for each, p in zip(populations, np.asarray(members["p_population"]).T):
        if each.profile and len(rows := np.flatnonzero(members["p_member"] > DESCRIBED)):
            p_core[rows] += p[rows] * each.profile.core_probability(catalog.take(rows), mass[rows])
    members["p_core"] = np.minimum(p_core, members["p_member"])
    described(members)


def members_table(
    catalog: Catalog,
    populations: Sequence[FittedPopulation],
    config: Config,
    engine: Engine,
    log_field: tuple[np.ndarray, np.ndarray] | None = None,
    count: int = DRAWS,
) -> Table:
    """One row per source of `catalog`, from `count` draws of the membership models. docs/outputs.md has the columns."""
    moments, model = _average(catalog, populations, engine, log_field, count), populations[0].model
    (p, binary, av), (p_std, binary_std, av_std) = moments[:3], np.sqrt((moments[3:6] - moments[:3] ** 2).clip(0))
    shining, nothing = bool(model.features.color), np.full(len(catalog), np.nan)
    reach = config.paper * 1.0  # the paper's rule adds one standard deviation

    table = Table({name: catalog.data[name] for name in ("id", "ra", "dec", "sky_x", "sky_y") if name in catalog.data})
    table["p_member"], table["p_member_std"] = p, p_std.astype(np.float32)
    table["member"] = p + reach * p_std > config.threshold
    table["p_population"], table["population"] = moments[7:].T, 1 + moments[7:].argmax(0).astype(np.int16)
    given_membership = {
        "p_binary": binary if shining else nothing,
        "p_binary_std": binary_std if shining else nothing,
        "p_off_sequence": moments[6] if shining else nothing,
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
