"""What a fit starts from: rough memberships of each population, from the search or from the census."""

from __future__ import annotations

import logging
from dataclasses import dataclass, replace

import numpy as np

from ..catalog import Catalog
from ..catalog.comoving import KM_S_PER_AU_YR
from ..catalog.subset import Subset
from ..census import record_of, take_census
from ..census.scan import LEAST_PARALLAX
from ..config import Config
from ..engine import Engine
from ..search.records import CandidateRecord
from ..search.sighting import SEARCHED, Sighting
from ..support import sky
from ..support.flags import Flag
from ..support.footprint import Footprint
from .pairs import Memberships

log = logging.getLogger("miectorch")
MAX_CENSUS = 200  # populations
_GENEROUS = 10.0  # times a source's odds: the census's own field keeps a share of a hot cluster
_NEIGHBOR, _NEIGHBOR_SHARE = (5.0, 100.0), 0.1  # km/s and pc from the target, and the least share of its size


def densest_at(offsets: np.ndarray, radii: np.ndarray, sizes: np.ndarray) -> int:
    """The index of the group that is densest at a place, from each one's distance from there and its half-number radius."""
    return int(
        np.nan_to_num(sizes * radii**2 / (radii**2 + offsets**2) ** 2 * np.where(offsets < radii, 1, 1e-6)).argmax()
    )


def _would_be_absorbed(other: CandidateRecord, target: CandidateRecord) -> bool:
    """Whether it is a neighbour that the target's halo would take from the field, so that it needs a population too."""
    pc_per_radian = 1000 / max(target.parallax, LEAST_PARALLAX)
    speed = KM_S_PER_AU_YR * np.hypot(other.pmra - target.pmra, other.pmdec - target.pmdec) * pc_per_radian / 1000
    across = pc_per_radian * np.radians(sky.separations(other.place, target.place))
    share = other.n_sources / target.n_sources  # a richer one has more stars far out in its wings
    return bool(share > _NEIGHBOR_SHARE and speed < _NEIGHBOR[0] * share**0.25 and across < _NEIGHBOR[1])


@dataclass(frozen=True)
class Proposal:
    """Populations among this share's `rows`, each of which stands for `scale` sources.

    The field must not be fitted to the `generous` members, and the first model is fitted to the `strict` ones.
    """

    generous: Memberships
    strict: Memberships
    sizes: list[float]  # the members that each promises
    asked: list[np.ndarray]  # the proper motion at which the user pointed; empty if none
    rows: np.ndarray
    scale: float
    candidates: list[CandidateRecord]
    doubts: tuple[Flag, ...] = ()
    notes: tuple[str, ...] = ()
    is_census: bool = False

    @classmethod
    def from_search(cls, seen: Sighting) -> Proposal:
        """Where two seeds overlap, the smaller is the more particular."""
        start, sizes = seen.start, np.array([each.size for each in seen.start.seeds])
        generous, strict = (np.array([getattr(each, name) for each in start.seeds]) for name in ("p_member", "purity"))
        for index in np.argsort(sizes)[:-1]:
            for shares in (generous, strict):
                shares[sizes > sizes[index]] *= 1 - strict[index]
        members = Memberships.of(generous / generous.sum(0).clip(1)), Memberships.of(strict)
        asked = [each.asked for each in start.seeds]
        return cls(*members, sizes.tolist(), asked, seen.rows, seen.scale, start.candidates, start.doubts, start.notes)

    @classmethod
    def from_census(cls, catalog: Catalog, config: Config, engine: Engine, footprint: Footprint) -> Proposal | None:
        """The group at the target first, and then the largest. None if there is no group, or none at the target."""
        seen = Subset(catalog, engine.whole, False, SEARCHED[-1])
        scale = seen.total / len(seen.catalog)
        shares = take_census(seen.catalog, config, engine.alone(engine.threads), footprint)
        groups = Memberships.from_columns(shares)
        records = [record_of(seen.catalog, rows, p, scale) for rows, p in zip(groups.rows, groups.values)]
        records, order = [replace(each, rows=seen.places[each.rows]) for each in records], list(range(len(records)))
        if records and isinstance(config.target, tuple):
            offsets = sky.separations(np.array([each.place for each in records]), sky.direction(*config.target))
            first = densest_at(offsets, np.array([each.radius for each in records]), groups.sums())
            order = [first, *order[:first], *order[first + 1 :]] if offsets[first] < records[first].radius else []
        if not order:
            return None
        chosen = order[: MAX_CENSUS if config.populations == "auto" else config.populations]
        if config.target:
            chosen += [index for index in order[len(chosen) :] if _would_be_absorbed(records[index], records[order[0]])]
        for index in order:
            log.info(f"{'Cluster' if index in chosen else '  Another candidate'}: {records[index]}.")
        text = (
            f"The catalogue shows {len(order)} groups, and only the {MAX_CENSUS} largest are fitted. Fit it in pieces."
        )
        doubts = (Flag("too_many_populations", text),) if len(order) > len(chosen) == MAX_CENSUS else ()
        own, sizes = Memberships.from_columns(shares[seen.own][:, chosen]), groups.sums()[chosen].tolist()
        candidates, generous = (
            [records[index] for index in order],
            own.times(_GENEROUS / (1 + (_GENEROUS - 1) * own.total)),
        )
        return cls(
            generous, own, sizes, [np.zeros(0)] * len(chosen), seen.rows, scale, candidates, doubts, is_census=True
        )
