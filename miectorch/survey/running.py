"""`fit_survey`: decides what is left to fit, hands it to an engine, and writes the tables as the fields end."""

from __future__ import annotations

import logging
import os
import time
from concurrent.futures import Executor
from contextlib import ExitStack, closing
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any

from astropy.table import Table

from ..config import Config
from ..errors import InputError
from ..run.manifest import is_whole
from ..run.preparation import claim_folder
from ..support.atomic import make_writable_folder
from ..support.helper import available_threads
from ..support.locking import locked
from ..support.progress import Progress
from ..support.ranks import joined_ranks
from . import engines
from .fields import OWN_FILES, SkyField, read_fields
from .jobs import FINISHED, RECORDS, Job, Record, content_hash, inputs_of
from .tables import Row, clusters_table, rows_of, write_clusters, write_members

log = logging.getLogger("miectorch")
_WRITING_SHARE = 0.02  # of the time at most goes to rewriting the table, which grows with the survey
_FREE_SECONDS = 2.0  # a small table is written after every field


def _claim(folder: Path, fields: list[SkyField], resume: bool, overwrite: bool) -> None:
    """Refuses to replace what the user has not asked to replace."""
    ours = (folder / RECORDS).is_dir()
    if ours and not (resume or overwrite):
        raise InputError(
            f"{folder} already holds a survey. Continue it with --resume, or start again with --overwrite."
        )
    if not (ours or overwrite) and (taken := [name for name in OWN_FILES if (folder / name).exists()]):
        raise InputError(f"A survey would replace {folder / taken[0]}. Choose another --out, or use --overwrite.")
    for field in fields:
        if (folder / field.name).exists() and not (folder / RECORDS / f"{field.name}.json").exists():
            claim_folder(folder / field.name, False, overwrite)
    make_writable_folder(folder / RECORDS)


def _plan(fields: list[SkyField], folder: Path, resume: bool) -> list[tuple[Job, Record | None]]:
    """A job for each field, with its record if that still stands."""
    hash_of, plan = cache(content_hash), list[tuple[Job, Record | None]]()
    for field in fields:
        job = Job(field, folder, inputs_of(field, hash_of))
        record = job.record() if resume else None
        stands = record and record.outcome in FINISHED and (record.outcome != "ok" or is_whole(job.folder))
        plan.append((replace(job, resume=record is not None), record if stands else None))
    return plan


def _follow(ended: engines.Ended, count: int, rows: dict[str, list[Row]], path: Path) -> None:
    """Fills in `rows` as the fields end, and keeps the table at `path` up with them."""
    due = 0.0
    try:
        with Progress("Survey", "fields", count) as progress:
            for job, record in ended:
                rows[job.field.name] = rows_of(job, record)
                progress.advance()
                if record.outcome not in FINISHED:
                    log.warning(f"{job.field.name}: {record.outcome}. {record.message}")
                if (start := time.monotonic()) >= due:
                    write_clusters(clusters_table(sum(rows.values(), [])), path)
                    due = start + (time.monotonic() - start) / _WRITING_SHARE - _FREE_SECONDS
    finally:
        write_clusters(clusters_table(sum(rows.values(), [])), path)


def _conclude(jobs: list[Job], rows: dict[str, list[Row]], folder: Path) -> Table:
    from .overview import write_overview  # matplotlib is slow to import

    write_members([job for job in jobs if rows[job.field.name][0]["outcome"] == "ok"], folder / "members.fits")
    write_overview(listed := sum(rows.values(), []), folder)
    return clusters_table(listed)


def fit_survey(
    fields: Any,
    config: Config | None = None,
    *,
    out: str | os.PathLike,
    executor: Executor | None = None,
    workers: int | None = None,
    timeout: float | None = None,
    resume: bool = False,
    overwrite: bool = False,
    **settings: Any,
) -> Table:
    """Fits many fields, each into `out`/NAME, and returns the table that it also writes as clusters.ecsv.

    `fields` is a folder of catalogues, or a table (a file, or in memory) with `name`, `catalog` and any setting as a
    further column. `settings` are fields of `Config`, and hold where a field has none of its own. The fields run on
    `workers` processes of this machine (default: one on each core, or one for each of torchrun's ranks), or on any
    `executor` whose workers see the same files. A field that fails, or takes over `timeout` seconds, says so in its
    row. `resume` fits only what is missing, failed or changed. Raises an InputError before the first fit, or none.
    """
    config, folder = (config or Config()).updated(**settings), Path(out).expanduser().resolve()
    if (workers is not None and workers < 1) or (timeout is not None and not 0 < timeout < 1e9):
        raise InputError("The number of workers and the timeout must be above zero.")
    if callable(config.extinction_map):
        raise InputError("A survey takes its extinction map as a file, so that --resume can tell if it has changed.")
    with joined_ranks() as ranks, ExitStack() as held:

        def prepare() -> list[tuple[Job, Record | None]]:
            listed = read_fields(fields, config)
            held.enter_context(locked(folder))
            _claim(folder, listed, resume, overwrite)
            return _plan(listed, folder, resume)

        plan, cores = ranks.on_first(prepare), available_threads()
        left = [job for job, record in plan if record is None]
        count = max(min(workers or (1 if ranks.size > 1 else cores // (config.threads or 1)), len(left)), 1)
        left = [replace(job, timeout=timeout, threads=1 if executor else max(cores // count, 1)) for job in left]
        if ranks.size > 1:
            ended = engines.on_ranks(left, count, ranks)
        else:
            ended = engines.on_executor(left, executor) if executor else engines.on_this_machine(left, count)
        rows = {job.field.name: rows_of(job, record) if record else [] for job, record in plan}
        with closing(ended):
            if ranks.rank == 0:
                log.info(f"Fitting {len(left):,} of {len(plan):,} fields.")
                _follow(ended, len(left), rows, folder / "clusters.ecsv")
            else:
                list(ended)
        return ranks.on_first(lambda: _conclude([job for job, _ in plan], rows, folder))
