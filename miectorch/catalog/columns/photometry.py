"""Which columns are magnitudes and colours, each with its error and its flag for upper limits."""

import re
from dataclasses import replace

import numpy as np

from ...config import Config
from ...errors import InputError
from ..formats.cells import is_99, is_fill
from .bands import WAVELENGTHS, find_band, split_color
from .header import Header
from .letters import Candidates, lettered_bands, narrow_bands, narrow_reason
from .vocabulary import BANDS, FLUXES, QUALITY_FLAGS, ROLES, fold, letters, split_unit

_MAGNITUDES = (-2.0, 35.0)  # where the median of any survey's magnitudes lies
_WIDEST_COLOR = 12.0  # mag; no two bands of the same stars differ by more in the median
_MIN_CORRELATION, _ROWS_FOR_CORRELATION = 0.3, 30  # bright stars are bright in every band
_UNDASHED = ["UB", "BV", "VR", "VI", "RI", "VK", "JH", "HK", "JK", "HKs", "JKs", "ug", "gr", "ri", "iz", "gi"]
_ROWS_FOR_SHAPE = 10
_BRIGHTEST_MEDIAN = 2.0  # mag; the sky has only fifty stars that are brighter
_NOT_OBSERVED = re.compile(
    r"\b(absolute|dereddened|de-reddened|unreddened|(?:extinction|reddening)[- ](?:corrected|free)|corrected for (?:extinction|reddening)|intrinsic|velocity|mass)\b(?<!2mass)",
    re.I,
)


def _named_bands(header: Header, custom: list[str]) -> Candidates:
    keys = {band: names.split() for band, names in BANDS.items()} | {
        band: [fold(band), f"{fold(band)}mag"] for band in custom
    }
    found = {band: header.free(*names, tagged=True) for band, names in keys.items()}
    if not header.free("gbp"):  # alone, g_rp is a colour
        found["RP"] = [name for name in found["RP"] if fold(header.split(name)[0]) != "grp"]
    # VizieR's rpmag is SDSS's r where gpmag or ipmag stand beside it, and Gaia's RP is then RPmag.
    sdss = header.free("gpmag", "ipmag", "upmag", "zpmag")
    for name in header.free("rpmag", tagged=True):
        found[
            "RP" if sdss and not name.startswith("RP") or sdss and not header.free("bpmag", tagged=True) else "r"
        ].remove(name)
    return {
        band: [
            name
            for name in names
            if ("2mass" in name.lower() or "2mass" not in fold(name))
            and len(fold(header.split(name)[0])) + (not header.tag(name)) > 1
        ]
        for band, names in found.items()
    }


def _why_not_observed(header: Header, name: str) -> str | None:
    """For a magnitude or a colour that says that it is absolute or dereddened, or is something else."""
    described = _NOT_OBSERVED.search(header.table.descriptions.get(name, ""))
    if described:
        return f"its description says {described[1]!r}"
    if header.tag(name) == "0" != header.tag(header.roles.columns.get("pmra", "")):
        return "its 0 says that it is dereddened"
    return None


def _holds_fluxes(header: Header, name: str) -> bool:
    """Most stars are faint. So magnitudes crowd towards their highest values, and fluxes towards their lowest."""
    values = header.finite(name)
    values = values[(values != 0) & ~is_fill(values) & ~is_99(values)]
    if len(values) < _ROWS_FOR_SHAPE:
        return False
    low, median, high = np.quantile(values, [0.05, 0.5, 0.95])
    return bool(median < _BRIGHTEST_MEDIAN or (high - median > 2 * (median - low) and high > 3 * low))


def _linear_fluxes(header: Header) -> bool:
    """Whether the columns called FLUX_V and so on hold fluxes. SIMBAD's hold magnitudes."""
    if any(re.search("flux.*ivar|ivar.*flux", fold(name)) for name in header.names):
        return True
    names = [name for name in header.names if re.fullmatch("flux[a-z]s?", fold(header.split(name)[0]))]
    in_other_units = any(
        header.unit(name) and "mag" not in header.unit(name).lower().replace("maggi", "") for name in names
    )
    return in_other_units or 2 * sum(_holds_fluxes(header, name) for name in names) >= len(names)


