"""A survey's tables: a row for each population, and the members of all fields."""

from __future__ import annotations

import json
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
from astropy.table import Column, MaskedColumn, Table, vstack

from .._support.files.atomic import atomic_path
from ..catalog.formats.cells import inert
from ..catalog.writing import flattened, write_ecsv, write_table
from .jobs import Job, Record

Row = dict[str, Any]
_FIRST = {
    "name": str,
    "population": int,
    "outcome": str,
    "message": str,
    "flags": str,
    "n_members": int,
    "n_core": int,
    "seconds": float,
}
LIMIT_SIGNS = {"upper": "<", "lower": ">"}
_ENDS = {"": "median", "_low": "low", "_high": "high"}


def rows_of(job: Job, record: Record) -> list[Row]:
    """One for each population, or one for a field without a result. `parameters` is as in the summary."""
    row = {"name": job.field.name, "outcome": record.outcome, "message": record.message, "seconds": record.seconds}
    if record.outcome != "ok":
        return [row | {"message": " ".join(record.message.split()), "flags": "", "assumed": "", "parameters": {}}]
    summary = json.loads((job.folder / "summary.json").read_text(encoding="utf-8"))
    return [row | each for each in population_rows(summary)]


def population_rows(summary: dict[str, Any]) -> list[Row]:
    """What a run's summary says of each population."""
    rows, treatment = [], summary["treatment"]
    assumed = ["gaia_release"] if treatment["release_assumed"] else []
    assumed += [f"{role}_error" for role in treatment["assumed_errors"]]
    for number, population in enumerate(summary["populations"], 1):
        flags = [flag for flag in summary["flags"] if flag["population"] in (None, number)]
        codes = " ".join(dict.fromkeys(flag["code"] for flag in flags))
        own = {"population": number, "flags": codes, "warnings": [flag["message"] for flag in flags]}
        own["assumed"] = " ".join(assumed)
        rows.append(own | {name: population.get(name) for name in ("n_members", "n_core", "parameters")})
    return rows


def _column(values: list[Any], kind: type, unit: str | None = None) -> Any:
    if kind is str:
        return np.array(values, str)
    filled: np.ndarray = np.array([np.nan if value is None and kind is float else value or 0 for value in values], kind)
    return MaskedColumn(filled, mask=[value is None for value in values], unit=unit)


def clusters_table(rows: list[Row]) -> Table:
    """What a row lacks is masked."""
    table = Table({name: _column([row.get(name) for row in rows], kind) for name, kind in _FIRST.items()})
    units = {name: parameter["unit"] for row in rows for name, parameter in row["parameters"].items()}
    columns = {}
    for name, unit in units.items():
        for suffix, key in _ENDS.items():
            values = [row["parameters"].get(name, {}).get(key) for row in rows]
            columns[name + suffix] = _column(
                values, float, {"log yr": "dex(yr)", "km/s/pc": "km/(s pc)"}.get(unit, unit) or None
            )
    limits = [
        " ".join(name + LIMIT_SIGNS[each["limit"]] for name, each in row["parameters"].items() if "limit" in each)
        for row in rows
    ]
    last = {"assumed": _column([row["assumed"] for row in rows], str), "limits": _column(limits, str)}
    return Table({**table.columns, **columns, **last})


def write_clusters(table: Table, path: Path) -> None:
    """With commas, so that a spreadsheet splits it where astropy does, and with no text that one would run."""
    table = table.copy(copy_data=False)
    for name in ("name", "message"):
        table[name] = inert(table[name])
    with atomic_path(path) as partial:
        write_ecsv(table, partial, ",")


def write_members(jobs: Iterable[Job], path: Path) -> None:
    """The members of the finished `jobs`."""
    fields = []
    for job in jobs:
        table = Table.read(job.folder / "members.fits", mask_invalid=False, unit_parse_strict="silent")
        table = table[table["member"]]
        table["p_population"] = np.asarray(table["p_population"]).reshape(len(table), -1 if len(table) else 1)
        for number, column in enumerate(table.itercols(), 1):  # astropy leaves them among the cards
            column.description = table.meta.get(f"TCOMM{number}")
            column.meta["ucd"] = table.meta.get(f"TUCD{number}")
        table.meta = {}
        fields.append((job.field.name, flattened(table)))
    write_table(stacked_members(fields), path)


def stacked_members(fields: list[tuple[str, Table]]) -> Table:
    """Each field's members under its name. A column that a field lacks is masked there."""
    parts = [table.copy(copy_data=False) for _, table in fields]
    for (name, _), part in zip(fields, parts):
        names = Column(np.full(len(part), name), "name", description="Name of the field", meta={"ucd": "meta.id"})
        part.add_column(names, 0)
    if len({part["id"].dtype.kind for part in parts}) > 1:
        for part in parts:
            ids = np.asarray(part["id"])
            texts = np.strings.decode(ids, "utf-8") if ids.dtype.kind == "S" else ids.astype(str)
            part["id"] = Column(texts, description=part["id"].description, meta=part["id"].meta)
    members = vstack(parts, metadata_conflicts="silent") if parts else Table({"name": np.zeros(0, str)})
    seen: set[str] = set()
    for name in members.colnames:
        if members[name].dtype == bool and hasattr(members[name], "filled"):  # FITS would write a masked flag as true
            members[name] = members[name].filled(False)
        if name.lower() in seen:  # FITS names ignore case, and one field's g may meet another's G
            members.rename_column(name, f"{name}_2")
        seen.add(name.lower())
    return _with_descriptions(members, parts)


def _with_descriptions(members: Table, parts: list[Table]) -> Table:
    """vstack keeps the last field's description, but a column of errors must say if any field's were assumed."""
    for name, column in members.columns.items():
        own = sorted({part[name].description or "" for part in parts if name in part.colnames}, key=_is_assumed)
        if own and _is_assumed(own[-1]) and not _is_assumed(own[0]):
            column.description = f"{own[0]}; assumed in some fields"
    return members


def _is_assumed(description: str) -> bool:
    return description.startswith("Assumed")
