"""Progress on stderr: a bar on a terminal, plain lines in a pipe, and nothing unless the logger shows INFO."""

import logging
import sys
import time

from tqdm import tqdm

log = logging.getLogger("miectorch")
_SECONDS_BETWEEN_LINES = 10


class Progress:
    """Counts the steps of one stage, towards a `total` if it is known. A context manager."""

    def __init__(self, title: str, unit: str, total: int | None = None) -> None:
        self._title, self._unit, self._count, self._last_line = title, unit, 0, time.monotonic()
        self._total, self._start = total, self._last_line
        shown = log.isEnabledFor(logging.INFO) and sys.stderr.isatty()
        self._bar = tqdm(desc=title, unit=f" {unit}", total=total, leave=False) if shown else None

    def advance(self, steps: int = 1, status: str = "") -> None:
        """Adds `steps`, and shows `status` beside the count."""
        self._count += steps
        if self._bar is not None:
            self._bar.set_postfix_str(status, refresh=False)
            self._bar.update(steps)
        elif time.monotonic() - self._last_line > _SECONDS_BETWEEN_LINES:
            self._last_line = time.monotonic()
            done, left = f"{self._count:,} {self._unit}", ""
            if self._total and self._count:
                seconds = (self._last_line - self._start) * (self._total / self._count - 1)
                done, left = f"{self._count:,} of {self._total:,} {self._unit}", f"{tqdm.format_interval(seconds)} left"
            log.info(f"{self._title}: {', '.join(filter(None, (done, left, status)))}")

    def __enter__(self) -> "Progress":
        return self

    def __exit__(self, *error: object) -> None:
        if self._bar is not None:
            self._bar.close()
