"""The kernels' interface on the plain torch modules, in chunks, on any device."""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import softplus

from ..kernels import layout
from ..kernels.interface import FieldData, FieldParameters, FieldStatistics, Sources, SourceTerms, Tables
from ..likelihood.field.module import field_log_terms, field_statistics
from ..likelihood.large.chunks import like_widths
from ..likelihood.mixture import cluster_terms
from ..likelihood.photometry.spline import needed_windows, window_nodes

_FEW_NODES, _NARROWED = 64, 2000  # that are not worth narrowing, and the sources that are narrowed at a time
CHUNK_ELEMENTS = {"cpu": 2**20, "cuda": 2**24}  # the size of the largest intermediate tensor


def _tensors(arrays: tuple, device: str, dtype: torch.dtype) -> list[Tensor]:
    tensors = [torch.from_numpy(np.array(array)) for array in arrays]
    return [tensor.to(device, dtype if tensor.is_floating_point() else None) for tensor in tensors]


def _chunk_elements(device: str) -> int:
    return CHUNK_ELEMENTS["cuda" if device.startswith("cuda") else "cpu"]


class TorchClusterKernel:
    """A `ClusterKernel` on `cluster_terms`. It alone offers the paper's grid of `av_steps` extinctions."""

    def __init__(
        self,
        sources: Sources,
        windows: np.ndarray,
        reddening: np.ndarray,
        binary_offset: np.ndarray,
        device: str = "cpu",
        av_steps: int | None = None,
        dtype: torch.dtype = torch.float64,
    ) -> None:
        self._device = device
        self._dtype = dtype
        self._av_steps = av_steps
        self._sources = Sources(*_tensors(sources[: len(Sources._fields)], device, dtype))
        self._reddening, self._offset = _tensors((reddening, binary_offset), device, dtype)
        self._windows = torch.from_numpy(np.array(windows)).to(device, torch.int64)
        self._per_node = 2 * sources.photometry.shape[1] * (sources.av_edges.shape[1] - 1) * (av_steps or 1)

    @torch.no_grad()
    def _narrowed(self, tables: Tables) -> Tensor:
        """The windows, of which the whole grids are cut down to the nodes that matter."""
        windows = self._windows.clone()
        nodes = len(tables.track)
        own = self._sources
        for kind, offset in ((slice(0, 2), 0), (slice(2, 4), self._offset)):
            is_whole = (windows[:, kind].diff()[:, 0] == nodes) & (nodes > _FEW_NODES) & (not self._av_steps)
            for rows in is_whole.nonzero()[:, 0].split(_NARROWED) if is_whole.any() else ():
                data = own.photometry[rows], own.photometry_covariance[rows] + tables.scatter, own.av_edges[rows]
                windows[rows, kind] = needed_windows(
                    *data, tables.track + offset, tables.log_node_weights, self._reddening
                )
        return windows

    def _terms(self, tables: Tables, threshold: float | None) -> Iterator[tuple[Tensor, SourceTerms]]:
        windows = self._narrowed(tables)
        for rows in like_widths((windows[:, 1::2] - windows[:, ::2]).amax(1), self._per_node):
            single, binary = (window_nodes(each, len(tables.track)) for each in windows[rows].split(2, 1))
            own = self._sources.take(rows), tables, self._reddening, self._offset
            yield rows, cluster_terms(*own, (single, binary), self._av_steps, threshold)

    def value_and_gradient(self, tables: Tables) -> tuple[float, Tables]:
        """The sum over sources of log(1 + odds of membership), and its gradient."""
        leaves = Tables(*(table.requires_grad_() for table in _tensors(tables, self._device, self._dtype)))
        sums = leaves.track.new_zeros(sum(leaf.numel() for leaf in leaves) + 1, dtype=torch.float64)
        with torch.enable_grad():
            for _, terms in self._terms(leaves, None):
                value = softplus(terms.log_odds).sum()
                sums += torch.cat([part.flatten() for part in (*torch.autograd.grad(value, leaves), value.detach())])
        flat = sums.cpu().numpy()
        return float(flat[-1]), Tables(*layout.unflatten(flat, tables))

    def per_source(self, tables: Tables, window_threshold: float = 0.0, least_share: float = 0.0) -> SourceTerms:
        """Each source's terms; `windows` spans the nodes with more than that share of its likelihood."""
        rows, chunks = zip(*self._terms(Tables(*_tensors(tables, self._device, self._dtype)), window_threshold))
        order = torch.cat(rows).argsort()
        return SourceTerms(*(torch.cat(parts)[order].cpu().numpy() for parts in zip(*chunks)))


class TorchFieldKernel:
    """A `FieldKernel` on `field_statistics`."""

    def __init__(self, data: FieldData, reddening: np.ndarray, device: str = "cpu") -> None:
        self._device = device
        *columns, self._reddening = _tensors((*data, reddening), device, torch.float64)
        self._data = FieldData(*columns)

    def _chunks(self, parameters: FieldParameters) -> Iterator[tuple[FieldData, FieldParameters, Tensor]]:
        field = FieldParameters(*_tensors(parameters, self._device, torch.float64))
        size = max(_chunk_elements(self._device) // field.covariances.numel(), 1)
        for start in range(0, max(len(self._data.values), 1), size):
            yield self._data.take(slice(start, start + size)), field, self._reddening

    def statistics(self, parameters: FieldParameters) -> FieldStatistics:
        """The E-step."""
        chunks = [field_statistics(*arguments) for arguments in self._chunks(parameters)]
        return FieldStatistics(*(torch.stack(parts).sum(0).cpu().numpy() for parts in zip(*chunks)))

    def terms_on_device(self, parameters: FieldParameters) -> Tensor:
        """`log_terms`, which stay there."""
        return torch.cat([field_log_terms(*arguments) for arguments in self._chunks(parameters)])

    def log_terms(self, parameters: FieldParameters) -> np.ndarray:
        """log(weight x density) of each Gaussian, [sources, components]."""
        return self.terms_on_device(parameters).cpu().numpy()
