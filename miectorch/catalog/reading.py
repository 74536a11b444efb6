"""`read_catalog`: a table's columns to roles, roles to arrays, and the choice of what to model."""

import itertools
import os
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from ..config import Config
from ..errors import InputError
from .catalog import Catalog, Features
from .columns import bands as band_rules
from .columns.names import ASTROMETRY, SOURCES, Roles, assign_roles
from .extraction import ASSUMED_MAGNITUDE_ERROR, Extractor
from .formats.files import open_table
from .maps import ExtinctionMap

Measured = dict[str, tuple[np.ndarray, np.ndarray]]


def _pick_color(
    measured: Measured, roles: Roles, config: Config, wavelengths: dict[str, float]
) -> tuple[str, str] | None:
    seen = {role: np.isfinite(values) for role, (values, _) in measured.items()}
    observed = {pair: int(seen[role].sum()) for pair, role in roles.colors.items()}
    for pair in itertools.permutations(roles.bands, 2):
        observed[pair[0], pair[1]] = max(
            int((seen[pair[0]] & seen[pair[1]]).sum()), observed.get((pair[0], pair[1]), 0)
        )
    if config.color is None:
        forbidden = set(config.bands or ())
        return band_rules.choose_color(
            {pair: n for pair, n in observed.items() if not set(pair) <= forbidden}, wavelengths
        )
    known = list(dict.fromkeys([*roles.bands, *itertools.chain(*roles.colors)]))
    color = band_rules.split_color(config.color, known)
    if color in observed:
        return color
    for band in color or (config.color.split("-") if config.color.count("-") == 1 else ()):
        band_rules.require_band(band.strip(), roles.bands)
    raise InputError(
        f"The colour {config.color!r} is not two different bands of the catalogue. Write it as BLUE-RED, like i-K."
    )


def _color_values(measured: Measured, color: tuple[str, str], roles: Roles) -> tuple[np.ndarray, np.ndarray]:
    """From its two bands where the table has both, and ready-made otherwise."""
    if all(band in measured for band in color):
        (blue, blue_error), (red, red_error) = (measured[band] for band in color)
        if color not in roles.colors or np.isfinite(blue - red).any():
            return blue - red, np.hypot(blue_error, red_error)
    values, errors = measured[roles.colors[color]]
    if f"{roles.colors[color]}_error" not in roles.columns:
        for band in set(color) & set(measured):
            errors = np.where(
                np.isnan(values), np.nan, np.fmax(errors, np.hypot(measured[band][1], ASSUMED_MAGNITUDE_ERROR))
            )
    return values, errors


