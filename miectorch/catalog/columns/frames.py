"""What a table says, or shows by its other columns, of the frame and the unit of its positions."""

import re

import numpy as np

from .header import Header, SkyReading
from .vocabulary import GALACTIC_POSITION, ROLES, fold

_MODERN = re.compile(r"ICRS|2000", re.I)
_EQUINOX = re.compile(r"(?:equinox|\bEq)\W{0,4}([BJ]?[12]\d{3}(?:\.\d+)?)", re.I)
# 1950 is an equinox in a name or in brackets. After the word epoch, it is only the date of the observations.
_BARE_EQUINOX = re.compile(
    r"(?<!poch )(?<![\w=])(B1[89]\d\d|J19\d\d)(?:\.0)?\b|(?:^ra[\W_]*|\()([BJ]?1[89]\d\d)(?:\.0)?\b", re.I
)
_FRAME_CARD = re.compile(r"(?im)^\W*(?:equinox|radesys|radecsys|frame)\s*[=:].*")
_EPOCH = re.compile(r"\bEp(?:och)?\W{0,3}J?((?:19|20)\d\d(?:\.\d+)?)", re.I)
_IN_HOURS = re.compile(r"\b(hours?|hrs?)\b(?!\W+of right)", re.I)
_AGREEMENT = 0.5  # deg; galactic places may be rounded, and hours for degrees are wrong by far more
_SOURCE_ID_SHIFT, _SOURCE_ID_NSIDE = 35, 2**12  # Gaia's source_id begins with the HEALPix cell of its source


def _equinox_in(text: str) -> str | None:
    """Such as B1950 or J1975. Older equinoxes are Besselian unless the text says otherwise."""
    found = _EQUINOX.search(text) or _BARE_EQUINOX.search(text)
    if not found:
        return "B1950" if "FK4" in text.upper() else None
    equinox = found[found.lastindex or 0].upper()
    if equinox[0].isdigit():
        is_julian = float(equinox) >= 1984 or "FK5" in text.upper()
        return f"{'J' if is_julian else 'B'}{equinox}"
    return equinox


def _other_equinox(header: Header, own: str) -> str | None:
    """What the column says of itself, in the text `own`, counts before what the file says of all."""
    for text in (own, "\n".join(_FRAME_CARD.findall(header.table.title))):
        if "ICRS" in text.upper():
            return None
        equinox = _equinox_in(text)
        if equinox:
            return None if float(equinox[1:]) == 2000 else equinox
        if _MODERN.search(text):
            return None
    return None


def _other_right_ascensions(header: Header) -> list[np.ndarray]:
    """In degrees, for the first rows: from other columns of it, from galactic positions, and from Gaia's ids."""
    from astropy.coordinates import SkyCoord
    from astropy_healpix import HEALPix

    found = [header.values(name) for name in header.free(*ROLES["ra"].split(), tagged=True)]
    names = [header.free(*keys.split(), tagged=True) for keys in GALACTIC_POSITION.values()]
    longitude, latitude = (header.values(each[0]) if each else None for each in names)
    if longitude is not None and latitude is not None:
        found.append(SkyCoord(longitude, latitude.clip(-90, 90), unit="deg", frame="galactic").icrs.ra.deg)
    ids = header.values(header.roles.columns["id"]) if "id" in header.roles.columns else None
    grid = HEALPix(_SOURCE_ID_NSIDE, "nested")
    if ids is not None and ((cells := ids / 2**_SOURCE_ID_SHIFT) >= 1).all() and (cells < grid.npix).all():
        found.append(grid.healpix_to_lonlat(cells.astype(np.int64))[0].deg)
    return [each for each in found if each is not None]


def _agrees(ra: np.ndarray, other: np.ndarray) -> bool:
    apart = np.abs((ra - other + 180) % 360 - 180)
    return bool(np.mean(apart < _AGREEMENT) > 0.5)


def _unit_of_ra(header: Header, own: str) -> str | None:
    """Where the file states none and the values are not degrees."""
    columns = header.roles.columns
    ra = header.finite(columns["ra"])
    dec = header.finite(columns["dec"])
    if header.unit(columns["ra"]) or not len(ra) or not len(dec) or np.median(np.abs(ra)) > 24:
        return None
    if re.search(r"rad(ians?)?\b", own.replace("_", " ")[2:], re.I) and np.abs(dec).max() <= np.pi / 2:
        return "rad"
    values = header.values(columns["ra"])
    others = _other_right_ascensions(header)
    assert values is not None
    for unit, degrees in ((None, values), ("hourangle", 15 * values), ("rad", np.degrees(values))):
        if any(_agrees(degrees, other) for other in others if not np.array_equal(other, values, equal_nan=True)):
            return unit
    return "hourangle" if _IN_HOURS.search(own.replace("_", " ")) else None


def _epoch(header: Header, own: str) -> float | None:
    found = _EPOCH.search(own)
    if found:
        return float(found[1])
    epochs = [np.unique(header.finite(name)) for name in header.names if fold(name) == "refepoch"]
    return float(epochs[0][0]) if epochs and len(epochs[0]) == 1 and "2000" not in own else None


def sky_reading(header: Header) -> SkyReading:
    """How the equatorial positions that `header` has assigned are to be read."""
    columns = header.roles.columns
    name = columns.get("ra") or columns.get("ra_h")
    if not name:
        return SkyReading()
    in_viziers_list = re.findall(rf"(?m)^#Column\s+{re.escape(name.strip())}\s.*", header.table.title)
    own = " ".join([name.strip(), header.table.descriptions.get(name, ""), *in_viziers_list])
    unit = _unit_of_ra(header, own) if {"ra", "dec"} <= set(columns) else None
    return SkyReading(_other_equinox(header, own), unit, _epoch(header, own))
