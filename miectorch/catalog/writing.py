"""Writes tables, in the format that the suffix names."""

import os
from pathlib import Path

import numpy as np
from astropy.table import Table

from ..atomic import atomic_path, make_writable_folder
from ..errors import InputError

_FORMATS = {".fits": "fits", ".fit": "fits", ".csv": "ascii.csv", ".tsv": "ascii.tab", ".ecsv": "ascii.ecsv",
            ".txt": "ascii.basic", ".dat": "ascii.basic", ".vot": "votable", ".xml": "votable", ".parquet": "parquet",
            ".h5": "hdf5", ".hdf5": "hdf5"}  # fmt: skip


def output_format(path: str | os.PathLike) -> str:
    """astropy's name for the format of `path`. Raises an InputError if that cannot be written."""
    path = Path(path)
    if path.suffix.lower() not in _FORMATS or path.is_dir():
        raise InputError(f"Cannot write a table to {path}. Give a file name that ends in one of {', '.join(_FORMATS)}.")
    make_writable_folder(path.parent)
    return _FORMATS[path.suffix.lower()]


def encoded(table: Table) -> Table:
    """`table` with its text as UTF-8 bytes, which is how FITS and HDF5 can hold any id."""
    table = table.copy(copy_data=False)
    for name in table.colnames:
        if table[name].dtype.kind == "U":
            table[name] = np.strings.encode(np.asarray(table[name]), "utf-8")
    return table


def write_table(table: Table, path: str | os.PathLike) -> None:
    """Writes `table` to `path`, whole or not at all."""
    kind = output_format(path)
    options = {"path": "data", "serialize_meta": True} if kind == "hdf5" else {}
    with atomic_path(path) as partial:
        (encoded(table) if kind in ("fits", "hdf5") else table).write(partial, format=kind, **options)
