"""Text tables that describe themselves only by a header: CSV, TSV, spaced columns and VizieR's exports."""

import csv
import itertools
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from ...errors import InputError
from .cells import MISSING, clean, is_number, parse_unit
from .rawtable import SAMPLE_ROWS, RawTable, Request, check_size
from .regular import blocks, regular_columns

_DELIMITERS = ("\t", ";", "|", ",", " ")
_PREAMBLE_LINES = 3000  # a VizieR export describes each column before its header
_CHUNK_ROWS = 500  # few enough that the garbage collector never walks them twice
_SUMMARIES = ("total", "totals", "grand total", "sum", "mean", "average", "median")
_RULE = re.compile(r"[-=+|\s,;]*[-=]{3}[-=+|\s,;]*")
_SPACED_CELL = re.compile(r'"((?:[^"]|"")*)"(?=\s|$)|(\S+)')


def _lines(text: str) -> Iterator[str]:
    for block in blocks(text):
        yield from block.split("\n")


def _rows(lines: Iterable[str], delimiter: str) -> Iterator[list[str]]:
    if delimiter != " ":
        return csv.reader((line + "\n" for line in lines), delimiter=delimiter, skipinitialspace=True)
    return (
        [plain or quoted.replace('""', '"') for quoted, plain in _SPACED_CELL.findall(line)]
        if '"' in line
        else line.split()
        for line in lines
    )


def _cells(line: str, delimiter: str) -> list[str]:
    try:
        return next(_rows([line], delimiter), [])
    except csv.Error:
        return []


def _is_value(cell: str) -> bool:
    return is_number(clean(cell, decimal_comma=True))


def _is_data(line: str) -> bool:
    """Neither blank, a comment, Markdown's fence nor a rule of dashes."""
    start = line.lstrip()[:1]
    return (
        start not in ("", "#")
        and not line.startswith("```")
        and not (start in "-=+|" and len(line) < 50_000 and _RULE.fullmatch(line))
    )


def is_row_with_hash(line: str, delimiter: str, width: int, request: Request) -> bool:
    """An id or a name may start with #. Such a line is as wide as the header, and has no space after the #."""
    if not line.startswith("#") or line.startswith("# "):
        return False
    cells = _cells(line, delimiter)
    return len(cells) == width and (request.of_words or any(map(_is_value, cells[1:])))


@dataclass
class _Layout:
    names: list[str]
    delimiter: str
    first_line: int  # of the rows, from 0
    split_spaces: bool = False  # CDS text: pipes in some places, spaces in others


def _cds_layout(head: list[str]) -> _Layout | None:
    """CDS text: a header between two rules, where a narrow column's name runs down several lines."""
    rules = [
        index for index, line in enumerate(head[:200]) if "-" in line and len(line) < 50_000 and _RULE.fullmatch(line)
    ]
    pairs = [(top, low) for top, low in zip(rules, rules[1:]) if "|" in head[low] and 1 < low - top < 12]
    if not pairs or any(map(_is_data, head[: pairs[0][0]])):
        return None
    top, low = pairs[0]
    stacked = [line.split("|") for line in head[top + 1 : low]]
    if len({len(cells) for cells in stacked}) > 1:
        return None
    names: list[str] = []
    for pieces in zip(*stacked):
        words = [piece.strip() for piece in pieces]
        names += words[-1].split() if len(words[-1].split()) > 1 else ["".join(words)]
    return _Layout(names, "|", low + 1, split_spaces=len(names) > len(stacked[0]))


def _find_layout(head: list[str], name: str, request: Request) -> _Layout:
    """The line and delimiter that give the most recognised names, and a width that the rows below share."""
    rows = [index for index, line in enumerate(head) if _is_data(line)][:60]
    if not rows:
        raise InputError(f"{name} is empty: it has no header and no rows.")
    comments = [index for index in range(rows[0]) if head[index].lstrip().startswith("#")][-2:]
    best: tuple[tuple, _Layout] | None = None
    for delimiter in _DELIMITERS:
        split = {
            index: _cells(head[index].lstrip().lstrip("#") if index in comments else head[index], delimiter)
            for index in comments + rows
        }
        for index in comments + rows[:30]:
            names = [cell.strip() for cell in split[index]]
            filled = [cell for cell in names if cell]
            if not filled or 2 * sum(map(_is_value, filled)) >= len(filled):
                continue
            below = [split[other] for other in rows if other > index][:20]
            matching = sum(0 <= len(cells) - len(names) <= 1 or len(cells) == len(filled) for cells in below)
            fits = 2 * matching >= len(below)
            if index in comments and not fits:
                continue
            merit = (request.familiar(filled[:1000]) * (2 if fits else 1), fits, len(filled) * fits, -index)
            if best is None or merit > best[0]:
                best = merit, _Layout(names, delimiter, index + 1)
    if best is None:
        raise InputError(f"{name} has no header. Put the column names on its first line.")
    return best[1]


def _is_units_row(cells: list[str]) -> bool:
    words = [cell for cell in map(clean, cells) if cell.lower() not in MISSING]
    if not words:  # a dash under each name says "no unit"
        return "-" in cells
    return (
        bool(words)
        and not any(map(_is_value, words))
        and 2 * sum(parse_unit(word) is not None for word in words) >= len(words)
    )


