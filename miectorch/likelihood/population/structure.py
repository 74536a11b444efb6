"""What is fixed about a population's model, and the kernels' tables that follow from it and from the parameters."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import dataclass
from functools import cached_property
from importlib import import_module
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from ..._support.isolation import PROCESS_SETTINGS
from ...catalog import Catalog
from ...config import AS_GIVEN
from ...kernels.interface import AnyTables, ClusterKernel, PartSources, PartTables, shaped_like
from ..parts import Part, Parts
from ..phase_space.frame import Frame
from ..photometry.spline import AV_EXCESS_REACH, BINARY_OFFSET
from ..priors import Values
from ..priors.terms import SPACE, find_term
from ..tables import cluster_tables
from .cells import Cells
from .robust import basis_matrix

if TYPE_CHECKING:  # a back end is an argument
    from ...backends import Engine


@dataclass(frozen=True)
class Structure:
    """The prior's cells, the spline's knots (mag), the colour grid, and the names of the user's own terms.

    With a `frame`, the population is one in six dimensions. Without, its astrometry is the paper's Gaussians.
    """

    cells: Cells
    knots: np.ndarray  # empty without photometry
    color_nodes: int
    reddening: np.ndarray  # [features]
    av_excess: bool
    terms: tuple[str, ...] = ()
    frame: Frame | None = None

    def _own_parts(self) -> dict[str, Part]:
        return {name: part for name in self.terms if isinstance(part := find_term(name), Part)}

    @cached_property
    def parts(self) -> Parts:
        """The phase space, if there is one, and then the user's own."""
        return Parts(({SPACE: self.frame.part} if self.frame else {}) | self._own_parts())

    def columns(self, catalog: Catalog) -> np.ndarray:
        """What the `parts` read, [sources, columns]."""
        absent = np.full(len(catalog), np.nan)
        own = [
            catalog.data.get(name + AS_GIVEN, absent) for part in self._own_parts().values() for name in part.columns
        ]
        space = self.frame.columns(catalog) if self.frame else np.zeros((len(catalog), 0))
        return np.column_stack([space, *own]) if own else space

    def kernel(self, sources: PartSources, windows: np.ndarray, engine: Engine) -> ClusterKernel:
        """On `sources`, each within its `windows` of colour nodes."""
        return engine.cluster(sources, windows, self.reddening, self.binary_offset, self.parts)

    def check_kernel(self, sources: PartSources, tables: AnyTables, engine: Engine) -> None:
        """Has the engine compare its kernel with the torch modules, if it has not yet."""
        engine.check_cluster(sources, tables, self.reddening, self.binary_offset, self.parts)

    @cached_property
    def nodes(self) -> np.ndarray:
        """The colours at which the integral is evaluated."""
        return self.knots[0] + np.ptp(self.knots) * (np.arange(self.color_nodes) + 0.5) / self.color_nodes

    @cached_property
    def basis(self) -> np.ndarray:
        """[nodes, coefficients]"""
        return basis_matrix(self.nodes, self.knots)

    @cached_property
    def constants(self) -> list[Tensor]:
        """What `cluster_tables` takes besides the parameters."""
        grid = (self.nodes, self.basis) if len(self.knots) else (np.zeros(0), np.zeros((0, 0)))
        return [torch.tensor(each) for each in (self.cells.design, *grid, self.reddening)]

    @property
    def binary_offset(self) -> np.ndarray:
        """What a companion adds to each feature, mag."""
        return np.r_[0, np.full(len(self.reddening) - 1, BINARY_OFFSET)]

    def av_edges(self, catalog: Catalog) -> np.ndarray:
        """The edges of each source's boxes in A_V, [sources, boxes + 1]."""
        return np.column_stack([catalog.av_min, catalog.av_max, AV_EXCESS_REACH * catalog.av_max][: 2 + self.av_excess])

    @torch.no_grad()
    def tables(self, values: Values) -> AnyTables:
        """`torch_tables` for arrays."""
        tensors = {name: torch.tensor(value, dtype=torch.float64) for name, value in values.items()}
        # A term's own factors count only in the posterior.
        with (
            PROCESS_SETTINGS if self.terms else nullcontext(),
            import_module("pyro").poutine.block() if self.terms else nullcontext(),
        ):
            tables = torch_tables(self, tensors)
        return shaped_like(tables, (table.numpy() for table in tables))

    def cell_logits(self, values: Values) -> np.ndarray:
        """Each cell's prior log odds of membership."""
        return self.tables(values).cell_logits

    def each_tables(self, draws: Sequence[Values]) -> list[AnyTables]:
        """The tables at each of the `draws`, which is quicker together."""
        if self.terms:  # they may not know of leading axes
            return [self.tables(values) for values in draws]
        stacked = {name: np.array([values[name] for values in draws]) for name in draws[0]}
        for name in stacked.keys() & {"color_means", "color_sigmas"}:  # usually fixed, and the costliest part
            stacked[name] = stacked[name] if np.ptp(stacked[name], axis=0).any() else stacked[name][0]
        together = self.tables(stacked)
        return [shaped_like(together, tables) for tables in zip(*together)]


def torch_tables(structure: Structure, values: dict[str, Tensor]) -> AnyTables:
    """The kernels' tables as differentiable functions of the parameters."""
    tables = cluster_tables(values, *structure.constants)
    for name in structure.terms:
        term = find_term(name)
        if not isinstance(term, Part):
            tables = term(tables, **{key: values[f"{name}_{key}"] for key in term.priors()})
    if not structure.parts:
        return tables
    return PartTables(values=structure.parts.joined(values, tables.cell_logits), **tables._asdict())
