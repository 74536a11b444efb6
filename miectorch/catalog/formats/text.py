"""Text files: tells VOTable, ECSV, CDS, IPAC, LaTeX and delimited tables apart."""

import csv
import io
import re

from astropy.table import Table

from ..._support.files.textfile import decode
from ...errors import InputError
from .cells import quoted_first
from .delimited import header_of, is_row_with_hash, read_delimited
from .latex import latex_as_tabs
from .limits import check_ecsv, check_lines, check_votable
from .memory import from_astropy
from .rawtable import TITLE_LENGTH, RawTable, Request

# TAP's status, and VizieR's remark.
_OVERFLOW = re.compile(r"""value=["']OVERFLOW|QUERY_STATUS=OVERFLOW|truncated result""")
_NULLS = [(word, "0") for word in ("", "null", "NULL", "None", "NA", "--")]


def _read_votable(text: str, name: str, request: Request) -> RawTable:
    from astropy.io.votable import parse

    document = re.sub(r"^<\?xml[^>]*\?>", '<?xml version="1.0" encoding="UTF-8"?>', text.lstrip(), count=1)
    parsed = parse(io.BytesIO(document.encode()), verify="ignore")
    tables = list(parsed.iter_tables())
    if not tables:
        raise InputError(f"{name} is a VOTable without a table; a failed query may look like this.")
    listed = [(each.name or each.ID or "", [field.name for field in each.fields], len(each.array)) for each in tables]
    index, notes = request.choose(name, listed)
    table = from_astropy(tables[index].to_table(use_names_over_ids=True), name, notes)
    table.title += "".join(f"\n{info.name} = {info.value} {info.content or ''}" for info in parsed.iter_info())
    systems = {each.ID: each for each in parsed.iter_coosys()}
    for field in tables[index].fields:
        # Older files have one COOSYS, and no field refers to it.
        system = systems.get(field.ref) or (next(iter(systems.values())) if len(systems) == 1 else None)
        is_position = re.match(r"(?i)_?(ra|alpha)", field.name) or "pos.eq.ra" in (field.ucd or "")
        if system and is_position and field.name in table.descriptions and (field.ref or "2000" not in field.name):
            stated = {"system": system.system, "equinox": system.equinox, "epoch": system.epoch}
            table.descriptions[field.name] += "".join(f" {key}={text}" for key, text in stated.items() if text)
    table.overflow = _OVERFLOW.search(document[:TITLE_LENGTH] + document[-TITLE_LENGTH:]) is not None
    return table


def _one_of_viziers_tables(text: str, name: str, request: Request) -> tuple[str, list[str]]:
    """VizieR writes its tables one below the other, each after a `#Table` line."""
    starts = list(re.finditer(r"(?m)^#Table\s+([^\s:]+)", text)) if "#" in text else []
    if not starts:
        return text, request.choose(name, [("", [], text.count("\n"))])[1]
    bounds = [0, *(each.start() for each in starts[1:]), len(text)]
    parts = [text[start:stop] for start, stop in zip(bounds, bounds[1:])]
    listed = [
        (start[1], header_of(part, request), len(re.findall(r"(?m)^[^#\n]", part)) - 3)
        for start, part in zip(starts, parts)
    ]
    index, notes = request.choose(name, listed)
    return parts[index], notes


def _is_ipac(start: str) -> bool:
    body = [line for line in start.splitlines()[:5000] if line.strip() and not line.startswith("\\")][:6]
    framed = len(body) > 1 and body[0].startswith("|") and not body[-1].startswith("|")
    return framed and re.match(r"\|[\s-]*[a-z]", body[1]) is not None


def _with_hashes_quoted(lines: list[str], request: Request) -> list[str]:
    """The lines of an ECSV file. astropy writes a first cell such as #1 bare, and then reads its row as a comment."""
    start = next((index for index, line in enumerate(lines) if line.strip() and not line.startswith("#")), len(lines))
    delimiter = "," if any(re.match(r"# delimiter: .?,", line) for line in lines[:start]) else " "
    width = len(next(csv.reader(lines[start : start + 1], delimiter=delimiter, skipinitialspace=True), ()))
    rows = [
        quoted_first(line, delimiter) if is_row_with_hash(line, delimiter, width, request) else line
        for line in lines[start:]
    ]
    return lines[:start] + rows


def read_text(data: bytes, name: str, request: Request) -> RawTable:
    """The table in the bytes of a text file."""
    text, guessed = decode(data, name)
    start = text[:200_000].lstrip()
    if start.startswith("<"):
        if "<VOTABLE" not in start:
            raise InputError(f"{name} is HTML or XML but not a VOTable; a failed download may look like this.")
        check_votable(text, name)
        return _read_votable(text, name, request)
    check_lines(text, name)
    if start.startswith("# %ECSV"):
        check_ecsv(text, name)
        lines = _with_hashes_quoted(text.splitlines(), request)
        return from_astropy(Table.read(lines, format="ascii.ecsv", fill_values=_NULLS), name)
    if "Byte-by-byte Description" in start:
        return from_astropy(Table.read(text.splitlines(), format="ascii.cds"), name)
    if _is_ipac(start):
        return from_astropy(Table.read(text.splitlines(), format="ascii.ipac"), name)
    if re.search(r"(?m)^\s*\\begin\{(tabular|longtable|deluxetable)", start):
        text = latex_as_tabs(text)
    text, notes = _one_of_viziers_tables(text, name, request)
    table = read_delimited(text, name, request)
    table.notes += notes
    table.title = "\n".join(re.findall(r"(?m)^#.*", text[:TITLE_LENGTH]))
    table.overflow = _OVERFLOW.search(table.title + text[-1000:]) is not None
    if guessed:
        table.notes.append(f"{name} is not UTF-8; read it as Windows-1252 (Latin-1). Check any ids with accents.")
    return table
