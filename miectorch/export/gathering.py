"""Gathers a run's or a survey's results into a table of clusters and a table of members."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from astropy.table import Column, Table

from ..catalog.catalog import unit_of
from ..catalog.formats.cells import as_written
from ..catalog.writing import flattened
from ..config import Config
from ..errors import InputError
from ..results.columns import described, observed_columns
from ..run.result import load
from ..survey.tables import clusters_table, population_rows, stacked_members

_LIMIT_SIGNS = {"upper": "<", "lower": ">"}


@dataclass(frozen=True)
class Run:
    """What is exported of one fit."""

    name: str
    summary: dict[str, Any]
    config: Config
    members: Table
    bands: tuple[str, ...]
    catalog_columns: tuple[str, ...]


def _run(folder: Path, name: str) -> Run:
    result = load(folder)
    chosen = np.asarray(result.members["member"])
    members, catalog = result.members[chosen], result.catalog
    for key, own in observed_columns(catalog).items():  # an earlier release's members table lacks them
        if key not in members.colnames:
            members[key] = Column(catalog.data[own][chosen], unit=unit_of(own))
    members.remove_column("member")
    if len(result.populations) == 1:
        members.remove_column("p_population")
    return Run(name, result.summary, result.config, flattened(members), tuple(catalog.bands), tuple(catalog.data))


def runs_in(folder: Path) -> Iterator[Run]:
    """The run in `folder`, or those of its survey that ended well."""
    if not (folder / "clusters.ecsv").is_file():
        yield _run(folder, folder.resolve().name)
        return
    try:
        table = Table.read(folder / "clusters.ecsv")
        names = as_written(np.asarray(table["name"], str))[np.asarray(table["outcome"]) == "ok"].tolist()
    except (ValueError, KeyError) as error:
        raise InputError(f"{folder / 'clusters.ecsv'} is damaged ({error}). Repeat the survey with --resume.") from None
    if not names:
        raise InputError(f"No field of the survey in {folder} has a result.")
    for name in dict.fromkeys(names):
        yield _run(folder / name, name)


def cluster_rows(runs: list[Run]) -> list[dict[str, Any]]:
    """One for each population, with its `parameters` as in the summary."""
    return [row | {"name": run.name} for run in runs for row in population_rows(run.summary)]


def clusters_of(rows: list[dict[str, Any]]) -> Table:
    """Each parameter with the ends of its 90% interval."""
    table = clusters_table([row | {"outcome": "", "message": ""} for row in rows])
    table.remove_columns(["outcome", "message", "seconds"])
    limits = (
        " ".join(name + _LIMIT_SIGNS[each["limit"]] for name, each in row["parameters"].items() if "limit" in each)
        for row in rows
    )
    table.add_column(np.array(list(limits), str), 3, "limits")
    return described(table, of_sources=False)


def members_of(runs: list[Run]) -> Table:
    """Without the columns that are empty throughout. What a source lacks is masked."""
    table = stacked_members([(run.name, run.members) for run in runs])
    for name in (name for name in table.colnames if table[name].dtype.kind == "f"):
        missing = ~np.isfinite(np.ma.filled(table[name], np.nan))
        table[name] = table.MaskedColumn(table[name], mask=missing)
        if missing.all():
            table.remove_column(name)
    return described(table)
