"""Tables that are already in memory: astropy's, DataFrames and dicts of arrays."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from astropy.table import Table

from ...errors import InputError
from .rawtable import TITLE_LENGTH, RawTable


def from_astropy(table: Table, name: str, notes: list[str] | None = None) -> RawTable:
    """`table` with its units, UCDs and descriptions."""
    units = {key: str(table[key].unit) for key in table.colnames if getattr(table[key], "unit", None) is not None}
    columns = {key: table[key] for key in table.colnames}
    for key, column in list(columns.items()):
        if hasattr(column, "icrs") and "ra" not in columns:
            columns |= {"_ra": column.icrs.ra.deg, "_dec": column.icrs.dec.deg}  # derived, so the last choice
            del columns[key]
    infos = {key: table[key].info for key in table.colnames}
    ucds = {key: str((info.meta or {}).get("ucd") or "") for key, info in infos.items()}
    descriptions = {key: str(info.description or "") for key, info in infos.items()}
    title = "\n".join(f"{key} = {value}" for key, value in table.meta.items())[:TITLE_LENGTH]
    return RawTable(name, columns, len(table), units, False, notes or [], ucds, descriptions, title)


def from_memory(source: Any) -> RawTable:
    """Raises an InputError for anything that is not a table."""
    try:
        if hasattr(source, "reset_index"):
            source = source.reset_index() if source.index.name and source.index.name not in source else source
            source = Table.from_pandas(source.rename(columns=str))
        elif isinstance(source, Mapping):
            source = Table({str(key): _array(values) for key, values in source.items()})
        elif isinstance(source, np.ndarray) and source.dtype.names:
            source = Table(source)
    except (ValueError, TypeError) as error:
        raise InputError(f"Cannot make a table of these columns: {error}") from None
    if not isinstance(source, Table):
        raise InputError(
            f"A catalogue is a path, an astropy Table, a DataFrame or a dict, not {type(source).__name__}."
        )
    return from_astropy(source, "the table")


def _array(values: Any) -> Any:
    return values.detach().cpu().numpy() if hasattr(values, "detach") else values
