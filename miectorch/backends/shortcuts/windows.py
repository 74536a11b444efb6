"""The shortcuts: the colour grid, which sources matter, and which of the grid's nodes each of them needs."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from ..._support.collective import Collective
from ...kernels.interface import AnyTables, ClusterKernel, PartSources, SourceTerms
from ...kernels.layout import TILE
from ...likelihood.population.structure import Structure
from ...likelihood.priors import Values
from .. import Engine

MIN_ODDS = 1e-5  # a source below this enters the likelihood only as a count in its cell
MIN_NODE_SHARE = 1e-5  # of a source's whole likelihood
_LEAST_SCANNED_SHARE = MIN_NODE_SHARE / 50
_MIN_NODES, MAX_NODES = 48, 8000  # the least resolves the colour's own Gaussians
_PIECE = 25_000  # sources
_TILED = 2048 * TILE  # sources that are put in order together; with more, each is fetched from afar
_UNEVEN = 1.25  # the busiest share's work over the mean
_STEP_IN_SIGMAS = 1.6  # the midpoint rule's error on a Gaussian is 2 exp(-2 pi^2 / step^2): 1e-3 here


def enough_nodes(
    structure: Structure, draws: list[Values], sources: PartSources, weights: np.ndarray, collective: Collective
) -> np.ndarray:
    """At each of the `draws`, the nodes that lie closer than the likelihood's width in colour for the better members."""
    if not len(structure.knots):
        return np.ones(len(draws), int)
    likely = np.flatnonzero(weights > 0.3 * collective.max(weights.max(initial=0)))
    likely = likely[collective.sample(len(likely), 20_000)]
    variances = np.where(
        np.isnan(sources.photometry[likely]), 1e4, np.einsum("sii->si", sources.photometry_covariance[likely])
    )
    precise = np.quantile(collective.join(variances), 0.1, axis=0)
    typical = []
    for tables in replace(structure, color_nodes=200).each_tables(draws):
        slope = np.gradient(tables.track, tables.track[:, 0], axis=0)
        sharpness = np.sqrt((slope @ np.linalg.inv(tables.scatter + np.diag(precise)) * slope).sum(1))
        typical.append(np.quantile(sharpness, 0.97, weights=np.exp(tables.log_node_weights), method="inverted_cdf"))
    return (np.ptp(structure.knots) * np.array(typical) / _STEP_IN_SIGMAS).clip(_MIN_NODES, MAX_NODES).astype(int)


def whole_kernel(sources: PartSources, structure: Structure, engine: Engine) -> ClusterKernel:
    """A kernel with no shortcut: every source at every node."""
    windows = np.tile([0, structure.color_nodes], (len(sources.cell), 2))
    return structure.kernel(sources, windows, engine)


def _dust_free(sources: PartSources) -> np.ndarray:
    """The sources whose A_V is known, for which the kernel has a quicker path."""
    return sources.av_edges[:, -1] - sources.av_edges[:, 0] < 1e-4


def alike_together(sources: PartSources, structure: Structure, log_odds: np.ndarray | float = 0) -> np.ndarray:
    """An order in which neighbours lie near the same part of any sequence, and have like rough `log_odds`.

    The kernel can then skip the same nodes for all of them.
    """
    dust = np.outer(structure.reddening, (sources.av_edges[:, 0] + sources.av_edges[:, -1]) / 2)
    light = np.subtract(sources.photometry.T, dust, out=dust)  # a sum over the features then adds long rows
    seen = ~np.isnan(light)
    light[~seen] = 0
    bands = ((light - (light.sum(1) / seen.sum(1).clip(1))[:, None]) * seen)[1:]
    brightness = bands.sum(0) / seen[1:].sum(0).clip(1)
    kind = 4 * _dust_free(sources) + 2 * seen[0] + seen[1:].any(0) + 8 * np.digitize(log_odds, (-14, -11, -8))
    return np.argsort(1000 * kind + np.round(4 * brightness) + light[0] / 20, kind="stable")


