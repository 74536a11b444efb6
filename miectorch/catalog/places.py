"""A place on the sky, from the user's degrees, sexagesimal angles or name."""

from __future__ import annotations

import re

from ..errors import InputError

TARGET_KEY = "miectorch_target"
"""Under this key a download records the place that it is centred on."""

_DECIMAL = r"[+-]?(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?"
_DEGREES = re.compile(rf"[(\[]?({_DECIMAL})(?:d|deg|\u00b0)?[\s,;]+({_DECIMAL})(?:d|deg|\u00b0)?[)\]]?", re.I)
_ANGLE = r"\d{1,2}[:hd\u00b0\s]+\d{1,2}(?:\.\d*)?(?:[:m'\u2032\s]+\d{1,2}(?:\.\d*)?)?[ms'\"\u2033]?"
_SEXAGESIMAL = re.compile(rf"({_ANGLE})(?:[\s,;]*(?=[+-])|[\s,;]+)([+-]?{_ANGLE})")
_LOOKUP_SECONDS = 20


def _look_up(name: str) -> tuple[float, float]:
    from astropy.coordinates import get_icrs_coordinates
    from astropy.utils.data import conf

    try:
        with conf.set_temp("remote_timeout", _LOOKUP_SECONDS):
            found = get_icrs_coordinates(name)
    except Exception as error:  # the resolver's own error, or any of the network's
        unknown = "Unable to find coordinates" in str(error)
        cause = (
            "the name resolver, Sesame, does not know it" if unknown else "the name resolver, Sesame, cannot be reached"
        )
        raise InputError(
            f'Cannot find the target {name!r}: {cause}. Give its place instead, as in --target "122.52 -49.20".'
        ) from None
    return float(found.ra.deg), float(found.dec.deg)


def _sexagesimal(text: str) -> float:
    whole, minutes, seconds = (*map(float, re.findall(r"[\d.]+", text)), 0)[:3]
    return (
        (-1 if text.startswith("-") else 1) * (whole + minutes / 60 + seconds / 3600)
        if max(minutes, seconds) < 60
        else 999
    )


def resolve(target: str | tuple[float, float]) -> tuple[float, float]:
    """ra and dec in degrees (ICRS). Only a name needs the network. Raises InputError."""
    text = " ".join(map(str, target)) if isinstance(target, tuple) else target.strip().replace("\u2212", "-")
    match = _DEGREES.fullmatch(text)
    if match:
        ra, dec = float(match[1]), float(match[2])
    elif match := _SEXAGESIMAL.fullmatch(text):
        ra = _sexagesimal(match[1]) * (1 if re.search("[d\u00b0]", match[1]) else 15)
        dec = _sexagesimal(match[2])
    elif re.search(r"[^\W\d]", text):
        return _look_up(text)
    else:
        raise InputError(
            f'The target {text!r} is neither a name nor a place, such as "122.52 -49.20" or "08:10:05 -49:12:00".'
        )
    if not (-180 <= ra <= 360 and abs(dec) <= 90):
        raise InputError(
            f"The target {text!r} is not on the sky: ra runs to 360 degrees or 24 hours, and dec to 90 degrees."
        )
    return ra % 360, dec


def recorded_target(title: str) -> tuple[float, float] | None:
    """The place that `miectorch download` wrote into a table's header."""
    found = re.search(rf"(?i){TARGET_KEY}\W+(\d[\d.]*) ({_DECIMAL})", title)
    return (float(found[1]), float(found[2])) if found else None
