"""Writes tables, in the format that the suffix names."""

import csv
import io
import os
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np
from astropy.io import fits
from astropy.table import Column, Table, vstack

from .._support.collective import ONE_PROCESS, Collective
from .._support.files.atomic import atomic_path, make_writable_folder
from ..errors import InputError
from .formats.cells import inert, quoted_first
from .pieces import with_common_type

_PIECE_ROWS = 100_000
_FORMATS = {
    ".fits": "fits",
    ".fit": "fits",
    ".csv": "ascii.csv",
    ".tsv": "ascii.tab",
    ".ecsv": "ascii.ecsv",
    ".txt": "ascii.basic",
    ".dat": "ascii.basic",
    ".vot": "votable",
    ".xml": "votable",
    ".parquet": "parquet",
    ".h5": "hdf5",
    ".hdf5": "hdf5",
}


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
            cells = np.strings.encode(np.asarray(table[name]), "utf-8")
            own = table[name]
            table[name] = Column(cells, description=own.description, meta=own.meta)
    return table


def flattened(table: Table) -> Table:
    """Plain text has no vectors, so each becomes the columns NAME_1, NAME_2 and so on."""
    columns: dict[str, Column] = {}
    for name, column in table.columns.items():
        parts = range(column.shape[1]) if column.ndim == 2 else ()
        columns |= {f"{name}_{index + 1}": column[:, index] for index in parts} or {name: column}
    return Table(columns, meta=table.meta, copy=False)


def for_spreadsheet(table: Table) -> Table:
    """`table` without vectors, and with no text that would be run as a formula."""
    table = flattened(table)
    for name in table.colnames:
        if table[name].dtype.kind in "US":
            cells = inert(np.ma.filled(table[name].astype(str), ""))
            table[name] = np.ma.array(cells, mask=np.ma.getmaskarray(table[name]))
    return table


def write_ecsv(table: Table, path: Path, delimiter: str = " ") -> None:
    """As astropy writes it, but that a row which starts with # is quoted, since astropy would read it as a comment."""
    text = io.StringIO()
    table.write(text, format="ascii.ecsv", delimiter=delimiter)
    lines = text.getvalue().split("\n")
    start = next(index for index, line in enumerate(lines) if not line.startswith("#"))
    rows = [quoted_first(line, delimiter) if line.startswith("#") else line for line in lines[start:]]
    path.write_text("\n".join(lines[:start] + rows), encoding="utf-8", newline="")


def _column_cards(table: Table) -> dict[str, str]:
    """Each column's description and UCD in a FITS header, as TOPCAT reads them."""
    return {
        f"{key}{number}": text[:68]
        for number, column in enumerate(table.itercols(), 1)
        for key, text in (("TCOMM", column.info.description), ("TUCD", (column.info.meta or {}).get("ucd")))
        if text and text.isascii() and text.isprintable()
    }


def write_table(table: Table, path: str | os.PathLike) -> None:
    """Writes `table` to `path`, whole or not at all."""
    kind = output_format(path)
    options = {"path": "data", "serialize_meta": True} if kind == "hdf5" else {}
    table = for_spreadsheet(table) if kind in ("ascii.csv", "ascii.tab", "ascii.basic") else table
    # astropy splits a column of coordinates in two, which would move the cards' numbers.
    if kind == "fits" and not table.has_mixin_columns:
        table = table.copy(copy_data=False)
        table.meta = {**table.meta, **_column_cards(table)}
    with atomic_path(path) as partial:
        if kind == "ascii.ecsv":
            write_ecsv(table, partial)
        else:
            (encoded(table) if kind in ("fits", "hdf5") else table).write(str(partial), format=kind, **options)


def write_plain_ecsv(table: Table, path: Path) -> None:
    """For columns of float64 and of words, without gaps. astropy writes the header, and would take longer for the rows."""
    with open(path, "w", encoding="utf-8", newline="") as file:
        table[:0].write(file, format="ascii.ecsv")
        csv.writer(file, delimiter=" ", lineterminator="\n").writerows(
            zip(*(each.tolist() for each in table.itercols()))
        )


def _rows(piece: Table) -> bytes:
    """As FITS has them, for columns that need no offset and no blank value. astropy takes five times as long."""
    columns = [np.where(each, b"T", b"F") if each.dtype == bool else np.asarray(each) for each in piece.itercols()]
    rows = np.empty(len(piece), [("", each.dtype.newbyteorder(">"), each.shape[1:]) for each in columns])
    for name, each in zip(rows.dtype.names or (), columns):
        rows[name] = each
    return rows.tobytes()


def _as_fits(piece: Table, id_type: np.dtype, rows: int) -> tuple[bytes, bytes]:
    """The headers of a file of `rows` rows like these, and the bytes of these."""
    piece = encoded(piece)
    for name in (name for name in piece.colnames if piece[name].shape[1:] == (1,)):  # which converts to CSV
        piece[name] = piece[name][:, 0]
    piece[piece.colnames[0]] = piece.columns[0].astype(id_type)
    plain = all(each.dtype.char in "?hilfdS" and type(each) is Column for each in piece.itercols())
    hdus = fits.HDUList([fits.PrimaryHDU(), fits.table_to_hdu(piece[:1] if plain else piece, character_as_bytes=True)])
    hdus[1].header.update(_column_cards(piece))
    file = io.BytesIO()
    hdus.writeto(file)
    header = hdus[1].header.copy()
    start = sum(len(hdu.header.tostring()) for hdu in hdus)
    header["NAXIS2"] = rows
    content = _rows(piece) if plain else bytes(file.getbuffer()[start : start + header["NAXIS1"] * len(piece)])
    return (hdus[0].header.tostring() + header.tostring()).encode(), content


def _write_fits(pieces: Iterator[tuple[bytes, bytes]], path: str | os.PathLike) -> None:
    with atomic_path(path) as partial, open(partial, "wb") as file:
        for header, content in pieces:
            file.write(content if file.tell() else header + content)
        file.write(bytes(-file.tell() % 2880))  # FITS is made of whole blocks


def write_chunks(chunks: Iterable[Table], path: str | os.PathLike, collective: Collective = ONE_PROCESS) -> None:
    """Writes consecutive pieces of one table, whose first column has the ids. The first process writes every share's.

    FITS gets them a few rows at a time, each encoded by the process that has them, so the whole is never in one place.
    """
    kind = collective.on_first(lambda: output_format(path))
    pieces = [piece.copy(copy_data=False) for piece in chunks]
    name = pieces[0].colnames[0]
    for piece, ids in zip(pieces, with_common_type([np.asarray(piece[name]) for piece in pieces], collective)):
        piece[name] = Column(ids, description=piece[name].description, meta=piece[name].meta)
    if kind == "fits":
        id_type = np.result_type(*collective.gather(np.result_type(*(encoded(each[[name]])[name] for each in pieces))))
        rows = collective.span(sum(map(len, pieces)))[1]
        starts = [(each, start) for each in pieces for start in range(0, max(len(each), 1), _PIECE_ROWS)]
        arriving: Iterator = collective.to_first(
            _as_fits(each[at : at + _PIECE_ROWS], id_type, rows) for each, at in starts
        )
    else:
        arriving = collective.to_first(pieces)

    def write() -> None:
        try:
            if collective.is_first:
                _write_fits(arriving, path) if kind == "fits" else write_table(vstack(list(arriving)), path)
        finally:
            for _ in (
                arriving if collective.size > 1 else ()
            ):  # the others send here, and must not wait for a failed writer
                pass

    collective.together(write)
