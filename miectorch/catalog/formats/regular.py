"""Splits rows that need no care, as a program writes them, by whole arrays. That is several times quicker than by lines."""

from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from itertools import islice

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ..._support.processes import available_threads

_THREADS = 2  # at most; more would wait for the interpreter
_BLOCK = 2**20  # characters, which stay in the cache
_LONGEST = 200  # characters in a cell; every cell of a column is copied at the length of its longest
_CELLS = 2**14  # that are turned into numbers together, and stay in the cache
_EXACT_DIGITS = 15  # so many are a whole float, and one division by a power of ten then rounds it correctly
_POWERS_OF_TEN = np.array([float(10**power) for power in range(_EXACT_DIGITS + 3)])
_NEED_CARE = ('"', "#", "`", "=", "--")  # quotes, comments, fences and rules


def blocks(text: str, start: int = 0) -> Iterator[str]:
    """`text` from `start` on, in pieces of whole lines, each without its last line end."""
    while start < len(text):
        stop = text.find("\n", start + _BLOCK) + 1 or len(text)
        yield text[start:stop].removesuffix("\n")
        start = stop


def _split(block: str, delimiter: str, names: Sequence[str], wanted: Sequence[int]) -> list[np.ndarray] | None:
    block, width = f"\n{block}\n", len(names)
    marks = (
        *_NEED_CARE,
        delimiter.join(names),
        *((f"{delimiter} ", "\n ") if " " in block else ()),
    )  # the last two pad a cell
    if not block.isascii() or any(mark in block for mark in marks):
        return None
    letters = np.frombuffer(block.encode() + bytes(_LONGEST), np.uint8)
    ends = np.flatnonzero((letters == ord(delimiter)) | (letters == ord("\n")))
    line_ends = np.flatnonzero(letters[ends] == ord("\n"))
    if (np.diff(line_ends) != width).any() or (np.diff(ends[line_ends]) == width).any():  # ragged, or empty
        return None
    starts = (ends[:-1] + 1).reshape(-1, width)
    lengths = np.diff(ends).reshape(-1, width) - 1
    columns = []
    for index in wanted:
        size = max(lengths[:, index].max(), 1)
        if size > _LONGEST:
            return None
        cells = sliding_window_view(letters, size)[starts[:, index]] * (np.arange(size) < lengths[:, index, None])
        columns.append(cells.view(f"S{size}")[:, 0])
    return columns


def regular_columns(
    text: str, start: int, delimiter: str, names: Sequence[str], wanted: Sequence[int]
) -> list[np.ndarray] | None:
    """The `wanted` columns of the rows in `text` from `start` on, as ASCII bytes; None unless every row is regular."""
    parts = []
    remaining = blocks(text, start)
    threads = available_threads(_THREADS)
    with ThreadPoolExecutor(threads) as pool:
        while delimiter != " " and (batch := list(islice(remaining, 4 * threads))):
            for columns in pool.map(lambda block: _split(block, delimiter, names, wanted), batch):
                if columns is None:
                    return None
                parts.append(columns)
    return [np.concatenate(column) for column in zip(*parts)] or None


def _short_decimals(cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The values, and a mask of the cells that they hold for: empty ones, and those like -12.345."""
    letters = np.ascontiguousarray(cells.view(np.uint8).reshape(len(cells), -1).T)
    digits = letters - ord("0")
    points = letters == ord(".")
    ended = letters == 0
    negative = letters[0] == ord("-")
    is_digit = digits < 10
    whole, places, after = (np.zeros(len(cells), kind) for kind in (float, np.uint8, bool))
    for factor, digit, counts, point in zip(is_digit * np.uint8(9) + np.uint8(1), digits * is_digit, is_digit, points):
        whole *= factor
        whole += digit
        places += counts & after
        after |= point
    found, dots, padding = (each.sum(0, np.uint8) for each in (is_digit, points, ended))
    plain = (found + dots + padding + negative == len(letters)) & (dots <= 1) & (ended[:-1] <= ended[1:]).all(0)
    values = whole / _POWERS_OF_TEN[places]
    np.negative(values, values, where=negative)
    values[empty := padding == len(letters)] = np.nan
    return values, plain & ((found > 0) | empty) & (found <= _EXACT_DIGITS)


def as_floats(cells: np.ndarray) -> np.ndarray:
    """ASCII `cells` as `float` reads them, with NaN where they are empty. Raises a ValueError as that does."""
    values = np.empty(len(cells))
    done = np.zeros(len(cells), bool)
    for start in range(0, len(cells) * (0 < cells.itemsize < len(_POWERS_OF_TEN)), _CELLS):
        rows = slice(start, start + _CELLS)
        values[rows], done[rows] = _short_decimals(np.ascontiguousarray(cells[rows]))
    rest = cells[~done]
    values[~done] = np.where(rest == b"", b"nan", rest).astype(float)
    return values
