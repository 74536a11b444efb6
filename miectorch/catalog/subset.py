"""The few rows of a large catalogue that every process holds, for steps that need no others."""

from dataclasses import replace
from typing import Any

import numpy as np

from .._support.whole import Whole
from .catalog import Catalog

EVEN_ROWS = 150_000


class Subset:
    """The `wanted` rows of all shares, and an even sample of about `size`. A smaller catalogue is taken whole."""

    def __init__(self, share: Catalog, whole: Whole, wanted: Any = False, size: float = EVEN_ROWS) -> None:
        (start, self.total), even = whole.span(len(share)), whole.sample(len(share), size)
        self._whole, self._count, self.rows = whole, len(share), np.flatnonzero(even | wanted)  # of the share
        self.even, self.places = self.of(even), whole.join(start + self.rows)  # places: in the whole catalogue
        first = whole.span(len(self.rows))[0]
        self.own = slice(first, first + len(self.rows))  # where this share's `rows` are in `catalog`
        self.catalog = share
        if whole.size > 1 or len(self.rows) < len(share):
            data = {name: self.of(values) for name, values in share.data.items()}
            self.catalog = replace(share, data=data, av_max_default=share.av_max_fallback)

    def of(self, values: np.ndarray) -> np.ndarray:
        """From [..., the share's sources] to [..., the excerpt's]."""
        return self._whole.join(values[..., self.rows], -1)

    def back(self, values: np.ndarray, fill: float = 0.0) -> np.ndarray:
        """From [the excerpt's sources] to [the share's], with `fill` for the others."""
        spread = np.full(self._count, fill)
        spread[self.rows] = values[self.own]
        return spread
