"""`read_catalog`: a table's columns to roles, roles to arrays, and the choice of what to model."""

import os
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np

from .._support.ranks import ONE_RANK, Ranks
from ..config import AS_GIVEN, MAX_AV, Config
from ..errors import InputError
from .catalog import Catalog, Features, Treatment
from .columns import bands as band_rules
from .columns.header import Roles
from .columns.names import assign_roles
from .columns.vocabulary import ASTROMETRY, SOURCES, fold
from .extraction import REPEATS_KEPT, Extractor
from .formats.files import open_table
from .formats.truncation import cut_off_warning
from .gaia.corrections import Corrector
from .gaia.release import NO_EVIDENCE, find_release, position_epoch
from .light import raw_gaia_photometry, read_photometry
from .maps import ExtinctionMap
from .motions import read_motions
from .pieces import Part, deal, merge, paths_of, require_same_files, share_of
from .places import recorded_target


def _sample_map(dust: Callable, data: dict[str, np.ndarray]) -> np.ndarray:
    """A_V at each source, [sources], or its lower and upper limits, [2, sources]."""
    from astropy.coordinates import SkyCoord

    if "ra" not in data:
        raise InputError("An extinction map needs ra and dec, and the catalogue has none. Name them with --column.")
    placed = np.isfinite(data["ra"] + data["dec"])
    found = dust(SkyCoord(data["ra"][placed], data["dec"][placed], unit="deg")) if placed.any() else []
    found = np.ma.filled(np.ma.array(found, float), np.nan)
    if found.shape not in ((placed.sum(),), (2, placed.sum())):
        raise InputError(
            f"The extinction map returned shape {found.shape}; it must give one A_V per source, or (av_min, av_max)."
        )
    limits = np.full((*found.shape[:-1], len(placed)), np.nan)
    limits[..., placed] = np.where(np.isfinite(found) & (found <= MAX_AV), found.clip(0), np.nan)
    return limits


def _extinction(extractor: Extractor, data: dict[str, np.ndarray], dust: Callable | None) -> dict[str, np.ndarray]:
    low = extractor.extinction_limit("av_min")
    high = extractor.extinction_limit("av_max")
    if dust is not None:
        extractor.notes += getattr(dust, "notes", [])
        high = _sample_map(dust, data)
        low, high = (high[0], high[1]) if high.ndim == 2 else (low, high)
    if high is None:
        if low is not None:
            raise InputError("av_min is given without av_max. Add --av-max or --extinction-map.")
        extractor.notes.append("No extinction map is given (--av-max, --extinction-map).")
        own = [name.strip() for name in extractor.table.columns if fold(name) in ("av", "a0", "avmag", "av50")]
        if own:
            extractor.notes.append(
                f"Column {own[0]!r} looks like an extinction, and is not used. --av-max {own[0]} takes it as the most "
                "that each source can have."
            )
        return {}
    what = "no av_max" if dust is None else "a position off the map or on a blank pixel"
    extractor.report(np.isnan(high), what, "a fit gives them the 95th percentile of the other av_max, and flags them")
    if low is not None and (above := low > high).any():
        row = int(above.argmax())
        raise InputError(
            f"av_min is above av_max in {above.sum():,} rows (first: row {extractor.rows.start + row + 1:,}, "
            f"{low[row]:g} > {high[row]:g}). The columns may be swapped."
        )
    return {"av_max": high} if low is None else {"av_min": low, "av_max": high}


def _report_repeated_rows(extractor: Extractor, data: dict[str, np.ndarray], measured: dict) -> None:
    """A source that comes again without an id, or under a new one, shows only by its values."""
    values = [*(data[name] for name in ("ra", "dec") if name in data), *(each for each, _ in measured.values())]
    if "ra" in data and len(values) >= 4:
        # One number per row is far quicker to sort than rows are.
        key = np.nan_to_num(np.sqrt(np.arange(2, 2 + len(values))) @ np.nan_to_num(values)) + 0 * data["ra"]
        repeated = np.isfinite(key)
        repeated[np.unique(key, return_index=True)[1]] = False
        if repeated.any() and "id" in extractor.columns:  # repeated ids have a remark of their own
            repeated &= np.isin(np.arange(len(key)), np.unique(data["id"], return_index=True)[1])
        extractor.report(repeated, "the position and motion of an earlier row", REPEATS_KEPT)


