"""Runs a query as an asynchronous job on a TAP service, and writes the answer with a record of how it was got."""

from __future__ import annotations

import io
import logging
import os
import time
import warnings
from collections.abc import Callable
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from astropy.io import votable
from astropy.table import Table

from ..catalog.places import TARGET_KEY, resolve
from ..catalog.writing import output_format, write_table
from ..errors import InputError
from ..support.atomic import atomic_path
from .query import GAIA_ARCHIVE, cone_query

log = logging.getLogger("miectorch")
Answer = TypeVar("Answer")
MAX_ROWS = 3_000_000  # the most that ESA's archive gives to an anonymous user
_ATTEMPTS, _FIRST_PAUSE, _LONGEST_PAUSE = 4, 0.5, 10.0  # pauses in seconds
_SILENCE = 120.0  # seconds without a byte, after which a request is made again
_ENDED = ("COMPLETED", "ERROR", "ABORTED")
_KEEP_THE_RECORD = ("fits", "votable", "ascii.ecsv")


class _Client:
    """One conversation with a service, which ends by a deadline."""

    def __init__(self, service: str, timeout: float) -> None:
        try:
            import pyvo
            import requests
        except ImportError:
            raise InputError('Downloading needs pyvo. Install it with: pip install "miectorch[download]"') from None
        self.url, self.timeout, self.deadline = service, timeout, time.monotonic() + timeout
        self.session = requests.Session()
        send: Callable = self.session.request
        self.session.request = lambda *first, **rest: send(*first, **rest | {"timeout": self._patience()})  # type: ignore[method-assign]
        self.service = pyvo.dal.TAPService(service, session=self.session)
        self.passing = requests.RequestException, pyvo.dal.DALServiceError, pyvo.dal.DALFormatError

    def _patience(self) -> float:
        return min(max(self.deadline - time.monotonic(), 2.0), _SILENCE)

    def _wait(self, seconds: float = 0) -> None:
        if time.monotonic() + seconds > self.deadline:
            raise InputError(f"{self.url} did not finish in {self.timeout:g} s. Raise --timeout, or lower --radius.")
        time.sleep(seconds)

    def _retried(self, step: Callable[[], Answer]) -> Answer:
        for attempt in range(1, _ATTEMPTS + 1):
            try:
                return step()
            except self.passing as error:
                cause = " ".join(str(error).split())[:300]
            if attempt < _ATTEMPTS:
                log.info(f"The service did not answer; trying again ({attempt} of {_ATTEMPTS - 1}).")
                self._wait(_FIRST_PAUSE * 3 ** (attempt - 1))
        raise InputError(f"Cannot use the service {self.url}: {cause}")

    def _fetch(self, url: str) -> bytes:
        content, reported = io.BytesIO(), time.monotonic()
        with self.session.get(url, stream=True) as response:
            response.raise_for_status()
            for block in response.iter_content(2**18):
                content.write(block)
                self._wait()
                if time.monotonic() > reported + _LONGEST_PAUSE:
                    log.info(f"Received {content.tell() / 1e6:.0f} MB.")
                    reported = time.monotonic()
        return content.getvalue()

    def _finish(self, job: Any) -> None:
        start, pause = time.monotonic(), _FIRST_PAUSE
        self._retried(lambda: job.run() if job.phase == "PENDING" else None)
        while (phase := self._retried(lambda: job.phase)) not in _ENDED:
            log.info(f"The query is {phase.lower()}, after {time.monotonic() - start:.0f} s.")
            self._wait(pause)
            pause = min(2 * pause, _LONGEST_PAUSE)
        if phase != "COMPLETED":
            summary = job.job.errorsummary
            cause = summary.message.content if summary and summary.message else phase.lower()
            raise InputError(f"{self.url} could not run the query: {cause}")

    def answer(self, query: str, max_rows: int) -> bytes:
        """The VOTable. The job is deleted from the service, however it ends."""
        job = self._retried(lambda: self.service.submit_job(query, maxrec=max_rows))
        try:
            self._finish(job)
            return self._retried(lambda: self._fetch(job.result_uri))
        finally:
            with suppress(*self.passing):
                job.delete()


def _as_table(content: bytes, service: str, max_rows: int) -> Table:
    try:
        document = votable.parse(io.BytesIO(content), verify="ignore")
        table = document.get_first_table().to_table(use_names_over_ids=True)
    except (ValueError, IndexError) as error:
        raise InputError(f"The answer of {service} is damaged or cut short ({error}). Try again.") from None
    states = {info.value for info in document.iter_info() if info.name == "QUERY_STATUS"}
    if "OVERFLOW" in states or len(table) >= max_rows:
        raise InputError(
            f"The cone overflows the limit of {len(table):,} rows, so nothing was written. Use a smaller --radius."
        )
    if "ERROR" in states:
        raise InputError(f"{service} reported an error while it sent the rows, so nothing was written. Try again.")
    if not len(table):
        raise InputError(f"{service} has no source in this cone. Check the place, and that --radius is in degrees.")
    for name in (name for name in table.colnames if table[name].dtype.kind == "O"):  # text of any length
        table[name] = np.ma.filled(table[name], "").astype(str)
    table.sort("source_id")  # a database returns its rows in any order
    return table


def _write(table: Table, record: dict[str, str], path: Path, kind: str) -> None:
    if kind != "votable":
        table.meta = {"comments": [f"{key} = {text}" for key, text in record.items()]}
        write_table(table, path)
        return
    table.meta = {}
    document = votable.from_table(table)
    for key, text in record.items():
        document.infos.append(votable.tree.Info(name=key, value=text))
    with atomic_path(path) as partial:
        document.to_xml(str(partial), tabledata_format="binary2")


def download(
    target: str | tuple[float, float],
    radius: float,
    out: str | os.PathLike,
    service: str = GAIA_ARCHIVE,
    timeout: float = 3600.0,
    max_rows: int = MAX_ROWS,
    overwrite: bool = False,
) -> Table:
    """Writes Gaia DR3 and 2MASS within `radius` degrees of a name or a place to `out`, and returns the table.

    The file records its query, service, date and target. Raises InputError, and then writes nothing.
    """
    path = Path(out).expanduser()
    if (kind := output_format(path)) not in _KEEP_THE_RECORD:
        raise InputError(f"{path} could not record its query and target. End its name in .fits, .vot or .ecsv.")
    if path.exists() and not overwrite:
        raise InputError(f"{path} exists. Choose another name, or give --overwrite.")
    if not service.startswith(("http://", "https://")):
        raise InputError(f"The service must be an address that starts with https:// or http://, not {service!r}.")
    client, (ra, dec) = _Client(service, timeout), resolve(target)
    query = cone_query(ra, dec, radius)
    log.info(f"Asking {service} for {radius:g} deg around {ra:.4f} {dec:+.4f}.")
    record = {TARGET_KEY: f"{ra:.6f} {dec:.6f}", "target": str(target), "service": service}
    record |= {"date": datetime.now(UTC).isoformat(timespec="seconds"), "query": query}
    record = {key: " ".join(text.split()).encode("unicode_escape").decode() for key, text in record.items()}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # remarks on the standards that the service's documents follow
        table = _as_table(client.answer(query, max_rows), service, max_rows)
        _write(table, record, path, kind)
    return table
