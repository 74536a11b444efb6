"""What a fit starts from: the groups of the census that the user means, or the user's own lists."""

from __future__ import annotations

import logging
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from ..._support import sky
from ..._support.flags import Flag
from ...backends import Engine
from ...catalog import Catalog
from ...catalog.coverage.footprint import Footprint
from ...catalog.formats.ids import why_unmatched
from ...catalog.idlist import read_members
from ...catalog.subset import Subset
from ...config import MAX_POPULATIONS, Config
from ...errors import InputError, NoClusterError
from .. import choice
from ..records import CandidateRecord
from ..scales import MIN_MEMBERS, PLEIADES_MOTION
from ..scan import Peak, find_peaks, peaks_at
from ..views import sample_sizes, views_of, wants_only_the_largest
from . import take_census
from .groups import grouped, kin_of, record_of

log = logging.getLogger("miectorch")
_GENEROUS = 10.0  # times a source's odds: the census's own field keeps a share of a hot cluster
_ENOUGH = 200  # members in a sample
_DRAFT_ROWS, _DRAFT_MEMBERS = 50_000, 600  # at least; the next stage designs the population anew from all rows
_TOLD = 12  # groups that are listed in the log
# Shares of its cost that a group must earn: at the target, where chance has few places to choose from, and for a trial.
_POINTED_COST, _TRIAL_COST = 0.5, 0.1
NO_CLUSTER = (
    "No cluster found: no group of sources that move together stands out from the field. If you know of one, point it "
    "out with --target, --center PMRA PMDEC or --members FILE."
)


@dataclass(frozen=True)
class Seed:
    """A population's rough probabilities `p` at some `rows`, and the proper motion that the user `asked` for, if any.

    The field must not be fitted to the `withheld` share of each row. Seeds of one `kin` may prove to be one population.
    """

    rows: np.ndarray
    p: np.ndarray
    withheld: np.ndarray
    asked: np.ndarray
    kin: int = -1

    @classmethod
    def of_group(cls, rows: np.ndarray, p: np.ndarray, asked: tuple[float, ...] = (), kin: int = -1) -> Seed:
        """From the census's probabilities."""
        return cls(rows, p, _GENEROUS * p / (1 + (_GENEROUS - 1) * p), np.array(asked), kin)


@dataclass(frozen=True)
class Proposal:
    """Seeds in an even sample of about `size` rows, and all groups that were seen. Rows count the whole catalogue."""

    seeds: list[Seed]
    size: float
    candidates: list[CandidateRecord]  # the chosen ones first
    left: list[Seed]  # the groups that were not chosen
    flags: tuple[Flag, ...] = ()
    is_on_trial: bool = False  # whether the first seed is so weak that the fit must confirm it


