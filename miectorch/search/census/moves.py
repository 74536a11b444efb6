"""Births, splits, merges and deaths of clumps. A move refits the clumps that it touches, and the evidence decides it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csc_array

from ..._support.collective import union_of_rows
from ..scales import MIN_MEMBERS
from ..scan import Peak
from .gaussians import Gaussians, Points

_PROMISING = 5.0  # nats that a newborn must gain in its peak's ball, before it is fitted
_TIP = 0.7  # nats by which a Gaussian understates the density in a ball that has a depth
_MOST_TRIED = 30  # peaks, for one newcomer
SURE_POWER = 4  # a power of the probabilities, with which the field gets every chance to explain a warm clump itself
_NEGLIGIBLE = 1e-3  # odds
_TOUCHING, _MOST_TOUCHED = 0.05, 3  # of a clump's sources; and how many of its neighbours are refitted with it
_GROWTHS, _GROWN = 5, 1.3  # times that a clump may outgrow its rows, and by which factor in their number


@dataclass(frozen=True, eq=False)
class Clump:
    """One of the `Gaussians`, and its `odds` against the field at the `rows` where they matter."""

    gaussian: Gaussians
    rows: np.ndarray
    odds: np.ndarray

    @property
    def count(self) -> float:
        """Its expected sources."""
        return float(self.gaussian.counts[0])


def schwarz(counts: np.ndarray, features: int) -> np.ndarray:
    """His criterion's cost in nats, of Gaussians that have these `counts`."""
    return (features + 1) * (features + 2) / 4 * np.log(counts.clip(10) / 2)


def _gain(odds: np.ndarray) -> float:
    """The Poisson log-likelihood that a component with these `odds` against the rest adds to it."""
    return float((np.log1p(odds) - odds / (1 + odds)).sum())


