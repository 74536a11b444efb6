"""Writes tables, in the format that the suffix names."""

import io
import os
from collections.abc import Iterable
from pathlib import Path

import numpy as np
from astropy.io import fits
from astropy.table import Table, vstack

from ..errors import InputError
from ..support.atomic import atomic_path, make_writable_folder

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
        (encoded(table) if kind in ("fits", "hdf5") else table).write(str(partial), format=kind, **options)


def write_chunks(chunks: Iterable[Table], path: str | os.PathLike) -> None:
    """Writes consecutive pieces of one table. FITS gets them one by one, so the whole is never copied."""
    kind, pieces = output_format(path), list(chunks)
    if len({piece["id"].dtype.kind for piece in pieces}) > 1:  # some pieces' ids happened to be all digits
        for piece in pieces:
            piece["id"] = piece["id"].astype(str)
    if kind != "fits" or len(pieces) == 1:
        return write_table(vstack(pieces), path)
    pieces = [encoded(piece) for piece in pieces]
    widest = np.result_type(*(piece["id"] for piece in pieces))
    with atomic_path(path) as partial, open(partial, "wb") as file:
        for piece in pieces:
            piece["id"] = piece["id"].astype(widest)
            hdus = fits.HDUList([fits.PrimaryHDU(), fits.table_to_hdu(piece, character_as_bytes=True)])
            hdus.writeto(whole := io.BytesIO())
            header, start = hdus[1].header.copy(), sum(len(hdu.header.tostring()) for hdu in hdus)
            if file.tell() == 0:
                header["NAXIS2"] = sum(map(len, pieces))
                file.write((hdus[0].header.tostring() + header.tostring()).encode())
            file.write(whole.getbuffer()[start : start + header["NAXIS1"] * len(piece)])
        file.write(bytes(-file.tell() % 2880))  # FITS is made of whole blocks
