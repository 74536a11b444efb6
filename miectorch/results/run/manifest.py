"""Which files a run has, with the size and hash of each, so that neither damage nor a stranger can pass for its own."""

from __future__ import annotations

import base64
import hashlib
import json
import re
from pathlib import Path
from typing import Any

SUMMARY, OUTDATED_SUMMARY = "summary.json", "summary.outdated.json"
"""A folder with the first holds a finished run. It takes the second name while that run is being replaced."""
CHECKPOINTS = "checkpoints.partial"
RUN_FILES = (
    "members.fits",
    "sources.fits",
    "posterior.nc",
    "model.json",
    "config.toml",
    "distributions.ecsv",
    "report.html",
    "figures",
    SUMMARY,
)
_OPTIONAL_FILE = re.compile(r"mass_function\.ecsv|distributions_([2-9]|[1-9]\d{1,2})\.ecsv")
_FIGURE = re.compile(r"([a-z_]+|population_\d+)\.(png|pdf)")


def file_hash(path: Path) -> str:
    """SHA-256, in hexadecimal."""
    with open(path, "rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _describe(path: Path) -> dict[str, Any]:
    return {"bytes": path.stat().st_size, "sha256": file_hash(path)}


def describe_files(folder: Path) -> dict[str, Any]:
    """The summary's entries on a new run's `folder`. The figures can be drawn again, so they are only named."""
    results = [path for path in sorted(folder.iterdir()) if path.is_file() and path.suffix != ".html"]
    return {
        "files": {path.name: _describe(path) for path in results},
        "figures": sorted(path.name for path in folder.glob("figures/*")),
    }


def damage(folder: Path, summary: dict[str, Any]) -> str | None:
    """What is wrong with the first file that differs from its record. Older formats have no records."""
    for name, recorded in summary.get("files", {}).items():
        path = folder / Path(name).name
        if not path.is_file():
            return f"{name} is missing"
        found = _describe(path)
        if found["bytes"] != recorded["bytes"]:
            return f"{name} has {found['bytes']:,} bytes, and was written with {recorded['bytes']:,}"
        if found != recorded:
            return f"{name} has changed since it was written"
    return None


def _summary_at(path: Path) -> dict[str, Any] | None:
    """None if the file is missing, damaged, or another program's."""
    try:
        summary = json.loads(path.read_text(encoding="utf-8"))
    except (OSError, ValueError):
        return None
    return summary if isinstance(summary, dict) and {"format_version", "n_sources"} <= summary.keys() else None


def is_whole(folder: Path) -> bool:
    """Whether `folder` holds a finished run with all of its files."""
    summary = _summary_at(folder / SUMMARY)
    return summary is not None and damage(folder, summary) is None


def holds_run(folder: Path) -> bool:
    """Whether a run was written to `folder`, even if it is now damaged or half replaced."""
    has_summary = (folder / SUMMARY).exists() or (folder / OUTDATED_SUMMARY).exists()
    return has_summary and (folder / "model.json").exists() and (folder / "posterior.nc").exists()


def is_run_name(name: str) -> bool:
    """Whether a run may write a file of this name."""
    return name in (*RUN_FILES, OUTDATED_SUMMARY) or _OPTIONAL_FILE.fullmatch(name) is not None


def present_run_files(folder: Path) -> list[Path]:
    """The files in `folder` that a run could replace, whoever wrote them."""
    optional = sorted(path for path in folder.glob("*.ecsv") if _OPTIONAL_FILE.fullmatch(path.name))
    return [path for path in (*(folder / name for name in RUN_FILES), *optional) if path.exists()]


def _listed_results(summary: dict[str, Any]) -> list[str]:
    if "files" in summary:
        return list(summary["files"])
    # Formats 1 and 2 have no list, but their files follow from their results.
    count = len(summary.get("populations", ()))
    names = [f"distributions_{number}.ecsv" for number in range(2, count + 1)]
    return [*names, "mass_function.ecsv"] if summary.get("ages") else names


def _report_files(folder: Path) -> list[Path]:
    """Our page and the figures that it embeds. `miectorch report` draws them after the summary is written."""
    path = folder / "report.html"
    page = path.read_bytes() if path.is_file() else b""
    if b"<title>miectorch:" not in page:
        return []
    pictures = [each for each in folder.glob("figures/*.png") if _FIGURE.fullmatch(each.name) and each.is_file()]
    shown = [each for each in pictures if b"," + base64.b64encode(each.read_bytes()) + b'"' in page]
    return [*shown, *(each.with_suffix(".pdf") for each in shown), path]


def removable_files(folder: Path) -> list[Path]:
    """What the run in `folder` wrote, and the next one may lack. No other file there is ever removed."""
    found: list[Path] = []
    for summary in filter(None, (_summary_at(folder / name) for name in (SUMMARY, OUTDATED_SUMMARY))):
        found += [folder / name for name in _listed_results(summary) if _OPTIONAL_FILE.fullmatch(name)]
        found += [folder / "figures" / name for name in summary.get("figures", ()) if _FIGURE.fullmatch(name)]
    return found + _report_files(folder)


def retire(folder: Path) -> None:
    """Keeps the run in `folder`, if there is one, from passing for a current result. Its files stay."""
    if (folder / SUMMARY).exists():
        (folder / SUMMARY).replace(folder / OUTDATED_SUMMARY)
