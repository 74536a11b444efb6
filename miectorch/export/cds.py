"""Tables of fixed width with their ReadMe, in the standard of the CDS, which VizieR and the journals take."""

from __future__ import annotations

import textwrap
from dataclasses import dataclass

import numpy as np
from astropy.table import Column, Table

_RULE, _WIDTH = "-" * 80, 80
_SIGNIFICANT, _MOST_DECIMALS = 7, 9
_PLACES = ("ra", "dec", "glon", "glat")
_PLACE_DECIMALS = 8  # 0.04 mas


@dataclass(frozen=True)
class _Field:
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


def _field(column: Column) -> _Field:
    missing, values = np.ma.getmaskarray(column), np.asarray(np.ma.getdata(column))
    if values.dtype.kind in "US":
        kind, cells, suffix = "A", [as_ascii(str(each)) for each in np.ma.filled(column, "").astype(str)], ""
    elif values.dtype.kind == "f":
        decimals = _decimals(column.name, values[~missing])
        kind, cells, suffix = "F", [f"{each:.{decimals}f}" for each in values], f".{decimals}"
    else:
        kind, cells, suffix = "I", [str(int(each)) for each in values], ""
    cells = ["" if lacking else cell for cell, lacking in zip(cells, missing)]
    width = max([1, *map(len, cells)])
    unit = "[-]" if column.unit == "dex" else column.unit.to_string("cds") if column.unit else "---"
    explanation = "? " * (kind != "A" and bool(missing.any())) + as_ascii(column.description)
    cells = [cell.ljust(width) if kind == "A" else cell.rjust(width) for cell in cells]
    return _Field(as_ascii(column.name).replace(" ", "_"), f"{kind}{width}{suffix}", width, unit, explanation, cells)


def _byte_by_byte(file: str, fields: list[_Field]) -> list[str]:
    labels, units = (max(len(getattr(each, key)) for each in fields) for key in ("label", "unit"))
    header = f"   Bytes  Format {'Units':{units}} {'Label':{labels}} Explanations"
    lines, start = [f"Byte-by-byte Description of file: {file}", _RULE, header, _RULE], 1
    for each in fields:
        lead = f"{start:4}-{start + each.width - 1:4} {each.code:6} {each.unit:{units}} {each.label:{labels}} "
        room = max(_WIDTH - len(lead), 20)
        # A reader takes a line that starts with a number for the next column.
        parts = textwrap.wrap(each.explanation.replace(" 1", "\0" + "1").replace(" 2", "\0" + "2"), room)
        lines += [(" " * len(lead) if row else lead) + part.replace("\0", " ") for row, part in enumerate(parts)]
        start += each.width + 1
    return [*lines, _RULE, ""]


def cds_files(tables: dict[str, tuple[str, Table]], abstract: str) -> dict[str, str]:
    """The text of the ReadMe and of each file. `tables` gives each file's name its caption and its table."""
    files, summary, descriptions = {}, [], []
    for file, (caption, table) in tables.items():
        fields = [_field(column) for column in table.itercols()]
        rows = [" ".join(cells) for cells in zip(*(each.cells for each in fields))]
        files[file] = "".join(f"{row}\n" for row in rows)
        summary.append(f"{file:13} {max(map(len, rows), default=0):5} {len(rows):9}  {caption}")
        descriptions += _byte_by_byte(file, fields)
    readme = [
        "Members and parameters of star clusters, from miectorch",
        "=" * _WIDTH,
        "Description:",
        *textwrap.wrap(as_ascii(abstract), _WIDTH, initial_indent="    ", subsequent_indent="    "),
        "",
        "File Summary:",
        _RULE,
        " FileName     Lrecl   Records  Explanations",
        _RULE,
        f"{'ReadMe':13} {_WIDTH:5} {'.':>9}  This file",
        *summary,
        _RULE,
        "",
        *descriptions,
        "=" * _WIDTH,
        "(End)",
    ]
    return files | {"ReadMe": "\n".join(readme) + "\n"}
