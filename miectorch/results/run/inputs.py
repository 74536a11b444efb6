"""All that decides a fit's result, in a form that a later command can compare."""

from __future__ import annotations

import hashlib
import os
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from ... import __version__
from ...catalog.pieces import paths_of
from ...config import PATHS, Config
from ...stars.isochrones.files import files_at
from ...stars.isochrones.named import locate
from .manifest import file_hash

FILE_LABELS = {
    "members": "the member list",
    "extinction_map": "the extinction map",
    "isochrones": "the isochrones",
    "compare_isochrones": "the compared isochrones",
}


def _named_files(config: Config) -> dict[str, str]:
    return {name: getattr(config, name) for name in PATHS if isinstance(getattr(config, name), str)}


def input_paths(source: Any, config: Config) -> list[Path]:
    """Every file that a fit of the catalogue `source` reads."""
    named = [*paths_of(source), *_named_files(config).values(), *config.compare_isochrones]
    return [file for path in named for file in files_at(Path(path).expanduser())]


def content_hash(path: str | os.PathLike) -> str:
    """Of a file, or of the files of a folder or a named grid. One that cannot be read is left for the fit to report."""
    hashes = []
    for file in files_at(locate(path)):
        with suppress(OSError):
            hashes.append(file_hash(file))
    return hashes[0] if len(hashes) == 1 else hashlib.sha256("".join(hashes).encode()).hexdigest()


def input_hashes(config: Config, hash_of: Callable[[str], str] = content_hash) -> dict[str, str]:
    """The hash of each file that a setting names."""
    hashes = {name: hash_of(path) for name, path in _named_files(config).items()}
    if config.compare_isochrones:
        hashes["compare_isochrones"] = " ".join(map(hash_of, config.compare_isochrones))
    return hashes


def describe_inputs(config: Config, catalog_hash: str, hashes: dict[str, str]) -> dict[str, Any]:
    """What must stay the same for a fit to be resumed. Files may move, and the number of threads may change."""
    settings = {name: value for name, value in config.to_dict().items() if name not in ("threads", "report", *hashes)}
    files = {FILE_LABELS[name]: {"sha256": digest} for name, digest in hashes.items()}
    return settings | files | {"the catalogue": {"sha256": catalog_hash}, "the miectorch version": __version__}
