"""The prior and the tables in C++ (parameters.h), for the sampler's inner loop. `posterior.NumpyChain` is its twin."""

import ctypes
from collections.abc import Callable

import numpy as np

from ..kernels import layout
from ..kernels.cpu.library import call_type, load
from ..kernels.interface import Tables
from .prior import (
    Block,
    Correlations,
    CutGamma,
    Dirichlet,
    Fixed,
    Gamma,
    Limited,
    Normal,
    Prior,
    RaisedGamma,
    StraightGamma,
)
from .rivals import Census
from .structure import Structure, color_shapes

Likelihood = Callable[[Tables], tuple[float, Tables]]
_Call = call_type(pointers=14, integers=15, doubles=0)
# The orders of the header's enums.
_KINDS = (Normal, RaisedGamma, CutGamma, Limited, Dirichlet, Correlations, Fixed, StraightGamma)
_PLACES = (
    *(f"{name}_{part}" for name in ("astrometry", "binary_astrometry") for part in ("mean", "weights", "sigmas", "correlations")),
    "membership_weights", "prior_effects", "class_weights", "color_weights", "color_means", "color_sigmas",
    "coefficients", "dispersion", "shared_scatter", "av_scatter", "av_shares",
)  # fmt: skip


def can_compile(prior: Prior) -> bool:
    """Whether the header knows every block. A program may have built a prior with blocks of its own."""
    return all(name in _PLACES and type(block) in (*_KINDS, Gamma) for name, block in prior.blocks.items())


def _describe(block: Block) -> tuple[tuple[int, int, int], np.ndarray]:
    """Its kind, values and rows, and its three arrays of constants."""
    block, typical = RaisedGamma(0 * block.scale, block.scale) if isinstance(block, Gamma) else block, block.typical()
    if isinstance(block, Normal):
        constants = [block.mean, np.linalg.cholesky(block.covariance)]
    else:
        own = [block.cut, block.scale] if isinstance(block, CutGamma) else list(vars(block).values())
        constants = [np.broadcast_to(each, typical.shape) for each in (own * 3)[:3]]
    return (_KINDS.index(type(block)), typical.size, len(typical)), layout.flatten(tuple(constants), float)


class CompiledChain:
    """Takes a flat vector through the tables to a likelihood, and its gradient back."""

    def __init__(self, structure: Structure, prior: Prior, census: Census, with_prior: bool) -> None:
        values = {name: block.typical() for name, block in prior.blocks.items()}
        blocks, constants = zip(*map(_describe, prior.blocks.values()))
        starts = dict(zip(values, np.cumsum([0, *(each.size for each in values.values())])))
        first, shining = structure.tables(values), bool(len(structure.knots))
        flat = layout.flatten(first, float)  # the entries that no parameter moves stay as they are here
        self._tables, self._by_tables = Tables(*layout.unflatten(flat, first)), np.zeros(len(flat))
        self._free = prior.unconstrain({})
        self._sums = np.zeros(len(self._free) + 1)
        basis = structure.basis if shining else np.zeros((0, 0))
        shapes = color_shapes(structure.nodes, values)[0] if shining else np.zeros((0, 1))
        moving = shining and not all(isinstance(prior.blocks[f"color_{each}"], Fixed) for each in ("means", "sigmas"))
        given = np.concatenate(constants), structure.cells.design, basis, structure.reddening, np.column_stack(census)
        indices = blocks, [starts.get(name, -1) for name in _PLACES], np.cumsum([0, *(each.size for each in first)])
        self._arrays = [  # kept alive here, as the call holds only their addresses
            self._free, *(np.ascontiguousarray(each, float) for each in given), self._by_tables,
            *(np.array(each, np.int64) for each in indices),
            layout.flatten(tuple(values.values()), float), np.vstack([shapes, np.zeros(shapes.shape[1])]), flat, self._sums,
        ]  # fmt: skip
        if not 0 <= census.cell.min(initial=0) <= census.cell.max(initial=0) < len(first.cell_logits):
            raise ValueError("the census counts sources in cells that the structure does not have")
        sizes = (
            len(blocks), sum(each.size for each in values.values()), *structure.cells.design.shape,
            *values["astrometry_sigmas"].shape, len(values.get("class_weights", ())), len(first.scatter),
            len(first.log_av_shares), len(first.track), basis.shape[1], len(shapes), moving, len(census.cell), with_prior,
        )  # fmt: skip
        self._call = ctypes.pointer(_Call(*(array.ctypes.data for array in self._arrays), *sizes))
        self._library = load()

    def __call__(self, free: np.ndarray, likelihood: Likelihood) -> np.ndarray:
        """The gradient by `free`, followed by the log density. The next call overwrites it."""
        self._free[:] = free
        self._library.miec_tables(self._call)
        value, gradient = likelihood(self._tables)
        np.concatenate(gradient, None, out=self._by_tables)
        self._library.miec_tables_back(self._call)
        self._sums[-1] += value
        return self._sums
