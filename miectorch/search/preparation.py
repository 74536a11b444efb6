"""Everything that can be refused before a fit begins. It imports no torch, so a refusal is quick."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from .._support.processes import Helper, available_threads
from .._support.ranks import ONE_RANK, Ranks
from ..catalog import Catalog
from ..catalog.comoving import is_member_list
from ..catalog.places import resolve
from ..catalog.reading import read_share
from ..catalog.subset import Subset
from ..config import Config, paths_from
from ..errors import InputError

_MOST_HELPERS = 3  # the slowest figure is about a fifth of the work
_MARGIN = 0.03  # of the catalogue's radius, by which a target may lie beyond its outermost sources
_TELLING_PARALLAX = 20.0  # over its error; field stars within a cut in motion would then show by their distances


def needed_modules(config: Config, writing: bool) -> list[str]:
    """What a helper must import for the chains and the figures; nothing if there are none."""
    modules = []
    if config.method == "nuts":
        modules += [".pipeline", ".inference.sampling.leapfrog"]
    if writing and config.report:
        modules += [".pipeline", ".report.page"]
    return modules


@contextmanager
def early_helpers(config: Config, writing: bool, first: Helper | None = None) -> Iterator[list[Helper]]:
    """They import while the fit keeps one core busy. The `first` has been started already."""
    modules = needed_modules(config, writing)
    helpers = [first] if first else []
    most = _MOST_HELPERS if writing and config.report else 1
    count = min(available_threads(config.threads) - 1, most) if modules and os.environ.get("RANK", "0") == "0" else 0
    try:
        helpers += [Helper(*modules) for _ in range(count - len(helpers))]
        yield helpers
    finally:
        for helper in helpers:
            helper.close()


def _was_cut(catalog: Catalog) -> bool:
    from ..catalog.coverage.motion_cut import motion_cut

    precise = np.nanmedian(catalog.data["parallax"] / catalog.data["parallax_error"]) > _TELLING_PARALLAX
    return not precise and motion_cut(catalog) is not None


def _inside(target: tuple[float, float], catalog: Catalog) -> tuple[float, float]:
    from .._support import sky
    from ..catalog.coverage.footprint import Footprint

    if sky.frame_of(catalog) != "icrs":
        raise InputError(
            "--target needs ra and dec, and the catalogue has none. Name them with --column, or use --center."
        )
    footprint = Footprint(sky.directions(catalog))
    if not footprint.contains(sky.direction(*target)[None], _MARGIN)[0]:
        ra, dec = sky.angles(footprint.middle, footprint.middle)
        raise InputError(
            f"The target at ({target[0]:.3f}, {target[1]:.3f}) is outside the catalogue, which covers about "
            f"{footprint.radius:.2g} deg around ({ra:.3f}, {dec:.3f})."
        )
    return target


def prepare(
    catalog: Any, config: Config | None, settings: dict[str, Any], ranks: Ranks = ONE_RANK
) -> tuple[Catalog, Config]:
    """This rank's share of the catalogue, and the resolved settings. Raises an InputError if they cannot be fitted."""
    config = config or Config()
    if isinstance(catalog, Catalog):  # it keeps the settings that it was read with, unless others are given
        defaults = Config().reading()
        inherited = {
            name: value for name, value in catalog.config.reading().items() if getattr(config, name) == defaults[name]
        }
        if "color" in settings or config.color or (settings.get("preset") or config.preset):
            inherited.pop("bands", None)
        config = replace(config, **inherited)
    config = config.updated(**settings).resolved()
    if config.terms:
        from ..likelihood.priors.terms import with_part_columns

        config = with_part_columns(config)
    ranks.require_same(
        config.updated(threads=None, device=None, backend=None).to_dict()
    )  # machines may differ in these
    catalog = read_share(catalog, config, ranks)
    seen = catalog if ranks.size == 1 else Subset(catalog, ranks).catalog
    problems = seen.problems()
    if problems:
        raise InputError(" ".join(problems))
    if ranks.any(not len(catalog)):
        raise InputError(f"The catalogue has too few rows for {ranks.size} ranks. Use fewer.")
    if is_member_list(seen.data, config.members_only) and (config.members_only or not _was_cut(seen)):
        note = "The rows are taken as a list of members, so no field is fitted (--no-members-only). A stray still gets a low probability."
        notes = tuple(dict.fromkeys((*catalog.notes, note)))
        catalog = replace(catalog, config=replace(catalog.config, members_only=True), notes=notes)
    target = config.target or (None if config.center or config.members else catalog.target)
    if target:
        config = replace(config, target=_inside(ranks.on_first(lambda: resolve(target)), seen))
    if config.members and not os.path.isfile(config.members):
        raise InputError(f"The member list {config.members} does not exist.")
    named = {name: getattr(config, name) for name in ("members", "isochrones", "compare_isochrones")}
    config = config.updated(**paths_from(Path(), named))
    return catalog, replace(config, **catalog.config.reading())
