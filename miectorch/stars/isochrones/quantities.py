"""Which of a table's columns hold the initial mass, the age and the metallicity, by their names and their values."""

import re
from pathlib import Path

import numpy as np

from ...catalog.columns.vocabulary import fold, split_unit
from ...catalog.formats.cells import parse_unit
from ...errors import InputError

Columns = dict[str, np.ndarray]

_IN_JUPITERS = ("mjup", "massmjup", "massjup", "mmjup", "mmj", "massmj")
INITIAL_MASS = ("mini", "initialmass", "mmoini", "massini", "minit", "mms", "mmo", "mmsun")
_MASS = (*INITIAL_MASS, "mass", "m", "msun", "massmsun", *_IN_JUPITERS)
_LOG_AGE = ("logage", "log10isochroneageyr", "logageyr", "log10age", "lgage")
_AGE_UNITS = {"isochroneageyr": 1.0, "ageyr": 1.0, "agemyr": 1e6, "agegyr": 1e9, "tmyr": 1e6, "tgyr": 1e9}  # years
_METALLICITY = ("mh", "fehinit", "fehini", "initialfeh", "feh", "metallicity", "met")
_METAL_FRACTION = ("zini", "zinit", "initialz", "z", "metallicity")
AGE_TITLE = re.compile(
    r"(?<![a-z])(?P<log>log(?:10)?[ _(]*)?(?:t|age)[ _/(\[]*(?P<before>[GM]?yr)?[)\] ]*[=:] *(?P<age>[\d.][\d.eE+-]*)"
    r" *(?P<after>[GM]?yr|EEPS)?",
    re.I,
)
_YEARS = {"yr": 1.0, "myr": 1e6, "gyr": 1e9, "eeps": 1e9}  # Dartmouth's titles have Gyr, and then count their EEPS
_METALLICITY_TABLE = re.compile(r"(?m)^#(.*\[Fe/H\].*)\n#([-+\d.eE \t]+)$")  # names, and their values below
_METALLICITY_COMMENT = re.compile(r"\[(?:M|Fe)/H\]\s*=\s*([+-]?\d+\.?\d*)")
_HOTTEST = 5.6  # log K; a column `logT` that lies above it holds ages
_METALLICITIES = (-5.0, 1.0)  # dex; no models go beyond
_MOST_METALS = 0.1  # by mass
_DIFFUSION = 0.04  # dex by which the surface of the lightest star changes from one age to the next
# PARSEC's helium law, Y = 0.2485 + 1.78 Z, and its solar Z/X (Bressan et al. 2012).
_PRIMORDIAL_HELIUM, _HELIUM_PER_METAL, _SOLAR_Z_OVER_X = 0.2485, 1.78, 0.0207


def _all_named(columns: Columns, keys: tuple[str, ...]) -> list[str]:
    return [name for key in keys for name in columns if key in (fold(name), re.sub(r"\W|_", "", name.lower()))]


def named(columns: Columns, keys: tuple[str, ...]) -> str | None:
    """The first column whose folded name is one of the `keys`, in their order."""
    return next(iter(_all_named(columns, keys)), None)


def familiar(names: list[str]) -> int:
    """How many of these names a table of isochrones is likely to have."""
    return sum(fold(name) in (*_MASS, *_LOG_AGE, *_AGE_UNITS, "age") or fold(name).endswith("mag") for name in names)


def mass_column(columns: Columns, path: Path) -> str:
    """Raises an InputError if there is none."""
    name = named(columns, _MASS)
    if name:
        return name
    raise InputError(f"{path} has no column of initial masses. Call it mass; it has {', '.join(list(columns)[:12])}.")


def solar_masses_per_unit(name: str, path: Path) -> float:
    """For the column of masses, whose `name` may have a unit in brackets. Raises an InputError for one of no mass."""
    stated = "Mjup" if fold(name) in _IN_JUPITERS else split_unit(name)[1] or ""
    unit = parse_unit("jupiterMass" if re.fullmatch(r"(?i)m_?j(up\w*)?|jup\w*( mass\w*)?", stated) else stated)
    if not stated or unit is None or unit == "" or re.search("(?i)sun|sol|^m[os]$", stated):
        return 1.0
    if not unit.is_equivalent("solMass"):
        raise InputError(f"The masses in {path} are in {stated!r}. Give them in solar masses.")
    return float(unit.to("solMass"))


