"""The search and the draft. Of a large catalogue they see an even sample, which grows until it shows a cluster well."""

import logging
from dataclasses import replace
from pathlib import Path

import numpy as np

from ..catalog import Catalog
from ..catalog.idlist import read_members
from ..catalog.subset import EVEN_ROWS, Subset
from ..config import Config
from ..errors import NoClusterError
from ..search.seeds import Start, find_seeds
from ..support.whole import Whole
from .stages import ModeFinder, Standing

log = logging.getLogger("miectorch")
SEARCHED = (EVEN_ROWS, 4 * EVEN_ROWS, 16 * EVEN_ROWS)  # rows, tried in turn
_ENOUGH = 200  # members in a sample


def _search(catalog: Catalog, config: Config, whole: Whole) -> tuple[Subset, Start, float]:
    """The sample, what was found in it, and the number of sources that each of it stands for."""
    total, listed = whole.span(len(catalog))[1], np.zeros(len(catalog), bool)
    if config.members and total > SEARCHED[-1]:
        lists = read_members(Path(config.members), catalog.columns.get("id"), catalog.data["id"])
        listed = np.isin(catalog.data["id"].astype(str), np.concatenate(lists))
    # Further populations, and listed ones, may be too small for a sample.
    for size in () if config.members or config.target or config.populations != 1 else SEARCHED[:-1]:
        if size < total:
            seen = Subset(catalog, whole, False, size)
            try:
                return seen, find_seeds(seen.catalog, config, total / size, _ENOUGH), total / size
            except NoClusterError:
                continue
    seen, scale = Subset(catalog, whole, listed, SEARCHED[-1]), max(total / SEARCHED[-1], 1)
    if scale > 1:
        log.info(f"The search sees 1 in {scale:.1f} sources. For a cluster too small for that, give --members.")
    return seen, find_seeds(seen.catalog, config, scale), scale


def first_draft(finder: ModeFinder) -> Standing:
    """The first stage of `finder`. Raises NoClusterError if nothing stands out."""
    catalog, config, engine = finder.catalog, finder.config, finder.engine
    seen, start, scale = _search(catalog, config, engine.whole)
    seeds = [replace(each, p_member=each.p_member[seen.own], purity=each.purity[seen.own]) for each in start.seeds]
    candidates = [replace(each, rows=seen.places[each.rows]) for each in start.candidates]
    if scale > 1:
        finder = ModeFinder(replace(catalog.take(seen.rows), av_max_default=catalog.av_max_fallback), config, engine)
    del seen
    draft = finder.draft(replace(start, seeds=seeds, candidates=candidates))
    return replace(draft, estimates=[replace(each, promised=scale * each.promised) for each in draft.estimates])
