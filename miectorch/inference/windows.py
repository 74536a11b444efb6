"""The shortcuts: the colour grid, which sources matter, and which of the grid's nodes each of them needs."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import expit

from ..engine import Engine
from ..kernels.interface import ClusterKernel, Sources, SourceTerms, Tables
from .prior import Values
from .structure import Structure

MIN_ODDS = 1e-5  # a source below this enters the likelihood only as a count in its cell
MIN_NODE_SHARE = 3e-6  # of a source's whole likelihood
MAX_NODES = 8000
_STEP_IN_SIGMAS = 1.6  # the midpoint rule's error on a Gaussian is 2 exp(-2 pi^2 / step^2): 1e-3 here


def with_enough_nodes(structure: Structure, values: Values, sources: Sources, weights: np.ndarray) -> Structure:
    """`structure` with nodes closer than the likelihood's width in colour for the better-measured members."""
    if not len(structure.knots):
        return structure
    tables = replace(structure, color_nodes=200).tables(values)
    likely = weights > 0.3 * weights.max()
    variances = np.where(
        np.isnan(sources.photometry[likely]), 1e4, np.einsum("sii->si", sources.photometry_covariance[likely])
    )
    slope = np.gradient(tables.track, tables.track[:, 0], axis=0)
    sharpness = np.sqrt(
        np.einsum(
            "ni,ij,nj->n", slope, np.linalg.inv(tables.scatter + np.diag(np.quantile(variances, 0.1, axis=0))), slope
        )
    )
    typical = np.quantile(sharpness, 0.97, weights=np.exp(tables.log_node_weights), method="inverted_cdf")
    return replace(
        structure, color_nodes=int(np.clip(np.ptp(structure.knots) * typical / _STEP_IN_SIGMAS, 48, MAX_NODES))
    )


def whole_kernel(sources: Sources, structure: Structure, engine: Engine) -> ClusterKernel:
    """A kernel with no shortcut: every source at every node."""
    windows = np.tile([0, structure.color_nodes], (len(sources.cell), 2))
    return engine.cluster(sources, windows, structure.reddening, structure.binary_offset)


def _dust_free(sources: Sources) -> np.ndarray:
    """The sources whose A_V is known, for which the kernel has a quicker path."""
    return sources.av_edges[:, -1] - sources.av_edges[:, 0] < 1e-4


def alike_together(sources: Sources, structure: Structure) -> np.ndarray:
    """An order in which neighbours lie near the same part of any sequence, so that the kernel can skip the rest."""
    light = sources.photometry - np.outer((sources.av_edges[:, 0] + sources.av_edges[:, -1]) / 2, structure.reddening)
    seen = ~np.isnan(light)
    light[~seen] = 0
    bands = ((light - light.sum(0) / seen.sum(0).clip(1)) * seen)[:, 1:]
    brightness = bands.sum(1) / seen[:, 1:].sum(1).clip(1)
    kind = 4 * _dust_free(sources) + 2 * seen[:, 0] + seen[:, 1:].any(1)
    return np.argsort(1000 * kind + np.round(4 * brightness) + light[:, 0] / 20, kind="stable")


class Scanner:
    """Evaluates every source at every node."""

    def __init__(self, sources: Sources, structure: Structure, engine: Engine) -> None:
        order = alike_together(sources, structure)
        self._kernel, self._restore = whole_kernel(sources.take(order), structure, engine), np.argsort(order)

    def __call__(self, tables: Tables) -> SourceTerms:
        """Each source's terms, in the original order."""
        return SourceTerms(*(column[self._restore] for column in self._kernel.per_source(tables, MIN_NODE_SHARE)))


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
            windows.reshape(-1, 2)[windows[:, ::2].ravel() >= windows[:, 1::2].ravel()] = 10**6, 0
            if plan is not None:
                odds = np.fmax(odds, plan.log_odds)
                windows = np.where(
                    [True, False] * 2, np.minimum(windows, plan.windows), np.maximum(windows, plan.windows)
                )
            plan = cls(odds, windows)
        assert plan is not None
        return plan

    def active(self, sources: Sources) -> np.ndarray:
        """The rows that matter, ordered so that neighbours in a vector need nearly the same nodes."""
        rows = np.flatnonzero(self.log_odds > np.log(MIN_ODDS))
        start, stop = self.windows[rows, ::2].T, self.windows[rows, 1::2].T
        widths = (stop - start).clip(0)
        size_class = np.round(np.log2(1 + widths / 8) * 1.5)
        middle = np.where(widths[0] > 0, (start + stop)[0], (start + stop)[1])
        return rows[np.lexsort((middle, size_class[1], size_class[0], _dust_free(sources)[rows]))]

    def kernel(self, sources: Sources, structure: Structure, engine: Engine) -> tuple[np.ndarray, ClusterKernel]:
        """The active rows, and the kernel on them within their windows."""
        rows = self.active(sources)
        return rows, engine.cluster(
            sources.take(rows), self.windows[rows], structure.reddening, structure.binary_offset
        )


def probabilities(terms: SourceTerms) -> np.ndarray:
    """Each source's membership probability."""
    return expit(terms.log_odds)
