"""One field's work, and the record of how it ended. The records let a survey resume, and carry news between machines."""

from __future__ import annotations

import json
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

from .._support.files.atomic import write_text
from ..results.run.manifest import SUMMARY, file_hash, is_whole
from ..results.run.protection import RECORDS
from .fields import SkyField

FINISHED = ("ok", "no_cluster")
"""The outcomes that another try would not change."""


@dataclass(frozen=True)
class Record:
    """`inputs` are all that decides the result. The `outcome` is empty while the fit is under way.

    A record of release 1.1.0 has only a hash of its inputs, and none of its run's summary.
    """

    inputs: dict[str, Any] | str
    outcome: str = ""
    message: str = ""
    seconds: float = 0.0
    summary_hash: str | None = None  # of the run that it wrote
    earlier: Record | None = None  # the last record that wrote a run, if this one wrote none

    @property
    def of_last_run(self) -> Record | None:
        """The record of the run that the survey last wrote for this field."""
        return self if self.outcome == "ok" else self.earlier

    def wrote(self, folder: Path) -> bool:
        """Whether the run in `folder` is this record's, and not one that another command has put there since."""
        summary = folder / SUMMARY
        return summary.is_file() and self.summary_hash in (None, file_hash(summary))


def record_path(survey: Path, name: str) -> Path:
    """Outside the run folder, which stays as `fit` writes it."""
    return survey / RECORDS / f"{name}.json"


def read_record(survey: Path, name: str) -> Record | None:
    """The last record of a field, if it has one that can be read."""
    try:
        plain = json.loads(record_path(survey, name).read_text(encoding="utf-8"))
        return Record(**plain | {"earlier": plain.get("earlier") and Record(**plain["earlier"])})
    except (OSError, ValueError, TypeError, AttributeError):
        return None


@dataclass(frozen=True)
class Job:
    """All that a worker on any machine needs. With `resume`, the fit goes on from its checkpoints."""

    field: SkyField
    survey: Path
    inputs: dict[str, Any]
    timeout: float | None = None
    threads: int = 1
    resume: bool = False
    foreign: bool = (
        False  # another command wrote the run in its folder: that is adopted if it is the same, or else kept
    )

    @property
    def folder(self) -> Path:
        """The field's run folder."""
        return self.survey / self.field.name

    def record(self) -> Record | None:
        """What was last recorded for these very inputs, if anything."""
        record = read_record(self.survey, self.field.name)
        return record if record and record.inputs == self.inputs else None

    def valid_record(self) -> Record | None:
        """The record of a result for these inputs that is still there, if there is one."""
        last = read_record(self.survey, self.field.name)
        if last and last.inputs == self.inputs and last.outcome == "no_cluster":
            return last
        run = last.of_last_run if last else None
        return run if run and run.inputs == self.inputs and run.wrote(self.folder) and is_whole(self.folder) else None

    def note(self, outcome: str = "", message: str = "", seconds: float = 0.0) -> Record:
        """Writes the record."""
        record = Record(self.inputs, outcome, message, round(seconds, 2))
        if outcome == "ok":
            record = replace(record, summary_hash=file_hash(self.folder / SUMMARY))
        elif last := read_record(self.survey, self.field.name):
            record = replace(record, earlier=last.of_last_run)
        write_text(record_path(self.survey, self.field.name), json.dumps(asdict(record)))
        return record
