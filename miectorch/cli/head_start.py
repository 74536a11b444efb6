"""Reads and searches a catalogue in a second process, while the first imports torch."""

from __future__ import annotations

import logging
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from logging.handlers import BufferingHandler
from typing import TYPE_CHECKING, Any

from .._support.processes import Helper, answer, import_for_good
from ..config import Config
from ..errors import InputError

if TYPE_CHECKING:
    from ..catalog import Catalog
    from ..search.scan import Peak

log = logging.getLogger("miectorch")


@dataclass(frozen=True)
class Deferred:
    """A call that was made elsewhere. Calling this logs what that did, and returns or raises as it did."""

    outcome: Any
    records: list[logging.LogRecord]

    @classmethod
    def of(cls, function: Callable[[], Any]) -> Deferred:
        """Calls `function`, in a process whose log is not shown again."""
        kept = BufferingHandler(sys.maxsize)
        log.handlers = [kept]
        log.propagate = False
        log.setLevel(logging.INFO)
        try:
            return cls(function(), kept.buffer)
        except (InputError, OSError) as error:
            return cls(error, kept.buffer)

    def __call__(self) -> Any:
        for record in self.records:
            if log.isEnabledFor(record.levelno):
                log.handle(record)
        if isinstance(self.outcome, Exception):
            raise self.outcome
        return self.outcome


def _read_and_search(paths: list[str], config: Config) -> tuple[Deferred, float, list[Peak] | None]:
    from ..search.preparation import prepare
    from ..search.views import first_peaks

    start = time.perf_counter()
    read = Deferred.of(lambda: prepare(paths, config, {}))
    seconds = round(time.perf_counter() - start, 3)
    if isinstance(read.outcome, Exception):
        return read, seconds, None
    catalog, config = read.outcome
    found = first_peaks(catalog, config)
    return replace(read, outcome=(replace(catalog), config)), seconds, found  # the copy is without cached arrays


def head_start(paths: list[str], config: Config, helper: Helper) -> tuple[Catalog, Config, float, list[Peak] | None]:
    """What `prepare` returns, the seconds that it took, and the `first_peaks`. The `helper` goes on to its own imports."""
    asked = helper.submit(_read_and_search, paths, config)
    import_for_good(".search.preparation")
    from ..search.preparation import needed_modules

    helper.preload(*needed_modules(config, writing=True))
    for module in ("scipy.optimize", ".pipeline"):
        if not asked.done():  # a refusal need not wait for torch
            import_for_good(module)
    read, seconds, found = answer(asked)
    catalog, config = read()
    return catalog, config, seconds, found
