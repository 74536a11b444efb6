"""The order in which a catalogue is fitted. It depends only on the values, so no close call follows the rows' order."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from .._support.collective import Collective
from ..catalog.catalog import Catalog
from ..errors import InputError

_FEWEST = 8  # sources for each process
_MOST_GATHERED = 600_000  # rows; the processes of a larger catalogue keep their own shares


def canonical_order(catalog: Catalog) -> tuple[np.ndarray, np.ndarray]:
    """The rows of the distinct sources, in an order that is as good as a random one, and each row's place among those.

    Two rows are one source if they have a position, and differ in nothing that is fitted.
    """
    places = [catalog.data[name] for name in ("ra", "dec", "sky_x", "sky_y") if name in catalog.data]
    values = [*np.nan_to_num(np.c_[catalog.astrometry, catalog.photometry]).T, *map(np.nan_to_num, places)]
    key = sum(1e4 * np.sqrt(2.5 + index) * column % 1 for index, column in enumerate(values)) % 1
    order = np.argsort(key, kind="stable")
    is_copy = np.r_[False, np.diff(np.asarray(key)[order]) == 0]
    rows = np.flatnonzero(is_copy)
    is_copy[rows] = np.all([each[order[rows]] == each[order[rows - 1]] for each in values], 0)
    is_copy &= np.isfinite(places[0][order]) if places else False
    inverse = np.empty_like(order)
    inverse[order] = np.cumsum(~is_copy) - 1
    return order[~is_copy], inverse


@dataclass(frozen=True)
class Ordering:
    """Takes one process's share of the rows to its share of the distinct sources, and back."""

    collective: Collective
    rows: np.ndarray  # of all processes' rows, those that this one fits
    inverse: np.ndarray  # of all fitted sources, those of this process's rows

    @classmethod
    def of(cls, share: Catalog, collective: Collective) -> Ordering | None:
        """None if the catalogue is too large to be dealt out anew."""
        start, total = collective.span(len(share))
        if total > _MOST_GATHERED and collective.size > 1:
            return None
        joined = replace(share, data={name: collective.join(values) for name, values in share.data.items()})
        rows, inverse = canonical_order(share if collective.size == 1 else joined)
        if len(rows) < min(total, _FEWEST * collective.size):
            raise InputError(f"Too few rows: of the catalogue's {total:,}, only {len(rows)} are distinct sources.")
        return cls(
            collective, np.array_split(rows, collective.size)[collective.rank], inverse[start : start + len(share)]
        )

    def fitted(self, share: Catalog) -> Catalog:
        """This process's distinct sources."""
        data = {name: self.collective.join(values)[self.rows] for name, values in share.data.items()}
        return replace(share, data=data, av_max_default=share.av_max_fallback if share.has_extinction else None)

    def restored(self, values: np.ndarray) -> np.ndarray:
        """From values of this process's distinct sources to those of its rows."""
        return self.collective.join(values)[self.inverse]
