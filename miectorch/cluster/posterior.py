"""The log posterior and its gradient on the flat, unconstrained vector."""

from typing import Protocol

import numpy as np

from ..engine import Engine
from ..kernels.interface import ClusterKernel, Sources
from .prior import Prior
from .rivals import Census
from .structure import Structure


class KernelPlan(Protocol):
    """Chooses the sources and colour nodes to evaluate."""

    def kernel(self, sources: Sources, structure: Structure, engine: Engine) -> tuple[np.ndarray, ClusterKernel]:
        """The rows that matter, and the kernel on them."""


class Posterior:
    """sum_i log L_i + log prior, up to a constant, on the sources and windows of a plan.

    L_i = (1 - f_i) Field_i (1 + odds_i), and the field is fixed. So the kernel sums log(1 + odds) over the sources
    that matter, and every source adds log(1 - f) of its cell. On ranks, each has its own `sources`, and a call costs
    one all-reduce.
    """

    def __init__(
        self,
        sources: Sources,
        structure: Structure,
        prior: Prior,
        plan: KernelPlan,
        engine: Engine,
        counts: np.ndarray | Census | None = None,
    ) -> None:
        self.structure, self.prior, self.evaluations, self._ranks = structure, prior, 0, engine.ranks
        given = Census.from_counts(counts) if isinstance(counts, np.ndarray) else counts
        self.census = Census.of(sources, engine.ranks) if given is None else given
        self.counts = np.bincount(self.census.cell, self.census.sources, len(structure.cells.design))
        self.rows, self.kernel = plan.kernel(sources, structure, engine)

    def __call__(self, free: np.ndarray) -> tuple[float, np.ndarray]:
        """The log density at `free`, and its gradient; -inf where it cannot be evaluated."""
        self.evaluations += 1
        if not np.abs(free).max() < 30:  # no prior reaches here, and float32 would overflow
            return -np.inf, np.zeros_like(free)
        with np.errstate(all="ignore"):
            values, log_prior, prior_gradient = self.prior.forward(free)
            tables, backward = self.structure.differentiable_tables(values)
            value, gradient = self.kernel.value_and_gradient(tables)
            if self._ranks.rank == 0:
                background, by_logits = self.census.log_background(tables.cell_logits)
                gradient.cell_logits[:] += by_logits
                value += background
            sums = self._ranks.sum(np.concatenate((self.prior.backward(values, backward(gradient)), [value])))
            value, total = log_prior + sums[-1], prior_gradient + sums[:-1]
            return (value, total) if np.isfinite(value + total.sum()) else (-np.inf, np.zeros_like(free))