def _into_tiles(points: np.ndarray) -> np.ndarray:
    """An order of `points` in which each half of a tile is a leaf of a k-d tree. A kernel works on whole vectors."""
    order = np.arange(len(points))
    size = TILE << (len(points) // TILE).bit_length()
    while size > TILE // 2 and len(points):
        ordered = points[order].astype(float)
        starts = np.arange(0, len(points), size)
        branch = np.arange(len(points)) // size
        sums = np.add.reduceat(ordered, starts)
        squares = np.add.reduceat(ordered**2, starts)
        widest = (squares - sums**2 / np.bincount(branch)[:, None]).argmax(1)
        place = np.take_along_axis(ordered, widest[branch, None], 1)[:, 0]
        order = order[np.argsort(place + branch * (np.ptp(place) + 1), kind="stable")]
        size = size // 2
    return order


def _rough_log_odds(sources: PartSources, tables: AnyTables) -> np.ndarray:
    """By the proper motion alone, against the population's widest Gaussian."""
    variance = np.einsum("kii->ki", tables.covariances).max(0) + np.einsum("sii->si", sources.astrometry_covariance)
    terms = (sources.astrometry - tables.means[0]) ** 2 / variance + np.log(2 * np.pi * variance)
    return tables.cell_logits[sources.cell] - 0.5 * np.nansum(terms, 1) - sources.log_field_astrometry


class Scanner:
    """Evaluates every source at every node that may add to its likelihood.

    That leaves an unlikely source's odds right only in absolute terms. An `exact` one keeps all of its nodes.
    """

    def __init__(self, sources: PartSources, structure: Structure, engine: Engine, exact: bool = False) -> None:
        self._arguments = (sources, structure, engine)
        self._least_share = 0.0 if exact else _LEAST_SCANNED_SHARE
        self._pieces: dict[tuple, tuple[ClusterKernel, np.ndarray]] = {}  # each with the order that undoes its own

    def _piece(self, rows: slice, tables: AnyTables, engine: Engine) -> tuple[ClusterKernel, np.ndarray]:
        sources = self._arguments[0].take(rows)
        structure = self._arguments[1]
        order = alike_together(sources, structure, _rough_log_odds(sources, tables) if self._least_share else 0)
        restore = np.empty_like(order)
        restore[order] = np.arange(len(order))
        return whole_kernel(sources.take(order), structure, engine), restore

    def __call__(self, tables: AnyTables) -> SourceTerms:
        """Each source's terms, in the original order."""
        return SourceTerms._make(self._columns(tables, SourceTerms._fields))

    def plan(self, tables: AnyTables) -> "Plan":
        """Only the odds and the windows, which is quicker."""
        return Plan(*self._columns(tables, ("log_odds", "windows")))

    def _columns(self, tables: AnyTables, names: tuple[str, ...]) -> list[np.ndarray]:
        count = len(self._arguments[0].cell)
        engine = self._arguments[2]
        found = [np.empty((count, 4), np.int32) if name == "windows" else np.empty(count) for name in names]

        def scan(rows: slice, own: Engine) -> None:
            key = (rows.start, rows.stop)
            if key not in self._pieces:
                self._pieces[key] = self._piece(rows, tables, own)
            kernel, restore = self._pieces[key]
            terms = kernel.per_source(tables, MIN_NODE_SHARE, self._least_share)
            for name, column in zip(names, found):
                getattr(terms, name).take(restore, 0, column[rows], "clip")

        # An even number of pieces that stay in the cache. A GPU is quickest on all at once.
        pieces = 2 * round(count / (2 * _PIECE)) if engine.device == "cpu" else 1
        edges = np.linspace(0, count, max(pieces, 1) + 1).astype(int)
        engine.map(scan, list(map(slice, edges, edges[1:])))
        return found


@dataclass(frozen=True)
class Plan:
    """Each source's highest odds [sources] and widest windows [sources, 4] over the parameters probed so far."""

    log_odds: np.ndarray
    windows: np.ndarray

    @classmethod
    def covering(cls, probes: Iterable["SourceTerms | Plan"]) -> "Plan":
        """The smallest plan that serves all of `probes`."""
        plan = None
        for probe in probes:
            odds, windows = probe.log_odds, probe.windows.copy()
            starts, stops = windows[:, ::2], windows[:, 1::2]
            empty = starts >= stops
            starts[empty] = 10**6
            stops[empty] = 0
            if plan is not None:
                odds = np.fmax(odds, plan.log_odds)
                np.minimum(starts, plan.windows[:, ::2], out=starts)
                np.maximum(stops, plan.windows[:, 1::2], out=stops)
            plan = cls(odds, windows)
        assert plan is not None
        return plan

    @property
    def work(self) -> int:
        """The nodes in all windows."""
        return int((self.windows[:, 1::2] - self.windows[:, ::2]).clip(0).sum())

    def take(self, rows: np.ndarray) -> "Plan":
        """The plan of the sources at `rows`."""
        return Plan(self.log_odds[rows], self.windows[rows])

    def active(self, sources: PartSources, engine: Engine | None = None) -> np.ndarray:
        """The rows that matter, ordered so that neighbours in a vector need nearly the same nodes."""
        rows = np.flatnonzero(self.log_odds > np.log(MIN_ODDS))
        empty = (self.windows[rows, ::2] >= self.windows[rows, 1::2]).repeat(2, 1)
        none = empty.all(1)
        nodeless = rows[none]
        rows = rows[~none]
        empty = empty[~none]
        windows = self.windows[rows]
        # An empty window fits anywhere, so it goes by the source's other one.
        places = np.where(empty, windows[:, [2, 3, 0, 1]], windows)
        points = np.c_[places, 30 * empty[:, ::2], 4 * MAX_NODES * _dust_free(sources)[rows]]
        pieces = (engine or Engine()).map(
            lambda start, _: rows[start + _into_tiles(points[start : start + _TILED])], range(0, len(rows), _TILED)
        )
        return np.concatenate([*pieces, nodeless])

    def joined(self, sources: PartSources, collective: Collective) -> tuple[PartSources, "Plan"]:
        """Every share's `sources`, and their plan."""
        return PartSources(*map(collective.join, sources)), Plan(
            collective.join(self.log_odds), collective.join(self.windows)
        )

    def balanced(self, sources: PartSources, collective: Collective) -> tuple[PartSources, "Plan"]:
        """The active sources and their plan, dealt out anew if some shares have far more than others.

        In a catalogue that is sorted by position, one share may hold the whole cluster.
        """
        loads = collective.gather(np.count_nonzero(self.log_odds > np.log(MIN_ODDS)) + self.work)
        if max(loads) <= _UNEVEN * np.mean(loads):
            return sources, self
        rows = self.active(sources)
        hands = [
            [*sources.take(own), *vars(self.take(own)).values()]
            for own in (rows[share :: collective.size] for share in range(collective.size))
        ]
        *columns, log_odds, windows = map(np.concatenate, zip(*collective.exchange(hands)))
        return PartSources(*columns), Plan(log_odds, windows)

    def kernel(self, sources: PartSources, structure: Structure, engine: Engine) -> tuple[np.ndarray, ClusterKernel]:
        """The active rows, and the kernel on them within their windows."""
        rows = self.active(sources, engine)
        return rows, structure.kernel(sources.take(rows), self.windows[rows], engine)
