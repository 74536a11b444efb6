"""Downloads a named grid once, and keeps it in a form that is quick to read."""

from __future__ import annotations

import json
import logging
import shutil
import tarfile
from pathlib import Path
from typing import IO

import numpy as np
import pooch
from astropy.table import Table, vstack

from ..._support.files.atomic import staging_folder
from ...errors import InputError
from .named import Grid

log = logging.getLogger("miectorch")
_SPOTS_FILE = "f034.isoc"
# The columns of a SPOTS file that are kept, by their places, and what marks a missing value there.
_SPOTS_COLUMNS = {"log_age": 0, "mass": 1, "B": 12, "V": 13, "R": 14, "I": 15, "J": 16, "H": 17, "Ks": 18, "W1": 19}
_SPOTS_COLUMNS |= {"G": 20, "BP": 21, "RP": 22}
_SPOTS_MISSING = -99
_MIST_BANDS = ("Bessell_", "2MASS_", "Gaia_")
_MIST_LOWEST_METALLICITY, _MIST_LOG_AGES, _MIST_LAST_PHASE = -2.0, np.arange(60, 103) / 10, 4


def _download(url: str, known_hash: str | None, folder: Path, name: str) -> Path:
    log.info(f"Fetching {url}")
    try:
        return Path(pooch.retrieve(url, known_hash, name, folder))
    except OSError as error:  # the errors of requests are of this kind too
        raise InputError(
            f"Cannot fetch {url}: {error}. Give another address with --url, or a file of your own."
        ) from None
    except ValueError as error:
        raise InputError(f"{url} is not the file that was expected, and was not kept. {error}") from None


def _mist_table(file: IO[bytes]) -> Table:
    """One metallicity, without the ages and stages that no fit needs."""
    header = next(line for line in file if b"initial_mass" in line).decode()
    table = Table(np.loadtxt(file, ndmin=2), names=header.lstrip("#").split())
    if "log10_isochrone_age_yr" not in table.colnames:
        table["log10_isochrone_age_yr"] = np.log10(table["isochrone_age_yr"])
    is_kept = np.isin(np.round(table["log10_isochrone_age_yr"], 2), _MIST_LOG_AGES)
    is_kept &= (table["phase"] <= _MIST_LAST_PHASE) & (table["[Fe/H]_init"] >= _MIST_LOWEST_METALLICITY)
    names = ["log10_isochrone_age_yr", "[Fe/H]_init", "initial_mass", "EEP"]
    return table[names + [name for name in table.colnames if name.startswith(_MIST_BANDS)]][is_kept]


def _keep_mist(archive: Path, folder: Path) -> None:
    with tarfile.open(archive, "r|xz") as members:
        files = (members.extractfile(each) for each in members if each.name.endswith(".iso.cmd"))
        vstack([_mist_table(file) for file in files if file]).write(folder / "mist.csv")


def _keep_spots(record_url: str, downloads: Path, folder: Path) -> None:
    record = json.loads(_download(record_url, None, downloads, "record.json").read_bytes())
    (entry,) = (each for each in record["files"] if each["key"] == _SPOTS_FILE)
    rows = np.loadtxt(_download(entry["links"]["self"], entry["checksum"], downloads, _SPOTS_FILE))
    kept = rows[:, list(_SPOTS_COLUMNS.values())]
    Table(np.where(kept == _SPOTS_MISSING, np.nan, kept), names=list(_SPOTS_COLUMNS)).write(folder / "spots.csv")


def _fill(name: str, grid: Grid, url: str, downloads: Path, folder: Path) -> None:
    if name == "spots":
        _keep_spots(url, downloads, folder)
        return
    base = url.rpartition("/")[0] if url.endswith(tuple(grid.files)) else url.rstrip("/")
    for file, digest in grid.files.items():
        path = _download(f"{base}/{file}", f"sha256:{digest}", downloads, file)
        if name == "mist":
            _keep_mist(path, folder)
        else:
            shutil.move(path, folder)


def fetch(name: str, grid: Grid, url: str, cache: Path) -> Path:
    """The grid's folder in the `cache`, which appears only once it is whole. Raises InputError."""
    pooch.get_logger().setLevel(logging.WARNING)
    try:
        cache.mkdir(parents=True, exist_ok=True)
        with staging_folder(cache) as downloads:
            folder = downloads / name
            folder.mkdir()
            _fill(name, grid, url, downloads, folder)
            folder.rename(cache / name)
    except OSError as error:
        if not (cache / name).is_dir():  # else another process was quicker
            raise InputError(f"Cannot keep the grid in {cache}: {error.strerror}. Set MIECTORCH_CACHE.") from None
    except InputError:
        raise
    except (KeyError, IndexError, TypeError, ValueError, tarfile.TarError) as error:
        raise InputError(f"What {url} gave is not the grid {name}, as far as can be told: {error!r}.") from None
    return cache / name
