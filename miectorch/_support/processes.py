"""Further processes, on loky, for work that holds the GIL.

A worker is a fresh interpreter that never imports the user's script, so no main guard is needed.
"""

import ctypes
import gc
import os
import signal
import sys
import threading
import time
from collections.abc import Callable
from concurrent.futures import BrokenExecutor, Future
from importlib import import_module
from typing import Any

THREADS_VARIABLE = "MIECTORCH_THREADS"  # gives a survey's worker its share, and leaves no trace in a run's settings
LIBRARY_THREADS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")
COLLECT_AFTER = 100_000  # new objects; at the default of a few hundred, collecting takes a quarter of the imports' time
_MALLOC = {-1: 2**28, -3: 2**25}  # bytes: M_TRIM_THRESHOLD, and M_MMAP_THRESHOLD at its most
_WATCH_SECONDS = 0.1


class HelperError(RuntimeError):
    """The helper's process has ended."""


def available_threads(requested: int | None = None) -> int:
    """`requested`, or this process's share of the cores, and never more than the CPU affinity allows."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    share = int(os.environ.get(THREADS_VARIABLE) or cores // int(os.environ.get("LOCAL_WORLD_SIZE", 1)))
    return max(min(requested or share, cores), 1)


def _keep_freed_memory() -> None:
    """Tells glibc not to hand it back, since each page of the next large array would cost a fault."""
    if sys.platform == "linux" and (mallopt := getattr(ctypes.CDLL(None), "mallopt", None)):
        for setting, size in _MALLOC.items():
            mallopt(setting, size)


def import_for_good(*modules: str) -> None:
    """Imports modules, `.name` being the package's, into a process of its own. The garbage collector then passes them over."""
    _keep_freed_memory()
    gc.disable()
    for module in modules:
        import_module(module, "miectorch")
    gc.freeze()
    gc.set_threshold(COLLECT_AFTER)
    gc.enable()


def _watch(parent: int) -> None:
    while os.getppid() == parent:
        time.sleep(_WATCH_SECONDS)
    os._exit(1)


def start_worker(parent: int) -> None:
    """The worker then ends with its `parent`, even in the middle of a task."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is for the parent, which saves and then stops its workers
    threading.Thread(target=_watch, args=(parent,), daemon=True).start()


class Helper:
    """One worker of one thread, which takes its tasks in order. It keeps what they leave in its modules."""

    def __init__(self, *preload: str) -> None:
        from loky import ProcessPoolExecutor

        # loky would take what a helper keeps for a leak, and replace it.
        environment = dict.fromkeys(LIBRARY_THREADS, "1") | {"LOKY_MAX_MEMORY_LEAK_SIZE": "1e18", "PYTHONSAFEPATH": "1"}
        self._pool = ProcessPoolExecutor(1, initializer=start_worker, initargs=(os.getpid(),), env=environment)
        self.preload(*preload)

    def preload(self, *modules: str) -> None:
        """Has it import these `modules`, so that a later task need not."""
        self.submit(import_for_good, *modules)

    def submit(self, function: Callable[..., Any], *arguments: Any) -> Future:
        """Asks for `function(*arguments)`. `answer` waits for it."""
        try:
            return self._pool.submit(function, *arguments)
        except BrokenExecutor as error:
            failed: Future = Future()
            failed.set_exception(error)
            return failed

    def close(self) -> None:
        """Stops the process, whatever it is doing. It may be stopped twice."""
        self._pool.shutdown(kill_workers=True)


def answer(future: Future) -> Any:
    """What a helper's task returned. Raises what it raised, or a HelperError if the process has ended."""
    try:
        return future.result()
    except BrokenExecutor:
        raise HelperError(
            "A helper process was killed, perhaps for want of memory. Try --resume, with --threads 1."
        ) from None
