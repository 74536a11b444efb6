"""A table's magnitudes as arrays, and the choice of the colour and bands to model."""

import itertools

import numpy as np

from ..config import Config
from ..errors import InputError
from .columns import bands as band_rules
from .columns.header import Roles
from .extraction import ASSUMED_MAGNITUDE_ERROR, Extractor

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
        with_rp = observed.get(("G", "RP"), 0)
        if config.gaia_quality and observed.get(("BP", "RP"), with_rp) < (1 - band_rules.FEW_WITHOUT_BP) * with_rp:
            del observed["BP", "RP"]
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


def _color_values(
    measured: Measured, color: tuple[str, str], roles: Roles, assumed: bool
) -> tuple[np.ndarray, np.ndarray]:
    """From its two bands where the table has both, and ready-made otherwise."""
    if all(band in measured for band in color):
        (blue, blue_error), (red, red_error) = (measured[band] for band in color)
        if color not in roles.colors or np.isfinite(blue - red).any():
            return blue - red, np.hypot(blue_error, red_error)
    values, errors = measured[roles.colors[color]]
    if assumed:
        for band in set(color) & set(measured):
            errors = np.where(
                np.isnan(values), np.nan, np.fmax(errors, np.hypot(measured[band][1], ASSUMED_MAGNITUDE_ERROR))
            )
    return values, errors


def _errors_from_bands(extractor: Extractor, color: tuple[str, str], role: str) -> np.ndarray | None:
    """For a ready-made colour without errors of its own, where both of its bands have some."""
    blue, red = (None if f"{role}_error" in extractor.columns else extractor.errors(band, "mag") for band in color)
    return None if blue is None or red is None else np.hypot(blue, red)


def _implied_bp(measured: Measured, color: np.ndarray) -> np.ndarray:
    """BP from BP-RP and RP, or else from G: along the stellar locus, BP-G is about 0.18 c + 0.115 c^2."""
    red, broad = (measured[band][0] if band in measured else np.nan for band in ("RP", "G"))
    return np.where(np.isnan(red), broad + color * (0.18 + 0.115 * color), red + color)


def _without(measurement: tuple[np.ndarray, np.ndarray], mask: np.ndarray | bool) -> tuple[np.ndarray, np.ndarray]:
    return np.where(mask, np.nan, measurement[0]), np.where(mask, np.nan, measurement[1])


def raw_gaia_photometry(extractor: Extractor, roles: Roles) -> tuple[np.ndarray, np.ndarray]:
    """G and BP-RP as the table has them, trusted or not, which is what Gaia's calibrations take."""
    quiet = Extractor(extractor.table, roles, extractor.config, extractor.rows)
    absent = np.full(extractor.count, np.nan)
    g, blue, red = (quiet.measurement(band)[0] if band in roles.bands else absent for band in ("G", "BP", "RP"))
    ready = roles.colors.get(("BP", "RP")) if np.isnan(blue - red).all() else None
    return g, quiet.measurement(ready)[0] if ready else blue - red


def read_photometry(
    extractor: Extractor, roles: Roles, config: Config, distrusted: dict[str, np.ndarray]
) -> tuple[Measured, tuple[str, ...], tuple[str, ...]]:
    """Every band and the chosen colour, then the colour's bands and the bands to model.

    The magnitudes that `distrusted` marks count as missing, and so do the colours that are made from them.
    """
    if len(roles.bands) > band_rules.MAX_BANDS:
        raise InputError(f"The catalogue has {len(roles.bands)} bands; the limit is {band_rules.MAX_BANDS}.")
    measured = {band: _without(extractor.measurement(band), distrusted.get(band, False)) for band in roles.bands}
    if config.gaia_quality and "BP" in measured:
        faint = measured["BP"][0] > band_rules.FAINTEST_BP
        extractor.report(faint, f"a BP beyond {band_rules.FAINTEST_BP} mag", "counted as missing", serious=False)
        measured["BP"] = _without(measured["BP"], faint)
    if not config.photometry:
        return measured, (), ()
    # Remarks on a ready-made colour matter only if that colour is used.
    apart = {role: Extractor(extractor.table, roles, config, extractor.rows) for role in roles.colors.values()}
    derived = {role: _errors_from_bands(apart[role], pair, role) for pair, role in roles.colors.items()}
    colors = {
        role: each.measurement(role, np.sqrt(2) * ASSUMED_MAGNITUDE_ERROR, derived[role])
        for role, each in apart.items()
    }
    if config.gaia_quality and (role := roles.colors.get(("BP", "RP"))):
        faint = _implied_bp(measured, colors[role][0]) > band_rules.FAINTEST_BP
        apart[role].report(
            faint, f"a BP beyond {band_rules.FAINTEST_BP} mag", "their colour counts as missing", serious=False
        )
        colors[role] = _without(colors[role], faint)
    for (blue, red), role in roles.colors.items():
        colors[role] = _without(colors[role], distrusted.get(blue, False) | distrusted.get(red, False))
    # A band known only by its A/A_V is placed as the law would roughly have it.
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

    role = roles.colors.get(color, "")
    assumed = derived.get(role) is None and f"{role}_error" not in roles.columns
    values, errors = _color_values(measured | colors, color, roles, assumed)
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
        if role in apart[role].assumed_errors:
            extractor.assumed_errors["color"] = apart[role].assumed_errors[role]
    elif not extractor.assumed_errors.keys().isdisjoint(color):
        extractor.assumed_errors["color"] = float(np.nanmedian(errors))
    for band in {*color, *chosen} & set(band_rules.WISE_RATIOS) - {*config.extinction_ratios}:
        extractor.notes.append(
            f"{band} is beyond the Cardelli law; used A/A_V = {band_rules.WISE_RATIOS[band]} (Gordon et al. 2023)."
        )
    return {"color": (values, errors)} | measured, color, chosen
