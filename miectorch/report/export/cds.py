"""Tables of fixed width with their ReadMe, in the standard of the CDS, which VizieR and the journals take."""

from __future__ import annotations

import re
import textwrap
from dataclasses import dataclass

import numpy as np
from astropy.table import Column, Table

_RULE, _WIDTH = "-" * 80, 80
_SIGNIFICANT, _MOST_DECIMALS = 7, 9
_PLACES = ("ra", "dec", "glon", "glat")
_PLACE_DECIMALS = 8  # 0.04 mas
# The standard's labels. It also keeps prefixes for itself: n_members would be a note on a column `members`.
_LABELS = {
    "ra": "RAdeg",
    "dec": "DEdeg",
    "glon": "GLON",
    "glat": "GLAT",
    "parallax": "plx",
    "pmra": "pmRA",
    "pmdec": "pmDE",
    "radial_velocity": "RV",
    "n_members": "Nmemb",
    "n_core": "Ncore",
    "n_radial_velocities": "NRV",
    "mass_low": "b_mass",
    "mass_high": "B_mass",
    "low": "b_count",
    "high": "B_count",
}
_PREFIXES = {"error": "e_", "std": "e_", "low": "b_", "high": "B_"}
_HEADING = [
    "[CATALOGUE]    Star clusters and their members        ([FIRST AUTHOR]+, [YEAR])",
    "=" * _WIDTH,
    "[TITLE OF THE PAPER]",
    "    [AUTHORS, EACH AS SURNAME AND INITIALS]",
    "    <[JOURNAL, VOLUME, PAGE] ([YEAR])>",
    "    =[BIBCODE]",
    "=" * _WIDTH,
    "ADC_Keywords: Clusters, open ; Positional data ; Proper motions",
    "Keywords: [KEYWORDS OF THE PAPER]",
    "",
    "Abstract:",
    "    [ABSTRACT OF THE PAPER]",
    "",
]


@dataclass(frozen=True)
class _CdsColumn:
    label: str
    code: str
    width: int
    unit: str
    explanation: str
    cells: list[str]


def as_ascii(text: str) -> str:
    """The standard counts bytes and allows only printable ASCII, so other characters are written as escapes."""
    return "".join(each if " " <= each <= "~" else each.encode("unicode_escape").decode() for each in text)


def _decimals(name: str, values: np.ndarray) -> int:
    """Enough to keep the precision of a single-precision number of the column's typical size."""
    if name in _PLACES:
        return _PLACE_DECIMALS
    typical = np.median(np.abs(values[values != 0])) if values.any() else 1.0
    return int(np.clip(_SIGNIFICANT - 1 - np.floor(np.log10(typical)), 1, _MOST_DECIMALS))


def label_of(name: str) -> str:
    """The standard's label for one of our columns."""
    stem, _, last = name.rpartition("_")
    if name in _LABELS:
        return _LABELS[name]
    if last in _PREFIXES:
        return _PREFIXES[last] + label_of(stem)
    if last == "dispersion" and stem in _LABELS:
        return f"sig{_LABELS[stem]}"
    if last == "dereddened" and stem != "color":
        return f"{stem}mag0"
    return as_ascii(name).replace("_mag", "mag").replace(" ", "_")


def _explanation(column: Column, epoch: float | str, has_note: bool) -> str:
    """It ends with the column's name in the other files, where that differs."""
    text, name = column.description, column.name
    if name in ("ra", "dec"):
        text += f" at Ep={epoch}" if isinstance(epoch, float) else f" at {epoch}"
    text += f" ({name})" if label_of(name) != name else ""
    return as_ascii(text + " (1)" if has_note else text)


