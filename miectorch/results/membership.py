"""The members table: each source's probabilities, extinction and dereddened photometry, averaged over draws."""

from collections.abc import Iterable

import numpy as np
from astropy.table import Table

from ..catalog import Catalog
from ..catalog.catalog import unit_of
from ..cluster import Model
from ..cluster.prior import Values
from ..cluster.structure import Structure
from ..config import Config
from ..engine import Engine
from ..kernels.interface import Sources, SourceTerms, Tables
from ..shortcuts.windows import Scanner, probabilities

DRAWS = 100
_SCANS = 10  # every source is evaluated at this many draws
_LIKELY_ODDS = 1e-3  # a source that passes these at any scan is evaluated at every draw
_CHUNK = 25_000


def _moments(each_draw: Iterable[SourceTerms]) -> np.ndarray:
    """Means over draws, [7, sources]: p, p_binary and A_V, their squares, and p_off_sequence."""
    total, count = np.zeros(()), 0
    for terms in each_draw:
        p, binary, av = probabilities(terms), terms.p_binary, terms.av_mean
        total, count = (
            total + np.array([p, binary, av, p**2, binary**2, av**2 + terms.av_variance, terms.p_off_sequence]),
            count + 1,
        )
    return total / count


def _average_chunk(structure: Structure, sources: Sources, tables: list[Tables], engine: Engine) -> np.ndarray:
    scan = Scanner(sources, structure, engine)
    scanned = [scan(tables[row]) for row in np.unique(np.linspace(0, len(tables) - 1, _SCANS).astype(int))]
    moments, likely = _moments(scanned), np.any([terms.log_odds > np.log(_LIKELY_ODDS) for terms in scanned], 0)
    if likely.any():  # with no windows: those of a few draws cut into the likelihood at others
        moments[:, likely] = _moments(map(Scanner(sources.take(likely), structure, engine), tables))
    return moments


def _average(model: Model, sources: Sources, draws: list[Values], engine: Engine) -> np.ndarray:
    structure, tables = model.structure, [model.structure.tables(values) for values in draws]
    engine.check_cluster(sources, tables[0], structure.reddening, structure.binary_offset)
    chunks = [sources.take(slice(start, start + _CHUNK)) for start in range(0, len(sources.cell), _CHUNK)]
    return np.hstack(engine.map(lambda chunk, own: _average_chunk(structure, chunk, tables, own), chunks))


def members_table(
    catalog: Catalog,
    model: Model,
    draws: Values,
    config: Config,
    engine: Engine,
    sources: Sources | None = None,
    count: int = DRAWS,
) -> Table:
    """One row per source of `catalog`, from `count` of the `draws`. docs/outputs.md describes the columns."""
    moments = _average(model, sources or model.sources(catalog, engine), model.thinned(draws, count), engine)
    (p, binary, av), (p_std, binary_std, av_std) = moments[:3], np.sqrt((moments[3:6] - moments[:3] ** 2).clip(0))
    shining, nothing = bool(model.features.color), np.full(len(catalog), np.nan)
    reach = config.paper * 1.0  # the paper's rule adds one standard deviation

    table = Table({name: catalog.data[name] for name in ("id", "ra", "dec", "sky_x", "sky_y") if name in catalog.data})
    table["p_member"], table["p_member_std"] = p, p_std.astype(np.float32)
    table["member"] = p + reach * p_std > config.threshold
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
    for name in table.colnames:
        if table[name].dtype.kind == "f" and not name.startswith("p_"):
            table[name].unit = unit_of(name)
    return table
