"""The prior and the tables in C++ (parameters.h), for the sampler's inner loop. It equals the Pyro model."""

import ctypes
from collections.abc import Callable

import numpy as np

from ..kernels import layout
from ..kernels.cpu.library import call_type, instruction_sets, load
from ..kernels.interface import AnyTables, PartTables, shaped_like
from ..likelihood.population.others import CellCounts
from ..likelihood.population.structure import Structure
from ..likelihood.priors import Block, Normal, Prior
from ..likelihood.priors.blocks import (
    Correlations,
    CutGamma,
    Dirichlet,
    Fixed,
    Gamma,
    Limited,
    LinearGamma,
    RaisedGamma,
)
from ..likelihood.priors.terms import SPACE

_Call = call_type(pointers=14, integers=14, doubles=0)
# The orders of the header's enums.
_KINDS = (Normal, RaisedGamma, CutGamma, Limited, Dirichlet, Correlations, Fixed, LinearGamma)
_PLACES = (
    *(f"{name}_{part}" for name in ("astrometry", "binary_astrometry") for part in ("mean", "weights", "sigmas", "correlations")),
    "membership_weights", "prior_effects", "class_weights", "color_weights", "color_means", "color_sigmas",
    "coefficients", "dispersion", "shared_scatter", "av_scatter", "av_shares", f"{SPACE}_center",
)  # fmt: skip


def can_compile(structure: Structure, prior: Prior) -> bool:
    """Whether the C++ was built, and knows every block and term."""
    # The phase space's parameters go into the tables as they are, whatever their names.
    known = all(name in _PLACES or name.startswith(SPACE) for name in prior.blocks)
    known = known and all(type(block) in (*_KINDS, Gamma) for block in prior.blocks.values())
    return bool(known and not structure.terms and instruction_sets())


def _describe(block: Block) -> tuple[tuple[int, int, int], np.ndarray]:
    """Its kind, values and rows, and its three arrays of constants."""
    block, typical = RaisedGamma(0 * block.scale, block.scale) if isinstance(block, Gamma) else block, block.typical()
    if isinstance(block, Normal):
        constants = [block.mean, np.linalg.cholesky(block.covariance)]
    else:
        own = [block.cut, block.scale] if isinstance(block, CutGamma) else list(vars(block).values())
        constants = [np.broadcast_to(each, typical.shape) for each in (own * 3)[:3]]
    return (_KINDS.index(type(block)), typical.size, len(typical)), layout.flatten(tuple(constants), float)


class CompiledDensity:
    """Takes a flat vector through the tables to a likelihood, and its gradient back."""

    def __init__(self, structure: Structure, prior: Prior, census: CellCounts) -> None:
        values = {name: block.typical() for name, block in prior.blocks.items()}
        blocks, constants = zip(*map(_describe, prior.blocks.values()))
        starts = dict(zip(values, np.cumsum([0, *(each.size for each in values.values())])))
        first = structure.tables(values)
        has_photometry = bool(len(structure.knots))
        flat = layout.flatten(first, float)  # the entries that no parameter moves stay as they are here
        self._tables = shaped_like(first, layout.unflatten(flat, first))
        self._by_tables = np.zeros(len(flat) + 1)
        self._free = prior.unconstrain({})
        self._sums = np.zeros(len(self._free) + 1)
        basis = structure.constants[2].numpy()
        colors = len(values.get("color_weights", ()))
        fits_colors = has_photometry and not all(
            isinstance(prior.blocks[f"color_{each}"], Fixed) for each in ("means", "sigmas")
        )
        given = np.concatenate(constants), structure.cells.design, basis, structure.reddening, np.column_stack(census)
        table_sizes = [np.size(getattr(first, name, ())) for name in PartTables._fields]
        indices = blocks, [starts.get(name, -1) for name in _PLACES], np.cumsum([0, *table_sizes])
        self._arrays = [  # kept alive here, as the call holds only their addresses
            self._free,
            *(np.ascontiguousarray(each, float) for each in given),
            self._by_tables,
            *(np.array(each, np.int64) for each in indices),
            layout.flatten(tuple(values.values()), float),
            np.zeros((colors + 1, len(first.track))),
            flat,
            self._sums,
        ]
        if not 0 <= census.cell.min(initial=0) <= census.cell.max(initial=0) < len(first.cell_logits):
            raise ValueError("the census counts sources in cells that the structure does not have")
        sizes = (
            len(blocks),
            sum(each.size for each in values.values()),
            *structure.cells.design.shape,
            *values["astrometry_sigmas"].shape,
            len(values.get("class_weights", ())),
            len(first.scatter),
            len(first.log_av_shares),
            len(first.track),
            basis.shape[1],
            colors,
            fits_colors,
            len(census.cell),
        )
        self._call = ctypes.pointer(_Call(*(array.ctypes.data for array in self._arrays), *sizes))
        self._library = load()
        self._current = self._free

    def __call__(self, free: np.ndarray, likelihood: Callable[[AnyTables], np.ndarray]) -> np.ndarray:
        """The gradient by `free` and then the log density, as the `likelihood` gives them by the tables. The next call
        overwrites it."""
        self._free[:] = free
        self._library.miec_tables(self._call)
        self._current = free
        self._by_tables[:] = likelihood(self._tables)
        if self._current is not free:  # another chain has come by while this one waited for the GPU
            self._free[:] = free
            self._current = free
            self._library.miec_tables(self._call)
        self._library.miec_tables_back(self._call)
        self._sums[-1] += self._by_tables[-1]
        return self._sums
