"""Downloads a cone, checks that it is whole, and writes it with a record of how it was got."""

from __future__ import annotations

import json
import logging
import os
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import votable
from astropy.table import Table
from astropy.utils.exceptions import AstropyWarning

from ..._support.files.atomic import atomic_path, write_text
from ..._support.isolation import ignoring
from ..._support.settings import check_range
from ...errors import InputError
from ..places import TARGET_KEY, resolve
from ..writing import output_format, write_table
from .client import Client, Gone, Refused
from .query import DR4_IS_A_DRAFT, GAIA_ARCHIVE, cone_query, count_query

log = logging.getLogger("miectorch")
MAX_ROWS = 3_000_000  # the most that ESA's archive gives to an anonymous user
_FIRST_ATTEMPTS = 4  # until a job exists, a wrong address is likelier than an outage, and nothing is lost by stopping
_KEEP_THE_RECORD = ("fits", "votable", "ascii.ecsv")


class _Jobs:
    """The jobs of one download. Their addresses are kept in a file beside the output, so that it can be resumed."""

    def __init__(self, client: Client, out: Path, query: str, resume: bool) -> None:
        self._client = client
        self._path = out.with_name(f".{out.name}.job")
        self._request = {"service": client.url, "query": query}
        self.addresses: dict[str, str] = {}  # by query
        if self._path.exists() and resume:
            self.addresses = self._saved()
        elif self._path.exists():
            log.warning(f"An earlier download of {out} left its job on the service; --resume would have fetched it.")

    def _saved(self) -> dict[str, str]:
        try:
            saved = json.loads(self._path.read_text(encoding="utf-8"))
            request, addresses = saved["request"], dict(saved["jobs"])
        except (ValueError, KeyError, TypeError):
            raise InputError(f"{self._path} is damaged. Leave out --resume, to start again.") from None
        if request != self._request:
            raise InputError(
                "Cannot resume, as the place, the radius, the release or the service has changed. Leave out --resume, "
                "to start again."
            )
        return addresses

    def result(self, query: str, max_rows: int) -> Any:
        """The VOTable of `query`, from its earlier job if the service still has that."""
        if query not in self.addresses or not self._client.exists(self.addresses[query]):
            self.addresses[query] = self._client.submit(query, max_rows, None if self.addresses else _FIRST_ATTEMPTS)
            write_text(self._path, json.dumps({"request": self._request, "jobs": self.addresses}))
        return self._client.result(self.addresses[query])

    def delete(self) -> None:
        """From the service, and from the disk."""
        for address in self.addresses.values():
            self._client.delete(address)
        if self.addresses:
            self._path.unlink(missing_ok=True)


def _as_table(document: Any, service: str, max_rows: int) -> Table:
    states = [info for info in document.iter_info() if info.name == "QUERY_STATUS"]
    tables = [each.to_table(use_names_over_ids=True) for each in document.iter_tables()]
    failures = [info.content or "" for info in states if info.value == "ERROR"]
    if failures:
        raise Refused(
            f"{service} reported an error while it sent the rows, so nothing was written. {failures[0][:500]}"
        )
    table = tables[0] if tables else Table()
    table.rename_columns(table.colnames, [name.lower() for name in table.colnames])  # ADQL's names have no case
    if any(info.value == "OVERFLOW" for info in states) or len(table) >= max_rows:
        raise Refused(
            f"The cone overflows the limit of {len(table):,} rows, so nothing was written. Use a smaller --radius."
        )
    if "source_id" not in table.colnames:
        raise Refused(f"The answer of {service} has no column source_id, so it is not the table that was asked for.")
    for name in (name for name in table.colnames if table[name].dtype.kind == "O"):  # text of any length
        table[name] = np.ma.filled(table[name], "").astype(str)
    table.sort("source_id")  # a database returns its rows in any order
    return table


def _require_all_rows(table: Table, jobs: _Jobs, query: str, service: str) -> None:
    """A service may cut a result at its own limit without saying so."""
    try:
        expected = int(jobs.result(query, 10).get_first_table().array[0][0])
    except (Refused, IndexError) as error:
        log.warning(f"The sources could not be counted, so rows may be missing from the download. {error}")
        expected = 0
    received = len(np.unique(table["source_id"]))
    if received < expected:
        raise Refused(
            f"The cone has {expected:,} sources, but {service} sent only {received:,}, so nothing was written. It may "
            "cut long results: use a smaller --radius."
        )
    if not received:
        raise Refused(f"{service} has no source in this cone. Check the place, and that --radius is in degrees.")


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
    release: str = "dr3",
    resume: bool = False,
) -> Table:
    """Writes Gaia and 2MASS within `radius` degrees of a name or a place to `out`, and returns the table.

    The file records its query, service, date and target. Raises InputError, and then does not write it. A job that
    has not ended within `timeout` seconds stays on the service, and `resume` fetches it.
    """
    path = Path(out).expanduser()
    kind = output_format(path)
    if kind not in _KEEP_THE_RECORD:
        raise InputError(f"{path} could not record its query and target. End its name in .fits, .vot or .ecsv.")
    if path.exists() and not overwrite:
        raise InputError(f"{path} exists. Choose another name, or give --overwrite.")
    if not service.startswith(("http://", "https://")):
        raise InputError(f"The service must be an address that starts with https:// or http://, not {service!r}.")
    timeout = min(timeout, 1e9)  # a thread cannot wait for ever
    check_range("The timeout", timeout, (1e-3, 1e9))
    client = Client(service, timeout)
    ra, dec = resolve(target)
    query = cone_query(ra, dec, radius, release)
    if release == "dr4":
        log.warning(DR4_IS_A_DRAFT)
    log.info(f"Asking {service} for {radius:g} deg around {ra:.4f} {dec:+.4f}.")
    record = {TARGET_KEY: f"{ra:.6f} {dec:.6f}", "target": str(target), "service": service}
    record |= {"date": datetime.now(UTC).isoformat(timespec="seconds"), "query": query}
    record = {key: " ".join(text.split()).encode("unicode_escape").decode() for key, text in record.items()}
    jobs = _Jobs(client, path, query, resume)
    try:
        with ignoring(AstropyWarning):  # remarks on the standards that the service's documents follow
            table = _as_table(jobs.result(query, max_rows), service, max_rows)
            _require_all_rows(table, jobs, count_query(ra, dec, radius, release), service)
            _write(table, record, path, kind)
    except (InputError, KeyboardInterrupt, OSError) as error:
        # A proxy may deny a job during an outage, so only a plain refusal ends the download for good.
        if not jobs.addresses or (isinstance(error, Refused) and not isinstance(error, Gone)):
            jobs.delete()
            raise
        kept = f"The job is kept at {jobs.addresses[query]}: repeat the command with --resume to fetch it."
        if isinstance(error, InputError):
            raise InputError(f"{error} {kept}") from None
        log.warning(kept)
        raise
    jobs.delete()
    return table
