"""The user's fields: a folder of catalogues, or a table of names, catalogues and settings. All are checked at once."""

from __future__ import annotations

import logging
import os
import re
import typing
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

import numpy as np

from .._support.settings import alternatives, suggestion
from ..catalog.formats.cells import clean, is_number
from ..catalog.formats.files import open_table
from ..catalog.formats.rawtable import RawTable, Request
from ..config import PATHS, Config, is_grid_name, overlaid, paths_from
from ..errors import InputError
from ..results.run.protection import SURVEY_FILES, holds_survey

log = logging.getLogger("miectorch")
_KINDS = {spec.name: spec.type for spec in fields(Config)}
_SPELLINGS = {"catalogue": "catalog"} | {
    name.removesuffix("s"): name for name in ("columns", "wavelengths", "extinction_ratios", "magnitude_limits")
}
_SUFFIXES = re.compile(
    r"(\.(csv|tsv|txt|dat|ecsv|fits?|vot|votable|xml|parquet|pq|h5|hdf5|tbl|tex|mrt|cat))(\.(gz|bz2|xz))?$", re.I
)
_TRUTH = dict.fromkeys(("true", "yes", "1", "on"), True) | dict.fromkeys(("false", "no", "0", "off"), False)
_EMPTY = ("", "nan", "--", "-", "n/a", "na", "null", "none")
_LONGEST_NAME = 200  # bytes; file systems allow 255, and a field's record adds to its name
_SHOWN = 10  # faults in one message


@dataclass(frozen=True)
class SkyField:
    """One field of a survey. Its `name` is also that of its run folder."""

    name: str
    catalog: str
    config: Config


def _key(column: str) -> str:
    key = re.sub(r"[-\s]+", "_", column.strip().lstrip("-").lower())
    return _SPELLINGS.get(key, key)


def _familiar(names: Sequence[str]) -> int:
    return sum(_key(name) in ("name", "catalog", *_KINDS) for name in names)


def _setting(name: str, text: str, folder: Path) -> Any:
    """A cell as `Config` takes it, which does the rest of the converting and checking."""
    kinds = alternatives(_KINDS[name])
    placed = paths_from(folder, {name: text})
    if placed:
        return placed[name]
    if kinds[0] is bool:
        return _TRUTH.get(text.lower(), text)
    if typing.get_origin(kinds[0]) is dict:
        pairs = [item.split("=", 1) for item in re.split(r"[,;\s]+(?=[^,;\s=]+=)", text)]
        if any(len(pair) != 2 for pair in pairs):
            raise InputError(f"Setting {name} takes NAME=VALUE, not {text!r}.")
        return {key.strip(): value.strip() for key, value in pairs}
    if name == "center":
        numbers = re.split(r"[,;\s]+", text.strip("()[] "))
        return numbers if len(numbers) <= 2 else [numbers[start : start + 2] for start in range(0, len(numbers), 2)]
    if kinds[0] in (int, float) and is_number(number := clean(text, decimal_comma=True)):
        return float(number) if "." in number else number
    return text


def _check_name(name: str) -> None:
    if not name:
        raise InputError("The name is empty.")
    if name.startswith(".") or re.search(r"[/\\]", name) or not name.isprintable() or name.lower() in SURVEY_FILES:
        raise InputError(
            f"The name {name!r} cannot be a folder's: it must not start with a dot, hold a slash or a control "
            f"character, or be one of {', '.join(SURVEY_FILES)}."
        )
    if len(name.encode()) > _LONGEST_NAME:
        raise InputError(f"The name {name[:30]!r}... is longer than {_LONGEST_NAME} bytes.")


def _field(cells: dict[str, str], folder: Path, config: Config) -> SkyField:
    name, catalog = cells["name"].replace("\u00a0", " "), cells["catalog"]  # a name copied from a web page
    _check_name(name)
    if not catalog:
        raise InputError("No catalogue is given.")
    given = {key: text for key, text in cells.items() if key in _KINDS and text.lower() not in _EMPTY}
    config = overlaid(config, {key: _setting(key, text, folder) for key, text in given.items()})
    catalog = os.path.abspath(folder / os.path.expanduser(catalog))
    if not os.path.isfile(catalog):
        raise InputError(f"The catalogue {catalog} does not exist.")
    compared = [("compare_isochrones", each) for each in config.compare_isochrones]
    for key, path in [*((key, getattr(config, key)) for key in PATHS), *compared]:
        if isinstance(path, str) and not os.path.exists(path) and not is_grid_name(path):
            raise InputError(f"The file {path} of the setting {key} does not exist.")
    return SkyField(name, catalog, config)


