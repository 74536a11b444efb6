"""Reads and searches a catalogue in a second process, while the first imports torch."""

import logging
import sys
import time
from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass, replace
from logging.handlers import BufferingHandler
from typing import Any

from ..catalog import Catalog
from ..config import Config
from ..errors import InputError
from ..run.preparation import prepare
from ..search.scan import Peak
from ..search.sighting import first_peaks
from ..support.helper import Helper, import_for_good

log = logging.getLogger("miectorch")


@dataclass(frozen=True)
class Deferred:
    """A call that was made elsewhere. Calling this logs what that did, and returns or raises as it did."""

    outcome: Any
    records: list[logging.LogRecord]

    @classmethod
    def of(cls, function: Callable[[], Any]) -> "Deferred":
        """Calls `function`, in a process whose log is not shown again."""
        log.handlers, log.propagate = [kept := BufferingHandler(sys.maxsize)], False
        try:
            return cls(function(), kept.buffer)
        except (InputError, OSError) as error:
            return cls(error, kept.buffer)

    def __call__(self) -> Any:
        for record in self.records:
            log.handle(record)
        if isinstance(self.outcome, Exception):
            raise self.outcome
        return self.outcome


def _read_and_search(paths: list[str], config: Config) -> tuple[Deferred, float, list[Peak] | None]:
    start = time.perf_counter()
    read, seconds = Deferred.of(lambda: prepare(paths, config, {})), round(time.perf_counter() - start, 3)
    if isinstance(read.outcome, Exception):
        return read, seconds, None
    catalog, config = read.outcome
    found = first_peaks(catalog, config)
    return replace(read, outcome=(replace(catalog), config)), seconds, found  # the copy is without cached arrays


def head_start(paths: list[str], config: Config) -> tuple[Catalog, Config, float, list[Peak] | None]:
    """What `prepare` returns, the seconds that it took, and the `first_peaks`. This process must have started no threads."""
    with closing(Helper(fork=True)) as helper:
        helper.send(_read_and_search, paths, config)
        for module in ("scipy.optimize", "scipy.interpolate", "h5py", ".pipeline"):
            if not helper.has_answer():  # a refusal need not wait for torch
                import_for_good(module)
        read, seconds, found = helper.receive()
    catalog, config = read()
    import_for_good(".pipeline", *[".sampling.leapfrog"] * (config.method == "nuts"))  # for the next helper too
    return catalog, config, seconds, found
