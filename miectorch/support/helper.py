"""A second process for work that holds the GIL.

It is a fresh interpreter that imports only what it is asked for, and never the user's script, so no main guard is needed.
"""

import gc
import os
import pickle
import subprocess
import sys
from collections.abc import Callable
from contextlib import suppress
from importlib import import_module
from queue import SimpleQueue
from threading import Thread
from typing import Any

THREADS_VARIABLE = "MIECTORCH_THREADS"  # gives a survey's worker its share, and leaves no trace in a run's settings
COLLECT_AFTER = 100_000  # new objects; at the default of a few hundred, collecting takes a quarter of the imports' time


class HelperError(RuntimeError):
    """The helper's process has ended."""


def available_threads(requested: int | None = None) -> int:
    """`requested`, or this process's share of the cores, and never more than the CPU affinity allows."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    share = int(os.environ.get(THREADS_VARIABLE) or cores // int(os.environ.get("LOCAL_WORLD_SIZE", 1)))
    return max(min(requested or share, cores), 1)


class Helper:
    """Calls functions of this package, on one thread. It begins by importing the modules in `preload`."""

    def __init__(self, *preload: str) -> None:
        single = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
        environment = os.environ | single | {"PYTHONPATH": os.pathsep.join(os.path.abspath(path) for path in sys.path)}
        code = f"from {__name__} import serve; serve({preload})"
        # Its own session keeps Ctrl-C for the parent, which saves and then stops the helper.
        self.process: Any = subprocess.Popen(
            [sys.executable, "-P", "-c", code],
            stdin=subprocess.PIPE, stdout=subprocess.PIPE, env=environment, start_new_session=True,
        )  # fmt: skip

    def send(self, function: Callable[..., Any], *arguments: Any) -> None:
        """Asks for `function(*arguments)`."""
        message = pickle.dumps(pickle.dumps((function, arguments)))  # the listener must not import
        with suppress(BrokenPipeError):  # `receive` reports it
            self.process.stdin.write(message)
            self.process.stdin.flush()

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


def serve(preload: tuple[str, ...]) -> None:
    """Answers the parent's messages. If the parent dies, this process ends at once, even in the middle of one."""
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # a stray print must not corrupt the answers
    messages: SimpleQueue[bytes] = SimpleQueue()

    def listen() -> None:
        try:
            with open(0, "rb") as pipe:  # not sys.stdin, whose lock the interpreter needs at exit
                while True:
                    messages.put(pickle.load(pipe))
        finally:
            os._exit(1)

    Thread(target=listen, daemon=True).start()
    gc.disable()
    for module in preload:
        import_module(module)
    gc.freeze()
    gc.set_threshold(COLLECT_AFTER)
    gc.enable()
    with suppress(BrokenPipeError):
        while True:
            function, arguments = pickle.loads(messages.get())
            pickle.dump(function(*arguments), answers)
            answers.flush()