def _extract(extractor: Extractor, roles: Roles, config: Config, dust: Callable | None) -> Catalog:
    data = {"id": extractor.ids()} | extractor.positions()
    measured = read_motions(extractor, data)
    _report_repeated_rows(extractor, data, measured)
    release, evidence = find_release(extractor.table, roles, config)
    corrector = Corrector(extractor, release)
    nothing = np.full(extractor.count, np.nan)
    raw = raw_gaia_photometry(extractor, roles) if corrector.due else (nothing, nothing)
    ruwe = extractor.ruwe()
    marks = corrector.astrometry(measured, data | ruwe, *raw)
    extractor.notes += [corrector.describe(release, evidence)] if release else []
    light, color, bands = read_photometry(extractor, roles, config, corrector.distrusted(*raw))
    if release in ("dr2", "dr4") and any(band_rules.follows_gaia_law(band, config) for band in (*color, *bands)):
        extractor.notes.append(
            f"ESA's extinction law is for EDR3's passbands, and stands in for {release.upper()}'s (--extinction-ratio)."
        )
    limits = _extinction(extractor, data, dust)
    for name, (values, errors) in (measured | light).items():
        data |= {name: values, f"{name}_error": errors}
    order = [*(name for name in data if name.removesuffix("_error") not in roles.bands), *limits]
    data = {name: (data | limits)[name] for name in order} | data | extractor.correlations() | ruwe | marks
    data |= {role: extractor.numbers(role) for role in roles.columns if role.endswith(AS_GIVEN)}

    parallax = config.parallax and "parallax" in data and np.isfinite(data["parallax"]).any()
    ratios = {band: band_rules.extinction_ratio(band, config) for band in (*color, *bands)}
    reddening = (ratios[color[0]] - ratios[color[1]], *(ratios[band] for band in bands)) if color else (0.0,)
    features = Features(ASTROMETRY[: 3 if parallax else 2], color, bands, reddening)
    resolved = replace(config, color=features.color_name, bands=bands) if color else config
    notes = (*extractor.table.notes, *roles.notes, *extractor.notes)
    warnings = (*roles.warnings, *extractor.warnings, *filter(None, [cut_off_warning(extractor.table, bool(release))]))
    told: dict[str, Any] = {
        "left_out": roles.left_out,
        "gaia_release": release,
        "target": recorded_target(extractor.table.title),
    }
    is_assumed = bool(release) and evidence == NO_EVIDENCE
    epoch = position_epoch(roles, None if is_assumed else release)
    told["treatment"] = Treatment(extractor.assumed_errors, is_assumed, tuple(corrector.applied), epoch)
    return Catalog(data, features, resolved, dict(roles.columns), notes, warnings, **told)


def _read_part(source: Any, part: Part, config: Config, rows: int | None, open_map: Callable) -> Iterator[Catalog]:
    request = replace(
        SOURCES, wanted=lambda first: assign_roles(first, config)[0].columns.values(), table=config.table, part=part
    )
    table = open_table(source, request)
    roles, config = assign_roles(table, config)
    dust, own = config.extinction_map, request.rows(table.rows)
    if isinstance(dust, str):
        dust = open_map(dust, config.map_scale, config.map_frame, config.map_column)
    size = rows or max(table.rows, 1)
    for start in range(own.start, max(own.stop, own.start + 1), size):
        yield _extract(Extractor(table, roles, config, slice(start, min(start + size, own.stop))), roles, config, dust)


