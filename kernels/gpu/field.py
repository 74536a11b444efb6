"""The field's E-step in one Triton kernel: a program per few tiles of sources."""

from typing import Any

import numpy as np
import torch
import triton
import triton.language as tl

from .. import layout
from ..interface import FieldData, FieldParameters, FieldStatistics
from .astrometry import log_add
from .gaussian import TILE, accumulate, entry_of, gram, load_matrix, load_vector, measurement, row_of, whiten
from .launching import DeviceRows


@triton.jit
def _component(data: tl.tuple, shift: tl.tensor, own: tl.tensor, F: tl.constexpr, P: tl.constexpr) -> tl.tuple:
    """log(weight x density), W, and the whitened residual."""
    values, seen, noise = data
    spread = tl.load(own + 2) * shift[:, :, None] * shift[:, None, :]
    inverse, log_norm = whiten(noise + load_matrix(own + 3 + F, F, P) + spread, seen, F, P)
    z = tl.sum(inverse * (values - load_vector(own + 3, F, P) - tl.load(own + 1) * shift)[:, None, :], 2)
    return tl.load(own) + log_norm - 0.5 * tl.sum(z * z, 1), inverse, z


@triton.jit(do_not_specialize=["tiles", "components"])
def field_kernel(
    rows: tl.tensor, parameters: tl.tensor, reddening: tl.tensor, out: tl.tensor, tiles: tl.int32, components: tl.int32,
    log_uniform_weight: tl.float32, F: tl.constexpr, P: tl.constexpr, GROUP: tl.constexpr, PER_SOURCE: tl.constexpr,
) -> None:  # fmt: skip
    """`out` is each component's log term or the float64 sums. P exceeds F, to hold the depth as coordinate F."""
    triangle: tl.constexpr = (F + 1) * (F + 2) // 2
    stride: tl.constexpr = F + 3 + 2 * triangle
    lanes = tl.arange(0, GROUP * TILE)
    tile = tl.program_id(0) * GROUP + lanes // TILE
    rows += tl.minimum(tile, tiles - 1) * (3 + F + F * (F + 1) // 2) * TILE + lanes % TILE
    data = measurement(rows + 3 * TILE, F, P)
    shift = tl.load(rows + TILE)[:, None] * load_vector(reddening, F, P)
    uniform = tl.load(rows + 2 * TILE) + log_uniform_weight
    total, k = uniform, components * 0
    while k < components:
        term = _component(data, shift, parameters + k * (3 + F + F * F), F, P)[0]
        total = log_add(total, term)
        if PER_SOURCE:
            tl.store(out + (tile * components + k) * TILE + lanes % TILE, term, tile < tiles)
        k += 1

    if not PER_SOURCE:
        weight, index = tl.where(tile < tiles, tl.load(rows), 0.0), tl.arange(0, P)
        accumulate(out + components * stride, weight * tl.exp(uniform - total), None)
        accumulate(out + components * stride + 1, weight * total, None)
        i, j = index[:, None], index[None, :]
        entries, lower = F + 2 + i * (i + 1) // 2 + j, (j <= i) & (i <= F)
        k = components * 0
        while k < components:
            log_term, inverse, z = _component(data, shift, parameters + k * (3 + F + F * F), F, P)
            share, sums = weight * tl.exp(log_term - total), out + k * stride
            design = tl.where(j[None] == F, tl.sum(inverse * shift[:, None, :], 2)[:, :, None], inverse)
            score, information = tl.sum(design * z[:, :, None], 1), gram(design, design, F, P)
            on_depth = entry_of(row_of(information, F, P), F, P)
            accumulate(sums, share, None)
            accumulate(sums + 1 + index, share[:, None] * score, index <= F)
            accumulate(sums + entries, (share[:, None] * score)[:, :, None] * score[:, None, :], lower)
            accumulate(sums + triangle + entries, share[:, None, None] * information, lower)
            accumulate(sums + stride - 1, share * on_depth * on_depth, None)
            k += 1


def constants(features: int, per_source: bool, group: int = 2) -> dict[str, Any]:
    """The kernel's compile-time arguments."""
    return {"F": features, "P": triton.next_power_of_2(features + 1), "GROUP": group, "PER_SOURCE": per_source}


class TritonFieldKernel:
    """A `FieldKernel`. `reddening` is A/A_V, [features]."""

    def __init__(self, data: FieldData, reddening: np.ndarray, device: str = "cuda") -> None:
        self._count, self._features = data.values.shape
        self._rows = DeviceRows(layout.pack_field_data(data), device)
        self._reddening = self._rows.upload(np.reshape(reddening, self._features))

    def _launch(self, chunk: torch.Tensor, parameters: FieldParameters, out: torch.Tensor, per_source: bool) -> None:
        packed, group = (
            self._rows.upload(layout.pack_field_parameters(parameters, self._features)),
            2 if chunk.is_cuda else 32,
        )
        log_uniform = float(np.log(max(parameters.uniform_weight, 1e-300)))
        with self._rows.current():
            field_kernel[(triton.cdiv(len(chunk), group),)](
                chunk,
                packed,
                self._reddening,
                out,
                len(chunk),
                len(packed),
                log_uniform,
                **constants(self._features, per_source, group),
            )

    def statistics(self, parameters: FieldParameters) -> FieldStatistics:
        """The E-step, for one synchronisation."""
        sums = self._rows.zeros(len(parameters.weights) * layout.statistics_stride(self._features) + 2)
        for chunk in self._rows.chunks:
            self._launch(chunk, parameters, sums, False)
        return layout.unpack_statistics(sums.cpu().numpy(), self._features)

    def log_terms(self, parameters: FieldParameters) -> np.ndarray:
        """log(weight x density) of each Gaussian, [sources, components]."""
        parts = [np.empty((0, len(parameters.weights), layout.TILE), np.float32)]
        for chunk in self._rows.chunks:
            out = chunk.new_empty((len(chunk), *parts[0].shape[1:]))
            self._launch(chunk, parameters, out, True)
            parts.append(out.cpu().numpy())
        return layout.untile(np.concatenate(parts), self._count).T
