"""Each source's probabilities and extinction, averaged over draws. Only the pairs of source and population that matter
are evaluated at more than two of them."""

from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from .._support.collective import union_of_rows
from ..backends import Engine
from ..backends.shortcuts.windows import Scanner
from ..catalog import Catalog
from ..catalog.catalog import in_pieces
from ..inference.population import FittedPopulation
from ..kernels.interface import AnyTables, PartSources
from ..likelihood.population.model import AVERAGED_DRAWS as DRAWS
from ..likelihood.population.model import Model
from ..likelihood.priors import Values

# Every source is evaluated at 2 draws, and goes on to more if its odds passed the limit at any of the last. A
# catalogue of one chunk can afford lower limits.
_TIERS = {False: ((10, 2e-4), (DRAWS, 0.02)), True: ((10, 0.0), (DRAWS, 1e-3))}
_COMOVING = 0.01  # odds by its motion alone, with which a source goes on from the first draws whatever its light
_MATTERS = -16.0  # log odds; a pair with less counts only if it is the source's likeliest
_CHUNK = 25_000  # sources
_TERMS = ("log_odds", "p_binary", "av_mean", "av_variance", "p_off_sequence")


class _Pairs(NamedTuple):
    """One population's `rows` of a chunk, and those sources."""

    rows: np.ndarray
    sources: PartSources
    log_tails: np.ndarray  # the odds of being in its tails

    def take(self, kept: np.ndarray) -> "_Pairs":
        return _Pairs(self.rows[kept], self.sources.take(kept), self.log_tails[kept])


def _scan(scanner: Scanner, tables: AnyTables) -> np.ndarray:
    """The `_TERMS`, [terms, sources]."""
    terms = scanner(tables)
    return np.array([getattr(terms, name) for name in _TERMS])


def _highest(rows: np.ndarray, values: np.ndarray, count: int) -> np.ndarray:
    found = np.full(count, -np.inf)
    np.maximum.at(found, rows, values)
    return found


