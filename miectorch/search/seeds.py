"""The first guess at the members: from the search, from --center, or from the user's list."""

import logging
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from scipy.spatial import KDTree

from ..catalog import Catalog
from ..catalog.formats.ids import why_unmatched
from ..catalog.idlist import read_members
from ..config import Config
from ..errors import InputError, NoClusterError
from ..support import sky
from ..support.flags import Flag
from .candidates import Candidate, find_clusters, motion_errors
from .choice import at_target, with_sky_candidates, without_target
from .motion_cut import continued, motion_cut
from .overdensities import AREA_RATIO, Overdensity
from .records import CandidateRecord

log = logging.getLogger("miectorch")
MIN_MEMBERS = 5
PLEIADES_MOTION = (16.13, -39.03)  # mas/yr, where the preset looks
MAX_POPULATIONS = 8  # that `auto` tries
_POINTED = {False: 0.7, True: 0.35}  # of its radius, within which --center means a candidate, or one inside another
MIN_POPULATION = 12  # sources; `auto` tries no smaller candidate


@dataclass(frozen=True)
class Seeds:
    """Rough membership probabilities of one population, each [sources]."""

    p_member: np.ndarray  # generous: what the field must not be fitted to
    purity: np.ndarray  # strict: what the first cluster is fitted to
    size: float  # the members that it promises
    asked: np.ndarray  # the proper motion that the user pointed at; empty if none


@dataclass(frozen=True)
class Start:
    """The populations to fit, and all that the search saw: the chosen ones first."""

    seeds: list[Seeds]
    candidates: list[CandidateRecord]
    doubts: tuple[Flag, ...] = ()
    notes: tuple[str, ...] = ()


def _generous(catalog: Catalog, peak: Overdensity) -> np.ndarray:
    """A core and a halo against the shell's flat density."""
    if peak.on_sky:
        return np.bincount(peak.ball, peak.trust, len(catalog))
    errors, motion = motion_errors(catalog), catalog.astrometry[:, :2]
    square = ((motion - peak.center) ** 2).sum(1)
    core = max(np.mean(square[peak.ball]) / 2 - np.median(errors[peak.ball]) ** 2, (0.15 * peak.radius) ** 2)
    cluster = sum(
        share * peak.excess * np.exp(-0.5 * square[peak.slab] / variance) / (2 * np.pi * variance)
        for share, variance in ((0.9, core + errors[peak.slab] ** 2), (0.3, 4 * core + errors[peak.slab] ** 2))
    )
    p_member = np.zeros(len(catalog))
    p_member[peak.slab] = cluster / (cluster + (len(peak.shell) + 1) / (AREA_RATIO * np.pi * peak.radius**2))
    if peak.rivals is not None:
        p_member[peak.rivals] = 0
    return p_member


def _strict(catalog: Catalog, peak: Overdensity) -> np.ndarray:
    """For the ball's sources, how much denser the ball is than the shell at their colour and magnitude."""
    if peak.on_sky:
        return _generous(catalog, peak) ** 2
    purity = np.zeros(len(catalog))
    purity[peak.ball] = max(peak.excess / len(peak.ball), 0.05)
    if catalog.features.color:
        diagram = catalog.photometry[:, [0, catalog.reference_band]] * [3, 1]
        ball, shell = (rows[np.isfinite(diagram[rows]).all(1)] for rows in (peak.ball, peak.shell))
        if min(len(ball), len(shell)) >= 20:
            neighbors = int(np.clip(np.sqrt(len(ball)) / 2, 5, 30))
            reach = KDTree(diagram[ball]).query(diagram[ball], neighbors + 1)[0][:, -1]
            strangers = KDTree(diagram[shell]).query_ball_point(diagram[ball], reach, return_length=True)
            purity[ball] = (1 - strangers / AREA_RATIO / neighbors).clip(0.05) ** 2
    purity[peak.ball] *= 1 if peak.trust is None else peak.trust
    return purity


def from_candidate(catalog: Catalog, candidate: Candidate, asked: tuple[float, ...] = ()) -> Seeds:
    """The seeds of a candidate, which the user may have `asked` for by a proper motion."""
    peak = candidate.peak
    return Seeds(_generous(catalog, peak), _strict(catalog, peak), peak.excess, np.array(asked))


def _from_list(catalog: Catalog, path: str, ids: np.ndarray) -> Seeds:
    listed = np.isin(catalog.data["id"].astype(str), ids)
    usable = listed & np.isfinite(catalog.astrometry[:, :2]).all(1)
    if usable.sum() < MIN_MEMBERS:
        raise InputError(
            f"Only {usable.sum()} of the {len(ids):,} ids in {path} match a source with a proper motion; {MIN_MEMBERS} must. "
            + (why_unmatched(ids, catalog.data["id"]) if listed.sum() < len(ids) / 2 else "")
        )
    log.info(f"Starting from the {listed.sum():,} of the {len(ids):,} ids in {path} that are in the catalogue.")
    return Seeds(listed * 1.0, listed * 1.0, usable.sum(), np.median(catalog.astrometry[usable, :2], 0))


