"""A table as read, before any column has a role."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ...errors import InputError
from .cells import to_numbers

MAX_ROWS = 500_000_000
MAX_COLUMNS = 5_000
MAX_BYTES = 8 * 2**30  # of text, or of anything after decompression


@dataclass(frozen=True)
class Request:
    """What a caller knows about the table that it wants, since the readers know no column by name."""

    wanted: Callable[[Sequence[str]], Iterable[str]] = list  # the columns to keep; a reader may skip the rest
    familiar: Callable[[Sequence[str]], int] = lambda names: 0  # how many names it knows; this finds a header
    is_id: Callable[[str], bool] = lambda name: False
    table: str | None = None  # a name or a number from 1, in a file of several


@dataclass
class RawTable:
    """Columns by name (arrays, possibly masked, or text) with the units that the file states."""

    name: str
    columns: Mapping[str, Any]
    rows: int
    units: dict[str, str] = field(default_factory=dict)
    decimal_comma: bool = False
    notes: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        check_size(self.name, self.rows, len(self.columns))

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
            values = np.strings.decode(values, "utf-8", "replace")
        return values, mask

    def truth_values(self, name: str) -> np.ndarray:
        """A column of true and false, 1 and 0, or probabilities (true above 0.5)."""
        cells, mask = self.column(name)
        if cells.dtype.kind in "UTb":
            words = np.strings.lower(np.strings.strip(cells.astype("T")))
            for spellings, digit in ((("true", "t", "yes"), "1"), (("false", "f", "no"), "0")):
                words = np.where(np.isin(words.astype("U8"), spellings), digit, words)
            cells = words
        values = to_numbers(cells, mask, f"Column {name!r} of {self.name}", self.decimal_comma)[0]
        if not (valid := (values >= 0) & (values <= 1)).all():
            raise InputError(
                f"Column {name!r} of {self.name} must be true or false, or from 0 to 1; row {valid.argmin() + 1} is not."
            )
        return values > 0.5


def check_size(name: str, rows: int, columns: int) -> None:
    """Refuses a table beyond the limits."""
    for count, limit, what in ((rows, MAX_ROWS, "rows"), (columns, MAX_COLUMNS, "columns")):
        if count > limit:
            raise InputError(f"{name} has {count:,} {what}; the limit is {limit:,}.")
