"""Asynchronous jobs on a TAP service, through its outages and within a deadline."""

from __future__ import annotations

import html
import io
import itertools
import logging
import re
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future, wait
from typing import Any, TypeVar
from urllib.parse import urljoin

from astropy.io import votable

from ...errors import InputError

log = logging.getLogger("miectorch")
Answer = TypeVar("Answer")
_FIRST_PAUSE, _LONGEST_PAUSE = 0.5, 10.0  # seconds
_SILENCE = 120.0  # seconds without a byte, after which a request is made again
_TO_DELETE = 5.0  # seconds; a job that is not deleted expires on its own
_ENDED = ("COMPLETED", "ERROR", "ABORTED")
_GONE, _TRY_LATER = (404, 410), (408, 425, 429)  # HTTP's codes


class Refused(InputError):
    """The service has said no, and would say so again."""


class Gone(Refused):
    """The service has no such job, or no such address."""


def _refuse_if_told(response: Any, **_: Any) -> None:
    """A hook of the session, so that the reason is read before pyvo drops it."""
    if 400 <= response.status_code < 500 and response.status_code not in _TRY_LATER:
        reason = " ".join(
            html.unescape(re.sub(r"<!\[CDATA\[|\]\]>|</?[A-Za-z?!][^<>]*>", " ", response.text[:20_000])).split()
        )
        kind = Gone if response.status_code in _GONE else Refused
        raise kind(f"{response.url} refused the request with status {response.status_code}: {reason[:500]}")


def _within(seconds: float, step: Callable[[], Answer]) -> Future[Answer] | None:
    """The ended `step`, or None if it takes too long. A socket's timeout would not stop a body that trickles in."""
    future: Future[Answer] = Future()

    def run() -> None:
        try:
            future.set_result(step())
        except Exception as error:
            future.set_exception(error)

    threading.Thread(target=run, daemon=True).start()
    return future if wait([future], max(seconds, 0)).done else None


class Client:
    """One conversation with a service. A job is known by its address."""

    def __init__(self, service: str, timeout: float) -> None:
        try:
            import pyvo
            import requests
        except ImportError:
            raise InputError('Downloading needs pyvo. Install it with: pip install "miectorch[download]"') from None
        self.url = service
        self.timeout = timeout
        self._deadline = time.monotonic() + timeout
        self._dal = pyvo.dal
        self._session = requests.Session()
        send: Callable = self._session.request
        self._session.request = lambda *first, **rest: send(*first, **rest | {"timeout": min(timeout, _SILENCE)})  # type: ignore[method-assign]
        self._session.hooks["response"].append(_refuse_if_told)

    def _left(self) -> float:
        return self._deadline - time.monotonic()

    def _late(self, cause: str = "") -> InputError:
        last = f" Its last failure was: {cause}." if cause else ""
        return InputError(f"{self.url} did not finish in {self.timeout:g} s.{last} Raise --timeout, or lower --radius.")

    def _retried(self, step: Callable[[], Answer], attempts: int | None = None) -> Answer:
        """Until the deadline, unless the `attempts` are counted."""
        cause = ""
        for attempt in itertools.count(1):
            ended = _within(self._left(), step)
            if ended is None:
                break
            try:
                return ended.result()
            except Refused:
                raise
            except Exception as error:  # an outage shows as a status, a cut connection or body, or a page of HTML
                cause = " ".join(f"{type(error).__name__}: {error}".split())[:300].rstrip(".")
            if attempt == attempts:
                raise InputError(f"Cannot use the service {self.url}: {cause}.")
            pause = min(_FIRST_PAUSE * 3 ** min(attempt - 1, 5), _LONGEST_PAUSE)
            if pause > self._left():
                break
            log.info(f"The service did not answer properly; trying again in {pause:g} s.")
            time.sleep(pause)
        raise self._late(cause)

    def submit(self, query: str, max_rows: int, attempts: int | None) -> str:
        """A new job. pyvo would ask for its state at once, and lose its address if that failed."""
        request = self._dal.TAPQuery(self.url.rstrip("/"), query, mode="async", maxrec=max_rows)

        def post() -> str:
            response = self._session.post(request.queryurl, data=request, allow_redirects=False)
            response.raise_for_status()
            if response.status_code in (301, 307, 308):  # the service has moved, and has made no job
                response = self._session.post(
                    urljoin(response.url, response.headers["Location"]), data=request, allow_redirects=False
                )
            if "Location" not in response.headers:
                raise ValueError("its answer names no job")
            return urljoin(response.url, response.headers["Location"])

        return self._retried(post, attempts)

    def _state(self, address: str) -> tuple[Any, Any]:
        """pyvo's job, and what the service says of it. One that has not begun is started."""
        job = self._dal.AsyncTAPJob(address, session=self._session)
        state = job.job
        if not state.phase:
            raise ValueError("its answer is not the state of a job")
        if state.phase in ("PENDING", "HELD"):
            job.run()
        return job, state

    def exists(self, address: str) -> bool:
        """Whether the service still has a job."""
        try:
            return self._retried(lambda: self._state(address))[1].phase != "ARCHIVED"
        except Gone:
            return False

    def _fetch(self, address: str) -> Any:
        content, reported = io.BytesIO(), time.monotonic()
        with self._session.get(address, stream=True) as response:
            response.raise_for_status()
            for block in response.iter_content(2**16):
                content.write(block)
                if self._left() < 0:  # nobody waits for this thread any more
                    raise TimeoutError
                if time.monotonic() > reported + _LONGEST_PAUSE:
                    log.info(f"Received {content.tell() / 1e6:.0f} MB.")
                    reported = time.monotonic()
        content.seek(0)
        return votable.parse(content, verify="ignore")

    def result(self, address: str) -> Any:
        """The VOTable of a job, once that has ended."""
        start, pause = time.monotonic(), _FIRST_PAUSE / 4
        while True:
            job, state = self._retried(lambda: self._state(address))
            if state.phase in _ENDED:
                break
            if pause > self._left():
                raise self._late()
            if pause > _FIRST_PAUSE:
                log.info(f"The query is {state.phase.lower()}, after {time.monotonic() - start:.0f} s.")
            time.sleep(pause)
            pause = min(2 * pause, _LONGEST_PAUSE)
        if state.phase != "COMPLETED":
            summary = state.errorsummary
            cause = summary.message.content if summary and summary.message else state.phase.lower()
            raise Refused(f"{self.url} could not run the query: {cause}")
        return self._retried(lambda: self._fetch(job.result_uri or f"{address}/results/result"))

    def delete(self, address: str) -> None:
        """Frees the service's space, if it answers."""
        _within(_TO_DELETE, lambda: self._session.delete(address, allow_redirects=False))
