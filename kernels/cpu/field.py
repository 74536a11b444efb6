"""The field's E-step on the CPU (field.h)."""

import ctypes
import math

import numpy as np

from .. import layout
from ..interface import FieldData, FieldParameters, FieldStatistics
from .library import call_type, load
from .tiles import tiled

_Call, _WallsCall = call_type(pointers=5, integers=4, doubles=1), call_type(pointers=5, integers=3, doubles=1)
_WORTH_A_THREAD = 200_000  # sources x components x features, which take about three times as long as starting one


class CpuFieldKernel:
    """A `FieldKernel`. `reddening` is A/A_V, [features]."""

    def __init__(
        self, data: FieldData, reddening: np.ndarray, threads: int = 1, instruction_set: str | None = None
    ) -> None:
        self._library = load(instruction_set)
        self._count, self._features = data.values.shape
        self._rows = layout.pack_field_data(data, tiled)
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
        self._library.miec_field(ctypes.byref(call))
        return sums

    def statistics(self, parameters: FieldParameters) -> FieldStatistics:
        """The E-step."""
        return layout.unpack_statistics(self._call(parameters, None), self._features)

    def log_terms(self, parameters: FieldParameters) -> np.ndarray:
        """log(weight x density) of each Gaussian, [sources, components]."""
        out = np.empty((len(self._rows), len(parameters.weights), layout.TILE), np.float32)
        self._call(parameters, out)
        return layout.untile(out, self._count).T

    def beyond_walls(
        self, parameters: FieldParameters, box: np.ndarray, far: float, rows: np.ndarray, components: np.ndarray
    ) -> np.ndarray:
        """For pairs of source and component, the largest and the sum of the masses outside the `box` [2, features] along
        each feature: [2, pairs]. A wall that is `far` sigmas away counts for nothing."""
        packed = layout.pack_field_parameters(parameters, self._features)
        box = np.array(box, np.float32).reshape(2, self._features)
        out = np.empty((2, len(self._rows), len(packed), layout.TILE), np.float32)
        pointers = *self._addresses, packed.ctypes.data, box.ctypes.data, out.ctypes.data
        self._library.miec_field_walls(
            ctypes.byref(_WallsCall(*pointers, len(self._rows), len(packed), self._features, far))
        )
        places = (rows // layout.TILE * len(packed) + components) * layout.TILE + rows % layout.TILE
        return out.reshape(2, -1).take(places, 1).astype(float)
