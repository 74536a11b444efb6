"""Reads isochrones as their sites deliver them: PARSEC's CMD, MIST, BHAC15, BaSTI, or a plain table."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path

import numpy as np

from ..._support.files.textfile import decode
from ...catalog.columns.vocabulary import fold, letters, split_unit
from ...catalog.formats.cells import to_numbers
from ...catalog.formats.files import open_table, unpacked
from ...catalog.formats.limits import check_lines
from ...catalog.formats.rawtable import Request
from ...errors import InputError
from .quantities import (
    AGE_TITLE,
    INITIAL_MASS,
    Columns,
    familiar,
    log_ages,
    mass_column,
    metallicities,
    named,
    solar_masses_per_unit,
    with_metallicity,
)

# PARSEC's and MIST's early AGB; later stars are too brief, or too dusty, to model.
_LAST_STAGES = {"label": 7, "stage": 7, "phase": 4}
_FAMILIES = {
    "PARSEC": {"Zini", "Mini", "label"},
    "MIST": {"EEP", "initial_mass"},
    "BHAC15": {"M/Ms", "Teff", "L/Ls"},
    "BaSTI": {"M/Mo(ini)"},
}
_DUST_COMMENT = re.compile(r"\bA_?\(?v\)?\s*[=:]\s*(\d+\.?\d*)|\bE\(B-V\)\s*[=:]\s*(\d+\.?\d*)", re.I)
_MODULUS_COMMENT = re.compile(
    r"(?:distance modulus|\(m-M\)_?[0o]?|\bDM|distmod)\s*(?:\(mag\))?\s*[=:]\s*(\d+\.?\d*)", re.I
)
_DISTANCE_COMMENT = re.compile(
    r"(?:\bdist(?:ance)?(?: ?\(pc\)|_pc)?\s*(?:[=:]|of)|\bd\s*=|\bat)\s*(\d+\.?\d*)\s*(k?pc)?", re.I
)
_SYSTEM_COMMENT = re.compile(r"photometric system\s*[:=](.*)", re.I)
# The sites write spaced columns among comments, which carry ages and metallicities and repeat the header.
_SITE_HEADER = re.compile(r"[\s#!](M_?ini|initial_mass|M/Ms|M/Mo|M/Mo\(ini\))[ \t]+\S+[ \t]")


@dataclass(frozen=True)
class Isochrone:
    """One age and metallicity, in the order of evolution. `columns` are the file's others, by their own names."""

    log_age: float
    metallicity: float  # NaN if the file does not say
    mass: np.ndarray
    columns: Columns
    systems: dict[str, str]  # for each column, what its file says of the photometric system
    family: str | None  # the models, if the file's layout is that of their site
    remark: str = ""  # on how it was read


