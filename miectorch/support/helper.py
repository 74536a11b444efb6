"""A second process for work that holds the GIL.

It is a fresh interpreter that imports only what it is asked for, and never the user's script, so no main guard is needed.
The command line, which knows that it has started no threads, forks one instead: that need not import anything again.
"""

import ctypes
import gc
import os
import pickle
import select
import signal
import subprocess
import sys
import traceback
from collections.abc import Callable
from contextlib import suppress
from importlib import import_module
from queue import SimpleQueue
from threading import Thread
from typing import Any

THREADS_VARIABLE = "MIECTORCH_THREADS"  # gives a survey's worker its share, and leaves no trace in a run's settings
COLLECT_AFTER = 100_000  # new objects; at the default of a few hundred, collecting takes a quarter of the imports' time
_MALLOC = {-1: 2**28, -3: 2**25}  # bytes: M_TRIM_THRESHOLD, and M_MMAP_THRESHOLD at its most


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


class _Fork:
    """A copy of this process that serves, with as much of `Popen`'s interface as a `Helper` uses."""

    def __init__(self, preload: tuple[str, ...]) -> None:
        import fcntl  # not on every system

        (asked, asking), (answered, answering) = os.pipe(), os.pipe()
        for end in (asking, answering):
            with suppress(OSError):  # a user's pipes have a quota
                fcntl.fcntl(end, fcntl.F_SETPIPE_SZ, 2**20)  # a catalogue then passes sooner
        self.pid, self._status = os.fork(), list[int]()
        for end in (asked, answering) if self.pid else (asking, answered):
            os.close(end)
        if not self.pid:
            try:
                os.setsid()
                if "torch" in sys.modules:
                    sys.modules["torch"].set_num_threads(1)
                serve(preload, asked, answering)
            except Exception:
                traceback.print_exc()
            finally:
                os._exit(1)
        self.stdin, self.stdout = os.fdopen(asking, "wb"), os.fdopen(answered, "rb")

    def kill(self) -> None:
        if not self._status:
            os.kill(self.pid, signal.SIGKILL)

    def wait(self) -> int:
        self._status = self._status or [os.waitstatus_to_exitcode(os.waitpid(self.pid, 0)[1])]
        return self._status[0]


def _spawn(preload: tuple[str, ...]) -> subprocess.Popen:
    single = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
    environment = os.environ | single | {"PYTHONPATH": os.pathsep.join(os.path.abspath(path) for path in sys.path)}
    code = f"import os; from {__name__} import serve; serve({preload}, 0, os.dup(1))"
    return subprocess.Popen(
        [sys.executable, "-P", "-c", code],
        stdin=subprocess.PIPE, stdout=subprocess.PIPE, env=environment, start_new_session=True,
    )  # fmt: skip


class Helper:
    """Calls functions of this package, on one thread. It begins by importing the modules in `preload`.

    It leaves the terminal's process group, which keeps Ctrl-C for the parent: that saves, and then stops the helper.
    """

    def __init__(self, *preload: str, fork: bool = False) -> None:
        self.process: Any = _Fork(preload) if fork else _spawn(preload)

    def send(self, function: Callable[..., Any], *arguments: Any) -> None:
        """Asks for `function(*arguments)`."""
        message = pickle.dumps((function, arguments), pickle.HIGHEST_PROTOCOL)
        with suppress(BrokenPipeError):  # `receive` reports it
            pickle.dump(message, self.process.stdin)  # as bytes, since the listener must not import
            self.process.stdin.flush()

    def has_answer(self) -> bool:
        """Whether `receive` would find one, or the process ended."""
        return bool(select.select([self.process.stdout], [], [], 0)[0])

    def receive(self) -> Any:
        """Waits for the next answer."""
        try:
            return pickle.load(self.process.stdout)
        except (EOFError, pickle.UnpicklingError):
            raise HelperError(
                f"A helper process ended with status {self.process.wait()}. Try --resume, with --threads 1."
            ) from None

    def close(self) -> None:
        """Stops the process, whatever it is doing. It may be stopped twice."""
        self.process.kill()
        self.process.wait()
        for pipe in (self.process.stdin, self.process.stdout):
            with suppress(OSError):
                pipe.close()


def serve(preload: tuple[str, ...], asked: int, answering: int) -> None:
    """Answers the messages on one pipe on another. If the parent dies, this process ends at once, even in the middle of one."""
    answers = os.fdopen(answering, "wb")
    os.dup2(2, 1)  # a stray print must not corrupt the answers
    messages: SimpleQueue[bytes] = SimpleQueue()

    def listen() -> None:
        try:
            with open(asked, "rb") as pipe:  # not sys.stdin, whose lock the interpreter needs at exit
                while True:
                    messages.put(pickle.load(pipe))
        finally:
            os._exit(1)

    Thread(target=listen, daemon=True).start()
    import_for_good(*preload)
    with suppress(BrokenPipeError):
        while True:
            function, arguments = pickle.loads(messages.get())
            pickle.dump(function(*arguments), answers, pickle.HIGHEST_PROTOCOL)
            answers.flush()
