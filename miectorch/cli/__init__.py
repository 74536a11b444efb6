"""The command line: parse, call the API, print. Exit status 0 done, 2 bad input, 3 no cluster, 1 anything else."""

import atexit
import gc
import hashlib
import logging
import os
import signal
import sys
import warnings
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import NoReturn

from .._support.processes import COLLECT_AFTER
from ..errors import InputError, NoClusterError
from .console import console, printable

_NOT_INSTALLED = "miectorch is not installed, so its kernels cannot be found. In the checkout, run `pip install .` or `make install`."


def _first_to_say(message: str) -> bool:
    """Whether no other process of this node has said `message`. They leave marks in the folder that torchrun made."""
    if "TORCHELASTIC_ERROR_FILE" not in os.environ:
        return True
    name = hashlib.sha256(message.encode(errors="replace")).hexdigest()
    try:
        (Path(os.environ["TORCHELASTIC_ERROR_FILE"]).parent.parent / f"miectorch-{name}").touch(exist_ok=False)
    except OSError as error:
        return not isinstance(error, FileExistsError)
    return True


def _fail(message: str, status: int) -> int:
    if _first_to_say(message):
        print(f"miectorch: {printable(message)}", file=sys.stderr, flush=True)
    return status


def main(argv: Sequence[str] | None = None) -> int:
    """Runs one command, and returns its exit status."""
    if "numpy" not in sys.modules:  # the matrices here are small, and idle BLAS threads spin
        os.environ["OPENBLAS_NUM_THREADS"] = "1"
    if argv is None:  # as a program; whoever calls this function keeps their own filters
        warnings.filterwarnings("ignore", category=RuntimeWarning)
    from .parser import build_parser, check_numbers

    arguments = build_parser().parse_args(argv)
    before = signal.signal(signal.SIGTERM, signal.default_int_handler)  # a batch queue's SIGTERM acts as Ctrl-C
    thresholds = gc.get_threshold()
    gc.set_threshold(COLLECT_AFTER)
    try:
        with console(logging.WARNING if arguments.quiet else logging.INFO):
            check_numbers(arguments)
            return arguments.run(arguments) or 0
    except InputError as error:
        return _fail(str(error), 2)
    except NoClusterError as error:
        return _fail(str(error), 3)
    except KeyboardInterrupt:
        return _fail(
            "Interrupted."
            + (
                (" Finished stages and draws are saved; add --resume to continue.")
                if (arguments.command in ("fit", "survey"))
                else ""
            ),
            1,
        )
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except OSError as error:
        return _fail(f"{error}. Files that were already saved are intact.", 1)
    except ModuleNotFoundError as error:
        if error.name != "miectorch.kernels":
            raise
        return _fail(_NOT_INSTALLED, 1)
    finally:
        signal.signal(signal.SIGTERM, before)
        gc.set_threshold(*thresholds)


def run() -> NoReturn:
    """`main` as a whole process. That ends without taking torch's modules apart, which costs up to a second."""
    status: list[int] = []

    @atexit.register  # before the libraries register theirs, so it runs after them
    def leave() -> None:
        if status:
            with suppress(OSError):
                sys.stdout.flush()
            os._exit(status[0])

    status.append(main())
    raise SystemExit(status[0])
