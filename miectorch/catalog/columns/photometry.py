"""Which columns are magnitudes and colours, each with its error and its flag for upper limits."""

import re
from collections import defaultdict
from dataclasses import replace

import numpy as np

from ...config import Config
from ...errors import InputError
from .bands import WAVELENGTHS, find_band, split_color
from .header import Header
from .vocabulary import BANDS, FLUXES, QUALITY_FLAGS, ROLES, fold, letters, split_tag, split_unit

Candidates = dict[str, list[str]]
_MAGNITUDES = (-2.0, 35.0)  # where the median of any survey's magnitudes lies
_WIDEST_COLOR = 12.0  # mag; no two bands of the same stars differ by more in the median
_MIN_CORRELATION, _ROWS_FOR_CORRELATION = 0.3, 30  # bright stars are bright in every band
_UNDASHED = ["UB", "BV", "VR", "VI", "RI", "VK", "JH", "HK", "JK", "HKs", "JKs", "ug", "gr", "ri", "iz", "gi"]
_LETTERED = re.compile(r"([a-z])[_ ]?mag|(?:mag|flux)[_ ]?([a-z])|([a-z])", re.I)  # SIMBAD's FLUX_V is a magnitude
_NOT_OBSERVED = re.compile(r"\b(absolute|dereddened|de-reddened|intrinsic|velocity|mass)\b(?<!2mass)", re.I)


def _letter_columns(header: Header) -> Candidates:
    """By their letter: `Vmag` first, then `VMAG`, which beside it is an absolute magnitude, then a bare `V`."""
    found: list[tuple] = []
    for name in header.names:
        stem, tag = split_tag(name)
        match = _LETTERED.fullmatch(stem)
        if match and header.free(fold(name)) and not (tag and match[3]):
            found.append((bool(match[3]), "MAG" in stem, bool(tag), len(found), match[match.lastindex or 0], name))
    columns = defaultdict(list)
    for *_, letter, name in sorted(found):
        columns[letter].append(name)
    return columns


def _without_decoys(header: Header, columns: Candidates) -> Candidates:
    """One letter alone is as often a coordinate, a velocity, a radius or a redshift."""
    bare = {name: letter.lower() for letter, names in columns.items() for name in names if len(letters(name)) == 1}
    decoys = set()
    for group, stranger in (("xyz", "x"), ("uvw", "w"), ("lb", "l")):
        for other in (name for name, letter in bare.items() if letter == stranger):
            alike = [name for name, letter in bare.items() if letter in group and name.isupper() == other.isupper()]
            decoys |= {name for name in alike if bool(header.errors_of(name)) <= bool(header.errors_of(other))}
    if len({letter.lower() for letter in columns} & set("ugrizbvy")) == 1:
        decoys |= {name for name in bare if letters(name) in "rzbv"}
    header.leave_out(sorted(decoys), "beside its neighbours it is a coordinate or a velocity, not a band")
    return {
        letter: kept for letter, names in columns.items() if (kept := [name for name in names if name not in decoys])
    }


def _lettered_bands(header: Header, named: Candidates) -> Candidates:
    """Bands named by one letter, whose case tells g from G and i from I."""
    plain, columns = [split_unit(name)[0] for name in header.names], _without_decoys(header, _letter_columns(header))
    gaia = any(fold(split_tag(name)[0]) in ("bprp", "bpmag", "bp", "rpmag", "rp", "plx", "parallax") for name in plain)
    present = {letter.lower() for letter in columns}
    # In a header written all in one case, the case says nothing: go by the company that a band keeps.
    caseless = all(text == text.upper() for text in plain) or all(text == text.lower() for text in plain)
    sloan = len(present & set("griz")) >= 3 or not present & set("bv")
    bands = {}
    for letter, names in columns.items():
        band, small = letter, letter.lower()
        if caseless and small in "ugrizybv" and not names[0].startswith("FLUX_"):
            if small == "g":
                band = "G" if gaia and "r" not in present and not named.get("G") else "g"
            elif small == "y":
                band = "Y" if present & set("jhk") or named.get("J") else "y"
            else:
                band = small if sloan and small not in "bv" else small.upper()
        beside_bp_rp = named.get("BP") and named.get("RP") and not named.get("G") and "G" not in columns
        if letter == "g" and beside_bp_rp and not {"r", "i"} & set(columns):
            band = "G"
        band = band.upper() if band in "bv" else band
        if band in WAVELENGTHS and small not in "jhk":
            bands[band] = names
            if band != letter:
                header.roles.notes.append(
                    f"Took {names[0]} for band {band}, as the header's case says nothing; --column changes it."
                )
    return bands


def _named_bands(header: Header, custom: list[str]) -> Candidates:
    keys = {band: names.split() for band, names in BANDS.items()} | {
        band: [fold(band), f"{fold(band)}mag"] for band in custom
    }
    found = {band: header.free(*names, tagged=True) for band, names in keys.items()}
    if not header.free("gbp"):  # alone, g_rp is a colour
        found["RP"] = [name for name in found["RP"] if fold(split_tag(name)[0]) != "grp"]
    # VizieR's rpmag is SDSS's r where gpmag or ipmag stand beside it, and Gaia's RP is then RPmag.
    sdss = header.free("gpmag", "ipmag", "upmag", "zpmag")
    for name in header.free("rpmag", tagged=True):
        found[
            "RP" if sdss and not name.startswith("RP") or sdss and not header.free("bpmag", tagged=True) else "r"
        ].remove(name)
    return {
        band: [name for name in names if ("2mass" in name.lower() or "2mass" not in fold(name)) and len(fold(split_tag(name)[0])) + (not header.tag(name)) > 1]
        for band, names in found.items()
    }  # fmt: skip


