"""Turns the columns of a table into checked arrays in standard units, by the rules in docs/input.md."""

import re

import numpy as np

from ..config import Config
from ..errors import InputError
from .catalog import unit_of
from .columns.names import ASTROMETRY, CORRELATIONS, Roles, split_unit
from .formats.cells import to_numbers, unit_factor
from .formats.rawtable import RawTable

ASSUMED_ERRORS = {"pmra": 0.3, "pmdec": 0.3, "parallax": 0.3}
ASSUMED_MAGNITUDE_ERROR = 0.02
MAX_AV = 1000.0
_MAG_PER_FLUX = 2.5 / np.log(10)


def _is_fill(values: np.ndarray) -> np.ndarray:
    """-999, 9999.99, 1e20 and the like: no proper motion or parallax is ever one of these."""
    size = np.abs(values)
    nines = [
        (size == 10**digits - 1) | ((size >= 10**digits - 0.1001) & (size < 10**digits)) for digits in (3, 4, 5, 6)
    ]
    return np.any(nines, 0) | (size > 2e4)


def _is_99(values: np.ndarray) -> np.ndarray:
    return (np.abs(values) == 99) | ((np.abs(values) > 99.89) & (np.abs(values) < 100))


class Extractor:
    """Reads the `rows` of one table, and keeps what it assumed (`notes`) and found wrong (`warnings`)."""

    def __init__(self, table: RawTable, roles: Roles, config: Config, rows: slice = slice(0, None)) -> None:
        self.table, self.columns, self.config, self.rows = table, roles.columns, config, rows
        self.count = len(range(table.rows)[rows])
        self.notes: list[str] = []
        self.warnings: list[str] = []

    def report(self, bad: np.ndarray, what: str, remedy: str, serious: bool = True) -> None:
        """Records how many rows are `bad`, and the first."""
        if bad.any():
            count, first = int(bad.sum()), self.rows.start + int(bad.argmax()) + 1
            message = f"{count:,} {'row has' if count == 1 else 'rows have'} {what} (first: row {first:,}); {remedy}."
            (self.warnings if serious else self.notes).append(message)

    def numbers(self, role: str, unit: str | None = None, unit_from: str | None = None) -> np.ndarray:
        """The column of `role` in `unit`. With no unit of its own, it has that of the role `unit_from`."""
        name = self.columns[role]
        where, hours = f"Column {name.strip()!r} of {self.table.name}", {"ra": 15.0, "dec": 1.0}.get(role)
        cells = self.table.column(name, self.rows)
        values, in_degrees = to_numbers(*cells, where, self.table.decimal_comma, hours, self.rows.start)
        stated = self._unit(role) or (self._unit(unit_from) if unit_from else None)
        if unit is None or in_degrees:
            return values
        factor = unit_factor(stated, unit, where)
        if factor is None:
            self.warnings.append(f"{where} has the unknown unit {stated!r}; assumed {unit}.")
        elif factor != 1:
            self.notes.append(f"Converted {name.strip()} from {stated} to {unit}.")
            return np.where(_is_fill(values), values, values * factor)
        return values

    def _unit(self, role: str) -> str | None:
        return self.table.units.get(self.columns[role]) or split_unit(self.columns[role])[1]

    def ids(self) -> np.ndarray:
        """The ids exactly as given, or the row numbers from 0."""
        if "id" not in self.columns:
            return self.rows.start + np.arange(self.count)
        ids, mask = self.table.column(self.columns["id"], self.rows)
        if ids.dtype.kind in "UT" or mask.any():
            ids = text_ids(np.where(mask, "", ids.astype("T")))
        if ids.dtype.kind == "f":
            self.report(np.abs(ids) > 2**53, "an id stored as a rounded float", "kept, but digits are already lost")
        elif ids.dtype.kind == "U" and len(ids) and re.fullmatch(r"\d[.,]\d+[eE]\+\d+", ids[0]):
            self.warnings.append(
                f"Ids such as {ids[0]} were rounded by a spreadsheet; kept, but their digits are lost."
            )
        repeated = np.ones(len(ids), bool)
        repeated[np.unique(ids, return_index=True)[1]] = False
        self.report(repeated & (ids != ""), "the id of an earlier row", "all are kept, as separate sources")
        return ids.astype(ids.dtype.newbyteorder("="))

    def positions(self) -> dict[str, np.ndarray]:
        """ra and dec, or else offsets on the sky, in degrees."""
        for pair in (("ra", "dec"), ("sky_x", "sky_y")):
            if all(role in self.columns for role in pair):
                x, y = (self.numbers(role, "deg") for role in pair)
                outside = (np.abs(x) > 360) | (np.abs(y) > 90)
                self.report(outside, "an impossible position", "counted as missing")
                return {role: np.where(outside, np.nan, values) for role, values in zip(pair, (x, y))}
        return {}

    def _errors(self, role: str, unit: str) -> np.ndarray | None:
        if f"{role}_error" in self.columns:
            return self.numbers(f"{role}_error", unit, unit_from=role)
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            if f"{role}_flux_over_error" in self.columns:
                return _MAG_PER_FLUX / self.numbers(f"{role}_flux_over_error")
            if f"{role}_flux" in self.columns and f"{role}_flux_error" in self.columns:
                return _MAG_PER_FLUX * self.numbers(f"{role}_flux_error") / self.numbers(f"{role}_flux")
        return None

    def measurement(self, role: str, assumed: float | None = None) -> tuple[np.ndarray, np.ndarray]:
        """Values and errors of an astrometric feature, a band or a ready-made colour; both NaN where missing."""
        moving, name = role in ASTROMETRY, self.columns[role].strip()
        unit = str(unit_of(role))
        values, errors = self.numbers(role, unit), self._errors(role, unit)
        sentinel = _is_fill(values) if moving else (np.abs(values) > 50) | (np.abs(values + 9.99) < 0.011)
        if errors is not None:
            filled = _is_99(errors) | (_is_fill(errors) & np.isfinite(errors))
            sentinel |= filled & _is_99(values) & (role == "parallax")
            errors = np.where(filled, np.nan, errors)
        self.report(sentinel, f"a sentinel such as 99 or -9999 in {name}", "counted as missing", serious=False)
        values[sentinel] = np.nan
        seen = np.isfinite(values)

        if errors is None or not (np.isfinite(errors) & (errors > 0) & seen).any():
            assumed = assumed or ASSUMED_ERRORS.get(role, ASSUMED_MAGNITUDE_ERROR)
            if seen.any():
                self.notes.append(
                    f"No errors for {name}; assumed {assumed:.3g} {unit}. Name them with --column {role}_error=NAME."
                )
            errors = np.full(len(values), assumed)
        usual = errors[seen & np.isfinite(errors) & (errors > 0)]
        zero, blank, impossible = (
            seen & (errors == 0),
            seen & np.isnan(errors),
            seen & ((errors < 0) | np.isinf(errors)),
        )
        if zero.any():
            errors = np.where(zero, usual.min(), errors)
            self.report(zero, f"an error of zero in {name}", f"given the column's smallest, {usual.min():.3g} {unit}")
        self.report(impossible, f"a negative or infinite error in {name}", "the value counts as missing")
        if moving and blank.any():
            errors = np.where(blank, np.percentile(usual, 90), errors)
            self.report(blank, f"{name} without an error", "given the 90th percentile of the others")
        elif blank.any():
            self.report(blank, f"{name} without an error", "taken as an upper limit, so missing", serious=False)
        seen &= ~impossible & ~np.isnan(errors)
        floor = self.config.astrometric_error_floor if moving else self.config.photometric_error_floor
        return np.where(seen, values, np.nan), np.where(seen, np.hypot(errors, floor), np.nan)

    def correlations(self) -> dict[str, np.ndarray]:
        """The astrometric correlations that exist. An impossible set becomes zero."""
        found = {role: self.numbers(role) for role in CORRELATIONS if role in self.columns}
        found = {role: np.where(_is_99(values) | _is_fill(values), np.nan, values) for role, values in found.items()}
        a, b, c = (np.nan_to_num(found.get(role, np.zeros(self.count))) for role in CORRELATIONS)
        bad = (np.abs([a, b, c]) > 1).any(0) | (1 + 2 * a * b * c - a * a - b * b - c * c < -1e-9)
        self.report(bad, "impossible astrometric correlations", "set to zero")
        return {role: np.where(bad, 0, values) for role, values in found.items()}

    def extinction_limit(self, role: str) -> np.ndarray | None:
        """av_min or av_max from its column or its number, if either is given."""
        if role not in self.columns:
            given = getattr(self.config, role)
            return None if given is None else np.full(self.count, given)
        values = self.numbers(role, "mag")
        values[(values < -9) | (values >= MAX_AV - 1) | _is_99(values)] = np.nan
        self.report(values < 0, f"a negative {role}", "counted as 0", serious=False)
        return values.clip(0)


def text_ids(cells: np.ndarray) -> np.ndarray:
    """Ids read as text: int64 if that changes no character, and text otherwise."""
    cells = np.strings.strip(cells.astype("T"))
    try:
        whole = cells.astype(np.int64)
        if (whole.astype("T") == cells).all():
            return whole
    except (ValueError, OverflowError):
        pass
    longest = int(np.strings.str_len(cells).max(initial=1))
    if longest > 1000:
        raise InputError(f"An id has {longest:,} characters. Look for an unclosed quote, or use --column id=NAME.")
    return cells.astype(f"U{longest}")
