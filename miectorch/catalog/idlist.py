"""A user's list of known members: bare ids, or any table with an id column."""

from pathlib import Path

import numpy as np

from ..config import Config
from ..errors import InputError
from ..support.textfile import decode
from .columns.header import Roles
from .columns.names import id_column
from .columns.vocabulary import SOURCES, fold
from .extraction import Extractor
from .formats.files import open_table, unpacked
from .formats.rawtable import RawTable

_FLAGS = ("member", "truemember", "pmember")
_GROUPS = ("population", "truepopulation")


def ids_of(table: RawTable, column: str) -> np.ndarray:
    """A column of ids as text."""
    return Extractor(table, Roles({"id": column}), Config()).ids().astype(str)


def _read_lists(path: Path, usual_column: str | None) -> list[np.ndarray]:
    if not path.is_file():
        raise InputError(f"The member list {path} does not exist.")
    try:
        table = open_table(path, SOURCES)
        column = usual_column if usual_column in table.columns else id_column(table)
    except InputError as error:
        table, column, refusal = RawTable(str(path), {}, 0), None, error
    if column is None:
        lines = [line.strip(' \t",;') for line in decode(unpacked(path), str(path))[0].splitlines()]
        lines = [line for line in lines if line and not line.startswith("#")]
        if sum(any(mark in line for mark in ",;\t|") for line in lines) > len(lines) / 2:
            raise refusal if not table.columns else InputError(f"{path} has no column of ids. Call it id or source_id.")
        return [np.array(lines, str)]
    named = {fold(name): name for name in table.columns}
    flag, group = (next((named[key] for key in keys if key in named), None) for keys in (_FLAGS, _GROUPS))
    ids, kept = ids_of(table, column), np.ones(table.rows, bool) if flag is None else table.truth_values(flag)
    labels = np.full(len(ids), "") if group is None else np.strings.strip(ids_of(table, group))
    if (labels == "").all():
        return [ids[kept]]
    return [ids[kept & (labels == each)] for each in np.unique(labels[kept]) if each not in ("", "0", "0.0")]


def read_members(path: Path, usual_column: str | None = None) -> list[np.ndarray]:
    """The ids as text, for each value of the column `population` if there is one. A population of 0 is the field.

    If the table has a column `member` or `p_member`, only the rows above 0.5 count.
    """
    lists = _read_lists(path, usual_column)
    if not any(map(len, lists)):
        raise InputError(f"The member list {path} names no member: it has no rows, or all are marked as field stars.")
    return lists
