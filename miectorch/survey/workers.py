"""Fits each field in a process that can be lost alone: a loky pool of one worker, which then serves the next field.

loky gives up every task of a pool in which one worker dies, and cannot stop a single task. So workers share no pool.
"""

from __future__ import annotations

import itertools
import logging
import multiprocessing
import os
import threading
import time
import warnings
from concurrent.futures import BrokenExecutor

from loky import ProcessPoolExecutor

from .._support.processes import LIBRARY_THREADS, THREADS_VARIABLE, import_for_good, start_worker
from ..errors import InputError, NoClusterError
from ..results.run.manifest import retire
from .jobs import Job, Record

_IDLE_SECONDS = 60  # a worker inside another engine's process is told of no end, so it leaves after this long


def _start_worker(parent: int) -> None:
    start_worker(parent)
    logging.getLogger("miectorch").disabled = True  # each field's warnings are in its summary
    import_for_good(".pipeline")


def _fit(job: Job) -> tuple[str, str]:
    """The outcome and its message."""
    from ..pipeline import fit

    try:
        fit(
            job.field.catalog,
            job.field.config,
            out=job.folder,
            resume=job.resume or job.foreign,
            overwrite=not job.foreign,
        )
    except NoClusterError as error:
        return "no_cluster", str(error)
    except InputError as error:
        cause = "Another command wrote the run in this field's folder, and it is kept. " if job.foreign else ""
        return "bad_input", cause + str(error)
    except Exception as error:  # one field never costs another
        return "failed", f"{type(error).__name__}: {error}"
    return "ok", ""


class Workers:
    """The workers of this process. `run` may be called from several threads, each of which then has a worker."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._idle: list[ProcessPoolExecutor] = []
        self._busy: set[ProcessPoolExecutor] = set()
        self._stopped = False
        self._numbers = itertools.count()

    def _take(self, threads: int) -> ProcessPoolExecutor:
        environment = dict.fromkeys((THREADS_VARIABLE, *LIBRARY_THREADS), str(threads))
        environment |= {"RANK": "0", "WORLD_SIZE": "1"}
        with self._lock:
            if self._stopped:
                raise InterruptedError("the survey was stopped")
            # Dask's workers are daemons, which may have no children lest those outlive them. Ours never do.
            multiprocessing.current_process().daemon = False
            if not self._idle:
                # The workers take the GPUs in turn. Under torchrun they keep their parent's, and each fits its field alone.
                environment["LOCAL_RANK"] = os.environ.get("LOCAL_RANK", str(next(self._numbers)))
                options = {"initializer": _start_worker, "initargs": (os.getpid(),), "env": environment}
                self._idle.append(ProcessPoolExecutor(1, timeout=_IDLE_SECONDS, **options))
            pool = self._idle.pop()
            self._busy.add(pool)
        return pool

    def _attempt(self, job: Job) -> tuple[str, str, float]:
        pool = self._take(job.threads)
        start = time.perf_counter()
        healthy = False
        try:
            pool.submit(int).result()  # the time limit leaves out a new worker's imports
            start = time.perf_counter()
            outcome, message = pool.submit(_fit, job).result(job.timeout)
            healthy = True
        except TimeoutError:
            outcome = "timeout"
            message = f"The fit took over {job.timeout:g} s. Raise --timeout, and add --resume."
        except BrokenExecutor:
            outcome = "failed"
            message = "The worker was killed, perhaps for want of memory. Try fewer --workers."
        finally:
            with self._lock:
                self._busy.discard(pool)
                if healthy:
                    self._idle.append(pool)
            if not healthy:
                pool.shutdown(kill_workers=True)
        return outcome, message, time.perf_counter() - start

    def run(self, job: Job) -> Record:
        """Fits the field, and records how that ended."""
        job.note()
        outcome, message, seconds = self._attempt(job)
        if outcome == "no_cluster":  # this is the field's result now; after a mere failure, the earlier run stands
            retire(job.folder)
        return job.note(outcome, message, seconds)

    def stop(self) -> None:
        """Ends every worker, whatever it is doing."""
        with self._lock:
            self._stopped = True
            pools = [*self._idle, *self._busy]
        for pool in pools:
            pool.shutdown(kill_workers=True)


_GUESTS = Workers()
# loky replaces a worker that has idled or grown, which is as it should be.
warnings.filterwarnings("ignore", "A worker (stopped|was restarted) while some jobs", module="loky")


def run_as_guest(job: Job) -> Record:
    """`Workers.run` inside another engine's worker."""
    return _GUESTS.run(job)
