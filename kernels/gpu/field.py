"""The field's E-step in one Triton kernel: a program per few tiles of sources."""

from typing import Any

import numpy as np
import torch
import triton
import triton.language as tl

from .. import layout
from ..interface import FieldData, FieldParameters, FieldStatistics
from .astrometry import log_add
from .gaussian import (
    TILE,
    accumulate,
    apply,
    apply_transposed,
    dot,
    load_vector,
    measurement,
    moved,
    precision,
    scaled,
    whiten,
)
from .launching import WARPS, DeviceRows


@triton.jit
def _component(rows: tl.tensor, shift: tl.tuple, own: tl.tensor, F: tl.constexpr) -> tl.tuple:
    """log(weight x density), W, and the whitened residual."""
    values, seen = measurement(rows, F)
    inverse, log_norm = whiten(rows, seen, own + 3 + F, scaled(shift, tl.sqrt(tl.load(own + 2)), F), F)
    z = apply(inverse, moved(moved(values, -1.0, load_vector(own + 3, F), F), -tl.load(own + 1), shift, F), F)
    return tl.load(own) + log_norm - 0.5 * dot(z, z, F), inverse, z


@triton.jit
def _add_statistics(
    sums: tl.tensor, share: tl.tensor, inverse: tl.tuple, z: tl.tuple, shift: tl.tuple, F: tl.constexpr
) -> None:
    """One component's. The depth into the cloud is one more coordinate of the mean, numbered F."""
    triangle: tl.constexpr = (F + 1) * (F + 2) // 2
    whitened = apply(inverse, shift, F)
    score, pull = apply_transposed(inverse, z, F), apply_transposed(inverse, whitened, F)
    score += (dot(whitened, z, F),)
    pull += (dot(whitened, whitened, F),)
    accumulate(sums, share)
    for i in tl.static_range(F + 1):
        accumulate(sums + 1 + i, share * score[i])
        for j in tl.static_range(i + 1):
            entry = sums + F + 2 + i * (i + 1) // 2 + j
            accumulate(entry, share * score[i] * score[j])
            accumulate(entry + triangle, share * (precision(inverse, i, j, F) if i < F else pull[j]))
    accumulate(sums + F + 2 + 2 * triangle, share * pull[F] * pull[F])


@triton.jit(do_not_specialize=["tiles", "components", "stripes"])
def field_kernel(
    rows: tl.tensor,
    parameters: tl.tensor,
    reddening: tl.tensor,
    out: tl.tensor,
    tiles: tl.int32,
    components: tl.int32,
    stripes: tl.int32,
    log_uniform_weight: tl.float32,
    F: tl.constexpr,
    GROUP: tl.constexpr,
    PER_SOURCE: tl.constexpr,
) -> None:
    """`out` is each component's log term or the float64 sums, in so many `stripes`."""
    stride: tl.constexpr = 2 + (F + 1) * (F + 3)
    lanes = tl.arange(0, GROUP * TILE)
    tile = tl.program_id(0) * GROUP + lanes // TILE
    rows += tl.minimum(tile, tiles - 1) * (3 + F + F * (F + 1) // 2) * TILE + lanes % TILE
    shift = scaled(load_vector(reddening, F), tl.load(rows + TILE), F)
    uniform = tl.load(rows + 2 * TILE) + log_uniform_weight
    total, k = uniform, components * 0
    while k < components:
        term = _component(rows + 3 * TILE, shift, parameters + k * (3 + F + F * F), F)[0]
        total = log_add(total, term)
        if PER_SOURCE:
            tl.store(out + (tile * components + k) * TILE + lanes % TILE, term, tile < tiles)
        k += 1

    if not PER_SOURCE:
        out += tl.program_id(0) % stripes * (components * stride + 2)
        weight = tl.where(tile < tiles, tl.load(rows), 0.0)
        accumulate(out + components * stride, weight * tl.exp(uniform - total))
        accumulate(out + components * stride + 1, (weight * total).to(tl.float64))
        k = components * 0
        while k < components:
            log_term, inverse, z = _component(rows + 3 * TILE, shift, parameters + k * (3 + F + F * F), F)
            _add_statistics(out + k * stride, weight * tl.exp(log_term - total), inverse, z, shift, F)
            k += 1


def constants(features: int, per_source: bool, group: int = 2) -> dict[str, Any]:
    """The kernel's compile-time arguments. A `group` of two tiles fills one warp."""
    return {"F": features, "GROUP": group, "PER_SOURCE": per_source}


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
                len(out),
                log_uniform,
                **constants(self._features, per_source, group),
                num_warps=WARPS,
            )

    def statistics(self, parameters: FieldParameters) -> FieldStatistics:
        """The E-step, for one synchronisation."""
        sums = self._rows.zeros(len(parameters.weights) * layout.statistics_stride(self._features) + 2)
        for chunk in self._rows.chunks:
            self._launch(chunk, parameters, sums, False)
        return layout.unpack_statistics(sums.sum(0).cpu().numpy(), self._features)

    def terms_on_device(self, parameters: FieldParameters) -> torch.Tensor:
        """`log_terms`, which stay there."""
        count = len(parameters.weights)
        parts = [self._reddening.new_empty((0, count, layout.TILE))]
        for chunk in self._rows.chunks:
            parts.append(chunk.new_empty((len(chunk), count, layout.TILE)))
            self._launch(chunk, parameters, parts[-1], True)
        return torch.cat(parts).mT.reshape(-1, count)[: self._count]

    def log_terms(self, parameters: FieldParameters) -> np.ndarray:
        """log(weight x density) of each Gaussian, [sources, components]."""
        return self.terms_on_device(parameters).cpu().numpy()