def _magnitudes(header: Header, name: str) -> np.ndarray:
    values = header.values(name)
    return np.zeros(0) if values is None else np.where((np.abs(values) < 50) & (values != 0), values, np.nan)


def _objection(header: Header, name: str, witness: str | None) -> str | None:
    """Why a column with a band's name holds no observed magnitudes. The `witness` is one that surely does."""
    ucd, described = (
        header.table.ucds.get(name, "").lower(),
        _NOT_OBSERVED.search(header.table.descriptions.get(name, "")),
    )
    if ucd and ("phot" not in ucd or re.search("color|_ci_|abs|extinc", ucd)):
        return f"its UCD is {ucd}"
    if described:
        return f"its description says {described[1]!r}"
    if re.search(r"mag|mpro|_m$", name, re.I):
        return None
    if header.is_in_other_unit(name, "mag"):
        return f"its unit is {header.unit(name)}"
    values, everything = _magnitudes(header, name), header.finite(name)
    if (
        len(everything) > 10
        and np.isfinite(values).any()
        and not _MAGNITUDES[0] < np.nanmedian(values) < _MAGNITUDES[1]
    ):
        return "its values are not magnitudes"
    if witness and len(values) and len(other := _magnitudes(header, witness)):
        both = np.isfinite(values + other)
        if both.sum() >= _ROWS_FOR_CORRELATION and other[both].std() > 0.5:
            varies = values[both].std() > 0.2 * other[both].std()
            related = header.errors_of(name) or (
                varies and np.corrcoef(values[both], other[both])[0, 1] > _MIN_CORRELATION
            )
            if not related or abs(np.median((values - other)[both])) > _WIDEST_COLOR:
                return f"its values do not follow the magnitudes in {witness.strip()}"
    return None


def _ranked(header: Header, band: str, names: list[str], witness: str | None) -> list[str]:
    """Of several surveys' columns, those that cover most sources come first, and then those with an error."""
    for name in names:
        if reason := _objection(header, name, witness):
            header.leave_out([name], f"{reason}; --column {band}=NAME uses it")
            names = [each for each in names if each != name]
    counts = {name: np.isfinite(_magnitudes(header, name)).sum() for name in names}
    names = sorted(names, key=lambda name: (counts[name] < 0.5 * max(counts.values()), not header.errors_of(name)))
    twins = [name for name in names[1:] if name.strip() == names[0].strip()]
    if twins and band not in header.given and not np.array_equal(header.cells(twins[0]), header.cells(names[0])):
        raise InputError(f"Two columns {names[0].strip()!r} could both be {band}. Rename one.")
    return names


def _assign_errors(header: Header, band: str, rivals: bool) -> None:
    """From the same survey as the value. With `rivals`, a name such as g_err could be another column's."""
    column, roles = header.roles.columns.get(band), header.roles
    cased = sum(other.lower().split("_")[0] == band.lower() for other in roles.bands) > 1
    own = header.errors_of(column, cased=cased) if column else []
    flux, short, ratio = FLUXES.get(band, ("?", "?", "?"))
    fluxes = {
        "flux_over_error": [f"{flux}overerror", ratio, f"{fold(band)}fluxovererror"],
        "flux": [flux, short, f"{fold(band)}flux"],
        "flux_error": [f"{flux}error", f"e{short}", f"{fold(band)}fluxerror", f"{fold(band)}fluxerr"],
    }
    if not header.assign(f"{band}_error", own):
        found = [header.assign(f"{band}_{part}", header.free(*keys, tagged=True)) for part, keys in fluxes.items()]
        if column and not (found[0] or all(found[1:])) and not rivals:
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


def _assign_colors(header: Header, config: Config, known: list[str]) -> None:
    roles = header.roles
    free = [name for name in header.names if name in header.free(fold(name)) and name not in roles.left_out]
    free = [name for name in free if not _is_flag(header, name)]
    ready = [(name, split_color(split_unit(name)[0], known) or split_color(split_tag(name)[0], known)) for name in free]
    ready += [(name, ("BP", "RP")) for name in header.free("bprp")]
    ready += [(name, _without_dash(header, name, known)) for name in free]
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
                    _assign_errors(header, band, rivals=True)


def assign_photometry(header: Header, config: Config) -> Config:
    """Fills in the bands and ready-made colours. Returns `config` in terms of bands."""
    roles, named = header.roles, _named_bands(header, [])
    lettered = _lettered_bands(header, named)
    candidates = {band: named.get(band, []) + lettered.get(band, []) for band in WAVELENGTHS}
    config = _with_band_names(header, config, candidates)
    declared = [*config.wavelengths, *config.extinction_ratios, *(config.bands or ()), *(config.color or "").split("-")]
    custom = [band for band in dict.fromkeys(declared) if band and band.lower() not in map(str.lower, WAVELENGTHS)]
    custom = [band for band in custom if band not in ROLES]
    candidates |= {band: names for band, names in _named_bands(header, custom).items() if band in custom}

    sure = [name for names in candidates.values() for name in names if re.search("mag|mpro|_m$", name)]
    witness = max(sure, key=lambda name: np.isfinite(_magnitudes(header, name)).sum(), default=None)
    for band, names in candidates.items():
        free = [name for name in names if name in header.free(fold(name))]
        candidates[band] = free if band in custom else _ranked(header, band, free, witness)
        if header.assign(band, candidates[band]):
            roles.bands.append(band)
    for band in roles.bands:
        _assign_errors(header, band, rivals=len(candidates[band]) > 1)
    _assign_quality(header)
    _assign_colors(header, config, [*WAVELENGTHS, *custom])
    return config