def _moments(
    rows: np.ndarray, each_draw: Iterable[np.ndarray], log_tails: np.ndarray, count: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """From the terms [terms, pairs] of pairs with the sources at `rows`, of `count`.

    Returns the means [7, sources] of p, p_binary and A_V, of their squares and of p_off_sequence. Then come each pair's
    mean probability, and each source's highest log odds.
    """
    sums = np.zeros((7, count))
    by_pair = np.zeros(len(rows))
    highest = np.full(count, -np.inf)
    draws = 0
    for odds, binaries, means, variances, offs in each_draw:
        odds = np.logaddexp(odds.clip(-1e30), log_tails)
        top = _highest(rows, odds, count)
        shares = np.exp(odds - top[rows])
        total = np.bincount(rows, shares, count).clip(1)
        p = expit(top + np.log(total))
        shares = shares / total[rows]
        by_pairs = binaries, means, means**2 + variances, offs
        binary, av, square, off = (np.bincount(rows, shares * each, count) for each in by_pairs)
        sums += [p, binary, av, p**2, binary**2, square, off]
        by_pair = by_pair + shares * p[rows]
        highest = np.maximum(highest, top)
        draws = draws + 1
    return sums / draws, by_pair / draws, highest


class _Chunk:
    """Some consecutive sources. `tables` are [populations][draws], and `values` one draw of each population."""

    def __init__(
        self, catalog: Catalog, models: list[Model], values: list[Values], tables: list[list[AnyTables]], engine: Engine
    ) -> None:
        self.values = values
        self.catalog = catalog
        self.models = models
        self.tables = tables
        self.engine = engine
        self.moments = np.zeros((7, len(catalog)))
        self.p_population = np.zeros((len(catalog), len(models)))
        self.pairs: list[_Pairs] = []

    def _record(self, each_draw: Iterable[np.ndarray]) -> np.ndarray:
        """Replaces the results of the sources in `pairs`. Returns every source's highest log odds."""
        rows = np.concatenate([each.rows for each in self.pairs])
        population = np.repeat(np.arange(len(self.pairs)), [len(each.rows) for each in self.pairs])
        own, place = np.unique(rows, return_inverse=True)
        highest = np.full(len(self.catalog), -np.inf)
        found = _moments(place, each_draw, np.concatenate([each.log_tails for each in self.pairs]), len(own))
        self.moments[:, own], self.p_population[rows, population], highest[own] = found
        return highest

    def first_draws(self, log_field: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
        """Evaluates all pairs at two draws, and keeps those that matter. Returns the log odds by which sources go on."""
        best = np.full(len(self.catalog), -np.inf)
        is_comoving = np.zeros(len(self.catalog), bool)
        found: list[np.ndarray] = []
        reached = [model.rows_within_reach(each, self.catalog) for model, each in zip(self.models, self.values)]
        # A source that is far from all populations is described as a member of the first.
        reached[0] = union_of_rows(
            [reached[0], np.flatnonzero(np.bincount(np.concatenate(reached), minlength=len(best)) == 0)]
        )
        for model, tables, near, catalog in zip(self.models, self.tables, reached, in_pieces(self.catalog, reached)):
            own_field = log_field[0][near], log_field[1][near]
            sources = model.sources(catalog, self.engine, own_field)
            log_tails = model.log_tail_odds(catalog, self.engine, own_field)
            scanner = Scanner(sources, model.structure, self.engine, exact=True)
            scanned = [scanner(each) for each in tables[:2]]
            terms = np.array([[getattr(each, name) for name in _TERMS] for each in scanned])
            by_motion = tables[0].cell_logits[sources.cell] + scanned[0].log_astrometry - sources.log_field_astrometry
            own = by_motion > np.log(_COMOVING)
            is_comoving[near] |= own
            odds = np.where(own, np.inf, np.maximum(terms[:, 0].max(0), log_tails))
            rows = np.flatnonzero((odds > _MATTERS) | ~(odds <= best[near]) | (not found))
            best[near] = np.fmax(best[near], odds)
            self.pairs.append(
                _Pairs(near[rows], sources if len(rows) == len(odds) else sources.take(rows), log_tails[rows])
            )
            found.append(terms[..., rows])
        return np.where(is_comoving, 0, self._record(np.concatenate(found, -1)))

    def more_draws(self, wanted: np.ndarray, count: int, exact: bool) -> np.ndarray:
        """Evaluates the `wanted` sources at `count` draws, with no windows: those of a few cut into the others."""
        self.pairs = [each.take(wanted[each.rows]) for each in self.pairs]
        scanners = [
            (Scanner(each.sources, model.structure, self.engine, exact), tables)
            for each, model, tables in zip(self.pairs, self.models, self.tables)
            if len(each.rows)
        ]

        def each_draw() -> Iterator[np.ndarray]:
            for draw in np.unique(np.linspace(0, min(map(len, self.tables)) - 1, count).astype(int)):
                yield np.hstack([_scan(scanner, tables[draw]) for scanner, tables in scanners])

        return self._record(each_draw())


def average(
    catalog: Catalog, populations: Sequence[FittedPopulation], engine: Engine, log_field: tuple | None, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """The means over `count` draws that `_moments` lists, and each population's probability, [sources, populations]."""
    models = [each.model for each in populations]
    astrometry, photometry = log_field or models[0].field.log_density(catalog, engine)
    draws = [each.model.thinned(each.posterior, count) for each in populations]
    tables = [model.structure.each_tables(own) for model, own in zip(models, draws)]
    is_small = engine.collective.span(len(catalog))[1] <= _CHUNK
    catalog = in_pieces(catalog, [slice(None)])[0]  # its fallback for av_max is then found only once
    some = slice(None, None, len(catalog) // _CHUNK + 1)
    sample = models[0].sources(catalog.take(some), engine, (astrometry[some], photometry[some]))
    models[0].structure.check_kernel(sample, tables[0][0], engine)
    moments = np.empty((7, len(catalog)))
    p_population = np.empty((len(catalog), len(models)))

    def fill(rows: np.ndarray, own: Engine, tiers: tuple[tuple[int, float], ...]) -> np.ndarray:
        chunk = _Chunk(in_pieces(catalog, [rows])[0], models, [each[0] for each in draws], tables, own)
        first = log_odds = chunk.first_draws((astrometry[rows], photometry[rows]))
        wanted = np.ones(len(rows), bool)
        for more, least in tiers:
            wanted = wanted & (expit(log_odds) >= least)
            if not wanted.any():
                break
            # Only an unlikely source needs the nodes that add nothing to its likelihood.
            log_odds = chunk.more_draws(wanted, more, exact=is_small or more < DRAWS)
        moments[:, rows] = chunk.moments
        p_population[rows] = chunk.p_population
        return first

    def in_chunks(rows: np.ndarray, tiers: tuple[tuple[int, float], ...]) -> list[np.ndarray]:
        pieces = np.array_split(rows, len(rows) // (_CHUNK + 1) + 1)
        return engine.map(partial(fill, tiers=tiers), [each for each in pieces if len(each)])

    rows, tiers = np.arange(len(catalog)), _TIERS[is_small]
    if len(rows) > _CHUNK and len(models) > 1:  # every chunk costs a call for each population and draw, so few go on
        rows = rows[expit(np.concatenate(in_chunks(rows, ()))) >= tiers[0][1]]
    in_chunks(rows, tiers)
    return moments, p_population