def _photometry(
    extractor: Extractor, roles: Roles, config: Config
) -> tuple[Measured, tuple[str, ...], tuple[str, ...]]:
    """Every band and the chosen colour, then the colour's bands and the bands to model."""
    if len(roles.bands) > band_rules.MAX_BANDS:
        raise InputError(f"The catalogue has {len(roles.bands)} bands; the limit is {band_rules.MAX_BANDS}.")
    measured = {band: extractor.measurement(band) for band in roles.bands}
    if not config.photometry:
        return measured, (), ()
    # Remarks on a ready-made colour matter only if that colour is used.
    apart = {role: Extractor(extractor.table, roles, config, extractor.rows) for role in roles.colors.values()}
    colors = {role: each.measurement(role, np.sqrt(2) * ASSUMED_MAGNITUDE_ERROR) for role, each in apart.items()}
    # A band known only by its A/A_V ranks as the law would roughly place it.
    wavelengths = {band: 5500 / max(ratio, 0.17) for band, ratio in config.extinction_ratios.items()}
    wavelengths |= band_rules.WAVELENGTHS | config.wavelengths
    color = _pick_color(measured | colors, roles, config, wavelengths)
    if color is None:
        if config.bands:
            raise InputError(
                "Bands need a colour, and the catalogue has none besides them. Give --color, or --no-photometry."
            )
        extractor.notes.append(
            "No colour can be formed, so only the astrometry is modelled. --color and --column name one."
        )
        return measured, (), ()

    if config.bands is None:
        counts = {band: int(np.isfinite(measured[band][0]).sum()) for band in roles.bands}
        chosen = band_rules.choose_bands(counts, color, wavelengths)
    else:
        chosen = tuple(dict.fromkeys(band_rules.require_band(band, roles.bands) for band in config.bands))
    if set(color) <= set(chosen):
        raise InputError(
            f"The colour {'-'.join(color)} with both of its bands counts one measurement twice. "
            f"Leave {color[0]} or {color[1]} out of --bands."
        )
    if not chosen:
        extractor.notes.append("There is a colour but no magnitude, so only the astrometry is modelled.")
        return measured, (), ()
    if wavelengths.get(color[0], 0) > 9500:
        extractor.warnings.append(
            f"{'-'.join(color)} is an infrared colour, of which a sequence may not be a function. Add an optical band if you can."
        )
    if color in roles.colors and not all(band in measured for band in color):
        extractor.notes += apart[roles.colors[color]].notes
        extractor.warnings += apart[roles.colors[color]].warnings
    for band in {*color, *chosen} & set(band_rules.WISE_RATIOS) - {*config.extinction_ratios}:
        extractor.notes.append(
            f"{band} is beyond the Cardelli law; used A/A_V = {band_rules.WISE_RATIOS[band]} (Gordon et al. 2023)."
        )
    return {"color": _color_values(measured | colors, color, roles)} | measured, color, chosen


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
        extractor.notes.append("No extinction is given, so none is assumed. Use --av-max or --extinction-map.")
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


def _extract(extractor: Extractor, roles: Roles, config: Config, dust: Callable | None) -> Catalog:
    data = {"id": extractor.ids()} | extractor.positions()
    measured = {role: extractor.measurement(role) for role in ASTROMETRY if role in roles.columns}
    light, color, bands = _photometry(extractor, roles, config)
    limits = _extinction(extractor, data, dust)
    for name, (values, errors) in (measured | light).items():
        data |= {name: values, f"{name}_error": errors}
    order = [*(name for name in data if name.removesuffix("_error") not in roles.bands), *limits]
    data = {name: (data | limits)[name] for name in order} | data | extractor.correlations()

    parallax = config.parallax and "parallax" in data and np.isfinite(data["parallax"]).any()
    ratios = {band: band_rules.extinction_ratio(band, config) for band in (*color, *bands)}
    reddening = (ratios[color[0]] - ratios[color[1]], *(ratios[band] for band in bands)) if color else (0.0,)
    features = Features(ASTROMETRY[: 3 if parallax else 2], color, bands, reddening)
    resolved = replace(config, color=features.color_name, bands=bands) if color else config
    notes = (*extractor.table.notes, *roles.notes, *extractor.notes)
    return Catalog(data, features, resolved, dict(roles.columns), notes, tuple(extractor.warnings))


def read_chunks(source: Any, config: Config, rows: int | None = None) -> Iterator[Catalog]:
    """The catalogue in pieces of `rows` sources, or whole. A FITS file is read from disk a piece at a time."""
    table = open_table(source, replace(SOURCES, wanted=lambda names: assign_roles(names, config).columns.values()))
    roles = assign_roles(list(table.columns), config)
    dust = config.extinction_map
    if isinstance(dust, str):
        dust = ExtinctionMap(dust, config.map_scale, config.map_frame)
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
        applied = ("astrometric_error_floor", "photometric_error_floor", "av_max", "av_min", "extinction_map")
        same = {
            name: getattr(Config(), name) for name in applied if getattr(config, name) == getattr(catalog.config, name)
        }
        return read_catalog(catalog.to_table(name_color=True), replace(config, columns={}, **same))
    return read_catalog(catalog.source, config)
