"""One field's work, and the record of how it ended. The records let a survey resume, and carry news between machines."""

from __future__ import annotations

import hashlib
import json
import os
from collections.abc import Callable
from dataclasses import asdict, dataclass
from pathlib import Path

from .. import __version__
from ..config import PATHS
from ..support.atomic import write_text
from .fields import SkyField

RECORDS = ".fields"
FINISHED = ("ok", "no_cluster")
"""The outcomes that another try would not change."""


@dataclass(frozen=True)
class Record:
    """`inputs` is a hash of all that decides the result. The `outcome` is empty while the fit is under way."""

    inputs: str
    outcome: str = ""
    message: str = ""
    seconds: float = 0.0


def content_hash(path: str) -> str:
    """Of a file, or of a folder's files. One that cannot be read is left for the fit to report."""
    digest = hashlib.sha256()
    for file in sorted(Path(path).rglob("*")) if os.path.isdir(path) else [Path(path)]:
        try:
            with open(file, "rb") as stream:
                digest.update(hashlib.file_digest(stream, "sha256").digest())
        except OSError:
            continue
    return digest.hexdigest()


def inputs_of(field: SkyField, hash_of: Callable[[str], str]) -> str:
    """A hash of the field's settings, of its files' contents and of this release."""
    settings = {name: value for name, value in field.config.to_dict().items() if name != "threads"}
    files = {name: hash_of(path) for name, path in settings.items() if name in PATHS}
    described = json.dumps([__version__, hash_of(field.catalog), settings | files], sort_keys=True)
    return hashlib.sha256(described.encode()).hexdigest()


@dataclass(frozen=True)
class Job:
    """All that a worker on any machine needs. With `resume`, the fit goes on from its checkpoints."""

    field: SkyField
    survey: Path
    inputs: str
    timeout: float | None = None
    threads: int = 1
    resume: bool = False

    @property
    def folder(self) -> Path:
        """The field's run folder."""
        return self.survey / self.field.name

    @property
    def record_path(self) -> Path:
        """Outside the run folder, which stays as `fit` writes it."""
        return self.survey / RECORDS / f"{self.field.name}.json"

    def record(self) -> Record | None:
        """What was last recorded for these very inputs, if anything."""
        try:
            record = Record(**json.loads(self.record_path.read_text(encoding="utf-8")))
        except (OSError, ValueError, TypeError):
            return None
        return record if record.inputs == self.inputs else None

    def note(self, outcome: str = "", message: str = "", seconds: float = 0.0) -> Record:
        """Writes the record."""
        record = Record(self.inputs, outcome, message, round(seconds, 2))
        write_text(self.record_path, json.dumps(asdict(record)))
        return record
