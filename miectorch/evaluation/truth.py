"""True labels from a user's table, lined up with a run's sources."""

from typing import Any

import numpy as np

from .._support.settings import suggestion
from ..catalog.columns.names import id_column
from ..catalog.columns.vocabulary import SOURCES
from ..catalog.formats.files import open_table
from ..catalog.idlist import ids_of
from ..errors import InputError


def read_truth(
    source: Any, column: str, ids: np.ndarray | None, count: int, required: bool = True
) -> np.ndarray | None:
    """The labels in `column` for `count` sources: matched by their `ids` if both sides have some, else by row."""
    table = open_table(source, SOURCES)
    if column not in table.columns:
        if not required:
            return None
        raise InputError(
            f"{table.name} has no column {column!r} of true labels.{suggestion(column, table.columns)} Name it with --truth-column."
        )
    labels = table.truth_values(column)
    named = id_column(table)
    if ids is None or named is None:
        if table.rows != count:
            raise InputError(
                f"{table.name} has {table.rows:,} rows and the catalogue has {count:,}; without ids they must match."
            )
        return labels
    theirs = ids_of(table, named)
    ours = np.asarray(ids).astype(str)
    if np.array_equal(theirs, ours):
        return labels
    found = np.isin(ours, theirs)
    if not found.all():
        raise InputError(f"{table.name} has no label for {(~found).sum():,} sources, such as {ours[~found][0]}.")
    return np.isin(ours, theirs[labels])
