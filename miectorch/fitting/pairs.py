"""Numbers for pairs of population and source. Most sources are near no population, so only the other pairs are held."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.sparse import csc_array

from ..catalog import Catalog
from ..cluster.cells import Cells

_NEGLIGIBLE = 1e-7  # a probability
_CERTAIN = 300.0  # log odds; a sum of more could overflow


class Odds(NamedTuple):
    """One population against the field: the log odds of the sources at `rows`, and each cell's prior log odds.

    Without `cells`, all sources have the one prior.
    """

    rows: np.ndarray
    posterior: np.ndarray
    cell_logits: np.ndarray
    cells: Cells | None = None

    @property
    def linear(self) -> np.ndarray:
        """The posterior odds."""
        return np.exp(self.posterior.clip(max=_CERTAIN))

    def prior(self, catalog: Catalog) -> np.ndarray:
        """Every source's prior odds."""
        return np.exp(self.cell_logits)[self.cells.index(catalog) if self.cells else np.zeros(len(catalog), int)]


def summed(rows: Iterable[np.ndarray], values: Iterable[np.ndarray], count: int) -> np.ndarray:
    """Over the populations, for each of `count` sources."""
    total = np.zeros(count)
    for own_rows, own_values in zip(rows, values):
        total[own_rows] += own_values
    return total


@dataclass(frozen=True)
class Memberships:
    """Each population's probabilities at its own `rows` of `count` sources. An index gives them for every source."""

    rows: list[np.ndarray]
    values: list[np.ndarray]
    count: int

    @classmethod
    def of(cls, probabilities: Iterable[np.ndarray]) -> Memberships:
        """From an array [sources] for each of one or more populations."""
        rows, values = [], []
        for each in probabilities:
            rows.append(np.flatnonzero(each > _NEGLIGIBLE))
            values.append(each[rows[-1]])
        return cls(rows, values, len(each))

    @classmethod
    def from_columns(cls, shares: csc_array) -> Memberships:
        """From [sources, populations]."""
        shares = shares.tocsc().sorted_indices()
        columns = list(map(slice, shares.indptr, shares.indptr[1:]))
        return cls([shares.indices[each] for each in columns], [shares.data[each] for each in columns], shares.shape[0])

    @classmethod
    def from_odds(cls, odds: list[Odds], count: int) -> Memberships:
        """Of populations that compete with the field and with each other."""
        rows, linear = [each.rows for each in odds], [each.linear for each in odds]
        total = 1 + summed(rows, linear, count)
        return cls(rows, [values / total[own] for own, values in zip(rows, linear)], count)

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, index: int) -> np.ndarray:
        return summed([self.rows[index]], [self.values[index]], self.count)

    def __iter__(self) -> Iterator[np.ndarray]:
        return (self[index] for index in range(len(self)))

    @cached_property
    def total(self) -> np.ndarray:
        """Each source's probability of belonging to any."""
        return summed(self.rows, self.values, self.count).clip(max=1)

    @cached_property
    def likeliest(self) -> np.ndarray:
        """The index of each source's likeliest population."""
        found, highest = np.zeros(self.count, int), np.zeros(self.count)
        for index, (rows, values) in enumerate(zip(self.rows, self.values)):
            higher = values > highest[rows]
            found[rows[higher]], highest[rows[higher]] = index, values[higher]
        return found

    def sums(self, weights: np.ndarray | None = None) -> np.ndarray:
        """Of each population's probabilities, perhaps times `weights` [sources]."""
        own = zip(self.rows, self.values)
        return np.array([values.sum() if weights is None else values @ weights[rows] for rows, values in own])

    def take(self, indices: Sequence[int]) -> Memberships:
        """Of some of the populations."""
        return Memberships([self.rows[each] for each in indices], [self.values[each] for each in indices], self.count)

    def times(self, factors: np.ndarray) -> Memberships:
        """With each source's probabilities multiplied by its entry of `factors`."""
        return Memberships(
            self.rows, [values * factors[rows] for rows, values in zip(self.rows, self.values)], self.count
        )

    def __add__(self, other: Memberships) -> Memberships:
        return Memberships(self.rows + other.rows, self.values + other.values, self.count)

    def change_from(self, earlier: Memberships) -> float:
        """The sum of all changes in probability, or infinity if the populations are not as many."""
        if len(self) != len(earlier):
            return np.inf
        return float(sum(np.abs(now - before).sum() for now, before in zip(self, earlier)))
