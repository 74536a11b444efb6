"""The few rows of a large catalogue that every process holds, for steps that need no others."""

from dataclasses import replace
from typing import Any

import numpy as np

from .._support.collective import Collective
from .catalog import Catalog

EVEN_ROWS = 150_000


class Subset:
    """The `wanted` rows of all shares, and an even sample of about `size`. A smaller catalogue is taken whole."""

    def __init__(self, share: Catalog, collective: Collective, wanted: Any = False, size: float = EVEN_ROWS) -> None:
        start, self.total = collective.span(len(share))
        even = collective.sample(len(share), size)
        self._whole, self._count, self.rows = collective, len(share), np.flatnonzero(even | wanted)  # of the share
        self.even, self.places = self.of(even), collective.join(start + self.rows)  # places: in the whole catalogue
        first = collective.span(len(self.rows))[0]
        self.own = slice(first, first + len(self.rows))  # where this share's `rows` are in `catalog`
        self.catalog = share
        if collective.size > 1 or len(self.rows) < len(share):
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
