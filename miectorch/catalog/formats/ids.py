"""Finds a catalogue's sources by ids that another program has written in its own way."""

import re
from decimal import Decimal

import numpy as np

_PREFIX = re.compile(r"(?i)^(gaia[ _]?)?e?dr[ _]?\d[ _]+(?=\d+$)|^(gaia|2mass)[ _]*J?(?=\d{8})|^J(?=\d{8}[+-])")
_FLOAT = re.compile(r"\d+\.\d*([eE]\+?\d\d?)?|\d[eE]\+?\d\d?|\d{15}0{2,4}")
_DIGITS_OF_SPREADSHEET = 15  # with fewer, a rounded id could be that of a source that the catalogue lacks
_SHORT = 10**15  # a double holds every id below it


def _bare(ids: np.ndarray) -> list[str]:
    return [each if each.isdigit() else _PREFIX.sub("", each) for each in ids.tolist()]


def _range_of(text: str) -> tuple[int, int] | None:
    """The whole numbers that could have been rounded to `text`."""
    text = text.replace(",", ".")
    if not _FLOAT.fullmatch(text) or (number := Decimal(text)) != (whole := int(number)):
        return None
    if whole < _SHORT:
        return (whole, whole) if int(number.as_tuple().exponent) <= 0 else None
    digits = len(str(whole).rstrip("0"))
    if digits < _DIGITS_OF_SPREADSHEET - 2:  # one id in a hundred has two zeros of its own there
        return None
    if digits > _DIGITS_OF_SPREADSHEET:
        exact = int(float(whole))
        reach = int(np.spacing(float(whole))) // 2
        return exact - reach, exact + reach
    reach = 10 ** (len(str(whole)) - _DIGITS_OF_SPREADSHEET)  # a spreadsheet cuts or rounds
    return whole - reach, whole + reach


def as_in_catalog(ids: np.ndarray, known: np.ndarray) -> np.ndarray:
    """`ids`, each as the `known` id that it stands for, or unchanged if that is none or could be several."""
    texts = known.astype(str)
    unmatched = np.flatnonzero(~np.isin(ids, texts))
    if not len(unmatched):
        return ids
    spelled = dict(zip(_bare(texts), texts.tolist()))
    found = ids.astype(object)
    numbers = None
    for row, text in zip(unmatched, _bare(ids[unmatched])):
        if text not in spelled and (span := _range_of(text)) and span[1] < 2**63:
            if numbers is None:
                numbers = np.sort(
                    np.array([int(each) for each in spelled if re.fullmatch(r"[0-9]{1,19}", each)], np.uint64)
                )
            near = numbers[numbers.searchsorted(np.uint64(span[0])) : numbers.searchsorted(np.uint64(span[1]), "right")]
            text = str(near[0]) if len(near) == 1 else text
        found[row] = spelled.get(text, ids[row])
    return found.astype(str)


def why_unmatched(ids: np.ndarray, known: np.ndarray) -> str:
    """The likely cause, if hardly any of the `ids` are `known`."""
    own = _bare(ids[:1])[0]
    theirs = _bare(known[:1].astype(str))[0]
    if re.fullmatch(r"\d+[.,]\d*([eE]\+?\d+)?|\d+0{5}", own):
        cause = "They were saved as floating-point numbers, which rounded digits away. Save them again as text"
    elif own.isdigit() and theirs.isdigit() and min(len(own), len(theirs)) > 12:
        cause = "They may be of another Gaia release, or of another part of the sky"
    elif known.dtype.kind in "iu" and np.array_equal(known, np.arange(len(known))):
        cause = "The catalogue has no column of ids. Name one with --column id=NAME"
    else:
        cause = "They are of another kind, or have a prefix. --column id=NAME chooses the catalogue's column"
    return f"The list's ids look like {ids[0][:40]}, and the catalogue's like {str(known[0])[:40]}. {cause}."