def _with_its_candidate(catalog: Catalog, seeds: Seeds, found: list[Candidate]) -> Seeds:
    """A short list leaves most of its cluster unlisted, and the field must not be fitted to those."""
    rows = np.flatnonzero(seeds.purity)
    holders = [each for each in found if not each.within_another and np.isin(rows, each.peak.ball).mean() > 0.5]
    return (
        replace(seeds, p_member=np.maximum(seeds.p_member, _generous(catalog, holders[0].peak))) if holders else seeds
    )


def _at(catalog: Catalog, config: Config, center: tuple[float, float], found: list[Candidate]) -> Candidate:
    def offset(candidate: Candidate) -> float:
        return float(np.hypot(*(candidate.peak.center - center)) / candidate.peak.radius)

    near = [each for each in found if offset(each) < _POINTED[each.within_another]]
    if near := sorted(near, key=offset) or find_clusters(catalog, config, center):
        return near[0]
    raise NoClusterError(
        f"No cluster found: the proper motions are not overdense at ({center[0]:g}, {center[1]:g}) mas/yr. Check --center, or leave it out."
    )


def _announce(chosen: list[Candidate], others: list[Candidate], config: Config, scale: float) -> None:
    for candidate in chosen:
        log.info(f"Cluster: {candidate.record(scale)}.")
    for other in others:
        log.info(f"  Another candidate: {other.record(scale)}.")
    if others and config.populations == 1:
        log.info("  --populations auto fits them together.")


def find_seeds(catalog: Catalog, config: Config, scale: float = 1.0, least: float = 0.0) -> Start:
    """Raises NoClusterError if nothing stands out, or if a population has under `least` members.

    In a sample, each source stands for `scale` of the catalogue's.
    """
    if config.members_only and not config.members:
        listed = np.ones(len(catalog))
        return Start([Seeds(listed, listed, len(catalog), np.zeros(0))], [])
    count, notes = len(catalog), tuple[str, ...]()
    if cut := motion_cut(catalog):
        notes = (
            "The catalogue was cut in proper motion, so the field is modelled inside that cut. A wider one would show the field better.",
        )
        log.info(notes[0])
        catalog = continued(catalog, cut)
    found = with_sky_candidates(catalog, config, find_clusters(catalog, config))
    found = [each for each in found if not cut or cut.reach(each.peak.center[None])[0] < 1]  # else made of copies
    centers = config.centers or ([PLEIADES_MOTION] if config.preset and not config.members else [])
    chosen = [_at(catalog, config, center, found) for center in centers]
    # Two centres on one overdensity ask for a split, which comes after its first fit.
    unique = {id(candidate): (candidate, center) for candidate, center in zip(chosen, centers)}
    chosen, seeds = [each for each, _ in unique.values()], [from_candidate(catalog, *pair) for pair in unique.values()]
    if config.members:
        lists = read_members(Path(config.members), catalog.columns.get("id"), catalog.data["id"])
        seeds = [_with_its_candidate(catalog, _from_list(catalog, config.members, ids), found) for ids in lists]
    if isinstance(config.target, tuple) and not seeds:
        chosen = [at_target(catalog, config, found, sky.direction(*config.target))]
        seeds = [from_candidate(catalog, chosen[0])]
    if not seeds and not found:
        raise NoClusterError(
            "No cluster found: no overdensity in proper motion stands out from the field. If you know of one, point it out with --target, --center PMRA PMDEC or --members FILE."
        )
    wanted = MAX_POPULATIONS if config.populations == "auto" else config.populations
    for candidate in [without_target(catalog, found)] if wanted == 1 and found else found:
        taken = sum(each.p_member for each in seeds) + np.zeros(len(catalog))
        # A group within another is a guess, so it is tried even when enough are at hand; the fit then chooses.
        room = len(seeds) < (wanted if wanted == 1 else min(wanted + 2, max(wanted, MAX_POPULATIONS)))
        new = not any(candidate is each for each in chosen)
        new &= candidate.within_another or taken[candidate.peak.ball].mean() < 0.5
        if room and new and (not seeds or candidate.peak.excess >= MIN_POPULATION):
            chosen, seeds = [*chosen, candidate], [*seeds, from_candidate(catalog, candidate)]
    others = [each for each in found if not any(each is other for other in chosen)]
    if least and min(each.size for each in seeds) < least:
        raise NoClusterError("No cluster found: the sample has too few of its members.")
    _announce(chosen, others, config, scale)
    doubt = Flag(
        "not_a_cluster",
        "The overdensity at --center looks like the field's own peak, not a cluster. Check the figures before using its members.",
    )
    records = [each.record(scale) for each in (*chosen, *others)]
    records = [replace(each, rows=each.rows[each.rows < count]) for each in records]  # without the copies beyond a cut
    seeds = [replace(each, p_member=each.p_member[:count], purity=each.purity[:count]) for each in seeds]
    return Start(seeds, records, () if all(each.is_cluster for each in chosen) else (doubt,), notes)
