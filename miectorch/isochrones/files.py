"""Reads isochrones as their sites deliver them: PARSEC's CMD, MIST, BHAC15, BaSTI, or a plain table."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path

import numpy as np

from ..catalog.columns.vocabulary import fold, letters, split_unit
from ..catalog.formats.cells import to_numbers
from ..catalog.formats.files import open_table, unpacked
from ..catalog.formats.rawtable import Request
from ..errors import InputError
from ..support.textfile import decode

_MASS = ("mini", "initialmass", "mmoini", "massini", "minit", "mms", "mass", "m", "msun")
_LOG_AGE = ("logage", "log10isochroneageyr", "logageyr", "log10age", "logt", "lgage")
_AGE_UNITS = {"isochroneageyr": 1.0, "ageyr": 1.0, "agemyr": 1e6, "agegyr": 1e9, "tmyr": 1e6, "tgyr": 1e9}  # years
_METALLICITY = ("mh", "fehinit", "feh", "metallicity")
_LAST_STAGES = {
    "label": 7,
    "phase": 4,
}  # PARSEC's and MIST's early AGB; later stars are too brief, or too dusty, to model
_AGE_COMMENT = re.compile(r"(?:t|Age)\s*\((Gyr|Myr)\)\s*=\s*([\d.eE+-]+)")
_METALLICITY_COMMENT = re.compile(r"\[M/H\]\s*=\s*([+-]?\d[\d.]*)")
_DUST_COMMENT = re.compile(r"\bA_?v\s*=\s*(\d[\d.]*)", re.I)

Columns = dict[str, np.ndarray]


@dataclass(frozen=True)
class Isochrone:
    """One age and metallicity, in the order of evolution. `columns` are the file's others, by their own names."""

    log_age: float
    metallicity: float  # NaN if the file does not say
    mass: np.ndarray
    columns: Columns


def _named(columns: Columns, keys: tuple[str, ...]) -> str | None:
    return next(
        (name for key in keys for name in columns if key in (fold(name), re.sub(r"\W|_", "", name.lower()))), None
    )


def _familiar(names: list[str]) -> int:
    return sum(fold(name) in (*_MASS, *_LOG_AGE, *_AGE_UNITS, "age") or fold(name).endswith("mag") for name in names)