def _objection(header: Header, name: str, witness: str | None) -> str | None:
    """Why a column with a band's name holds no observed magnitudes. The `witness` is one that surely does."""
    ucd = header.table.ucds.get(name, "").lower()
    if ucd and ("phot" not in ucd or re.search("color|_ci_|abs|extinc", ucd)):
        return f"its UCD is {ucd}"
    reason = _why_not_observed(header, name)
    if reason:
        return reason
    if re.search(r"mag|mpro|_m$", name, re.I):
        return None
    if header.is_in_other_unit(name, "mag"):
        return f"its unit is {header.unit(name)}"
    if "flux" in name.lower() and _linear_fluxes(header):
        return "it holds linear fluxes, not magnitudes"
    values, everything = header.magnitudes(name), header.finite(name)
    everything = everything[(everything != 0) & ~is_fill(everything) & ~is_99(everything)]
    if len(everything) > 10 and not _MAGNITUDES[0] < np.median(everything) < _MAGNITUDES[1]:
        return "its values are not magnitudes"
    if witness and len(values) and len(other := header.magnitudes(witness)):
        both = np.isfinite(values + other)
        if both.sum() >= _ROWS_FOR_CORRELATION and other[both].std() > 0.5:
            varies = values[both].std() > 0.2 * other[both].std()
            correlation = np.corrcoef(values[both], other[both])[0, 1] if varies else 0
            related = correlation > (-_MIN_CORRELATION if header.errors_of(name) else _MIN_CORRELATION)
            if not related or abs(np.median((values - other)[both])) > _WIDEST_COLOR:
                return f"its values do not follow the magnitudes in {witness.strip()}"
    return None


def _ranked(header: Header, band: str, names: list[str], witness: str | None) -> list[str]:
    """Of several surveys' columns, those that cover most sources come first, and then those with an error."""
    has_own_color = any(not header.is_of_other_release(name) for name in header.free("bprp", tagged=True))
    for name in names:
        reason = _objection(header, name, witness)
        if band in ("BP", "RP") and has_own_color and header.is_of_other_release(name):
            reason = "it is of another release than the proper motions and the colour"
        if reason:
            header.leave_out([name], f"{reason}; --column {band}=NAME uses it")
            names = [each for each in names if each != name]
    counts = {name: np.isfinite(header.magnitudes(name)).sum() for name in names}

    def rank(name: str) -> tuple[bool, bool, bool]:
        is_older = band in FLUXES and header.is_of_other_release(name)
        return counts[name] < 0.5 * max(counts.values()), is_older, not header.errors_of(name)

    names = sorted(header.by_release(names) if band in FLUXES else names, key=rank)
    twins = [name for name in names[1:] if name.strip() == names[0].strip()]
    if twins and band not in header.given and not np.array_equal(header.cells(twins[0]), header.cells(names[0])):
        raise InputError(f"Two columns {names[0].strip()!r} could both be {band}. Rename one.")
    return names


def _assign_errors(header: Header, band: str, alternatives: bool) -> None:
    """From the same survey as the value. With `alternatives`, a name such as g_err could be another column's."""
    column = header.roles.columns.get(band)
    roles = header.roles
    cased = sum(other.lower().split("_")[0] == band.lower() for other in roles.bands) > 1
    own = header.errors_of(column, cased=cased) if column else []
    flux, short, ratio = FLUXES.get(band, (f"phot{fold(band)}meanflux", "?", "?"))
    fluxes = {
        "flux_over_error": [f"{flux}overerror", ratio, f"{fold(band)}fluxovererror"],
        "flux": [flux, short, f"{fold(band)}flux"],
        "flux_error": [f"{flux}error", f"e{short}", f"{fold(band)}fluxerror", f"{fold(band)}fluxerr"],
    }
    if not header.assign(f"{band}_error", own):
        found = [
            header.assign(f"{band}_{part}", header.by_release(header.free(*keys, tagged=True)))
            for part, keys in fluxes.items()
        ]
        if column and not (found[0] or all(found[1:])) and not alternatives:
            header.assign(f"{band}_error", header.errors_of(column, [band, f"{band}mag"], cased))
    if column:
        header.assign(f"{band}_limit", header.free(f"l{fold(column)}", f"{fold(column)}limit", f"{fold(column)}lim"))


def _assign_quality(header: Header) -> None:
    for name in header.free("phqual", "qflg", "qph", tagged=True):
        length = int(np.strings.str_len(header.cells(name)).max(initial=0))
        if any(band in header.roles.bands for bands in QUALITY_FLAGS.get(length, ()) for band in bands.split()):
            header.assign(f"quality_{length}", [name])


def _with_band_names(header: Header, config: Config, candidates: Candidates) -> Config:
    """`config` with a column's own name, in its colour or bands, turned into that column's band."""

    def band_of(word: str) -> str:
        word = word.strip()
        column = None if find_band(word, WAVELENGTHS) else header.find(word)
        band = next((band for band, names in candidates.items() if column in names and band in WAVELENGTHS), None)
        if band is None or column is None:
            return word
        header.given[band] = pinned[band] = column
        return band

    pinned: dict[str, str] = {}
    color = (
        "-".join(map(band_of, config.color.split("-")))
        if config.color and config.color.count("-") == 1
        else config.color
    )
    bands = config.bands and tuple(map(band_of, config.bands))
    return replace(config, color=color, bands=bands, columns=config.columns | pinned) if pinned else config


