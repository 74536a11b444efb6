"""`read_catalog`: a table's columns to roles, roles to arrays, and the choice of what to model."""

import os
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from ..config import Config
from ..errors import InputError
from .catalog import Catalog, Features
from .columns import bands as band_rules
from .columns.header import Roles
from .columns.names import assign_roles
from .columns.vocabulary import ASTROMETRY, SOURCES
from .extraction import Extractor
from .formats.files import open_table
from .light import read_photometry
from .maps import ExtinctionMap
from .motions import read_motions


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
    limits[..., placed] = np.where(np.isfinite(found), found.clip(0), np.nan)
    return limits


def _extinction(extractor: Extractor, data: dict[str, np.ndarray], dust: Callable | None) -> dict[str, np.ndarray]:
    low, high = extractor.extinction_limit("av_min"), extractor.extinction_limit("av_max")
    if dust is not None:
        extractor.notes += getattr(dust, "notes", [])
        high = _sample_map(dust, data)
        low, high = (high[0], high[1]) if high.ndim == 2 else (low, high)
    if high is None:
        if low is not None:
            raise InputError("av_min is given without av_max. Add --av-max or --extinction-map.")
        extractor.notes.append("No extinction map is given (--av-max, --extinction-map).")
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
    """Without ids, a repeated source shows only by its values."""
    values = [*(data[name] for name in ("ra", "dec") if name in data), *(each for each, _ in measured.values())]
    if "id" not in extractor.columns and "ra" in data and len(values) >= 4:
        # One number per row is far quicker to sort than rows are.
        key = np.nan_to_num(np.sqrt(np.arange(2, 2 + len(values))) @ np.nan_to_num(values)) + 0 * data["ra"]
        repeated = np.isfinite(key)
        repeated[np.unique(key, return_index=True)[1]] = False
        extractor.report(repeated, "the position and motion of an earlier row", "all are kept, as separate sources")


def _extract(extractor: Extractor, roles: Roles, config: Config, dust: Callable | None) -> Catalog:
    data = {"id": extractor.ids()} | extractor.positions()
    measured = read_motions(extractor, data)
    _report_repeated_rows(extractor, data, measured)
    light, color, bands = read_photometry(extractor, roles, config)
    limits = _extinction(extractor, data, dust)
    for name, (values, errors) in (measured | light).items():
        data |= {name: values, f"{name}_error": errors}
    order = [*(name for name in data if name.removesuffix("_error") not in roles.bands), *limits]
    data = {name: (data | limits)[name] for name in order} | data | extractor.correlations() | extractor.ruwe()

    parallax = config.parallax and "parallax" in data and np.isfinite(data["parallax"]).any()
    ratios = {band: band_rules.extinction_ratio(band, config) for band in (*color, *bands)}
    reddening = (ratios[color[0]] - ratios[color[1]], *(ratios[band] for band in bands)) if color else (0.0,)
    features = Features(ASTROMETRY[: 3 if parallax else 2], color, bands, reddening)
    resolved = replace(config, color=features.color_name, bands=bands) if color else config
    notes = (*extractor.table.notes, *roles.notes, *extractor.notes)
    return Catalog(
        data, features, resolved, dict(roles.columns), notes, tuple(extractor.warnings), left_out=roles.left_out
    )


def read_chunks(source: Any, config: Config, rows: int | None = None) -> Iterator[Catalog]:
    """The catalogue in pieces of `rows` sources, or whole. A FITS file is read from disk a piece at a time."""
    request = replace(SOURCES, wanted=lambda first: assign_roles(first, config)[0].columns.values(), table=config.table)
    table = open_table(source, request)
    roles, config = assign_roles(table, config)
    dust = config.extinction_map
    if isinstance(dust, str):
        dust = ExtinctionMap(dust, config.map_scale, config.map_frame, config.map_column)
    size = rows or max(table.rows, 1)
    for start in range(0, max(table.rows, 1), size):
        yield _extract(Extractor(table, roles, config, slice(start, start + size)), roles, config, dust)


def read_catalog(source: Any, config: Config | None = None, **settings: Any) -> Catalog:
    """Reads a file, an astropy Table, a DataFrame or a dict of arrays.

    `settings` are fields of `Config`, such as color="i-K", bands=["Y", "J", "H", "K"], av_max="AV" or
    columns={"pmra": "mu_x"}. `extinction_map` is a FITS file, or any function from a SkyCoord to A_V or to
    (av_min, av_max). Raises InputError for a table that cannot be read safely.
    """
    config = Config().updated(**(config or Config()).updated(**settings).resolved().reading())
    if isinstance(config.extinction_map, str):
        config = replace(config, extinction_map=os.path.abspath(os.path.expanduser(config.extinction_map)))
    return replace(next(read_chunks(source, config)), source=source)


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
        return read_catalog(catalog.to_table(name_color=True), replace(config, columns={}, table=None, **same))
    return read_catalog(catalog.source, config)