def _unique(names: list[str]) -> list[str]:
    """Unnamed columns are numbered. A repeated name gets spaces, so that a role that needs it sees both."""
    seen: Counter[str] = Counter()
    unique = []
    for index, name in enumerate(names):
        unique.append(name + " " * seen[name] if name else f"column {index + 1}")
        seen[name] += 1
    return unique


def header_of(text: str, request: Request) -> list[str]:
    """The column names in `text`, or none if it has no table."""
    try:
        return _find_layout(list(itertools.islice(_lines(text), _PREAMBLE_LINES)), "", request).names
    except InputError:
        return []


def read_delimited(text: str, name: str, request: Request) -> RawTable:
    """Reads the table in `text`. Only the columns that `request` picks are kept whole, as text."""
    head = list(itertools.islice(_lines(text), _PREAMBLE_LINES))
    first = next(filter(_is_data, head), "")  # finding the header takes time for every cell
    check_size(name, 0, max(len(first.split()) // 2, *map(first.count, _DELIMITERS[:-1])) + 1)
    layout = _cds_layout(head) or _find_layout(head, name, request)
    check_size(name, 0, len(layout.names))
    names, width = _unique(layout.names), len(layout.names)
    named_width = max(index + 1 for index, each in enumerate(layout.names) if each) if any(layout.names) else 0
    line_number = layout.first_line

    def data_lines() -> Iterator[str]:
        nonlocal line_number
        for line in itertools.islice(_lines(text), layout.first_line, None):
            line_number += 1
            if _is_data(line) or is_row_with_hash(line, layout.delimiter, width, request):
                yield line

    units: dict[str, str] = {}
    has_ids = any(map(request.is_id, names))
    skipped = 0
    first_row = 0

    def checked_rows() -> Iterator[list[str]]:
        nonlocal skipped, first_row
        started, empty = False, 0
        for cells in _rows(data_lines(), layout.delimiter):
            if layout.split_spaces:
                cells = [word for cell in cells for word in cell.split() or [""]]
            if cells == layout.names:  # two files joined
                continue
            if not any(cells):
                empty += started
                continue
            # Without ids, a row's place is its identity, so an empty row between others is a source.
            if not has_ids:
                yield from [[""] * width] * empty
            skipped = skipped + has_ids * empty
            empty = 0
            if not started and not request.of_words and _is_units_row(cells):
                # Stray quotes can swallow delimiters, so a row of the wrong width is split again without them.
                plain = cells if len(cells) == width else head[line_number - 1].split(layout.delimiter)
                if len(plain) != width:
                    raise InputError(
                        f"The units on line {line_number} of {name} do not line up with its {width} columns."
                    )
                units.update({each: unit.strip() for each, unit in zip(names, plain) if unit.strip()})
                continue
            started, first_row = True, first_row if started else line_number - 1
            if len(cells) != width:
                if len(cells) < named_width or any(cell.strip() for cell in cells[width:]):
                    raise InputError(
                        f"Line {line_number} of {name} has {len(cells)} values, but the header has {width} names. "
                        "The file may be truncated, or a value may be left out or hold the delimiter."
                    )
                cells = (cells + [""] * width)[:width]
            yield cells

    def as_text(chunk: list[list[str]], chosen: Iterable[str]) -> dict[str, np.ndarray]:
        transposed = dict(zip(names, zip(*chunk)))
        return {each: np.array(transposed.get(each, ()), "T") for each in chosen}

    rows = checked_rows()
    try:
        chunk = list(itertools.islice(rows, SAMPLE_ROWS))
        columns = as_text(chunk, names)
        count = len(chunk)
        last = chunk[-1] if chunk else [""]
        parts = {each: [columns[each]] for each in request.wanted(RawTable(name, columns, count, units, True))}
        if count == SAMPLE_ROWS and not layout.split_spaces and first_row < len(head):
            start = sum(len(line) + 1 for line in head[:first_row])
            places = list(map(names.index, parts))
            whole = regular_columns(text, start, layout.delimiter, layout.names, places)
            if whole:
                columns = columns | dict(zip(parts, whole))
                parts = {}
                rows = iter(())
                count = len(whole[0])
                last = text[text.rfind("\n", 0, -1) + 1 :].split(layout.delimiter)
        while chunk := list(itertools.islice(rows, _CHUNK_ROWS)):
            count, last = count + len(chunk), chunk[-1]
            for each, cells in as_text(chunk, parts).items():
                parts[each].append(cells)
    except csv.Error as error:
        raise InputError(
            f"Line {line_number} of {name} cannot be split ({error}). Look for an unclosed quote."
        ) from None
    label = last[0].strip()
    if label.lower().rstrip(":") in _SUMMARIES:
        raise InputError(f"The last row of {name} is a spreadsheet's {label!r}, not a source. Delete it.")
    columns |= {each: np.concatenate(parts.pop(each)) for each in list(parts)}
    notes = [f"Skipped {skipped:,} empty rows of {name}."] if skipped else []
    return RawTable(name, columns, count, units, decimal_comma=True, notes=notes, is_plain_text=True)
