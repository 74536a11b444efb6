"""A population's posterior: its definition as a Pyro model, and the same density on the flat, unconstrained vector."""

from collections.abc import Callable
from typing import Protocol

import numpy as np
import torch

from .._support.isolation import PROCESS_SETTINGS
from ..kernels import layout
from ..kernels.autograd import fused_log_likelihood
from ..kernels.cpu.cluster import CpuClusterKernel, CpuGridSums
from ..kernels.interface import AnyTables, ClusterKernel, PartSources, shaped_like
from ..kernels.lockstep import DeviceKernel, out_of_step
from ..likelihood.population.others import CellCounts
from ..likelihood.population.structure import Structure, torch_tables
from ..likelihood.priors import Prior, sample_prior
from . import Engine
from .compiled_density import CompiledDensity, can_compile
from .selfcheck import check_density

_CHECK_STEP = 0.003  # along every coordinate
_FARTHEST = 30.0  # along any coordinate; no prior reaches there, and float32 would overflow


class KernelPlan(Protocol):
    """Chooses the sources and colour nodes to evaluate."""

    def kernel(self, sources: PartSources, structure: Structure, engine: Engine) -> tuple[np.ndarray, ClusterKernel]:
        """The rows that matter, and the kernel on them."""


def pyro_model(posterior: "Background") -> None:
    """The prior, and the likelihood on the posterior's kernel as a factor. Any Pyro algorithm can run it.

    L_i = (1 - f_i) Field_i (1 + odds_i), and the field is fixed. So every source adds log(1 - f) of its cell, and the
    kernel sums log(1 + odds) over the sources that matter.
    """
    import pyro

    tables = torch_tables(posterior.structure, sample_prior(posterior.prior))
    cell, shift, count = map(torch.tensor, posterior.census)
    field = -torch.nn.functional.softplus(tables.cell_logits[cell] - shift) @ count.double()
    pyro.factor("likelihood", field + fused_log_likelihood(posterior, tables))


class Background:
    """`pyro_model` on the flat vector, up to a constant, if no source could be a member. With no `census`, the prior.

    It runs in C++ where that knows every parameter, and otherwise through Pyro and autograd.
    """

    def __init__(self, structure: Structure, prior: Prior, engine: Engine, census: CellCounts | None = None) -> None:
        self.structure = structure
        self.prior = prior
        self.evaluations = 0
        self.census = census or CellCounts.from_counts(np.zeros(0, int))
        quick = engine.backend != "torch" and not engine.failed_checks and can_compile(structure, prior)
        self._compiled = CompiledDensity(structure, prior, self.census) if quick else None

    def sums(self, tables: AnyTables) -> np.ndarray:
        """The gradient of the sum of log(1 + odds) by the `tables`, end to end, and then that sum."""
        return np.zeros(sum(table.size for table in tables) + 1)

    def value_and_gradient(self, tables: AnyTables) -> tuple[float, AnyTables]:
        """`sums` as a kernel gives them."""
        sums = self.sums(tables)
        return float(sums[-1]), shaped_like(tables, layout.unflatten(sums, tables))

    @torch.enable_grad()
    def _through_pyro(self, free: np.ndarray) -> np.ndarray:
        import pyro

        point = torch.tensor(free, requires_grad=True)
        with PROCESS_SETTINGS, out_of_step(), pyro.validation_enabled(False):
            trace = pyro.poutine.trace(pyro.condition(pyro_model, self.prior.tensors(point))).get_trace(self)
            density = trace.log_prob_sum() + self.prior.log_jacobian(point)
        return np.append(torch.autograd.grad(density, point)[0].numpy(), density.item())

    def __call__(self, free: np.ndarray) -> tuple[float, np.ndarray]:
        """The log density at `free`, and its gradient; -inf where it cannot be evaluated."""
        self.evaluations += 1
        if not np.abs(free).max() < _FARTHEST:
            return -np.inf, np.zeros_like(free)
        with np.errstate(all="ignore"):
            found = self._compiled(free, self.sums) if self._compiled else self._through_pyro(free)
            return (float(found[-1]), found[:-1].copy()) if np.isfinite(found.sum()) else (-np.inf, np.zeros_like(free))


def _summing(kernel: ClusterKernel, like: AnyTables) -> Callable[[AnyTables], np.ndarray]:
    """The kernel's gradient and value end to end. A kernel of several parts lists them as its `groups`."""
    if isinstance(kernel, DeviceKernel):
        return kernel.sums
    groups = getattr(kernel, "groups", [(kernel, np.arange(len(like.track)), np.zeros(len(like.track)))])
    if all(isinstance(group[0], CpuClusterKernel) for group in groups):
        return CpuGridSums(groups, like)

    def joined(tables: AnyTables) -> np.ndarray:
        value, gradient = kernel.value_and_gradient(tables)
        return np.concatenate((*gradient, value), None)

    return joined


class Posterior(Background):
    """The whole of `pyro_model`, on the sources and windows of a plan.

    The first one of a fit with each layout of parameters holds its C++ against Pyro, before it gives any value.
    """

    weight = 1  # of each source, if they are a sample
    _summing: tuple[ClusterKernel, Callable[[AnyTables], np.ndarray]] | None = None

    def __init__(
        self,
        sources: PartSources,
        structure: Structure,
        prior: Prior,
        plan: KernelPlan,
        engine: Engine,
        counts: np.ndarray | CellCounts | None = None,
    ) -> None:
        given = CellCounts.from_counts(counts) if isinstance(counts, np.ndarray) else counts
        super().__init__(structure, prior, engine, given or CellCounts.of(sources, engine.collective))
        self.counts = np.bincount(self.census.cell, self.census.sources, len(structure.cells.design))
        self.rows, self.kernel = plan.kernel(sources, structure, engine)
        self._collective = engine.collective
        self._engine = engine
        self._is_checked = self._compiled is None

    def _compare_with_pyro(self, free: np.ndarray) -> None:
        """At two points, since the two log densities may differ by a constant."""
        assert self._compiled is not None
        points = free, free + _CHECK_STEP
        found = np.array([self._compiled(point, self.sums).copy() for point in points])
        check_density(found, np.array([self._through_pyro(point) for point in points]))

    def __call__(self, free: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = super().__call__(free)
        if not self._is_checked and np.isfinite(value):
            self._is_checked = True
            blocks = tuple((name, type(block).__name__) for name, block in self.prior.blocks.items())
            if not self._engine.trusts_density(blocks, lambda: self._compare_with_pyro(free)):
                self._compiled = None
                return super().__call__(free)
        return value, gradient

    def sums(self, tables: AnyTables) -> np.ndarray:
        if self._summing is None or self._summing[0] is not self.kernel:
            self._summing = self.kernel, _summing(self.kernel, tables)
        return self._collective.sum(self._summing[1](tables)) * self.weight
