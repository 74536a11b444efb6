"""Turns the columns of a table into checked arrays in standard units, by the rules in docs/input.md."""

import re

import numpy as np

from ..config import MAX_AV, Config
from ..errors import InputError
from .catalog import unit_of
from .columns.header import Roles
from .columns.vocabulary import ASSUMED, CORRELATIONS, GALACTIC_POSITION, QUALITY_FLAGS, fold, split_unit
from .formats.cells import as_written, is_99, is_fill, to_numbers, unit_factor
from .formats.rawtable import RawTable
from .gaia.calibration import MAX_RUWE

ASSUMED_ERRORS = {"pmra": 0.3, "pmdec": 0.3, "parallax": 0.3, "pml": 0.3, "pmb": 0.3, "radial_velocity": 2.0}
_FASTEST = 600.0  # km/s; a catalogue whose typical star is faster is in m/s
_LIMITS_HAVE_NO_ERROR = ("W1", "W2", "W3", "W4")
ASSUMED_MAGNITUDE_ERROR = 0.02
REPEATED_IDS = "the id of an earlier row"
REPEATS_KEPT = "all are kept, and exact copies count as one source"
_MAG_PER_FLUX = 2.5 / np.log(10)


def _piled_at_99(values: np.ndarray) -> np.ndarray:
    """Where 99 is a fill: more rows have it than have all the values around it. A lone 99 may be a real motion."""
    piled = np.zeros(len(values), bool)
    for sign in (-1, 1):
        at_99 = is_99(values) & (sign * values > 0)
        near = np.abs(sign * values - 99) < 10
        piled |= at_99 & (at_99.sum() > max((near & ~at_99).sum(), 1))
    return piled


def row_remark(count: int, what: str, first: str, remedy: str) -> str:
    """The sentence that counts the rows with some fault."""
    return f"{count:,} {'row has' if count == 1 else 'rows have'} {what} (first: {first}); {remedy}."