class _Chooser:
    """Takes the census of a `catalog`, of which each source stands for `scale`, and picks among its groups."""

    def __init__(
        self, catalog: Catalog, config: Config, engine: Engine, scale: float, peaks: list[Peak] | None
    ) -> None:
        self.catalog = catalog
        self.config = config
        self.scale = scale
        self.footprint = Footprint(catalog.directions)
        self.centers = config.centers or ([PLEIADES_MOTION] if config.preset and not config.members else [])
        # The fit's own evidence joins groups where it has a free hand, so those may be cut finely. So may a list
        # of members, whose groups only tell whether it is a blend.
        is_free = config.populations == "auto" or (
            config.populations == 1 and (config.target or config.members_only) and not self.centers
        )
        wanted = None if is_free else max(int(config.populations), len(self.centers))
        self.flags = list[Flag]()
        self.is_on_trial = False
        for self.view in views_of(catalog, config):
            self.sketch = take_census(self.view, config, engine, find_peaks(self.view) if peaks is None else peaks)
            shares = grouped(self.sketch, wanted).sorted_indices()
            peaks = None
            self.sketch.keep_only(shares.sum(1))  # a weak clump would hide its own peak from a closer look
            if sky.frame_of(self.view) == "none":
                self._unplaced = self.view, self.sketch
            if shares.shape[1]:
                break
        columns = map(slice, shares.indptr, shares.indptr[1:])
        self.groups = [(shares.indices[each], shares.data[each]) for each in columns]
        self._kin = dict(enumerate(kin_of(self.sketch, shares))) if is_free else {}
        self.records = [record_of(self.catalog, rows, p, self.scale) for rows, p in self.groups]

    def _seed(self, index: int, asked: tuple[float, ...] = ()) -> Seed:
        return Seed.of_group(*self.groups[index], asked, -1 if asked else self._kin.get(index, -1))

    def _look_closer(self, peaks: list[Peak], share: float) -> int | None:
        """Adds a group that earns only this `share` of its cost. With none asked, the strongest peak will do."""
        found = self.sketch.best_newcomer(peaks, share)
        if found is None and peaks and not share:
            found = np.sort(peaks[0].rows), np.full(len(peaks[0].rows), peaks[0].purity)
        if found is None:
            return None
        self.groups.append(found)
        self.records.append(record_of(self.catalog, *found, self.scale))
        return len(self.groups) - 1

    def _on_trial(self) -> int:
        """Without parallaxes, a cluster may be no colder than the field, and show only by its sequence."""
        catalog, found = self.catalog, None
        if catalog.features.color:
            self.view, self.sketch = self._unplaced
            usual = self.sketch.points.usual  # at the field's own peak, a sequence can be a better model of the field
            is_aside = np.hypot(*(catalog.astrometry - usual.middle).T) > usual.spread
            found = self._look_closer(find_peaks(self.view, True, is_aside), _TRIAL_COST)
        if found is None:
            raise NoClusterError(NO_CLUSTER)
        self.is_on_trial = True
        return found

    def _at_motion(self, center: tuple[float, float]) -> int:
        found = choice.at_motion(self.records, self.catalog, center)
        if found is not None:
            return found
        offsets = np.hypot(*(self.catalog.astrometry[:, :2] - center).T)
        found = self._look_closer(peaks_at(self.view, self.sketch.p_member < 0.5, offsets), 0.0)
        if found is None:
            raise NoClusterError(
                f"No cluster found: the proper motions are not overdense at ({center[0]:g}, {center[1]:g}) mas/yr. "
                "Check --center, or leave it out."
            )
        text = (
            "The overdensity at --center hardly stands out from the field. Check the figures before using its members."
        )
        self.flags.append(Flag("not_a_cluster", text))
        return found

    def _weak_at(self, place: np.ndarray) -> int | None:
        """A group that stands out only because one looks at this `place`. The fit must confirm it."""
        offsets = sky.separations(self.catalog.directions, place)
        found = self._look_closer(peaks_at(self.view, self.sketch.p_member < 0.5, offsets), _POINTED_COST)
        self.is_on_trial = True
        return None if found is None or choice.at_target([self.records[found]], place) is None else found

    def _in_the_middle(self) -> int:
        """A cone is cut around its target."""
        if not self.footprint.outline or (found := self._weak_at(self.footprint.middle)) is None:
            raise NoClusterError(NO_CLUSTER)
        return found

    def _at_target(self, target: np.ndarray) -> int:
        found = choice.at_target(self.records, target)
        if found is not None:
            return found
        others = "".join(f"\n  {each}" for each in self.records[:5])
        found = self._weak_at(target)
        if found is None:
            raise NoClusterError(
                "No cluster found at the target: no group of sources that move together is concentrated there. Check the "
                "place, or give --members." + (f" Elsewhere in the catalogue there are:{others}" if others else "")
            )
        return found

    def _from_list(self, ids: np.ndarray) -> tuple[int | None, Seed]:
        """A short list leaves most of its cluster unlisted, and the field must not be fitted to those. So it gets a group."""
        catalog, path = self.catalog, self.config.members
        listed = np.isin(catalog.data["id"].astype(str), ids)
        usable = listed & np.isfinite(catalog.astrometry[:, :2]).all(1)
        if usable.sum() < MIN_MEMBERS:
            raise InputError(
                f"Only {usable.sum()} of the {len(ids):,} ids in {path} match a source with a proper motion; {MIN_MEMBERS} must. "
                + (why_unmatched(ids, catalog.data["id"]) if listed.sum() < len(ids) / 2 else "")
            )
        log.info(f"Starting from the {listed.sum():,} of the {len(ids):,} ids in {path} that are in the catalogue.")
        holder = next(
            (index for index, (rows, p) in enumerate(self.groups) if p @ usable[rows] > usable.sum() / 2), None
        )
        withheld = 1.0 * listed
        if holder is not None:
            group = self._seed(holder)
            withheld[group.rows] = np.maximum(withheld[group.rows], group.withheld)
        rows = np.flatnonzero(withheld)
        return holder, Seed(rows, 1.0 * listed[rows], withheld[rows], np.median(catalog.astrometry[usable, :2], 0))

    def _pointed_at(self, lists: list[np.ndarray]) -> list[tuple[int | None, Seed]]:
        """The seeds that the settings single out, each with the index of its group."""
        if lists:
            return [self._from_list(ids) for ids in lists]
        if self.centers:
            asked = {self._at_motion(center): center for center in self.centers}
            return [(index, self._seed(index, center)) for index, center in asked.items()]
        if isinstance(self.config.target, tuple) and not self.config.members_only:
            first = self._at_target(sky.direction(*self.config.target))
        elif self.groups:
            first = choice.without_pointer(self.records, self.footprint) if self.config.populations == 1 else 0
        elif "parallax" in self.catalog.features.astrometry:
            first = self._in_the_middle()
        else:
            first = self._on_trial()
        return [(first, self._seed(first))]

    def choose(self, lists: list[np.ndarray], size: int) -> Proposal:
        """In a sample of this `size`, whose own rows it counts."""
        indices, seeds = zip(*self._pointed_at(lists))
        chosen = list(dict.fromkeys(index for index in indices if index is not None))
        others = [index for index in range(len(self.groups)) if index not in chosen]
        most = MAX_POPULATIONS if self.config.populations == "auto" else self.config.populations
        added = others[: max(most - len(seeds), 0)]
        if most == MAX_POPULATIONS and len(others) > len(added):
            text = f"The catalogue shows {len(self.groups)} groups, and only the {most} largest are fitted. Fit it in pieces."
            self.flags.append(Flag("too_many_populations", text))
        elif self.config.target and chosen and not (lists or self.centers or self.config.members_only):
            target = self.records[chosen[0]]
            added += [index for index in others[len(added) :] if choice.would_be_absorbed(self.records[index], target)]
        left = [index for index in others if index not in added]
        return Proposal(
            [*seeds, *map(self._seed, added)],
            size,
            [self.records[index] for index in (*chosen, *added, *left)],
            [self._seed(index) for index in left],
            tuple(self.flags),
            self.is_on_trial,
        )