def _is_number(word: str) -> bool:
    return re.fullmatch(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?|nan", word) is not None


def _blocks(text: str, path: Path) -> Iterator[tuple[Columns, str]]:
    """Runs of rows of numbers, each under the last line that names a mass, with all the comments above it."""
    names: list[str] = []
    rows: list[list[str]] = []
    comments = ""
    lines = [*text.splitlines(), "#"]
    for number, line in enumerate(lines, 1):
        words = line.lstrip(" \t#!").replace(",", " ").split()
        if words and line.lstrip()[0] not in "#!" and _is_number(words[0]):
            if len(words) != len(names):
                raise InputError(
                    f"Line {number} of {path} has {len(words)} values, but its header has {len(names)} names."
                )
            rows.append(words)
            continue
        if rows and line.strip():
            cells = np.array(rows, "T").T
            blank = np.zeros(len(rows), bool)
            yield (
                {
                    name: to_numbers(column, blank, f"Column {name!r} of {path}")[0]
                    for name, column in zip(names, cells)
                },
                comments,
            )
            rows = []
        has_mass = any(fold(word) in INITIAL_MASS or word == "M/Mo(ini)" for word in words)
        # A sentence may have the word mass too, so that counts only on the line above the numbers.
        below = lines[number].replace(",", " ").split() if number < len(lines) else []
        heads_rows = len(below) == len(words) and all(map(_is_number, below)) and familiar(words) > 0
        if (has_mass or heads_rows) and len(words) > 2 and "=" not in line and not AGE_TITLE.search(line):
            names = words
        else:
            comments += line + "\n"


def _plain(path: Path) -> tuple[Columns, str]:
    table = open_table(path, Request(familiar=lambda names: familiar(list(names))))
    columns = {}
    for name in table.columns:
        unit = table.units.get(name, "")
        needs_unit = fold(name) in ("age", "distance", "dist", "mass", "m", *INITIAL_MASS) and not split_unit(name)[1]
        label = f"{name} ({unit})" if needs_unit and unit.strip("-") and unit != "solMass" else name.strip()
        try:
            values = table.plain_numbers(name)
            if values is None:
                values = to_numbers(*table.column(name), f"Column {name!r} of {path}", table.decimal_comma)[0]
            columns[label] = values
        except InputError:
            if familiar([name]) or len(letters(name)) <= 3:
                raise
    return columns, table.title


def _refuse_dust(columns: Columns, comments: str, path: Path) -> None:
    stated = [float(amount) for found in _DUST_COMMENT.findall(comments) for amount in found if amount]
    if any(stated) or (name := named(columns, ("av", "ebv"))) and (columns[name] > 0).any():
        raise InputError(f"The isochrones in {path} already include extinction. Download them with Av = 0.")


def _refuse_distance(columns: Columns, comments: str, path: Path) -> None:
    """Absolute magnitudes are those at 10 pc."""
    moduli = [float(each) for each in _MODULUS_COMMENT.findall(comments)]
    for found in _DISTANCE_COMMENT.finditer(comments):
        if found[2] or "dist" in found[0].lower():
            moduli.append(5 * np.log10(float(found[1]) * (100 if found[2] == "kpc" else 0.1) or 1))
    name = named(columns, ("distancemodulus", "distmod", "dmod"))
    if name:
        moduli.append(np.nanmax(columns[name], initial=0))
    name = named(columns, ("distance", "dist", "distancepc", "distpc", "dpc", "distancekpc", "distkpc"))
    if name:
        moduli.append(5 * np.log10(np.nanmax(columns[name], initial=0) * (100 if "kpc" in name else 0.1) or 1))
    moved = [each for each in moduli if abs(each) > 0.01]
    if moved:
        raise InputError(
            f"The isochrones in {path} were moved to a distance of {10 ** (1 + min(moved[0], 50) / 5):.4g} pc. Give them "
            "in absolute magnitudes, with a distance modulus of 0."
        )


def _refuse_mixed_models(mass: np.ndarray, path: Path) -> None:
    """`mass` rises along one isochrone. Only its dwarfs count, since giants may share a mass as it is printed."""
    dwarfs = mass[mass < np.sqrt(mass[0] * mass[-1])]
    if len(dwarfs) >= 2 * len(np.unique(dwarfs)) > 2:
        raise InputError(
            f"{path} has each mass more than once at the same age and metallicity. Keep one set of models or, if a "
            "metallicity tells them apart, call its column MH."
        )


def _isochrones(columns: Columns, comments: str, path: Path) -> Iterator[Isochrone]:
    mass_name = mass_column(columns, path)
    _refuse_dust(columns, comments, path)
    _refuse_distance(columns, comments, path)
    ages = np.round(log_ages(columns, comments, path) + 0 * columns[mass_name], 4)
    kept = np.isfinite(ages) & (columns[mass_name] > 0) & with_metallicity(columns)
    if (ages[kept] < 4).any() or (ages[kept] > 10.5).any():
        raise InputError(
            f"The log ages in {path} run from {ages[kept].min():g} to {ages[kept].max():g}; they must be of years."
        )
    for stage, last in _LAST_STAGES.items():
        name = named(columns, (stage,))
        if name:
            kept &= ~(columns[name] > last)
    if not kept.any():
        return
    columns = {name: values[kept] for name, values in columns.items()}
    ages = ages[kept]
    lowered = {name.lower() for name in columns}
    family = next((name for name, marks in _FAMILIES.items() if {each.lower() for each in marks} <= lowered), None)
    factor = solar_masses_per_unit(mass_name, path)
    mass = factor * columns.pop(mass_name)
    remark = "" if factor == 1 else f"Converted {mass_name} to solar masses."
    metals, source = metallicities(columns, comments, ages, mass)
    columns.pop(source or "", None)
    metals = np.round(metals, 3)
    systems = dict.fromkeys(columns, " ".join(_SYSTEM_COMMENT.findall(comments)))
    order = np.lexsort((mass, metals, ages))
    starts = (ages[order][1:] != ages[order][:-1]) | (metals[order][1:] != metals[order][:-1])
    for rows in np.split(order, np.flatnonzero(starts) + 1):
        _refuse_mixed_models(mass[rows], path)
        metal = metals[rows[0]]
        own = {name: values[rows] for name, values in columns.items()}
        yield Isochrone(
            float(ages[rows[0]]),
            float(metal) if np.isfinite(metal) else np.nan,
            mass[rows],
            own,
            systems,
            family,
            remark,
        )


def _has_title_between_rows(text: str) -> bool:
    """Whether the rows come in blocks, each under a line with its age."""
    first_row = re.search(r"(?m)^[ \t]*[-+.\d]+[ \t,]+[-+.\d]", text)
    below = text[first_row.end() :] if first_row and not text.lstrip().startswith("<") else ""
    return ("=" in below or ":" in below) and AGE_TITLE.search(below) is not None


@np.errstate(all="ignore")
def _read_file(path: Path) -> list[Isochrone]:
    try:
        data = unpacked(path)
    except OSError as error:
        raise InputError(f"Cannot read the isochrones {path}: {error.strerror}.") from None
    binary = data.startswith((b"SIMPLE  =", b"PAR1", b"\x89HDF"))
    text = "" if binary else decode(data, str(path))[0]
    if not text.lstrip().startswith("<"):
        check_lines(text, str(path))
    spaced = (_SITE_HEADER.search(text) and re.search(r"(?m)^[ \t]*[#!]", text)) or _has_title_between_rows(text)
    blocks = _blocks(text, path) if spaced and not text.startswith("# %ECSV") else [_plain(path)]
    return [isochrone for columns, comments in blocks for isochrone in _isochrones(columns, comments, path)]


def _version(path: Path) -> tuple[int, ...]:
    try:
        status = path.stat()
    except OSError as error:
        raise InputError(f"Cannot read the isochrones {path}: {error.strerror}.") from None
    return status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns


def files_at(path: Path) -> list[Path]:
    """The file itself, or those files of a folder that are read."""
    if not path.is_dir():
        return [path]
    return sorted(each for each in path.rglob("*") if each.is_file() and not re.match(r"(?i)\.|readme", each.name))


def file_versions(path: Path) -> tuple[tuple, ...]:
    """The `files_at` a path, each with what changes when it is rewritten."""
    return tuple((file, *_version(file)) for file in files_at(path))


@lru_cache(maxsize=1)  # a survey's fields may ask for different bands of them
def read_isochrone_files(path: Path, versions: tuple[tuple, ...]) -> list[Isochrone]:
    """Every isochrone in the `file_versions` of `path`."""
    found = [isochrone for file, *_ in versions for isochrone in _read_file(file)]
    if not found:
        raise InputError(f"{path} holds no isochrones.")
    return found
