"""Progress on stderr: a bar on a terminal, plain lines in a pipe, and nothing unless the logger shows INFO."""

import logging
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import NamedTuple

from tqdm import tqdm

log = logging.getLogger("miectorch")
_SECONDS_BETWEEN_LINES = 10


class Event(NamedTuple):
    """What a callback is told: a `stage`, the `steps` of it that are done, of a `total` if that is known, and their `unit`."""

    stage: str
    steps: int = 0
    total: int | None = None
    unit: str = ""


_callback: ContextVar[Callable[[Event], None] | None] = ContextVar("callback", default=None)


@contextmanager
def telling(callback: Callable[[Event], None] | None) -> Iterator[None]:
    """Within the block, this thread's progress goes to the `callback` too."""
    token = _callback.set(callback)
    try:
        yield
    finally:
        _callback.reset(token)


def tell(event: Event) -> None:
    """Passes it to the callback, if there is one."""
    callback = _callback.get()
    if callback:
        callback(event)


class Progress:
    """Counts the steps of one stage, towards a `total` if it is known. A context manager."""

    def __init__(self, title: str, unit: str, total: int | None = None) -> None:
        self._title = title
        self._unit = unit
        self._count = 0
        self._last_line = time.monotonic()
        self._total = total
        self._start = self._last_line
        shown = log.isEnabledFor(logging.INFO) and sys.stderr.isatty()
        self._bar = tqdm(desc=title, unit=f" {unit}", total=total, leave=False) if shown else None

    def advance(self, steps: int = 1, status: str = "") -> None:
        """Adds `steps`, and shows `status` beside the count."""
        self._count += steps
        tell(Event(self._title.lower(), self._count, self._total, self._unit))
        if self._bar is not None:
            self._bar.set_postfix_str(status, refresh=False)
            self._bar.update(steps)
        elif time.monotonic() - self._last_line > _SECONDS_BETWEEN_LINES:
            self._last_line = time.monotonic()
            done = f"{self._count:,} {self._unit}"
            left = ""
            if self._total and self._count:
                seconds = (self._last_line - self._start) * (self._total / self._count - 1)
                done = f"{self._count:,} of {self._total:,} {self._unit}"
                left = f"{tqdm.format_interval(seconds)} left"
            log.info(f"{self._title}: {', '.join(filter(None, (done, left, status)))}")

    def __enter__(self) -> "Progress":
        return self

    def __exit__(self, *error: object) -> None:
        if self._bar is not None:
            self._bar.close()
