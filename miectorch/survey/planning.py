"""Before the first fit: whether a survey may be written to its folder, and which fields are left to fit."""

from __future__ import annotations

import logging
from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any

from .._support.files.atomic import make_writable_folder, write_text
from .._support.settings import changes
from ..catalog.pieces import paths_of
from ..errors import InputError
from ..results.run.inputs import content_hash, describe_inputs, input_hashes, input_paths
from ..results.run.manifest import holds_run, is_whole
from ..results.run.protection import RECORDS, SURVEY_FILES, claim_folder, holds_survey, keep_inputs, run_outputs
from .fields import SkyField
from .jobs import Job, Record, read_record, record_path

log = logging.getLogger("miectorch")
_PLANNED = "planned.txt"  # among the records; a name has no line break
_SHOWN_CHANGES = 10


def claim_survey(folder: Path, fields: list[SkyField], source: Any, resume: bool, overwrite: bool) -> None:
    """Refuses to replace what the user has not asked to replace. The `fields` were read from `source`."""
    if holds_run(folder):
        raise InputError(f"{folder} holds a run, whose members.fits a survey would replace. Choose another --out.")
    outputs = [folder / name for name in SURVEY_FILES]
    outputs += [path for field in fields for path in run_outputs(folder / field.name)]
    inputs = {path for field in fields for path in input_paths(field.catalog, field.config)}
    keep_inputs(outputs, [*inputs, *map(Path, paths_of(source))])
    ours = holds_survey(folder)
    if ours and not (resume or overwrite):
        raise InputError(
            f"{folder} already holds a survey. Continue it with --resume, or start again with --overwrite."
        )
    if not (ours or overwrite) and (taken := [name for name in SURVEY_FILES if (folder / name).exists()]):
        raise InputError(f"A survey would replace {folder / taken[0]}. Choose another --out, or use --overwrite.")
    for field in fields:
        if (folder / field.name).exists() and not record_path(folder, field.name).exists():
            claim_folder(folder / field.name, False, overwrite)
    make_writable_folder(folder / RECORDS)


def _inputs_of(field: SkyField, hash_of: Callable[[str], str]) -> dict[str, Any]:
    described = describe_inputs(field.config, hash_of(field.catalog), input_hashes(field.config, hash_of))
    return described | {"report": field.config.report}


def _has_foreign_run(job: Job) -> bool:
    last = read_record(job.survey, job.field.name)
    own = last.of_last_run if last else None
    return is_whole(job.folder) and not (own and own.wrote(job.folder))


def _warn_of_changes(jobs: list[Job]) -> None:
    """A forgotten flag refits every field, so the user hears of it while there is time to stop."""
    counts: Counter[str] = Counter()
    for job in jobs:
        last = read_record(job.survey, job.field.name)
        if last and (result := last if last.outcome == "no_cluster" else last.of_last_run):
            is_described = isinstance(result.inputs, dict)
            counts.update(changes(result.inputs, job.inputs) if is_described else ["the miectorch version"])  # type: ignore[arg-type]
    if counts:
        listed = [f"{change} in {count:,} of the fields" for change, count in counts.most_common(_SHOWN_CHANGES)]
        log.warning(
            f"Finished fields will be fitted again, as this changed: {'; '.join(listed)}. Each keeps its results "
            "until its new ones are whole. If you did not mean this, press Ctrl-C."
        )


def plan_jobs(fields: list[SkyField], folder: Path, resume: bool, overwrite: bool) -> list[tuple[Job, Record | None]]:
    """A job for each field, with its record if that still stands."""
    hash_of = cache(content_hash)
    plan: list[tuple[Job, Record | None]] = []
    for field in fields:
        job = Job(field, folder, _inputs_of(field, hash_of))
        valid = job.valid_record() if resume else None
        if resume and valid is None:
            job = replace(job, resume=job.record() is not None, foreign=not overwrite and _has_foreign_run(job))
        plan.append((job, valid))
    if resume:
        _warn_of_changes([job for job, valid in plan if valid is None])
    write_text(folder / RECORDS / _PLANNED, "".join(f"{field.name}\n" for field in fields))
    return plan


def planned_names(folder: Path) -> list[str]:
    """The fields that the survey in `folder` was last asked to fit. Release 1.1.0 recorded only those that it began."""
    path = folder / RECORDS / _PLANNED
    if path.is_file():
        return path.read_text(encoding="utf-8").splitlines()
    records = {path.stem: read_record(folder, path.stem) for path in sorted(folder.glob(f"{RECORDS}/*.json"))}
    return [name for name, record in records.items() if record and not record.outcome]
