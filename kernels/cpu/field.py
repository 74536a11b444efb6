"""The field's E-step on the CPU (field.h)."""

import ctypes
import math

import numpy as np

from .. import layout
from ..interface import FieldData, FieldParameters, FieldStatistics
from .library import call_type, load

_Call = call_type(pointers=5, integers=4, doubles=1)
_WORTH_A_THREAD = 200_000  # sources x components x features, which take about three times as long as starting one


class CpuFieldKernel:
    """A `FieldKernel`. `reddening` is A/A_V, [features]."""

    def __init__(
        self, data: FieldData, reddening: np.ndarray, threads: int = 1, instruction_set: str | None = None
    ) -> None:
        self._run = load(instruction_set).miec_field
        self._count, self._features = data.values.shape
        self._rows = layout.pack_field_data(data)
        self._reddening = np.array(reddening, np.float32).reshape(self._features)
        self._threads, self._addresses = threads, (self._rows.ctypes.data, self._reddening.ctypes.data)

    def _call(self, parameters: FieldParameters, per_source: np.ndarray | None) -> np.ndarray:
        packed = layout.pack_field_parameters(parameters, self._features)
        sums = np.empty(len(packed) * layout.statistics_stride(self._features) + 2)
        rows, reddening = self._addresses
        pointers = (
            rows,
            packed.ctypes.data,
            reddening,
            sums.ctypes.data,
            None if per_source is None else per_source.ctypes.data,
        )
        log_uniform = math.log(max(parameters.uniform_weight, 1e-300))
        threads = min(self._threads, 1 + self._count * len(packed) * self._features // _WORTH_A_THREAD)
        call = _Call(*pointers, len(self._rows), threads, len(packed), self._features, log_uniform)
        self._run(ctypes.byref(call))
        return sums

    def statistics(self, parameters: FieldParameters) -> FieldStatistics:
        """The E-step."""
        return layout.unpack_statistics(self._call(parameters, None), self._features)

    def log_terms(self, parameters: FieldParameters) -> np.ndarray:
        """log(weight x density) of each Gaussian, [sources, components]."""
        out = np.empty((len(self._rows), len(parameters.weights), layout.TILE), np.float32)
        self._call(parameters, out)
        return layout.untile(out, self._count).T
