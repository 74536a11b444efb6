"""`fit_survey`: decides what is left to fit, hands it to an engine, and writes the tables as the fields end."""

from __future__ import annotations

import logging
import os
import time
from concurrent.futures import Executor
from contextlib import ExitStack, closing
from dataclasses import replace
from pathlib import Path
from typing import Any

from astropy.table import Table

from .._support.files.atomic import written_together
from .._support.files.locking import locked
from .._support.processes import available_threads
from .._support.progress import Progress
from .._support.ranks import joined_ranks
from ..config import Config
from ..errors import InputError
from . import engines
from .fields import read_fields
from .jobs import FINISHED, Job, Record
from .planning import claim_survey, plan_jobs
from .tables import Row, clusters_table, rows_of, write_clusters, write_members

log = logging.getLogger("miectorch")
_WRITING_SHARE = 0.02  # of the time at most goes to rewriting the table, which grows with the survey
_FREE_SECONDS = 2.0  # a small table is written after every field


def _follow(ended: engines.Ended, jobs: list[Job], rows: dict[str, list[Row]], folder: Path) -> None:
    """Fills in `rows` as the fields end, and keeps clusters.ecsv up with them."""
    due, any_ended = 0.0, False
    try:
        with Progress("Survey", "fields", sum(not own for own in rows.values())) as progress:
            for job, record in ended:
                rows[job.field.name] = rows_of(job, record)
                progress.advance()
                if record.outcome not in FINISHED:
                    log.warning(f"{job.field.name}: {record.outcome}. {record.message}")
                if not any_ended:  # these are written last, and a killed survey must not leave an earlier one's
                    any_ended = True
                    (folder / "members.fits").unlink(missing_ok=True)
                    (folder / "index.html").unlink(missing_ok=True)
                start = time.monotonic()
                if start >= due:
                    write_clusters(clusters_table(sum(rows.values(), [])), folder / "clusters.ecsv")
                    due = start + (time.monotonic() - start) / _WRITING_SHARE - _FREE_SECONDS
    except KeyboardInterrupt:
        ended.close()
        if any_ended:
            _conclude(jobs, rows, folder)
        raise


def _conclude(jobs: list[Job], rows: dict[str, list[Row]], folder: Path) -> Table:
    """Writes the survey's three files, for the fields that have ended."""
    from .overview import write_overview  # matplotlib is slow to import

    listed = sum(rows.values(), [])
    with_members = {row["name"] for row in listed if row["outcome"] == "ok"}
    with written_together(folder) as staging:
        table = clusters_table(listed)
        write_clusters(table, staging / "clusters.ecsv")
        write_members([job for job in jobs if job.field.name in with_members], staging / "members.fits")
        write_overview(listed, folder, staging / "index.html")
    return table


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

    >>> fields = Table({"name": ["one"], "catalog": ["gaia.csv"]})
    >>> fit_survey(fields, out="survey", workers=1, method="laplace", report=False)["outcome"].tolist()
    ['ok']
    """
    config = (config or Config()).updated(**settings)
    folder = Path(out).expanduser().resolve()
    if (workers is not None and workers < 1) or (timeout is not None and not 0 < timeout <= 1e9):
        raise InputError("The number of workers and the timeout must be above zero.")
    if callable(config.extinction_map):
        raise InputError("A survey takes its extinction map as a file, so that --resume can tell if it has changed.")
    with joined_ranks() as ranks, ExitStack() as held:

        def prepare() -> list[tuple[Job, Record | None]]:
            listed = read_fields(fields, config)
            held.enter_context(locked(folder))
            claim_survey(folder, listed, fields, resume, overwrite)
            return plan_jobs(listed, folder, resume, overwrite)

        plan, cores = ranks.on_first(prepare), available_threads()
        jobs = [job for job, _ in plan]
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
                _follow(ended, jobs, rows, folder)
            else:
                list(ended)
        return ranks.on_first(lambda: _conclude(jobs, rows, folder))