def read_chunks(source: Any, config: Config, rows: int | None = None, ranks: Ranks = ONE_RANK) -> Iterator[Catalog]:
    """The catalogue, or this rank's share of it, in pieces of `rows` sources or else a file at a time.

    A FITS file is read from disk a piece at a time. Without ids, the rows that this rank reads are numbered from 0.
    """
    open_map, count = cache(ExtinctionMap), 0
    for table, part in deal(source, ranks):
        for chunk in _read_part(table, part, config, rows, open_map):
            if "id" not in chunk.columns:
                chunk.data["id"] = count + np.arange(len(chunk))
            count += len(chunk)
            yield chunk


def _read_share(source: Any, config: Config, ranks: Ranks) -> Catalog:
    config = Config().updated(**config.resolved().reading())
    if isinstance(config.extinction_map, str):
        config = replace(config, extinction_map=os.path.abspath(os.path.expanduser(config.extinction_map)))
    dealt = ranks.together(lambda: list(deal(source, ranks)))
    open_map = cache(ExtinctionMap)

    def read(table: Any, part: Part, config: Config) -> Catalog:
        return replace(next(_read_part(table, part, config, None, open_map)), source="".join(paths_of(table)))

    pieces = ranks.together(lambda: [read(*each, config) for each in dealt])
    if ranks.size == len(pieces) == 1:
        return replace(pieces[0], source=source)
    # Each piece has chosen a colour and bands by its own rows. The choice of the most rows holds for all.
    choices = [(each.features.color_name, each.features.bands) for each in pieces]
    votes: Counter = Counter()
    for own in ranks.gather(list(zip(choices, map(len, pieces)))):
        for choice, count in own:
            votes[choice] += count * bool(choice[0])
    color, bands = winner = max(votes, key=lambda choice: (votes[choice], bool(choice[0])))
    agreed = replace(config, color=color, bands=bands)
    pieces = ranks.together(
        lambda: [piece if own == winner else read(*each, agreed) for piece, own, each in zip(pieces, choices, dealt)]
    )
    return replace(merge(pieces, ranks), source=source)


def read_catalog(source: Any, config: Config | None = None, **settings: Any) -> Catalog:
    """Reads a file, a list of files, an astropy Table, a DataFrame or a dict of arrays.

    `settings` are fields of `Config`, such as color="i-K", bands=["Y", "J", "H", "K"], av_max="AV" or
    columns={"pmra": "mu_x"}. `extinction_map` is a FITS file, or any function from a SkyCoord to A_V or to
    (av_min, av_max). Raises InputError for a table that cannot be read safely.

    >>> read_catalog("gaia.csv", color="BP-RP", bands=["G"]).features.photometry
    ('color', 'G')
    """
    return _read_share(source, (config or Config()).updated(**settings), ONE_RANK)


def read_share(catalog: Any, config: Config, ranks: Ranks) -> Catalog:
    """This rank's share of `reread(catalog, config)`. Of files, it reads no more than their format makes it."""
    require_same_files(catalog, ranks)
    if paths_of(catalog):
        return _read_share(catalog, config, ranks)
    return share_of(ranks.together(lambda: reread(catalog, config)), ranks)


def reread(catalog: Any, config: Config) -> Catalog:
    """`catalog` as the reading settings of `config` describe it. A Catalog is read again only if they differ."""
    if not isinstance(catalog, Catalog):
        return read_catalog(catalog, config)
    if catalog.config.reading() == config.reading():
        return catalog
    if catalog.source is None:  # its table has standard names, and its floors and extinction are already applied
        applied = (
            "astrometric_error_floor",
            "photometric_error_floor",
            "av_max",
            "av_min",
            "extinction_map",
            "parallax_offset",
        )
        same = {
            name: getattr(Config(), name) for name in applied if getattr(config, name) == getattr(catalog.config, name)
        }
        lacking = {
            role: name for role, name in config.columns.items() if role.endswith(AS_GIVEN) and role not in catalog.data
        }
        return read_catalog(catalog.to_table(name_color=True), replace(config, columns=lacking, table=None, **same))
    return read_catalog(catalog.source, config)