def _is_flag(header: Header, name: str) -> bool:
    """A journal's r_Kmag is the reference for Kmag, and u_V says that V is uncertain."""
    if not re.match("[a-z]_", name) or not header.find(name[2:]):
        return False
    values = header.values(name)
    return values is None or name.strip().endswith("mag") or bool((header.finite(name) % 1 == 0).all())


def _without_dash(header: Header, name: str, known: list[str]) -> tuple[str, str] | None:
    """VR is also a radial velocity, which is far larger than a colour."""
    if letters(name) not in _UNDASHED or not len(values := header.finite(name)) or header.is_in_other_unit(name, "mag"):
        return None
    is_color = np.median(np.abs(values)) < _WIDEST_COLOR / 3
    return split_color(f"{letters(name)[0]}-{letters(name)[1:]}", known) if is_color else None


def _stated_color(header: Header, name: str, config: Config, known: list[str]) -> tuple[str, str] | None:
    """The bands of a ready-made colour. A table that miectorch wrote calls it `color`, and describes it."""
    if name == "color":
        return split_color(header.table.descriptions.get(name) or config.color or "", known)
    pair = split_color(split_unit(name)[0], known) or split_color(header.split(name)[0], known)
    return pair or (("BP", "RP") if fold(header.split(name)[0]) == "bprp" else None)


def _assign_colors(header: Header, config: Config, known: list[str], narrow: tuple[str, str]) -> None:
    roles = header.roles
    free = [name for name in header.names if name in header.free(fold(name)) and name not in roles.left_out]
    free = header.by_release(name for name in free if not _is_flag(header, name))
    ready = [(name, _stated_color(header, name, config, known)) for name in free]
    ready += [(name, _without_dash(header, name, known)) for name in free]
    for name in (name for name, pair in ready if pair):
        own = letters(header.split(name)[0])
        is_narrow = len(own) == 2 and (own.lower() == "by" or any(letter in narrow[0] for letter in own))
        reason = narrow_reason(narrow[1]) if is_narrow and narrow[0] else _why_not_observed(header, name)
        if reason:
            header.leave_out([name], reason)
    ready = [(name, pair) for name, pair in ready if name not in roles.left_out]
    if "color" in header.given:
        pair = split_color(config.color or header.given["color"], known)
        if pair is None:
            raise InputError(f"Say which bands the colour column {header.given['color']!r} has, as in --color BP-RP.")
        ready.insert(0, (header.given["color"], pair))
    for name, pair in ready:
        if pair and pair not in roles.colors:
            role = roles.colors[pair] = "-".join(pair)
            roles.columns[role] = name
            header.assign(f"{role}_error", header.errors_of(name, [role]))
            if "color_error" in header.given and name == header.given.get("color"):
                roles.columns[f"{role}_error"] = header.given["color_error"]
            for band in pair if f"{role}_error" not in roles.columns else ():
                if band not in roles.bands and band in FLUXES:  # Gaia's fluxes give the colour's error
                    _assign_errors(header, band, alternatives=True)


def assign_photometry(header: Header, config: Config) -> Config:
    """Fills in the bands and ready-made colours. Returns `config` in terms of bands."""
    roles, named = header.roles, _named_bands(header, [])
    narrow = narrow_bands(header, named)
    lettered = lettered_bands(header, named, narrow)
    candidates = {band: named.get(band, []) + lettered.get(band, []) for band in WAVELENGTHS}
    config = _with_band_names(header, config, candidates)
    declared = [*config.wavelengths, *config.extinction_ratios, *(config.bands or ()), *(config.color or "").split("-")]
    custom = [band for band in dict.fromkeys(declared) if band and band.lower() not in map(str.lower, WAVELENGTHS)]
    custom = [band for band in custom if band not in ROLES]
    candidates |= {band: names for band, names in _named_bands(header, custom).items() if band in custom}

    sure = [name for names in candidates.values() for name in names if re.search("mag|mpro|_m$", name)]
    witness = max(sure, key=lambda name: np.isfinite(header.magnitudes(name)).sum(), default=None)
    for band, names in candidates.items():
        free = [name for name in names if name in header.free(fold(name))]
        candidates[band] = free if band in custom else _ranked(header, band, free, witness)
        if header.assign(band, candidates[band]):
            roles.bands.append(band)
    for band in roles.bands:
        _assign_errors(header, band, alternatives=len(candidates[band]) > 1)
    _assign_quality(header)
    _assign_colors(header, config, [*WAVELENGTHS, *custom], narrow)
    return config
