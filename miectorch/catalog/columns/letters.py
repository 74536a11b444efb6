"""Bands named by one letter, which several photometric systems share. Their case, company and values tell them apart."""

import re
from collections import defaultdict
from typing import NamedTuple

import numpy as np

from .bands import WAVELENGTHS
from .header import Header
from .vocabulary import fold, letters, split_unit

Candidates = dict[str, list[str]]
# SIMBAD's FLUX_V is a magnitude.
_LETTERED = re.compile(r"([a-z])[_ ]?mag|(?:mag|flux)[_ ]?([a-z])|phot_([a-z])_mean_mag|(?P<bare>[a-z])", re.I)
_BLUER_BAND = 0.1, 3.0  # mag by which stars are fainter in a band that is clearly bluer than another
_SAME_BAND = 0.05  # mag; two releases of one band agree better


class _Lettered(NamedTuple):
    name: str
    letter: str
    family: str  # the name without its letter, which one survey's columns share


def _letter_columns(header: Header, named: Candidates) -> list[_Lettered]:
    """`Vmag` first, then `VMAG`, which beside it is an absolute magnitude, then a bare `V`."""
    known = {name for names in named.values() for name in names}
    found = list[tuple]()
    for name in header.names:
        stem, tag = header.split(name)
        match = _LETTERED.fullmatch(stem)
        if not match or not header.free(fold(name)) or (tag and match["bare"]):
            continue
        letter = match[match.lastindex or 0]
        place = match.start(match.lastindex or 0)
        if name not in known or letter.lower() in "jhk":
            family = f"{stem[:place]}{'A' if letter.isupper() else 'a'}{stem[place + 1 :]} {tag}"
            found.append((bool(match["bare"]), "MAG" in stem, bool(tag), len(found), _Lettered(name, letter, family)))
    return [each for *_, each in sorted(found)]


def _without_decoys(header: Header, columns: list[_Lettered]) -> list[_Lettered]:
    """One letter alone is as often a coordinate, a velocity, a radius or a redshift."""
    bare = {each.name: each.letter.lower() for each in columns if len(letters(each.name)) == 1}
    decoys = set()
    for group, stranger in (("xyz", "x"), ("uvw", "w"), ("lb", "l")):
        for other in (name for name, letter in bare.items() if letter == stranger):
            alike = [name for name, letter in bare.items() if letter in group and name.isupper() == other.isupper()]
            decoys |= {name for name in alike if bool(header.errors_of(name)) <= bool(header.errors_of(other))}
    if len({each.letter.lower() for each in columns} & set("ugrizbvy")) == 1:
        decoys |= {name for name in bare if letters(name) in "rzbv"}
    header.leave_out(sorted(decoys), "beside its neighbours it is a coordinate or a velocity, not a band")
    return [each for each in columns if each.name not in decoys]


def _fainter_by(header: Header, name: str, others: list[str]) -> float:
    """The median of a column less the first of the `others`; NaN if they share no rows."""
    own = header.magnitudes(name)
    other = header.magnitudes(others[0]) if others else np.zeros(0)
    difference = own - other if len(own) == len(other) else np.zeros(0)
    return float(np.nanmedian(difference)) if np.isfinite(difference).any() else np.nan


def _is_bluer(fainter_by: float) -> bool:
    return _BLUER_BAND[0] < fainter_by < _BLUER_BAND[1]


def _holds_gaias_g(header: Header, name: str, named: Candidates, columns: list[_Lettered]) -> bool | None:
    """By its values, or None. Stars are brighter in Gaia's G than in BP and V, and fainter in Sloan's g."""
    apart = _fainter_by(header, name, named.get("G", []))
    if np.isfinite(apart):
        return True if abs(apart) < _SAME_BAND else False if _is_bluer(apart) else None
    visual = [each.name for each in columns if each.letter.lower() == "v"]
    apart = _fainter_by(header, name, named.get("BP") or visual)
    return True if _is_bluer(-apart) else False if _is_bluer(apart) else None


def _is_caseless(header: Header) -> bool:
    plain = [split_unit(name)[0] for name in header.names]
    return all(text == text.upper() for text in plain) or all(text == text.lower() for text in plain)


