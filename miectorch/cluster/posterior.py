"""The log posterior and its gradient on the flat, unconstrained vector."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ..engine import Engine
from ..kernels import cpu
from ..kernels.interface import ClusterKernel, Sources
from .compiled import CompiledChain, Likelihood, can_compile
from .prior import Prior
from .rivals import Census
from .structure import Structure


class KernelPlan(Protocol):
    """Chooses the sources and colour nodes to evaluate."""

    def kernel(self, sources: Sources, structure: Structure, engine: Engine) -> tuple[np.ndarray, ClusterKernel]:
        """The rows that matter, and the kernel on them."""


@dataclass(frozen=True)
class NumpyChain:
    """Takes a flat vector through the tables to a likelihood, and its gradient back. One rank adds the prior."""

    structure: Structure
    prior: Prior
    census: Census
    with_prior: bool

    def __call__(self, free: np.ndarray, likelihood: Likelihood) -> np.ndarray:
        """The gradient by `free`, followed by the log density."""
        values, log_prior, prior_gradient = self.prior.forward(free)
        tables, backward = self.structure.differentiable_tables(values)
        value, gradient = likelihood(tables)
        background, by_logits = self.census.log_background(tables.cell_logits)
        gradient.cell_logits[:] += self.with_prior * by_logits
        own = np.append(self.prior.backward(values, backward(gradient)), value)
        return own + self.with_prior * np.append(prior_gradient, log_prior + background)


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
        compiled = engine.backend != "torch" and cpu.instruction_sets() and can_compile(prior)
        self._chain = (CompiledChain if compiled else NumpyChain)(structure, prior, self.census, engine.ranks.rank == 0)

    def __call__(self, free: np.ndarray) -> tuple[float, np.ndarray]:
        """The log density at `free`, and its gradient; -inf where it cannot be evaluated."""
        self.evaluations += 1
        if not np.abs(free).max() < 30:  # no prior reaches here, and float32 would overflow
            return -np.inf, np.zeros_like(free)
        with np.errstate(all="ignore"):
            sums = self._ranks.sum(self._chain(free, self.kernel.value_and_gradient))
            return (float(sums[-1]), sums[:-1].copy()) if np.isfinite(sums.sum()) else (-np.inf, np.zeros_like(free))
