"""Gathers a run's or a survey's results into tables of clusters, of members and of mass functions."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from astropy.table import Column, Table, vstack

from ..._support.progress import Progress
from ...catalog.catalog import Features, Treatment, unit_of
from ...catalog.formats.cells import as_written
from ...catalog.writing import flattened
from ...config import Config
from ...errors import InputError
from ...results.columns import described, observed_columns, with_assumptions
from ...results.run.manifest import SUMMARY
from ...results.run.protection import holds_survey
from ...results.run.result import Result, load
from ...survey.jobs import read_record
from ...survey.planning import planned_names
from ...survey.tables import clusters_table, population_rows, stacked_members

_OUTCOMES = {
    "no_cluster": "no cluster was found",
    "bad_input": "the input was refused",
    "failed": "the fit failed",
    "timeout": "the fit ran out of time",
}
_OF_MASS_BINS = {
    "name": ("Name of the field", "meta.id"),
    "population": ("Number of the population, from 1", "meta.id"),
    "mass_low": ("Lower edge of the bin, in the primary's mass", "phys.mass;stat.min"),
    "mass_high": ("Upper edge of the bin, in the primary's mass", "phys.mass;stat.max"),
    "seen": ("Systems seen, weighted by their probabilities", "meta.number"),
    "completeness": ("Share of the systems that the catalogue holds", "meta.number;arith.ratio"),
    "count": ("Systems, corrected for completeness", "meta.number"),
    "low": ("5th percentile of count", "stat.percentile"),
    "high": ("95th percentile of count", "stat.percentile"),
}


@dataclass(frozen=True)
class Run:
    """What is exported of one fit."""

    name: str
    summary: dict[str, Any]
    config: Config
    treatment: Treatment
    members: Table
    mass_function: Table | None
    features: Features  # those that membership modelled
    stellar_bands: tuple[str, ...]  # those of the stellar models
    uses_velocities: bool
    is_dust_free: bool | None  # by the user's av_max; None if there is none
    has_phase_space: bool
    isochrone_membership: bool

    @property
    def bands(self) -> list[str]:
        """Every band that a result rests on."""
        return list(dict.fromkeys([*self.features.color, *self.features.bands, *self.stellar_bands]))

    def methods_of(self, *names: str) -> set[str]:
        """How those of the parameters `names` that any population has were got. With no names, of all parameters."""
        parameters = [item for each in self.summary["populations"] for item in each["parameters"].items()]
        return {found["method"] for name, found in parameters if name in names or not names}


def _publishable(result: Result) -> dict[str, Any]:
    """The summary. An earlier release reported dispersions that rest on assumed errors."""
    hidden = result.catalog.treatment.unmeasurable
    populations = [
        each | {"parameters": {name: found for name, found in each["parameters"].items() if name not in hidden}}
        for each in result.summary["populations"]
    ]
    return result.summary | {"populations": populations, "parameters": populations[0]["parameters"]}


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
    stellar_bands = [band for each in result.populations if each.stars for band in each.stars.family.bands]
    velocities = catalog.data.get("radial_velocity", np.nan)
    return Run(
        name,
        _publishable(result),
        result.config,
        catalog.treatment,
        described(flattened(with_assumptions(members, catalog))),
        result.mass_function,
        result.model.features,
        tuple(dict.fromkeys(stellar_bands)),
        any(each.model.motion for each in result.populations) and bool(np.isfinite(velocities).any()),
        not catalog.av_max.any() if catalog.has_extinction else None,
        result.model.structure.frame is not None,
        any(each.model.isochrone for each in result.populations),
    )


def _outcomes(folder: Path) -> dict[str, str]:
    """Of the fields that have ended."""
    path = folder / "clusters.ecsv"
    if not path.is_file():
        return {}
    try:
        table = Table.read(path)
        return dict(zip(as_written(np.asarray(table["name"], str)).tolist(), map(str, table["outcome"])))
    except (ValueError, KeyError) as error:
        raise InputError(f"{path} is damaged ({error}). Repeat the survey with --resume.") from None


def _why_left_out(folder: Path, name: str, outcome: str | None) -> str | None:
    if outcome != "ok":
        return _OUTCOMES.get(outcome or "", "the fit is unfinished")
    if not (folder / name / SUMMARY).is_file():
        return "its run is missing"
    record = read_record(folder, name)
    if record and record.of_last_run and not record.of_last_run.wrote(folder / name):
        return "another command has replaced its run"
    return None


def runs_in(folder: Path) -> tuple[list[Run], dict[str, str]]:
    """The run in `folder`, or those of its survey that ended well; and why each other field is left out."""
    if (folder / SUMMARY).is_file() or not (holds_survey(folder) or (folder / "clusters.ecsv").is_file()):
        return [_run(folder, folder.resolve().name)], {}
    outcomes = _outcomes(folder)
    reasons = {name: _why_left_out(folder, name, outcomes.get(name)) for name in (*outcomes, *planned_names(folder))}
    names = [name for name, reason in reasons.items() if reason is None]
    runs = []
    if not names:
        raise InputError(f"No field of the survey in {folder} has a result.")
    with Progress("Export", "fields", len(names)) as progress:
        for name in names:
            runs.append(_run(folder / name, name))
            progress.advance()
    return runs, {name: reason for name, reason in reasons.items() if reason}


def cluster_rows(runs: list[Run]) -> list[dict[str, Any]]:
    """One for each population, with its `parameters` as in the summary."""
    return [row | {"name": run.name} for run in runs for row in population_rows(run.summary)]


def clusters_of(rows: list[dict[str, Any]]) -> Table:
    """Each parameter with the ends of its 90% interval."""
    table = clusters_table([row | {"outcome": "", "message": ""} for row in rows])
    table.remove_columns(["outcome", "message", "seconds"])
    table.add_column(table.columns.pop("limits"), 3, "limits")
    return described(table, of_sources=False)


def _with_gaps_masked(table: Table) -> Table:
    """Without the columns that are empty throughout."""
    for name in [name for name in table.colnames if table[name].dtype.kind == "f"]:
        missing = ~np.isfinite(np.ma.filled(table[name], np.nan))
        table[name] = table.MaskedColumn(table[name], mask=missing)
        if missing.all():
            table.remove_column(name)
    return table


def common_epoch(runs: list[Run]) -> float | None:
    """Of all positions, if they share one that is known."""
    epochs = {run.treatment.epoch for run in runs}
    return epochs.pop() if len(epochs) == 1 else None


def members_of(runs: list[Run]) -> Table:
    """What a source lacks is masked. A column of errors says if any of them were assumed."""
    table = stacked_members([(run.name, run.members) for run in runs])
    if len({run.treatment.epoch for run in runs}) > 1:
        epochs = np.array([run.treatment.epoch for run in runs], float)
        table["epoch"] = Column(np.repeat(epochs, [len(run.members) for run in runs]), unit="yr")
        table["epoch"].description = "Epoch of the position, as a Julian year"
        table["epoch"].meta["ucd"] = "time.epoch"
    table = _with_gaps_masked(table)
    if "color" in table.colnames:
        colors = dict.fromkeys(run.config.color for run in runs if run.config.color)
        table["color"].description += f" ({', or in other fields '.join(colors)})"
    return table


def mass_functions_of(runs: list[Run]) -> Table | None:
    """A row for each population and bin of mass, if any run has ages."""
    parts = [run.mass_function.copy() for run in runs if run.mass_function is not None]
    for part, run in zip(parts, (run for run in runs if run.mass_function is not None)):
        part.add_column(np.full(len(part), run.name), 0, "name")
    if not parts:
        return None
    table = _with_gaps_masked(vstack(parts))
    for name, column in table.columns.items():
        column.description, column.meta["ucd"] = _OF_MASS_BINS[name]
    return table