def _bands_of_family(
    header: Header, family: list[_Lettered], named: Candidates, columns: list[_Lettered]
) -> dict[str, str]:
    """The band of each of one survey's columns."""
    own = {each.letter.lower(): each.name for each in family}
    present = {each.letter.lower() for each in columns}
    keys = {fold(header.split(name)[0]) for name in header.names}
    has_bp_rp = "bprp" in keys or bool(named.get("BP") and named.get("RP"))
    first = family[0]
    sloans = len(set(own) & set("griz"))
    gaias = _holds_gaias_g(header, own["g"], named, columns) if "g" in own else None
    caseless = _is_caseless(header) or first.name.startswith("phot_")
    if gaias is None and "g" in own and not named.get("G"):
        alone = not {"r", "i"} & present and not any(each.letter == "G" and each not in family for each in columns)
        has_gaia = has_bp_rp or not keys.isdisjoint(("bpmag", "bp", "rpmag", "rp", "plx", "parallax"))
        beside_johnsons = set("ubv") <= present and "z" not in present
        if (has_bp_rp and alone) or (caseless and has_gaia and ("r" not in present or beside_johnsons)):
            gaias = True
    # A name all in capitals may be Sloan's, whatever the rest of the header does.
    shouted = first.name.isupper() and sloans >= 3 and not {"b", "v"} & set(own) and (not gaias or "z" in own)
    is_simbads = first.name.startswith("FLUX_") and not shouted
    if is_simbads or not (caseless or shouted or (gaias is False and first.letter.isupper())):
        return {each.name: "G" if gaias and each.letter == "g" else each.letter for each in family}
    has_sloans_g = "g" in own and not gaias
    is_sloan = not {"b", "v"} & present or "z" in own or gaias is False or (has_sloans_g and sloans >= 3)
    is_infrared = bool(present & set("jhk") or named.get("J"))
    bands = {"g": "G" if gaias else "g", "y": "Y" if is_infrared else "y"}
    bands |= {letter: letter if is_sloan else letter.upper() for letter in "uriz"}
    return {name: bands.get(letter, letter) for letter, name in own.items()}


def narrow_bands(header: Header, named: Candidates) -> tuple[str, str]:
    """The small letters that are another system's here, and that system. Its v is violet, and its y is yellow."""
    columns = _letter_columns(header, named)
    keys = {fold(name) for name in header.names}
    caseless = _is_caseless(header)
    small = {each.letter.lower(): each.name for each in columns if each.letter.islower() or caseless}
    indices = [name for name in header.names if re.fullmatch(r"(?i)\(?(b[-_]y|v[-_]y)\)?", split_unit(name)[0])]
    if indices or {"m1", "c1"} <= keys or (set("vby") <= set(small) and not set("rizjhk") & set(small)):
        return "uvby", "Stromgren's"
    # Johnson's V is brighter than BP and Sloan's g, and a violet v is far fainter.
    has_sloans_g = set("gri") <= set(small) and "b" not in small and not _holds_gaias_g(header, small["g"], named, [])
    referees = [small["g"]] if has_sloans_g else named.get("BP", [])
    if "v" in small and _is_bluer(_fainter_by(header, small["v"], referees) - _BLUER_BAND[0]):
        return "v", "SkyMapper's or Stromgren's"
    return "", ""


def lettered_bands(header: Header, named: Candidates, narrow: tuple[str, str]) -> Candidates:
    """The columns that could be each band. `named` are those whose names leave no doubt."""
    columns = _without_decoys(header, _letter_columns(header, named))
    caseless = _is_caseless(header)
    # V, b-y, m1 and c1 are the usual four, and that V is Johnson's.
    spared = "v" if caseless and "y" in narrow[0] and not any(each.letter.lower() == "y" for each in columns) else ""
    families = defaultdict[str, list[_Lettered]](list)
    for each in columns:
        letter = each.letter.lower() if caseless else each.letter
        if letter in narrow[0] and letter != spared:
            header.leave_out([each.name], narrow_reason(narrow[1]))
        else:
            families[each.family].append(each)
    columns = [each for each in columns if each in families.get(each.family, ())]
    chosen = {
        name: band
        for family in families.values()
        for name, band in _bands_of_family(header, family, named, columns).items()
    }
    bands = defaultdict[str, list[str]](list)
    for each in (each for each in columns if each.name in chosen and each.letter.lower() not in "jhk"):
        band = chosen[each.name].upper() if chosen[each.name] in "bv" else chosen[each.name]
        if band in WAVELENGTHS:
            if band != each.letter and not bands[band]:
                note = f"Took {each.name} for band {band}, by its values and its neighbours; --column changes it."
                header.roles.notes.append(note)
            bands[band].append(each.name)
    return dict(bands)


def narrow_reason(system: str) -> str:
    """Why a column of `narrow_bands` is left out."""
    return f"it looks like {system} photometry; to use it, give --column BAND=NAME and --wavelength BAND=ANGSTROM"