def _is_number(word: str) -> bool:
    return re.fullmatch(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?|nan", word) is not None


def _blocks(text: str, path: Path) -> Iterator[tuple[Columns, str]]:
    """Runs of rows of numbers, each under the last line that names a mass, with all the comments above it."""
    names: list[str] = []
    rows: list[list[str]] = []
    comments = ""
    for number, line in enumerate([*text.splitlines(), "#"], 1):
        words = line.lstrip(" \t#!").split()
        if words and line.lstrip()[0] not in "#!" and _is_number(words[0]):
            if len(words) != len(names):
                raise InputError(
                    f"Line {number} of {path} has {len(words)} values, but its header has {len(names)} names."
                )
            rows.append(words)
            continue
        if rows and line.strip():
            cells, blank = np.array(rows, "T").T, np.zeros(len(rows), bool)
            yield (
                {
                    name: to_numbers(column, blank, f"Column {name!r} of {path}")[0]
                    for name, column in zip(names, cells)
                },
                comments,
            )
            rows = []
        if any(fold(word) in _MASS[:-3] or word == "M/Mo(ini)" for word in words) and len(words) > 2:
            names = words
        else:
            comments += line + "\n"


def _plain(path: Path) -> Columns:
    table = open_table(path, Request(familiar=lambda names: _familiar(list(names))))
    columns = {}
    for name in table.columns:
        unit = table.units.get(name, "")
        label = f"{name} ({unit})" if fold(name) == "age" and unit and not split_unit(name)[1] else name.strip()
        try:
            columns[label] = to_numbers(*table.column(name), f"Column {name!r} of {path}", table.decimal_comma)[0]
        except InputError:
            if _familiar([name]) or len(letters(name)) <= 3:
                raise
    return columns


def _log_ages(columns: Columns, comments: str, path: Path) -> np.ndarray | float:
    if name := _named(columns, _LOG_AGE):
        return columns[name]
    for key, years in _AGE_UNITS.items():
        if name := _named(columns, (key,)):
            return np.log10(columns[name] * years)
    if found := _AGE_COMMENT.findall(comments):
        return float(np.log10(float(found[-1][1]) * (1e9 if found[-1][0] == "Gyr" else 1e6)))
    if (name := _named(columns, ("age",))) and np.nanmin(columns[name], initial=np.inf) > 2e4:
        return np.log10(columns[name])
    if name:
        raise InputError(f"The ages in {path} have no unit. Call the column log_age, age_yr, age_myr or age_gyr.")
    raise InputError(f"{path} has no ages. Call their column log_age, age_yr, age_myr or age_gyr.")


def _isochrones(columns: Columns, comments: str, path: Path) -> Iterator[Isochrone]:
    mass = _named(columns, _MASS)
    if mass is None:
        raise InputError(
            f"{path} has no column of initial masses. Call it mass; it has {', '.join(list(columns)[:12])}."
        )
    if any(float(av) > 0 for av in _DUST_COMMENT.findall(comments)):
        raise InputError(f"The isochrones in {path} already include extinction. Download them with Av = 0.")
    stated, named, zero = _METALLICITY_COMMENT.findall(comments), _named(columns, _METALLICITY), 0 * columns[mass]
    ages = np.round(_log_ages(columns, comments, path) + zero, 4)
    metals = np.round(columns[named], 3) if named else zero + (float(stated[-1]) if stated else np.inf)
    kept = np.isfinite(ages) & (columns[mass] > 0) & ~np.isnan(metals)
    if (ages[kept] < 4).any() or (ages[kept] > 10.5).any():
        raise InputError(
            f"The log ages in {path} run from {ages[kept].min():g} to {ages[kept].max():g}; they must be of years."
        )
    for stage, last in _LAST_STAGES.items():
        kept &= ~(columns[stage] > last) if stage in columns else True
    for age, metal in np.unique(np.c_[ages, metals][kept], axis=0):
        rows = np.flatnonzero(kept & (ages == age) & (metals == metal))
        rows = rows[np.argsort(columns[mass][rows], kind="stable")]
        own = {name: values[rows] for name, values in columns.items() if name != mass}
        yield Isochrone(float(age), float(metal) if np.isfinite(metal) else np.nan, columns[mass][rows], own)


def _read_file(path: Path) -> list[Isochrone]:
    try:
        data = unpacked(path)
    except OSError as error:
        raise InputError(f"Cannot read the isochrones {path}: {error.strerror}.") from None
    binary = data.startswith((b"SIMPLE  =", b"PAR1", b"\x89HDF"))
    text = "" if binary else decode(data, str(path))[0]
    # The sites write spaced columns among comments, which carry ages and metallicities and repeat the header.
    spaced = re.search(r"(?m)^\s*[#!]?.*\s(Mini|initial_mass|M/Ms|M/Mo\(ini\))[ \t]+\S+ ", text) and re.search(
        r"(?m)^\s*[#!]", text
    )
    blocks = _blocks(text, path) if spaced and not text.startswith("# %ECSV") else [(_plain(path), "")]
    return [isochrone for columns, comments in blocks for isochrone in _isochrones(columns, comments, path)]


def _version(path: Path) -> tuple[int, ...]:
    try:
        status = path.stat()
    except OSError as error:
        raise InputError(f"Cannot read the isochrones {path}: {error.strerror}.") from None
    return status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns


def file_versions(path: Path) -> tuple[tuple, ...]:
    """The file, or the files of a folder, each with what changes when it is rewritten."""
    files = [path]
    if path.is_dir():
        files = sorted(each for each in path.rglob("*") if each.is_file() and not re.match(r"(?i)\.|readme", each.name))
    return tuple((file, *_version(file)) for file in files)


@lru_cache(maxsize=1)  # a survey's fields may ask for different bands of them
def read_isochrone_files(path: Path, versions: tuple[tuple, ...]) -> list[Isochrone]:
    """Every isochrone in the `file_versions` of `path`."""
    found = [isochrone for file, *_ in versions for isochrone in _read_file(file)]
    if not found:
        raise InputError(f"{path} holds no isochrones.")
    return found
