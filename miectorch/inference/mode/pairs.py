"""Numbers for pairs of population and source. Most sources are near no population, so only the other pairs are held."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.sparse import csc_array

from ...catalog import Catalog
from ...likelihood.population.cells import Cells

_CERTAIN = 300.0  # log odds; a sum of more could overflow


class Odds(NamedTuple):
    """One population against the field: the log odds of the sources at `rows`, and each cell's prior log odds.

    `by_astrometry` is what those would be without the photometry. Without `cells`, all sources have the one prior.
    """

    rows: np.ndarray
    posterior: np.ndarray
    by_astrometry: np.ndarray
    cell_logits: np.ndarray
    cells: Cells | None = None

    @classmethod
    def of_nobody(cls) -> Odds:
        """Of a population that has gone."""
        return cls(np.zeros(0, int), np.zeros(0), np.zeros(0), np.full(1, -np.inf))

    def against_changed_field(self, change: np.ndarray) -> Odds:
        """After the log densities of the field's astrometry and photometry have grown by `change` [2, sources]."""
        own = change[:, self.rows]
        return self._replace(posterior=self.posterior - own.sum(0), by_astrometry=self.by_astrometry - own[0])

    def split(self, sizes: list[int]) -> list[Odds]:
        """For consecutive shares of these `sizes`, each with its own rows."""
        starts = np.cumsum([0, *sizes])
        ends = self.rows.searchsorted(starts)
        return [
            Odds(self.rows[first:last] - start, self.posterior[first:last], self.by_astrometry[first:last], *self[3:])
            for start, first, last in zip(starts, ends, ends[1:])
        ]

    @property
    def linear(self) -> np.ndarray:
        """The posterior odds."""
        return np.exp(self.posterior.clip(max=_CERTAIN))

    def prior(self, catalog: Catalog) -> np.ndarray:
        """Every source's prior odds."""
        return np.exp(self.cell_logits)[self.cells.index(catalog) if self.cells else np.zeros(len(catalog), int)]


def _summed(rows: Iterable[np.ndarray], values: Iterable[np.ndarray], count: int) -> np.ndarray:
    total = np.zeros(count)
    for own_rows, own_values in zip(rows, values):
        total[own_rows] += own_values
    return total


def summed(odds: Iterable[Odds], count: int) -> np.ndarray:
    """The posterior odds of some populations together, and those by the astrometry alone: [2, `count` sources]."""
    total = np.zeros((2, count))
    for each in odds:
        total[:, each.rows] += np.exp(np.array([each.posterior, each.by_astrometry]).clip(max=_CERTAIN))
    return total


@dataclass(frozen=True)
class Memberships:
    """Each population's probabilities at its own `rows` of `count` sources. An index gives them for every source."""

    rows: list[np.ndarray]
    values: list[np.ndarray]
    count: int

    @classmethod
    def within(cls, rows: list[np.ndarray], values: list[np.ndarray], count: int) -> Memberships:
        """Without the `rows` that lie outside the `count`, which belong to other shares."""
        inside = [(each >= 0) & (each < count) for each in rows]
        return cls(list(map(np.compress, inside, rows)), list(map(np.compress, inside, values)), count)

    @classmethod
    def from_odds(cls, odds: list[Odds], count: int) -> Memberships:
        """Of populations that compete with the field and with each other."""
        rows = [each.rows for each in odds]
        linear = [each.linear for each in odds]
        total = 1 + _summed(rows, linear, count)
        return cls(rows, [values / total[own] for own, values in zip(rows, linear)], count)

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, index: int) -> np.ndarray:
        return _summed([self.rows[index]], [self.values[index]], self.count)

    def __iter__(self) -> Iterator[np.ndarray]:
        return (self[index] for index in range(len(self)))

    @cached_property
    def total(self) -> np.ndarray:
        """Each source's probability of belonging to any."""
        return _summed(self.rows, self.values, self.count).clip(max=1)

    def sums(self) -> np.ndarray:
        """Of each population's probabilities."""
        return np.array([values.sum() for values in self.values])

    def in_common(self) -> np.ndarray:
        """The sum over the sources of the product of two populations' probabilities, [populations, populations]."""
        starts = np.cumsum([0, *map(len, self.rows)])
        matrix = csc_array((np.concatenate(self.values), np.concatenate(self.rows), starts), (self.count, len(self)))
        return (matrix.T @ matrix).toarray()

    def take(self, indices: Sequence[int]) -> Memberships:
        """Of some of the populations."""
        return Memberships([self.rows[each] for each in indices], [self.values[each] for each in indices], self.count)

    def among(self, is_kept: np.ndarray) -> Memberships:
        """For the catalogue of the sources in the mask `is_kept`."""
        places = np.where(is_kept, is_kept.cumsum() - 1, -1)
        return self.within([places[each] for each in self.rows], self.values, int(is_kept.sum()))

    def change_from(self, earlier: Memberships) -> float:
        """The sum of all changes in probability, or infinity if the populations are not as many."""
        if len(self) != len(earlier):
            return np.inf
        return float(self.changes_from(earlier).sum())

    def changes_from(self, earlier: Memberships) -> np.ndarray:
        """That sum for each population."""
        return np.array([np.abs(now - before).sum() for now, before in zip(self, earlier, strict=True)])