def log_ages(columns: Columns, comments: str, path: Path) -> np.ndarray | float:
    """Of years, for each row or for all. Raises an InputError if the file does not give them with a unit."""
    name = named(columns, _LOG_AGE)
    if name:
        return columns[name]
    for key, years in _AGE_UNITS.items():
        name = named(columns, (key,))
        if name:
            return np.log10(columns[name] * years)
    titles = list(AGE_TITLE.finditer(comments))
    told = [each for each in titles if each["log"] or each["before"] or each["after"]]
    if told:
        years = _YEARS[(told[-1]["before"] or told[-1]["after"] or "yr").lower()]
        try:
            age = float(told[-1]["age"])
        except ValueError:
            raise InputError(f"{path} gives an age as {told[-1]['age']!r}, which is not a number.") from None
        return float(np.log10(years) + (age if told[-1]["log"] else np.log10(age)))
    name = named(columns, ("age",))
    if name and np.nanmin(columns[name], initial=np.inf) > 2e4:
        return np.log10(columns[name])
    short = named(columns, ("logt",))
    if short and np.nanmax(columns[short], initial=0) > _HOTTEST:
        return columns[short]
    if name:
        raise InputError(f"The ages in {path} have no unit. Call the column log_age, age_yr, age_myr or age_gyr.")
    if titles:
        raise InputError(
            f"The age in {titles[-1][0].strip()!r} of {path} has no unit. Add yr, Myr or Gyr to each title."
        )
    raise InputError(f"{path} has no ages. Call their column log_age, age_yr, age_myr or age_gyr.")


def _is_shared(values: np.ndarray, ages: np.ndarray, mass: np.ndarray) -> bool:
    """Whether stars share the value as those of an isochrone do: each value comes with nearly every mass."""
    _, counts = np.unique(np.c_[ages, values], axis=0, return_counts=True)
    lightest = mass <= np.quantile(mass, 0.1)
    return bool(np.median(counts) > 2 and len(counts) <= 3 * max(lightest.sum(), len(np.unique(ages))))


def _at_birth(surface: np.ndarray, ages: np.ndarray, mass: np.ndarray) -> np.ndarray:
    """For each row, the surface value of the lightest star of its isochrone, which is convective and so keeps it."""
    order = np.argsort(ages, kind="stable")
    starts = np.r_[True, (np.diff(ages[order]) != 0) | (np.diff(mass[order]) < -0.1 * mass[order][1:])]
    if starts.mean() > 0.2:  # the rows are not in the order of mass, so only the ages tell isochrones apart
        order = np.lexsort((mass, ages))
        starts = np.r_[True, np.diff(ages[order]) != 0]
    lightest = surface[order][starts]
    distinct = np.unique(lightest)
    highest = distinct[np.r_[np.diff(distinct) > _DIFFUSION, True]]
    born = np.empty_like(surface)
    born[order] = highest[highest.searchsorted(lightest)][starts.cumsum() - 1]
    return born


def with_metallicity(columns: Columns) -> np.ndarray | bool:
    """False in the rows that lack a metallicity which other rows have."""
    given = [np.isfinite(columns[name]) for name in _all_named(columns, (*_METALLICITY, "zini")) if name != "Mh"]
    return next((each for each in given if each.any()), True)


def metallicities(columns: Columns, comments: str, ages: np.ndarray, mass: np.ndarray) -> tuple[np.ndarray, str | None]:
    """[M/H] at birth for each row, infinite if the file does not say; and the column that gave it."""
    usable = {name: values for name, values in columns.items() if np.isfinite(values).all()}
    fractions = [name for name in _all_named(usable, _METAL_FRACTION) if _is_fraction(name, usable[name])]
    logs = [name for name in _all_named(usable, _METALLICITY) if name not in fractions and name != "Mh"]
    logs = [name for name in logs if _METALLICITIES[0] <= np.median(usable[name]) <= _METALLICITIES[1]]
    for name in (name for name in logs if _is_shared(usable[name], ages, mass)):
        return usable[name], name
    tabled = [dict(zip(names.split(), values.split())) for names, values in _METALLICITY_TABLE.findall(comments)]
    stated = _METALLICITY_COMMENT.findall(comments) or [each["[Fe/H]"] for each in tabled if "[Fe/H]" in each]
    if stated:
        return np.full(len(mass), float(stated[-1])), None
    for name in (name for name in fractions if _is_shared(usable[name], ages, mass)):
        hydrogen = 1 - _PRIMORDIAL_HELIUM - (1 + _HELIUM_PER_METAL) * usable[name]
        return np.log10(usable[name] / hydrogen / _SOLAR_Z_OVER_X), name
    for name in (name for name in logs if np.ptp(usable[name]) < np.ptp(_METALLICITIES)):
        return _at_birth(usable[name], ages, mass), name
    return np.full(len(mass), np.inf), None


def _is_fraction(name: str, values: np.ndarray) -> bool:
    """`metallicity` is Z only in the range where [M/H] would hardly be given to so many places."""
    within = bool(values.min() > 0 and values.max() < _MOST_METALS)
    return within and (fold(name) != "metallicity" or bool((np.round(values, 2) != values).any()))
