"""Deals the jobs out: to this machine's workers, to torchrun's ranks, or to the user's executor."""

from __future__ import annotations

import os
import tempfile
import time
from collections.abc import Generator, Iterator, Sequence
from concurrent.futures import Executor, Future, ThreadPoolExecutor, as_completed
from contextlib import ExitStack, contextmanager
from pathlib import Path

from .._support.ranks import Ranks
from ..results.run.protection import RECORDS
from .jobs import Job, Record
from .workers import Workers, run_as_guest

Ended = Generator[tuple[Job, Record], None, None]
_POLL_SECONDS = 0.2


def _as_they_end(futures: dict[Future, Job]) -> Ended:
    try:
        for future in as_completed(futures):
            try:
                record = future.result()
            except Exception as error:  # the engine lost the task, in whichever way it has
                record = futures[future].note("failed", f"{type(error).__name__}: {error}")
            yield futures[future], record
    finally:
        for future in futures:
            future.cancel()


@contextmanager
def _local_workers(count: int) -> Iterator[tuple[Executor, Workers]]:
    """The workers, and a thread to wait on each."""
    threads = ThreadPoolExecutor(count)
    workers = Workers()
    try:
        yield threads, workers
    finally:
        threads.shutdown(wait=False, cancel_futures=True)
        workers.stop()
        threads.shutdown()


def on_executor(jobs: Sequence[Job], executor: Executor) -> Ended:
    """Each job with its record, as it ends."""
    yield from _as_they_end({executor.submit(run_as_guest, job): job for job in jobs})


def on_this_machine(jobs: Sequence[Job], count: int) -> Ended:
    """As `on_executor`, with `count` workers."""
    with _local_workers(count) as (threads, workers):
        yield from _as_they_end({threads.submit(workers.run, job): job for job in jobs})


def _run_unless_taken(job: Job, claim: Path, workers: Workers) -> None:
    try:
        os.mkdir(claim)  # succeeds on one rank only, also on a network file system
    except FileExistsError:
        return
    workers.run(job)


def on_ranks(jobs: Sequence[Job], count: int, ranks: Ranks) -> Ended:
    """Each rank takes the next free job whenever one of its `count` workers is free. Every rank sees all of them end."""
    if not jobs:
        return
    with ExitStack() as stack:

        def open_claims() -> str:
            for job in jobs:
                job.note()  # an earlier outcome must not pass for news
            return stack.enter_context(tempfile.TemporaryDirectory(prefix="claims-", dir=jobs[0].survey / RECORDS))

        claims = Path(ranks.on_first(open_claims))
        threads, workers = stack.enter_context(_local_workers(count))
        own = [threads.submit(_run_unless_taken, job, claims / str(index), workers) for index, job in enumerate(jobs)]
        waiting = dict(enumerate(jobs))
        while waiting:
            time.sleep(_POLL_SECONDS)
            for index in sorted(waiting.keys() & map(int, os.listdir(claims))):
                if own[index].done():
                    own[index].result()  # a failing disk ends the job, where it would otherwise wait for ever
                record = waiting[index].record()
                if record and record.outcome:
                    yield waiting.pop(index), record
        threads.shutdown()
        ranks.gather(None)  # the claims must outlast every rank's last try
