"""The size and hash of each file of a run, which its summary records so that damage cannot pass in silence."""

from __future__ import annotations

import hashlib
import json
from pathlib import Path
from typing import Any


def _describe(path: Path) -> dict[str, Any]:
    with open(path, "rb") as file:
        return {"bytes": path.stat().st_size, "sha256": hashlib.file_digest(file, "sha256").hexdigest()}


def describe_files(folder: Path) -> dict[str, dict[str, Any]]:
    """Every file that holds results. The report and its figures can be drawn again, and are left out."""
    return {
        path.name: _describe(path) for path in sorted(folder.iterdir()) if path.is_file() and path.suffix != ".html"
    }


def damage(folder: Path, summary: dict[str, Any]) -> str | None:
    """What is wrong with the first file that differs from its record. Older formats have no records."""
    for name, recorded in summary.get("files", {}).items():
        if not (path := folder / Path(name).name).is_file():
            return f"{name} is missing"
        if (found := _describe(path))["bytes"] != recorded["bytes"]:
            return f"{name} has {found['bytes']:,} bytes, and was written with {recorded['bytes']:,}"
        if found != recorded:
            return f"{name} has changed since it was written"
    return None


def is_whole(folder: Path) -> bool:
    """Whether `folder` holds a finished run with all of its files."""
    try:
        return damage(folder, json.loads((folder / "summary.json").read_text(encoding="utf-8"))) is None
    except (OSError, ValueError):
        return False
