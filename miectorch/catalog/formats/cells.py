"""Cells to numbers: missing-value words, decimal commas, sexagesimal angles and units."""

import re
from typing import Any

import numpy as np
from astropy import units

from ..._support.isolation import ignoring
from ...errors import InputError

MISSING = {
    "",
    "nan",
    "-nan",
    "+nan",
    "null",
    "none",
    "na",
    "n/a",
    "#n/a",
    "n.a.",
    "<na>",
    "--",
    "-",
    "---",
    "...",
    "\\n",
    "?",
    "*",
    "\u2013",
    "\u2014",
    "\u2026",
    "masked",
    "#div/0!",
    "#value!",
    "#num!",
}
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?|[+-]?inf(inity)?", re.IGNORECASE | re.ASCII)
# Thousands separators, where they cannot be a decimal mark.
_GROUPED = re.compile(r"[+-]?\d{1,3}(?=(,(?=.*\.)|\.(?=.*,)|[\u00a0\u202f']))(?:\1\d{3})+(?:[.,]\d+)?")
_SEXAGESIMAL = re.compile(
    r"([+-]?)\s*(\d{1,3})[:hd\u00b0\s]+(\d{1,2}(?:\.\d*)?)(?:[:m'\u2032\s]+(\d{1,2}(?:\.\d*)?))?[ms'\"\u2033]?",
    re.ASCII,
)
_SPELLINGS = {
    "degree": "deg",
    "degrees": "deg",
    "\u00b0": "deg",
    "mas/y": "mas/yr",
    "mas/year": "mas/yr",
    '"/yr': "arcsec/yr",
    "''/yr": "arcsec/yr",
    "as/yr": "arcsec/yr",
    '"': "arcsec",
    "magnitude": "mag",
    "mags": "mag",
    "kms": "km/s",
    "km/sec": "km/s",
}
FORMULA_STARTS = ("=", "+", "-", "@")  # a spreadsheet runs a cell that starts with one of these
_FULL_WIDTH = {code: code - 0xFEE0 for code in range(0xFF0B, 0xFF1A)}  # digits and signs of East Asian keyboards


def clean(cell: str, decimal_comma: bool = False) -> str:
    """A cell without padding, a spreadsheet's quoting, a typographic minus or a decimal comma."""
    cell = cell.translate(_FULL_WIDTH).strip().replace("\u2212", "-")
    if cell.startswith('="') and cell.endswith('"'):
        cell = cell[2:-1]
    cell = cell.strip("'").strip()
    grouped = _GROUPED.fullmatch(cell)
    if grouped:
        cell = cell.replace(grouped[1], "")
    return cell.replace(",", ".") if decimal_comma else cell


def _is_formula(cells: np.ndarray) -> np.ndarray:
    return np.isin(np.strings.lstrip(cells, "' \t\r\n").astype("U1"), FORMULA_STARTS)


def inert(cells: np.ndarray) -> np.ndarray:
    """Text that a spreadsheet would run as a formula, behind the apostrophe that keeps it text."""
    cells = np.asarray(cells)
    return np.where(_is_formula(cells), np.strings.add("'", cells), cells)


def as_written(cells: np.ndarray) -> np.ndarray:
    """Undoes `inert`."""
    guarded = np.strings.startswith(cells, "'")
    return (
        np.where(guarded & _is_formula(cells), np.strings.replace(cells, "'", "", 1), cells) if guarded.any() else cells
    )


def quoted_first(line: str, delimiter: str) -> str:
    """A row of delimited text with its first cell, which has no quote or delimiter, in quotes."""
    first, separator, rest = line.partition(delimiter)
    return f'"{first}"{separator}{rest}'


def is_fill(values: np.ndarray) -> np.ndarray:
    """-999, 9999.99, 1e20 and the like: no proper motion or parallax is ever one of these."""
    size = np.abs(values)
    nines = [
        (size == 10**digits - 1) | ((size >= 10**digits - 0.1001) & (size < 10**digits)) for digits in (3, 4, 5, 6)
    ]
    return np.any(nines, 0) | (size > 2e4)


def is_99(values: np.ndarray) -> np.ndarray:
    """99, or 99.9 to 99.999, of either sign. That is a usual fill, but a real value can be it too."""
    return (np.abs(values) == 99) | ((np.abs(values) > 99.89) & (np.abs(values) < 100))