def _rows_of_table(table: RawTable) -> list[dict[str, str]]:
    columns: dict[str, list[str]] = {}
    for column in table.columns:
        values, mask = table.column(column)
        cells = [cell.strip() for cell in np.where(mask, "", values.astype("T")).tolist()]
        key = _key(column)
        if re.fullmatch(r"column_\d+|unnamed:_\d+", key) and all(not cell or cell.isdecimal() for cell in cells):
            continue  # a separator at the line's end, or a DataFrame's index
        if key in columns:
            raise InputError(f"{table.name} has the column {key!r} twice.")
        if key not in ("name", "catalog", *_KINDS):
            raise InputError(
                f"{table.name} has the column {column.strip()!r}, which is not name, catalog or a setting."
                + suggestion(key, ["name", "catalog", *_KINDS])
            )
        columns[key] = cells
    lacking = [key for key in ("name", "catalog") if key not in columns]
    if lacking:
        raise InputError(f"{table.name} needs the columns name and catalog, and has no {lacking[0]}.")
    return [dict(zip(columns, row)) for row in zip(*columns.values()) if any(row)]


def _rows_of_folder(folder: Path) -> list[dict[str, str]]:
    files = sorted(path.name for path in folder.iterdir() if path.is_file() and not path.name.startswith("."))
    if holds_survey(folder):
        files = [file for file in files if file not in SURVEY_FILES]
    return [
        {"name": _SUFFIXES.sub("", file), "catalog": file}
        for file in files
        if _SUFFIXES.search(file) and not file.lower().startswith("readme")
    ]


def _is_commented_out(cells: dict[str, str], folder: Path) -> bool:
    """A name may start with #. Such a row is a comment only if it could not be a field."""
    if not cells["name"].startswith("#"):
        return False
    if os.path.isfile(folder / os.path.expanduser(cells["catalog"])):
        log.info(f"{cells['name']!r} is taken as a field's name. A comment has a space after its #.")
        return False
    log.warning(f"Skipped the row {cells['name']!r} as a comment: its catalogue {cells['catalog']!r} does not exist.")
    return True


def read_fields(source: Any, config: Config) -> list[SkyField]:
    """The fields in a folder, a file or a table in memory. Raises one InputError that lists what is wrong with them."""
    config = config.updated(**paths_from(Path(), config.to_dict()))
    path = Path(source).expanduser() if isinstance(source, (str, os.PathLike)) else None
    if path and path.is_dir():
        folder, rows = path, _rows_of_folder(path)
    else:
        table = open_table(source, Request(familiar=_familiar, is_id=lambda name: _key(name) == "name", of_words=True))
        folder = path.parent if path else Path()
        rows = [cells for cells in _rows_of_table(table) if not _is_commented_out(cells, folder)]
    if not rows:
        raise InputError(f"{path or 'The table'} holds no fields.")
    found = []
    faults = []
    first_rows = dict[str, int]()
    for number, cells in enumerate(rows, 1):
        # Some file systems cannot tell letter cases, or two spellings of an accent, apart.
        first = first_rows.setdefault(unicodedata.normalize("NFC", cells["name"]).casefold(), number)
        try:
            found.append(_field(cells, folder, config))
            if first != number:
                raise InputError(f"The name repeats that of field {first}, {rows[first - 1]['name']!r}.")
        except InputError as error:
            faults.append(f"Field {number} ({cells['name'][:40]!r}): {error}")
    if faults:
        more = [f"And {len(faults) - _SHOWN} more."] if len(faults) > _SHOWN else []
        raise InputError("\n".join(["Nothing was fitted, because of these fields.", *faults[:_SHOWN], *more]))
    return found
