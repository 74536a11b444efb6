"""Decides whether an output may be written. An output is never an input, and never a file of another run or survey."""

from __future__ import annotations

import os
from collections.abc import Iterable
from pathlib import Path

from ..._support.files.atomic import make_writable_folder
from ...errors import InputError
from .manifest import CHECKPOINTS, SUMMARY, holds_run, is_run_name, present_run_files, removable_files

RECORDS = ".fields"
"""A folder that has this folder holds a survey."""
SURVEY_FILES = ("clusters.ecsv", "members.fits", "index.html")
_REWRITTEN_FROM_THEMSELVES = ("sources.fits", "config.toml")


def holds_survey(folder: Path) -> bool:
    """Whether a survey was begun in `folder`."""
    return (folder / RECORDS).is_dir()


def _identity(path: Path) -> tuple[int, int] | None:
    """The same through links, and on file systems that ignore case."""
    try:
        status = path.expanduser().stat()
    except OSError:
        return None
    return status.st_dev, status.st_ino


def keep_inputs(outputs: Iterable[Path], inputs: Iterable[Path]) -> None:
    """Raises an InputError if one of the `outputs` is one of the `inputs`."""
    read = {_identity(path) for path in inputs} - {None}
    for path in outputs:
        if _identity(path) in read:
            raise InputError(
                f"The output {path} would replace the catalogue itself, or another file that this command reads. "
                "Choose another --out."
            )


def run_outputs(folder: Path) -> list[Path]:
    """What a new run in `folder` could replace or remove. A run's own sources and settings may be fitted again."""
    spared = _REWRITTEN_FROM_THEMSELVES if holds_run(folder) else ()
    return [path for path in (*present_run_files(folder), *folder.glob(f"{CHECKPOINTS}/*")) if path.name not in spared]


def claim_file(out: str | os.PathLike, inputs: Iterable[Path] = ()) -> None:
    """Raises an InputError if `out` is an input, or a file of a run or a survey. Any other file may be replaced."""
    given = Path(out).expanduser()
    for path in (given, given.resolve()):
        folder, name = path.parent, path.name.lower()
        if name in SURVEY_FILES and holds_survey(folder):
            raise InputError(f"--out {out} would replace a file of the survey in {folder}. Choose another name.")
        if is_run_name(name) and (holds_run(folder) or (folder / CHECKPOINTS).is_dir()):
            raise InputError(f"--out {out} would replace a file of the run in {folder}. Choose another name.")
    keep_inputs([given], inputs)


def claim_folder(folder: Path, resume: bool, overwrite: bool, inputs: Iterable[Path] = ()) -> bool:
    """Makes sure that a run may be written to `folder`. Returns whether `resume` finds it already finished."""
    if holds_survey(folder):
        raise InputError(f"{folder} holds a survey, whose members.fits a run would replace. Choose another --out.")
    unfinished = any((folder / CHECKPOINTS).glob("*.json"))
    finished = (folder / SUMMARY).exists()
    if resume and finished and not unfinished and not overwrite:
        return True
    keep_inputs([*run_outputs(folder), *removable_files(folder)], inputs)
    if not overwrite and not (resume and unfinished):
        if finished and holds_run(folder):
            raise InputError(f"{folder} already holds a finished run. Choose another --out, or use --overwrite.")
        if unfinished:
            raise InputError(
                f"{folder} holds an unfinished run. Continue it with --resume, or start again with --overwrite."
            )
        taken = present_run_files(folder)
        if taken:
            raise InputError(f"A run would replace {taken[0]}. Choose another --out, or use --overwrite.")
    make_writable_folder(folder)
    return False


def why_not_a_run(folder: Path) -> str:
    """For a `folder` that has no summary."""
    if not folder.exists():
        return f"{folder} does not exist. Give the folder that `miectorch fit` wrote."
    if not folder.is_dir():
        return f"{folder} is a file. Give the folder that `miectorch fit` wrote."
    if holds_survey(folder):
        return f"{folder} holds a survey, not one run. Give the folder of one of its fields: {folder / 'NAME'}."
    return (
        f"{folder} is not a finished run: it has no summary.json. "
        "If a fit was interrupted, repeat its command with --resume."
    )