class Extractor:
    """Reads the `rows` of one table, and keeps what it assumed (`notes`) and found wrong (`warnings`)."""

    def __init__(self, table: RawTable, roles: Roles, config: Config, rows: slice = slice(0, None)) -> None:
        self.table = table
        self.columns = roles.columns
        self.config = config
        self.rows = rows
        self.count = len(range(table.rows)[rows])
        self.notes: list[str] = []
        self.warnings: list[str] = []
        self.assumed_errors: dict[str, float] = {}  # by role
        self.sky = roles.sky

    def report(self, bad: np.ndarray, what: str, remedy: str, serious: bool = True) -> None:
        """Records how many rows are `bad`, and the first."""
        if bad.any():
            count = int(bad.sum())
            first = self.rows.start + int(bad.argmax()) + 1
            (self.warnings if serious else self.notes).append(row_remark(count, what, f"row {first:,}", remedy))

    def numbers(self, role: str, unit: str | None = None, unit_from: str | None = None) -> np.ndarray:
        """The column of `role` in `unit`. With no unit of its own, it has that of the role `unit_from`."""
        name = self.columns[role]
        where = f"Column {name.strip()!r} of {self.table.name}"
        hours = {"ra": 15.0, "dec": 1.0}.get(role)
        plain = self.table.plain_numbers(name, self.rows)
        cells, mask = self.table.column(name, self.rows) if plain is None else (plain, np.zeros(len(plain), bool))
        if unit == "mag" and cells.dtype.kind in "UT":
            limits = np.strings.startswith(cells, ">") | np.strings.startswith(cells, "<")
            self.report(limits, f"an upper limit in {name.strip()}", "counted as missing", serious=False)
            mask = mask | limits
        values, in_degrees = to_numbers(cells, mask, where, self.table.decimal_comma, hours, self.rows.start)
        stated = self._unit(role) or (self._unit(unit_from) if unit_from else None)
        if unit is None or in_degrees:
            return values
        factor = unit_factor(stated, unit, where)
        if factor is None:
            self.warnings.append(f"{where} has the unknown unit {stated!r}; assumed {unit}.")
        elif factor != 1:
            self.notes.append(f"Converted {name.strip()} from {stated} to {unit}.")
            return np.where(
                is_fill(values) & (np.abs(values * factor) > _FASTEST if unit == "km/s" else True),
                values,
                values * factor,
            )
        return values

    def _unit(self, role: str) -> str | None:
        if self.sky.unit and (role == "ra" or (role, self.sky.unit) == ("dec", "rad")):
            return self.sky.unit
        return self.table.units.get(self.columns[role]) or split_unit(self.columns[role])[1]

    def ids(self) -> np.ndarray:
        """The ids exactly as given, or the row numbers from 0."""
        if "id" not in self.columns:
            return self.rows.start + np.arange(self.count)
        ids, mask = self.table.column(self.columns["id"], self.rows)
        if ids.dtype.kind in "UT" or mask.any():
            ids = np.where(mask, "", ids.astype("T"))
            ids = text_ids(as_written(ids) if self.table.is_plain_text else ids)
        if ids.dtype.kind == "f":
            self.report(np.abs(ids) > 2**53, "an id stored as a rounded float", "kept, but digits are already lost")
        elif ids.dtype.kind == "U" and len(ids) and re.fullmatch(r"\d[.,]\d+[eE]\+?\d+|\d{16,}[.,]0*", ids[0]):
            self.warnings.append(
                f"Ids such as {ids[0]} have been floating-point numbers, which rounds them; kept, but their last digits may be lost."
            )
        repeated = np.ones(len(ids), bool)
        repeated[np.unique(ids, return_index=True)[1]] = False
        self.report(repeated & (ids != ""), REPEATED_IDS, REPEATS_KEPT)
        return ids.astype(ids.dtype.newbyteorder("="))

    def _text(self, role: str) -> np.ndarray:
        cells, mask = self.table.column(self.columns[role], self.rows)
        return np.where(mask, "", np.strings.strip(cells.astype("T")))

    def _sexagesimal(self, whole: str, minutes: str, seconds: str, sign: str = "") -> np.ndarray:
        size = np.abs(self.numbers(whole)) + self.numbers(minutes) / 60
        size += np.nan_to_num(self.numbers(seconds)) / 3600 if seconds in self.columns else 0
        signs = np.strings.replace(self._text(sign if sign in self.columns else whole), "\u2212", "-")
        return np.where(np.strings.startswith(signs, "-"), -size, size)

    def _upper_limits(self, band: str) -> np.ndarray:
        """By the band's own flag, or by the U of 2MASS's and WISE's quality letters."""
        limits = np.zeros(self.count, bool)
        if f"{band}_limit" in self.columns:
            limits |= np.isin(self._text(f"{band}_limit").astype("U2"), ("<", ">", "<=", ">=", "1"))
        for length, bands in QUALITY_FLAGS.items():
            place = next((index for index, names in enumerate(bands) if band in names.split()), None)
            if place is not None and f"quality_{length}" in self.columns:
                limits |= np.strings.find(self._text(f"quality_{length}"), "U", place, place + 1) >= 0
        return limits

    def positions(self) -> dict[str, np.ndarray]:
        """ra and dec in the ICRS, or else offsets on the sky, in degrees."""
        given = self._positions_as_given()
        if self.sky.unit == "hourangle":
            self.warnings.append(
                f"Column {self.columns['ra'].strip()!r} has no unit, and the file shows that it is in hours."
            )
        if not self.sky.equinox or "ra" not in given:
            return given
        from astropy.coordinates import SkyCoord

        frame = "fk4" if self.sky.equinox.startswith("B") else "fk5"
        place = SkyCoord(given["ra"], given["dec"], unit="deg", frame=frame, equinox=self.sky.equinox).icrs
        self.warnings.append(
            f"The file gives its positions for the equinox {self.sky.equinox} ({frame.upper()}). They were turned into "
            "the ICRS; the proper motions are taken to be in the ICRS already."
        )
        return {"ra": place.ra.deg, "dec": place.dec.deg}

    def _positions_as_given(self) -> dict[str, np.ndarray]:
        if "ra_h" in self.columns:
            return {
                "ra": 15 * self._sexagesimal("ra_h", "ra_m", "ra_s"),
                "dec": self._sexagesimal("dec_d", "dec_m", "dec_s", "dec_sign"),
            }
        if all(role in self.columns for role in GALACTIC_POSITION):
            return self._from_galactic()
        for pair in (("ra", "dec"), ("sky_x", "sky_y")):
            if all(role in self.columns for role in pair):
                x, y = (self.numbers(role, "deg") for role in pair)
                outside = (np.abs(x) > 360) | (np.abs(y) > 90)
                self.report(outside, "an impossible position", "counted as missing")
                return {role: np.where(outside, np.nan, values) for role, values in zip(pair, (x, y))}
        return {}

    def _from_galactic(self) -> dict[str, np.ndarray]:
        from astropy.coordinates import SkyCoord

        longitude, latitude = (self.numbers(role, "deg") for role in GALACTIC_POSITION)
        outside = (np.abs(longitude) > 360) | (np.abs(latitude) > 90)
        self.report(outside, "an impossible position", "counted as missing")
        self.notes.append("Turned the galactic positions into ra and dec.")
        place = SkyCoord(*np.where(outside, np.nan, [longitude, latitude]), unit="deg", frame="galactic").icrs
        return {"ra": place.ra.deg, "dec": place.dec.deg}

    def errors(self, role: str, unit: str) -> np.ndarray | None:
        """The errors as the table gives them, or from its fluxes."""
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            if f"{role}_error" in self.columns:
                return self._stated_errors(role, unit)
            if f"{role}_flux_over_error" in self.columns:
                return _MAG_PER_FLUX / self.numbers(f"{role}_flux_over_error")
            if f"{role}_flux" in self.columns and f"{role}_flux_error" in self.columns:
                return _MAG_PER_FLUX * self.numbers(f"{role}_flux_error") / self.numbers(f"{role}_flux")
        return None

    def _stated_errors(self, role: str, unit: str) -> np.ndarray:
        """The column may hold variances, their inverses, or the values over their errors."""
        name = fold(self.columns[f"{role}_error"])
        if "overerror" in name:
            ratio = self.numbers(f"{role}_error")
            return _MAG_PER_FLUX / ratio if unit == "mag" else np.abs(self.numbers(role, unit) / ratio)
        if not re.search("ivar|^var|var(iance)?$", name):
            return self.numbers(f"{role}_error", unit, unit_from=role)
        factor = unit_factor(self._unit(role), unit, f"Column {self.columns[role]!r}") or 1.0
        return factor * self.numbers(f"{role}_error") ** (-0.5 if "ivar" in name else 0.5)

    def _in_metres(self, role: str) -> bool:
        first = self.table.sample(self.columns[role])  # so that every piece of a table is read alike
        speeds = np.zeros(0) if first is None else np.abs(first[np.isfinite(first) & (first != 0)])
        speeds = speeds[~is_fill(speeds) | (speeds > 2e4) & (speeds < 9e5) & (speeds % 10_000 < 9999)]
        return bool(len(speeds) and np.median(speeds) > _FASTEST)

    def _zero_fill(self, role: str, values: np.ndarray, errors: np.ndarray | None) -> np.ndarray:
        """Zeros that stand for a missing value: with an error of zero, or where no real value could be."""
        unmeasured = (values == 0) & (True if errors is None else ~(errors > 0) | np.isinf(errors))
        if role in ("pmra", "pmdec", "parallax") and errors is None:
            others = [self.numbers(each) == 0 for each in ("pmra", "pmdec") if each in self.columns]
            return unmeasured & np.all(others, 0)
        if role in ASSUMED_ERRORS or "-" in role:
            return unmeasured & (errors is not None or role == "radial_velocity")
        return (values == 0) & (unmeasured | ~((np.abs(values) < 3) & (values != 0)).any())

    def ruwe(self) -> dict[str, np.ndarray]:
        """Gaia's RUWE, if the table has it."""
        if "ruwe" not in self.columns:
            return {}
        ruwe = self.numbers("ruwe")
        ruwe[is_99(ruwe) | is_fill(ruwe)] = np.nan
        self.report(
            ruwe > MAX_RUWE,
            f"a RUWE above {MAX_RUWE}",
            "flagged as high_ruwe",
            serious=False,
        )
        return {"ruwe": ruwe}

    def measurement(
        self, role: str, assumed: float | None = None, errors: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Values and errors of an astrometric feature, a band or a ready-made colour; both NaN where missing."""
        is_astrometric = role in ASSUMED_ERRORS
        name = self.columns[role].strip()
        unit = str(unit_of(role))
        values = self.numbers(role, unit)
        errors = self.errors(role, unit) if errors is None else errors
        if role == "radial_velocity" and not self._unit(role) and self._in_metres(role):
            self.warnings.append(f"Column {name!r} has no unit, and its values are too large for km/s; assumed m/s.")
            values = np.where(values == -9999, np.nan, values) / 1000
            errors = None if errors is None else errors / 1000
        sentinel = is_fill(values) if is_astrometric else (np.abs(values) > 50) | (np.abs(values + 9.99) < 0.011)
        if errors is not None:
            filled = is_99(errors) | (is_fill(errors) & np.isfinite(errors))
            sentinel |= filled & is_99(values)
            errors = np.where(filled, np.nan, errors)
        if is_astrometric:
            sentinel |= _piled_at_99(values) & (True if errors is None else ~(errors > 0))
        sentinel |= self._zero_fill(role, values, errors)
        self.report(sentinel, f"a sentinel such as 0, 99 or -9999 in {name}", "counted as missing", serious=False)
        values[sentinel] = np.nan
        if not is_astrometric:
            blank = errors is not None and role in _LIMITS_HAVE_NO_ERROR and not np.isfinite(errors).any()
            limits = np.isfinite(values) & (self._upper_limits(role) | blank)
            self.report(limits, f"an upper limit in {name}", "counted as missing", serious=False)
            values[limits] = np.nan
        seen = np.isfinite(values)

        if errors is None or not (np.isfinite(errors) & (errors > 0) & seen).any():
            assumed = assumed or ASSUMED_ERRORS.get(role, ASSUMED_MAGNITUDE_ERROR)
            if seen.any():
                self.assumed_errors[role] = assumed
                self.notes.append(
                    f"No errors for {name}; assumed {assumed:.3g} {unit}. Name them with --column {role}_error=NAME."
                )
            errors = np.full(len(values), assumed)
        elif self.table.descriptions.get(self.columns.get(f"{role}_error", "")) == ASSUMED:
            self.assumed_errors[role] = float(np.nanmedian(errors))
            self.notes.append(f"The errors of {name} were assumed when this table was written.")
        usual = errors[seen & np.isfinite(errors) & (errors > 0)]
        zero = seen & (errors == 0)
        blank = seen & np.isnan(errors)
        impossible = seen & ((errors < 0) | np.isinf(errors))
        if zero.any():
            errors = np.where(zero, usual.min(), errors)
            self.report(zero, f"an error of zero in {name}", f"given the column's smallest, {usual.min():.3g} {unit}")
        self.report(impossible, f"a negative or infinite error in {name}", "the value counts as missing")
        # A survey marks its few upper limits so, but a compilation has errors for only a few stars.
        is_compiled = blank.sum() > seen.sum() / 2 and role not in _LIMITS_HAVE_NO_ERROR
        if (is_astrometric or is_compiled) and blank.any():
            errors = np.where(blank, np.percentile(usual, 90), errors)
            self.report(blank, f"{name} without an error", "given the 90th percentile of the others")
        elif blank.any():
            self.report(blank, f"{name} without an error", "taken as an upper limit, so missing", serious=False)
        seen &= ~impossible & ~np.isnan(errors)
        floor = (
            self.config.astrometric_error_floor * (role != "radial_velocity")
            if is_astrometric
            else self.config.photometric_error_floor
        )
        return np.where(seen, values, np.nan), np.where(seen, np.hypot(errors, floor), np.nan)

    def correlations(self) -> dict[str, np.ndarray]:
        """The astrometric correlations that exist. An impossible set becomes zero."""
        found = {role: self.numbers(role) for role in CORRELATIONS if role in self.columns}
        found = {role: np.where(is_99(values) | is_fill(values), np.nan, values) for role, values in found.items()}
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
        values[(values < -9) | (values >= MAX_AV - 1) | is_99(values)] = np.nan
        self.report(values < 0, f"a negative {role}", "counted as 0", serious=False)
        return values.clip(0)


def text_ids(cells: np.ndarray) -> np.ndarray:
    """Ids read as text: int64 if that changes no character, and text otherwise. Short ones may all end in .0."""
    cells = np.strings.strip(cells.astype("T"))
    if len(cells) and np.strings.endswith(cells, ".0").all() and np.strings.str_len(cells).max() <= 17:
        cells = np.strings.replace(cells, ".0", "") if (np.strings.count(cells, ".") == 1).all() else cells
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