def _announce(proposal: Proposal, config: Config) -> None:
    records = proposal.candidates
    chosen = len(proposal.candidates) - len(proposal.left)
    if len(records) > 1:
        log.info(f"The census shows {len(records)} groups.")
    for index, record in enumerate(records[:_TOLD]):
        log.info(f"{'Cluster' if index < chosen else '  Another candidate'}: {record}.")
    if proposal.left and config.populations == 1:
        log.info("  --populations auto fits them together.")


def _from_sample(
    seen: Subset, size: int, config: Config, engine: Engine, peaks: list[Peak] | None, lists: list[np.ndarray]
) -> Proposal:
    everyone = np.ones(len(seen.catalog))
    found = Proposal([Seed(np.arange(len(everyone)), everyone, everyone, np.zeros(0))], size, [], [])
    chooser = _Chooser(seen.catalog, config, engine, seen.total / size, peaks)
    if lists or config.centers or not config.members_only:
        found = chooser.choose(lists, size)
    elif len(chooser.groups) > 1:  # a list of members is one population, unless more are asked for
        parts = chooser.choose(lists, size)
        found = replace(parts, seeds=found.seeds) if config.populations == 1 else parts
    return replace(
        found,
        seeds=[replace(each, rows=seen.places[each.rows]) for each in found.seeds],
        left=[replace(each, rows=seen.places[each.rows]) for each in found.left],
        candidates=[replace(each, rows=seen.places[each.rows]) for each in found.candidates],
    )


def propose(catalog: Catalog, config: Config, engine: Engine, peaks: list[Peak] | None = None) -> Proposal:
    """From this share of the catalogue, and perhaps its `first_peaks`. Raises NoClusterError if nothing stands out."""
    collective = engine.collective
    lists = []
    listed = np.zeros(len(catalog), bool)
    if config.members:
        lists = read_members(Path(config.members), catalog.columns.get("id"), catalog.data["id"])
        listed = np.isin(catalog.data["id"].astype(str), np.concatenate(lists))
    total = collective.span(len(catalog))[1]
    sizes = sample_sizes(total, config)
    for size in sizes:
        if size == sizes[-1] < total:
            log.info(
                f"The search sees 1 in {total / size:.1f} sources. For a cluster too small for that, give --members."
            )
        try:
            found = _from_sample(Subset(catalog, collective, listed, size), size, config, engine.apart, peaks, lists)
        except NoClusterError:
            if size == sizes[-1]:
                raise
        else:
            members = found.seeds[0].p.sum()
            if members >= _ENOUGH and not found.is_on_trial:
                break
        peaks = None
    _announce(found, config)
    if wants_only_the_largest(config):
        return replace(found, size=min(found.size, max(_DRAFT_ROWS, found.size * _DRAFT_MEMBERS / members)))
    return found
