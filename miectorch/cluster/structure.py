"""What is fixed about a population's model, and the kernels' tables that follow from it and from the parameters."""

from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import dataclass
from functools import cached_property
from importlib import import_module

import numpy as np
import torch
from torch import Tensor

from ..catalog import Catalog
from ..kernels.interface import Tables
from ..likelihood.photometry import AV_EXCESS_REACH, BINARY_OFFSET
from ..likelihood.tables import cluster_tables
from ..priors import Values
from ..priors.terms import find_term
from .cells import Cells
from .robust import basis_matrix


@dataclass(frozen=True)
class Structure:
    """The prior's cells, the spline's knots (mag), the colour grid, and the names of the user's own terms."""

    cells: Cells
    knots: np.ndarray  # empty without photometry
    color_nodes: int
    reddening: np.ndarray  # [features]
    av_excess: bool
    terms: tuple[str, ...] = ()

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
    def tables(self, values: Values) -> Tables:
        """`torch_tables` for arrays."""
        tensors = {name: torch.tensor(value, dtype=torch.float64) for name, value in values.items()}
        # A term's own factors count only in the posterior.
        with import_module("pyro").poutine.block() if self.terms else nullcontext():
            return Tables(*(table.numpy() for table in torch_tables(self, tensors)))

    def cell_logits(self, values: Values) -> np.ndarray:
        """Each cell's prior log odds of membership."""
        return self.tables(values).cell_logits

    def each_tables(self, draws: Sequence[Values]) -> list[Tables]:
        """The tables at each of the `draws`, which is quicker together."""
        if self.terms:  # they may not know of leading axes
            return [self.tables(values) for values in draws]
        stacked = {name: np.array([values[name] for values in draws]) for name in draws[0]}
        for name in stacked.keys() & {"color_means", "color_sigmas"}:  # usually fixed, and the costliest part
            stacked[name] = stacked[name] if np.ptp(stacked[name], axis=0).any() else stacked[name][0]
        return [Tables(*tables) for tables in zip(*self.tables(stacked))]


def torch_tables(structure: Structure, values: dict[str, Tensor]) -> Tables:
    """The kernels' tables as differentiable functions of the parameters."""
    tables = cluster_tables(values, *structure.constants)
    for name in structure.terms:
        term = find_term(name)
        tables = term(tables, **{key: values[f"{name}_{key}"] for key in term.priors()})
    return tables
