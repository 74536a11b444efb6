"""A population's parts in torch, in front of any cluster kernel."""

from collections.abc import Callable
from copy import deepcopy
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..kernels.cpu.cluster import SPACE_PARAMETERS
from ..kernels.interface import (
    AnyTables,
    ClusterKernel,
    PartSources,
    PartTables,
    SourceTerms,
    SpaceConstants,
    plain_tables,
)
from ..kernels.lockstep import DeviceKernel
from ..likelihood.parts import MEASURED, Parts
from ..likelihood.phase_space.six_dimensions import PhaseSpace


def compiled_space(parts: Parts) -> SpaceConstants | None:
    """The constants of the first part, if that is the phase space which the CPU's kernel knows."""
    if not parts or type(space := parts.each()[0]) is not PhaseSpace:
        return None
    sizes = [(name, shape.numel()) for name, shape in next(iter(parts.shapes.values())).items()]
    if sizes != [*SPACE_PARAMETERS.items(), ("halo_weights", space.components)]:
        return None
    return SpaceConstants(space.footprint.numpy(), space.radius, space.halo_limit, space.error_range, space.halo_trust)


class PartsKernel:
    """A `ClusterKernel` of `PartTables`. The kernel that `build` makes does the first `compiled` parts itself.

    Each source gets a cell of its own. The other parts' log densities then go in with the cells' log odds at every call,
    and the gradient by them comes back in the same place. So no kernel needs to know what a part does.
    """

    def __init__(
        self,
        build: Callable[[PartSources], ClusterKernel],
        sources: PartSources,
        parts: Parts,
        compiled: int = 0,
        device: str = "cpu",
    ) -> None:
        self._parts = parts if device == "cpu" else deepcopy(parts).to(device)
        self._compiled = compiled
        self._device = device
        self._measured = {name: torch.tensor(getattr(sources, name), device=device) for name in MEASURED}
        self._columns, self._cell = (torch.tensor(each, device=device) for each in (sources.columns, sources.cell))
        own = sources._replace(cell=np.arange(len(sources.cell)))
        self._ignored = ["cell_logits"]  # the tables by which the kernel's own gradient does not count
        if any(part.is_astrometry for part in parts.each()[compiled:]):
            self._ignored.append("log_component_weights")
            own = own._replace(astrometry=np.full_like(own.astrometry, np.nan))
        self._kernel = build(own)

    def _tensors(self, tables: PartTables) -> PartTables:
        return PartTables._make(torch.tensor(each, dtype=torch.float64, device=self._device) for each in tables)

    def _log_parts(self, tensors: PartTables) -> Tensor:
        plain = plain_tables(tensors)
        return self._parts.log_members(self._measured, self._columns, plain, tensors.values, self._compiled)

    def _for_the_kernel(self, tables: PartTables, logits: Tensor) -> tuple:
        own = tables._replace(cell_logits=np.append(logits.detach().cpu().numpy(), 0.0))  # one cell, even if no source
        return own if self._compiled else plain_tables(own)

    @torch.enable_grad()
    def value_and_gradient(self, tables: Any) -> tuple[float, AnyTables]:
        """The sum over sources of log(1 + odds of membership), and its gradient."""
        leaves = PartTables._make(each.requires_grad_() for each in self._tensors(tables))
        logits = leaves.cell_logits[self._cell] + self._log_parts(leaves)
        value, inner = self._kernel.value_and_gradient(self._for_the_kernel(tables, logits))
        outer = torch.autograd.grad(logits, leaves, logits.new_tensor(inner.cell_logits[:-1]), materialize_grads=True)
        direct = inner._asdict() | dict.fromkeys(self._ignored, 0)
        return value, PartTables._make(
            each.cpu().numpy() + direct.get(name, 0) for name, each in zip(tables._fields, outer)
        )

    @torch.no_grad()
    def per_source(self, tables: PartTables, window_threshold: float = 0.0, least_share: float = 0.0) -> SourceTerms:
        """Each source's terms. `log_astrometry` includes the parts."""
        tensors = self._tensors(tables)
        log_parts = self._log_parts(tensors)
        own = self._for_the_kernel(tables, tensors.cell_logits[self._cell] + log_parts)
        terms = self._kernel.per_source(own, window_threshold, least_share)
        return terms._replace(log_astrometry=terms.log_astrometry + log_parts.cpu().numpy())


class DevicePartsKernel(DeviceKernel, PartsKernel):
    """The same around a `DeviceKernel`. The parts' densities and their gradients then never leave the device."""

    def __init__(self, *arguments: Any) -> None:
        PartsKernel.__init__(self, *arguments)
        assert isinstance(self._kernel, DeviceKernel)
        self._inner = self._kernel
        self.device = self._kernel.device

    def _one_set(self, flat: Tensor, like: AnyTables) -> Tensor:
        pieces = flat.detach().split([each.size for each in like])
        leaves = PartTables._make(piece.view(each.shape).requires_grad_() for piece, each in zip(pieces, like))
        logits = leaves.cell_logits[self._cell] + self._log_parts(leaves)
        own = plain_tables(leaves)._replace(cell_logits=torch.nn.functional.pad(logits, (0, 1)))
        shapes = plain_tables(like)._replace(cell_logits=np.broadcast_to(0.0, len(logits) + 1))
        sums = self._inner.on_device(torch.cat([each.detach().flatten() for each in own])[None], shapes)[0]
        inner = dict(zip(own._fields, sums[:-1].split([each.size for each in shapes])))
        outer = torch.autograd.grad(logits, leaves, inner["cell_logits"][:-1], materialize_grads=True)
        direct = inner | dict.fromkeys(self._ignored, 0)
        return torch.cat(
            [*(each.flatten() + direct.get(name, 0) for name, each in zip(leaves._fields, outer)), sums[-1:]]
        )

    @torch.enable_grad()
    def on_device(self, flat: Tensor, like: AnyTables) -> Tensor:
        return torch.stack([self._one_set(each, like) for each in flat])


def with_parts(
    build: Callable[..., ClusterKernel],
    parts: Parts,
    knows_space: bool = False,
    device: str = "cpu",
    is_triton: bool = False,
) -> Callable[..., ClusterKernel]:
    """A maker of kernels like `build`, for a population with these `parts`. `knows_space` if it is the CPU's."""
    space = compiled_space(parts) if knows_space else None
    options, compiled = ({"space": space}, 1) if space else ({}, 0)

    def make(sources: PartSources, *arguments: np.ndarray) -> ClusterKernel:
        if len(parts) == compiled:
            return build(sources, *arguments, **options)
        form = DevicePartsKernel if is_triton else PartsKernel
        return form(lambda own: build(own, *arguments, **options), sources, parts, compiled, device)

    return make
