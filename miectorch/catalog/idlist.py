"""A user's list of known members: bare ids, or any table with an id column."""

from pathlib import Path

import numpy as np

from ..config import Config
from ..errors import InputError
from ..support.textfile import decode
from .columns.names import SOURCES, Roles, assign_roles
from .extraction import Extractor
from .formats.files import open_table

_FLAGS = ("member", "true_member", "p_member")


def read_member_ids(path: Path, id_column: str | None = None) -> np.ndarray:
    """The ids as text. If the table has a column `member` or `p_member`, only those of the rows above 0.5."""
    try:
        table = open_table(path, SOURCES)
        column = (
            id_column if id_column in table.columns else assign_roles(list(table.columns), Config()).columns.get("id")
        )
    except InputError:
        if not path.is_file():
            raise
        column = None
    if column is None:
        lines = [line.strip(' \t"') for line in decode(path.read_bytes(), str(path))[0].splitlines()]
        return np.array([line for line in lines if line and not line.startswith("#")], str)
    ids = Extractor(table, Roles({"id": column}), Config()).ids().astype(str)
    flag = next((name for name in _FLAGS if name in table.columns), None)
    return ids if flag is None else ids[table.truth_values(flag)]