class Sketch:
    """The `clumps` among the `points`, against a field."""

    def __init__(self, points: Points) -> None:
        self.points = points
        self.clumps = list[Clump]()
        self._log_field, self._odds = np.zeros((2, len(points.values)))  # the latter summed over the clumps
        self._owner = np.full(len(points.values), None, object)  # each source's likeliest clump
        self._highest = np.zeros(len(points.values))  # its odds

    def _cost(self, counts: np.ndarray) -> np.ndarray:
        """The nats that clumps of these `counts` must earn: for their parameters, and for the choice of one place."""
        return schwarz(counts, self.points.is_observed.sum()) + np.log(len(self._odds))

    def _lead(self, clumps: list[Clump], are_present: bool = True) -> float:
        """The nats by which the `clumps` beat the field, if that had a Gaussian for each of them."""
        rows = union_of_rows(each.rows for each in clumps)
        own = sum(np.bincount(rows.searchsorted(each.rows), each.odds, len(rows)) for each in clumps)
        rest = 1 + (self._odds[rows] - own * are_present).clip(0)
        log_rest = self._log_field[rows] + np.log(rest)
        as_field = np.sum([self.points.odds_as_field(each.gaussian, rows, log_rest) for each in clumps], 0)
        return _gain(own / rest) - _gain(as_field)

    def evidence(self, indices: np.ndarray) -> float:
        """For the clumps with these `indices` together, in nats."""
        clumps = [self.clumps[index] for index in indices]
        return self._lead(clumps) - self._cost(np.array([each.count for each in clumps])).sum()

    def _is_field(self, clump: Clump) -> bool:
        count = clump.gaussian.counts
        features = self.points.is_observed[2:].sum()
        return not len(clump.rows) or bool(self._lead([clump]) < self._cost(count) - schwarz(count, features))

    def _yield_to_field(self) -> None:
        """Removes the clumps that would do as well as a part of the field, which has fewer parameters."""
        # All are judged before any goes, since it leaves a hole. Of two that stand in for each other, one then stays.
        for clump in list(filter(self._is_field, self.clumps)):
            if self._is_field(clump):
                self._replace([clump], [])

    def _replace(self, old: list[Clump], new: list[Clump]) -> None:
        for clump in old:
            self.clumps.remove(clump)
            self._odds[clump.rows] = (self._odds[clump.rows] - clump.odds).clip(0)
            own = clump.rows[self._owner[clump.rows] == clump]
            self._owner[own] = None
            self._highest[own] = 0
        for clump in new:
            self.clumps.append(clump)
            self._odds[clump.rows] += clump.odds
            is_higher = clump.odds > self._highest[clump.rows]
            self._owner[clump.rows[is_higher]] = clump
            self._highest[clump.rows[is_higher]] = clump.odds[is_higher]

    def _fitted(self, old: list[Clump], start: Gaussians) -> tuple[list[Clump], float]:
        """Clumps from a `start` in place of the `old` ones, and the log evidence that they would gain."""
        near = self.points.near(start)
        theirs = [each.rows for each in old]
        for _ in range(_GROWTHS):
            rows = union_of_rows([near, *theirs])
            count = len(near)
            rest = self._odds[rows]
            for clump in old:
                rest[rows.searchsorted(clump.rows)] -= clump.odds
            rest, odds = 1 + rest.clip(0), np.zeros((len(rows), 0))
            if len(start.counts) and len(rows):
                start, odds = self.points.fitted(start, rows, self._log_field[rows] + np.log(rest))
            near = self.points.near(start)
            if len(near) <= _GROWN * count:
                break
        odds = odds * rest[:, None]
        new = [
            Clump(start.take([index]), rows[own > _NEGLIGIBLE], own[own > _NEGLIGIBLE])
            for index, own in enumerate(odds.T)
        ]
        gain = np.log((rest + odds.sum(1)) / (1 + self._odds[rows])).sum()
        after, before = (np.array([each.count for each in clumps]) for clumps in (new, old))
        gain += (before + self._cost(before)).sum() - (after + self._cost(after)).sum()
        return new, float(gain)

    def _attempt(self, old: list[Clump], start: list[Gaussians]) -> bool:
        new, gain = self._fitted(old, Gaussians.joined(start))
        if gain > 0:
            self._replace(old, new)
        return gain > 0

    def _holding(self, rows: np.ndarray) -> list[Clump]:
        """The clumps that hold most of the sources at `rows`."""
        held: dict[Clump, float] = {}
        for owner, share in zip(self._owner[rows], self._highest[rows] / (1 + self._odds[rows])):
            held[owner] = held.get(owner, 0) + share
        found = [each for each in held if each and held[each] > _TOUCHING * len(rows)]
        return sorted(found, key=lambda each: -held[each])[:_MOST_TOUCHED]

    def _neighbors(self, clump: Clump) -> list[Clump]:
        """Those that would take its sources."""
        odds = np.zeros(len(self._odds))
        odds[clump.rows] = clump.odds
        taken = {}
        for other in self.clumps:
            if other is not clump and (own := odds[other.rows]).any():
                total = 1 + self._odds[other.rows]
                taken[other] = (own / total) @ (other.odds / (total - own).clip(1))
        found = [each for each in taken if taken[each] > _TOUCHING * clump.count]
        return sorted(found, key=lambda each: -taken[each])[:_MOST_TOUCHED]

    def use_field(self, log_field: np.ndarray) -> None:
        """Refits every clump against a new field: the log of its stars per unit of each feature, [sources]."""
        change, self._log_field, before = self._log_field - log_field, log_field, list(self.clumps)
        self._replace(before, [])
        self._odds[:] = 0
        self._replace([], [Clump(each.gaussian, each.rows, each.odds * np.exp(change[each.rows])) for each in before])
        for clump in list(self.clumps):
            self._replace([clump], self._fitted([clump], clump.gaussian)[0])

    def _is_promising(self, seed: Gaussians, peak: Peak) -> bool:
        """A quick test, since most peaks are chance, or are explained already."""
        rows = peak.rows
        log_rest = self._log_field[rows] + np.log1p(self._odds[rows])
        is_free = np.median(self._odds[rows]) < 1
        if (
            peak.may_be_a_tip
            and is_free
            and self.points.log_density(rows) > log_rest.mean() - _TIP * self.points.is_observed[4]
        ):
            return True
        return bool(np.log1p(self.points.fitted(seed, rows, log_rest, 0)[1]).sum() - seed.counts[0] / 2 > _PROMISING)

    def try_births(self, peaks: list[Peak]) -> None:
        """Of a clump on each of the `peaks`. Where one already lies, this is a split of it."""
        for peak in peaks:
            seed = self.points.seed(peak)
            if self._is_promising(seed, peak):
                hosts = self._holding(peak.rows)
                self._attempt(hosts, [*(each.gaussian for each in hosts), seed])
        self._yield_to_field()

    def keep_only(self, p_member: np.ndarray) -> None:
        """Removes the clumps of which most sources are not members by these probabilities."""
        shares = self.shares()
        self._replace(
            [
                each
                for each, is_kept in zip(self.clumps, 2 * (p_member @ shares) >= (self.p_member @ shares))
                if not is_kept
            ],
            [],
        )

    def best_newcomer(self, peaks: list[Peak], share: float) -> tuple[np.ndarray, np.ndarray] | None:
        """The rows and probabilities of the best clump on one of the `peaks`, if that earns this `share` of its cost."""
        born = [self._fitted([], self.points.seed(peak))[0][0] for peak in peaks[:_MOST_TRIED]]
        scores = {
            each: self._lead([each], False) / self._cost(each.gaussian.counts)[0]
            for each in born
            if each.count >= MIN_MEMBERS and len(each.rows)
        }
        if max(scores.values(), default=0) <= share:
            return None
        best = max(scores, key=scores.__getitem__)
        return best.rows, best.odds / (1 + self._odds[best.rows] + best.odds)

    def try_splits(self) -> None:
        """Of each clump, along the direction in which its sources look most like two."""
        for clump in list(self.clumps):
            p = clump.odds / (1 + self._odds[clump.rows])
            if clump.count > 40:
                self._attempt([clump], [self.points.halves(clump.gaussian, clump.rows, p)])

    def try_deaths(self) -> None:
        """Of each clump, from the smallest. If its neighbours take its sources, this is a merge."""
        for count in sorted(each.count for each in self.clumps):
            if not self.clumps:
                break
            clump = min(self.clumps, key=lambda each: abs(each.count - count))
            neighbors = self._neighbors(clump)
            self._attempt([clump, *neighbors], [each.gaussian for each in neighbors])
        self._yield_to_field()

    @property
    def gaussians(self) -> Gaussians:
        """Of all clumps."""
        return Gaussians.joined([each.gaussian for each in self.clumps])

    @property
    def p_member(self) -> np.ndarray:
        """Each source's probability of belonging to any clump."""
        return self._odds / (1 + self._odds)

    @property
    def withheld(self) -> np.ndarray:
        """The share of each source that the field is not fitted to. The field cannot be as cold as a cluster."""
        total = np.zeros(len(self._odds))
        p_member = self.p_member
        for clump, warmth in zip(self.clumps, self.gaussians.warmths()):
            total[clump.rows] += clump.odds * p_member[clump.rows] ** ((SURE_POWER - 1) * warmth)
        return total / (1 + self._odds)

    def shares(self) -> csc_array:
        """Each source's probability of belonging to each clump, [sources, clumps]."""
        rows = np.concatenate([np.zeros(0, int), *(each.rows for each in self.clumps)])
        odds = np.concatenate([np.zeros(0), *(each.odds for each in self.clumps)])
        starts = np.cumsum([0, *(len(each.rows) for each in self.clumps)])
        return csc_array((odds / (1 + self._odds[rows]), rows, starts), (len(self._odds), len(self.clumps)))