def _field(column: Column, epoch: float | str, has_note: bool) -> _CdsColumn:
    missing = np.ma.getmaskarray(column)
    values = np.asarray(np.ma.getdata(column))
    if values.dtype.kind in "US":
        kind = "A"
        cells = [as_ascii(str(each)) for each in np.ma.filled(column, "").astype(str)]
        suffix = ""
    elif values.dtype.kind == "f":
        decimals = _decimals(column.name, values[~missing])
        kind = "F"
        cells = [f"{each:.{decimals}f}" for each in values]
        suffix = f".{decimals}"
    else:
        kind = "I"
        cells = [str(int(each)) for each in values]
        suffix = ""
    cells = ["" if lacking else cell for cell, lacking in zip(cells, missing)]
    width = max([1, *map(len, cells)])
    unit = "[-]" if column.unit == "dex" else column.unit.to_string("cds") if column.unit else "---"
    explanation = ("? " if kind != "A" and missing.any() else "") + _explanation(column, epoch, has_note)
    cells = [cell.ljust(width) if kind == "A" else cell.rjust(width) for cell in cells]
    return _CdsColumn(label_of(column.name), f"{kind}{width}{suffix}", width, unit, explanation, cells)


def _byte_by_byte(file: str, fields: list[_CdsColumn], cautions: dict[str, str]) -> list[str]:
    labels, units = (max(len(getattr(each, key)) for each in fields) for key in ("label", "unit"))
    header = f"   Bytes  Format {'Units':{units}} {'Label':{labels}} Explanations"
    lines = [f"Byte-by-byte Description of file: {file}", _RULE, header, _RULE]
    start = 1
    for each in fields:
        lead = f"{start:4}-{start + each.width - 1:4} {each.code:6} {each.unit:{units}} {each.label:{labels}} "
        room = max(_WIDTH - len(lead), 20)
        # A reader takes a line that starts with a number for the next column.
        parts = textwrap.wrap(re.sub(r" (?=\d)", "\0", each.explanation), room, break_on_hyphens=False)
        lines += [(" " * len(lead) if row else lead) + part.replace("\0", " ") for row, part in enumerate(parts)]
        start += each.width + 1
    if cautions:
        lines += [_RULE, "Note (1): The warnings are as follows:"]
        for code, meaning in cautions.items():
            lines += textwrap.wrap(f"{code} = {meaning}", _WIDTH, initial_indent=" " * 4, subsequent_indent=" " * 8)
    return [*lines, _RULE, ""]


def _section(title: str, text: str) -> list[str]:
    lines = textwrap.wrap(
        as_ascii(text), _WIDTH, initial_indent="    ", subsequent_indent="    ", break_on_hyphens=False
    )
    return [f"{title}:", *lines, ""] if lines else []


def cds_files(
    tables: dict[str, tuple[str, Table]], methods: str, thanks: str, cautions: dict[str, str], epoch: float | None
) -> dict[str, str]:
    """The text of the ReadMe and of each file. `tables` gives each file's stem its caption and its table."""
    files = {}
    summary = []
    descriptions = []
    for stem, (caption, table) in tables.items():
        file = f"{stem}.dat"
        noted = cautions if "flags" in table.colnames else {}
        when = epoch or ("the epoch in column epoch" if "epoch" in table.colnames else "Ep=[EPOCH]")
        fields = [_field(column, when, bool(noted) and column.name == "flags") for column in table.itercols()]
        rows = [" ".join(cells) for cells in zip(*(each.cells for each in fields))]
        files[file] = "".join(f"{row}\n" for row in rows)
        summary.append(f"{file:13} {max(map(len, rows), default=0):5} {len(rows):9}  {caption}")
        descriptions += _byte_by_byte(file, fields, noted)
    readme = [
        *_HEADING,
        *_section("Description", methods),
        "File Summary:",
        _RULE,
        " FileName     Lrecl   Records  Explanations",
        _RULE,
        f"{'ReadMe':13} {_WIDTH:5} {'.':>9}  This file",
        *summary,
        _RULE,
        "",
        *descriptions,
        *_section("Acknowledgements", thanks),
        "=" * _WIDTH,
        f"(End){'[YOUR NAME]    [DATE]':>{_WIDTH - 5}}",
    ]
    return files | {"ReadMe": "\n".join(readme) + "\n"}
