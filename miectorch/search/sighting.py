"""The search of a whole catalogue. Of a large one it sees an even sample, which grows until it shows a cluster well."""

import logging
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from ..catalog import Catalog
from ..catalog.idlist import read_members
from ..catalog.pieces import canonical_order
from ..catalog.subset import EVEN_ROWS, Subset
from ..config import Config
from ..errors import NoClusterError
from ..support import sky
from ..support.whole import Whole
from .seeds import Start, find_seeds

log = logging.getLogger("miectorch")
SEARCHED = (EVEN_ROWS, 4 * EVEN_ROWS, 16 * EVEN_ROWS)  # rows, tried in turn
LARGE = 40_000  # rows
_ENOUGH = 200  # members in a sample
_DRAFT_ROWS, _DRAFT_MEMBERS = 50_000, 600  # at least; the next stage designs the population anew from all rows


@dataclass(frozen=True)
class Sighting:
    """The seeds among this share's `rows`, each of which stands for `scale` sources."""

    start: Start
    rows: np.ndarray
    scale: float


def has_phase_space(catalog: Catalog, config: Config) -> bool:
    """Whether the data allow populations in six dimensions, and no setting asks for the paper's parts in their place."""
    wanted = config.space_motion and config.sky and config.source_prior and config.binaries == "simplified"
    wanted = wanted and not (config.preset or config.informative_prior)
    return wanted and "parallax" in catalog.features.astrometry and sky.frame_of(catalog) == "icrs"


def needs_census(catalog: Catalog, config: Config, whole: Whole) -> bool:
    """Whether the census proposes the populations. The search then serves only if that finds none.

    In a large catalogue the search may take a moving group of the field for the largest cluster.
    """
    is_wanted = config.populations != 1 or config.target is not None or whole.span(len(catalog))[1] > LARGE
    return is_wanted and not (config.center or config.members) and has_phase_space(catalog, config)


def in_fitting_order(catalog: Catalog, config: Config, whole: Whole) -> tuple[Catalog, np.ndarray]:
    """The catalogue as it is fitted, and that order. A close call between populations must not follow the rows' order."""
    if config.populations == 1 or whole.size > 1:
        return catalog, np.arange(len(catalog))
    return catalog.take(order := canonical_order(catalog)), order


def _search(seen: Subset, config: Config, scale: float, least: float) -> Sighting:
    start = find_seeds(seen.catalog, config, scale, least)
    seeds = [replace(each, p_member=each.p_member[seen.own], purity=each.purity[seen.own]) for each in start.seeds]
    candidates = [replace(each, rows=seen.places[each.rows]) for each in start.candidates]
    return Sighting(replace(start, seeds=seeds, candidates=candidates), seen.rows, scale)


def _thinned(found: Sighting, count: int, whole: Whole) -> Sighting:
    """With only as many of this share's `count` rows as the draft of a rich population needs."""
    total, least = whole.span(count)[1], min(each.size for each in found.start.seeds)
    size = max(_DRAFT_ROWS, total / found.scale * _DRAFT_MEMBERS / max(least, 1))
    if (share := size * found.scale / total) >= 1:
        return found
    kept = whole.sample(count, size)[found.rows]
    seeds = [
        replace(each, p_member=each.p_member[kept], purity=each.purity[kept], size=share * each.size)
        for each in found.start.seeds
    ]
    return Sighting(replace(found.start, seeds=seeds), found.rows[kept], total / size)


def search(catalog: Catalog, config: Config, whole: Whole) -> Sighting:
    """Raises NoClusterError if nothing stands out."""
    total, listed = whole.span(len(catalog))[1], np.zeros(len(catalog), bool)
    if config.members and total > SEARCHED[-1]:
        lists = read_members(Path(config.members), catalog.columns.get("id"), catalog.data["id"])
        listed = np.isin(catalog.data["id"].astype(str), np.concatenate(lists))
    # Further populations, and listed ones, may be too small for a sample.
    plain = not (config.members or config.target or config.populations != 1)
    for size in (size for size in SEARCHED[:-1] if plain and size < total):
        with suppress(NoClusterError):
            found = _search(Subset(catalog, whole, False, size), config, total / size, _ENOUGH)
            return _thinned(found, len(catalog), whole)
    if (scale := max(total / SEARCHED[-1], 1)) > 1:
        log.info(f"The search sees 1 in {scale:.1f} sources. For a cluster too small for that, give --members.")
    found = _search(Subset(catalog, whole, listed, SEARCHED[-1]), config, scale, 0)
    return _thinned(found, len(catalog), whole) if plain else found
