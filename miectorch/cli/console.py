"""Messages on stderr and results on stdout, from the first process only."""

import logging
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager

from tqdm import tqdm


def printable(text: str) -> str:
    """`text` with control characters spelled out, so that a file cannot drive the terminal."""
    return "".join(each if each.isprintable() or each == "\n" else repr(each)[1:-1] for each in text)


def is_first_process() -> bool:
    """True except on torchrun's other processes."""
    return os.environ.get("RANK", "0") == "0"


def say(text: str) -> None:
    """Prints a result."""
    if is_first_process():
        encoding = sys.stdout.encoding or "utf-8"
        print(printable(text).encode(encoding, "backslashreplace").decode(encoding))


class _Handler(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        if is_first_process():
            tqdm.write(
                ("Warning: " if record.levelno >= logging.WARNING else "") + printable(record.getMessage()),
                file=sys.stderr,
            )


@contextmanager
def console(level: int) -> Iterator[None]:
    """Shows the package's log from `level` up, for the length of the block."""
    log = logging.getLogger("miectorch")
    handler = _Handler()
    before = log.level
    log.addHandler(handler)
    log.setLevel(level)
    try:
        yield
    finally:
        log.removeHandler(handler)
        log.setLevel(before)