def is_number(cell: str) -> bool:
    """Whether `cell` is a plain decimal number."""
    return _NUMBER.fullmatch(cell) is not None


def _one_number(cell: str, decimal_comma: bool, sexagesimal: float | None) -> float:
    cell = clean(cell, decimal_comma)
    if cell.lower() in MISSING:
        return np.nan
    plain = re.sub(r"(?<=[\d.])[dD](?=[+-]\d+$)", "e", cell.replace("\u2013", "-"))
    if is_number(plain):  # Fortran's exponent
        return float(plain)
    match = _SEXAGESIMAL.fullmatch(cell)
    if sexagesimal is None or match is None or float(match[3]) > 60 or float(match[4] or 0) > 60:
        raise ValueError
    scale = 1 if re.search("[d\u00b0]", cell) else sexagesimal
    return (-scale if match[1] == "-" else scale) * (int(match[2]) + float(match[3]) / 60 + float(match[4] or 0) / 3600)


def to_numbers(
    cells: np.ndarray,
    mask: np.ndarray,
    where: str,
    decimal_comma: bool = False,
    sexagesimal: float | None = None,
    first_row: int = 0,
) -> tuple[np.ndarray, bool]:
    """float64 with NaN where masked or missing, and whether the cells were sexagesimal, so now degrees.

    `sexagesimal` is the degrees in one unit of the first field: 15 for a right ascension.
    """
    if cells.dtype.kind in "iuf":
        return np.where(mask, np.nan, cells.astype(float)), False
    if cells.dtype.kind not in "UT":
        raise InputError(f"{where} holds {cells.dtype} values, not numbers.")
    values = np.full(len(cells), np.nan)
    filled = np.flatnonzero(~mask & (cells != ""))
    try:
        if not (np.strings.find(cells, "_") >= 0).any():  # numpy, like Python, would read 1_0 as 10
            values[filled] = cells[filled].astype(float)
            return values, False
    except ValueError:
        pass
    angles = False
    commas, points = (np.flatnonzero(np.strings.find(cells, mark) >= 0) for mark in ",.")
    commas, points = np.setdiff1d(commas, points), np.setdiff1d(points, commas)
    if decimal_comma and len(commas) and len(points):
        raise InputError(
            f"{where} mixes decimal points with commas, as in {cells[commas[0]]!r} (row {first_row + commas[0] + 1}). "
            "Save it with one decimal mark and no thousands separator."
        )
    for row, cell in zip(filled, cells[filled].tolist()):
        try:
            values[row] = _one_number(cell, decimal_comma, sexagesimal)
        except ValueError:
            raise InputError(
                f"{where} has {cell[:40]!r} in row {first_row + row + 1}, which is not a number."
            ) from None
        angles = angles or (sexagesimal is not None and _SEXAGESIMAL.fullmatch(clean(cell, decimal_comma)) is not None)
    return values, angles


def parse_unit(text: str) -> Any:
    """The astropy unit that `text` spells, or None."""
    text = text.strip().strip("[]()").strip()
    spelled = _SPELLINGS.get(text.lower(), text)
    with ignoring(units.UnitsWarning):
        for candidate in (spelled, spelled.lower()) if len(spelled) < 40 else ():
            for style in ("generic", "cds"):
                try:
                    return units.Unit(candidate, format=style)
                except (ValueError, TypeError, ArithmeticError):
                    continue
    return None


def unit_factor(stated: str | None, wanted: str, where: str) -> float | None:
    """What turns the `stated` unit into the `wanted` one; None if it cannot be read, and an error if it cannot fit."""
    if not stated or stated.strip(" -[]()") == "":
        return 1.0
    unit = parse_unit(stated)
    if unit is None:
        return None
    if wanted == "mag" and isinstance(unit, units.MagUnit):
        return 1.0
    if wanted == "deg" and unit == units.hour:
        return 15.0
    for candidate in (unit, parse_unit(stated.lower())):
        if candidate is not None and candidate.is_equivalent(wanted):
            return float(candidate.to(wanted))
    raise InputError(
        f"{where} is in {stated!r}, which cannot be converted to {wanted}. Correct the unit or the column."
    )
