"""A table as read, before any column has a role."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from fractions import Fraction
from typing import Any

import numpy as np

from ...errors import InputError
from .cells import to_numbers
from .regular import as_floats

MAX_ROWS = 500_000_000
MAX_COLUMNS = 5_000
SAMPLE_ROWS = 2000  # the first rows, whose values help to tell what a column is
TITLE_LENGTH = 20_000  # characters
MAX_BYTES = 8 * 2**30  # of text, or of anything after decompression


@dataclass(frozen=True)
class Request:
    """What a caller knows about the table that it wants, since the readers know no column by name."""

    # The columns to keep, given the first rows. A reader may cut the others short.
    wanted: Callable[["RawTable"], Iterable[str]] = lambda first: first.columns
    suits: Callable[[Sequence[str]], bool] = lambda names: True  # whether a table with these names could be the one
    familiar: Callable[[Sequence[str]], int] = lambda names: 0  # how many names it knows; this finds a header
    is_id: Callable[[str], bool] = lambda name: False
    of_words: bool = False  # a row without numbers is then neither a comment nor a row of units
    table: str | int | None = None  # a name or a number from 1, in a file of several
    part: tuple[Fraction, Fraction] = (Fraction(0), Fraction(1))  # of the rows; only the first are needed besides

    def rows(self, count: int) -> slice:
        """Those that are wanted, of a table of `count` rows."""
        return slice(int(self.part[0] * count), int(self.part[1] * count))

    def choose(self, file: str, tables: Sequence[tuple[str, Sequence[str], int]]) -> tuple[int, list[str]]:
        """The index among `tables`, each (name, column names, rows), and a note if there was a choice to make."""
        listed = ", ".join(
            f"{number} {name!r} ({rows:,} rows)" for number, (name, _, rows) in enumerate(tables[:20], 1)
        )
        if self.table is not None:
            for index, (name, _, _) in enumerate(tables):
                if str(self.table).lower() in (name.lower(), name.lower().rsplit("/", 1)[-1], str(index + 1)):
                    return index, []
            raise InputError(f"{file} has no table {self.table!r}. --table takes a number or a name of: {listed}.")
        index = max(range(len(tables)), key=lambda each: (self.suits(tables[each][1]), tables[each][2]))
        return index, (
            [f"{file} has the tables {listed}; read number {index + 1} (--table)."] if len(tables) > 1 else []
        )


@dataclass(frozen=True)
class _Partial:
    """A column of which only the `first` rows were read, and the `cells` from row `start` on."""

    first: Any
    start: int
    cells: Any

    def __getitem__(self, rows: slice) -> Any:
        if rows.start is None or rows.start < self.start:
            return self.first[rows]
        return self.cells[rows.start - self.start : rows.stop - self.start]


@dataclass
class RawTable:
    """Columns by name (arrays, possibly masked, or text) with the units that the file states."""

    name: str
    columns: Mapping[str, Any]
    rows: int
    units: dict[str, str] = field(default_factory=dict)
    decimal_comma: bool = False
    notes: list[str] = field(default_factory=list)
    ucds: dict[str, str] = field(default_factory=dict)
    descriptions: dict[str, str] = field(default_factory=dict)
    title: str = ""  # what the file says of the whole table: its name, its comments or its query
    overflow: bool = False  # the service that wrote it says that it left rows out
    is_plain_text: bool = False  # so an apostrophe may keep a cell from a spreadsheet's formulas

    def __post_init__(self) -> None:
        check_size(self.name, self.rows, len(self.columns))

    def with_part(self, columns: Mapping[str, Any], rows: slice, count: int) -> "RawTable":
        """This table, as the first rows of one of `count`, which has these `columns` at `rows`."""
        whole = rows.start == 0 and rows.stop >= self.rows
        own = {
            key: cells if whole else _Partial(self.columns[key], rows.start, cells) for key, cells in columns.items()
        }
        return replace(self, columns={**self.columns, **own}, rows=count)

    def column(self, name: str, rows: slice = slice(None)) -> tuple[np.ndarray, np.ndarray]:
        """The cells of one column at `rows`, and which of them are masked. Bytes become text."""
        cells = self.columns[name][rows]
        mask = np.array(cells.mask if hasattr(cells, "unmasked") else np.ma.getmaskarray(cells))
        values = np.asarray(getattr(cells, "unmasked", cells))
        if values.ndim != 1:
            if values.size != len(values):
                raise InputError(f"Column {name!r} of {self.name} has several values in each row; it needs one.")
            values, mask = values.ravel(), mask.ravel()
        if values.dtype.kind == "O":
            mask |= np.array([cell is None or str(cell) in ("nan", "<NA>") for cell in values], bool)
            values = np.array(
                [cell.decode("utf-8", "replace") if isinstance(cell, bytes) else str(cell) for cell in values], str
            )
        if values.dtype.kind == "S":
            values = values.astype("T") if self.is_plain_text else np.strings.decode(values, "utf-8", "replace")
        return values, mask

    def plain_numbers(self, name: str, rows: slice = slice(None)) -> np.ndarray | None:
        """A column that was kept as bytes, if each cell is a plain number or empty. This saves making text of it."""
        cells = self.columns[name][rows] if self.is_plain_text else None
        if cells is None or cells.dtype.kind != "S" or b"_" in cells.tobytes():  # numpy would read 1_0 as 10
            return None
        try:
            return as_floats(cells)
        except ValueError:
            return None

    def sample(self, name: str) -> np.ndarray | None:
        """The first rows of a column as numbers, with NaN where missing; None if they are something else."""
        try:
            values = to_numbers(*self.column(name, slice(SAMPLE_ROWS)), "", self.decimal_comma)[0]
        except InputError:
            return None
        return np.where(np.isfinite(values), values, np.nan)

    def truth_values(self, name: str) -> np.ndarray:
        """A column of true and false, 1 and 0, or probabilities (true above 0.5)."""
        cells, mask = self.column(name)
        if cells.dtype.kind in "UTb":
            words = np.strings.lower(np.strings.strip(cells.astype("T")))
            for spellings, digit in (
                (("true", "t", "yes", "y", "m", "member"), "1"),
                (("false", "f", "no", "n", "nm", "field", "nonmember", "non-member"), "0"),
            ):
                words = np.where(np.isin(words.astype("U12"), spellings), digit, words)
            cells = words
        values = to_numbers(cells, mask, f"Column {name!r} of {self.name}", self.decimal_comma)[0]
        valid = (values >= 0) & (values <= 1)
        if not valid.all():
            raise InputError(
                f"Column {name!r} of {self.name} must be true or false, or from 0 to 1; row {valid.argmin() + 1} is not."
            )
        return values > 0.5


def check_size(name: str, rows: int, columns: int) -> None:
    """Refuses a table beyond the limits."""
    for count, limit, what in ((rows, MAX_ROWS, "rows"), (columns, MAX_COLUMNS, "columns")):
        if count > limit:
            raise InputError(f"{name} has {count:,} {what}; the limit is {limit:,}.")
