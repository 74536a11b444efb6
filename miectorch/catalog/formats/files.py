"""Opens a file by its content, whatever its suffix, or takes a table from memory."""

import bz2
import gzip
import io
import lzma
import os
import re
import warnings
import zlib
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits
from astropy.table import Table

from ...errors import InputError
from ...support.textfile import decode
from . import rawtable
from .delimited import read_delimited
from .rawtable import RawTable, Request, check_size

_COMPRESSIONS: dict[bytes, Callable] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open}
_MAX_EXPANSION = 200  # tables compress about tenfold; far more than that is a damaged or hostile file


def _from_astropy(table: Table, name: str) -> RawTable:
    units = {key: str(table[key].unit) for key in table.colnames if getattr(table[key], "unit", None) is not None}
    columns = {key: table[key] for key in table.colnames}
    for key, column in list(columns.items()):
        if hasattr(column, "icrs") and "ra" not in columns:
            columns |= {"ra": column.icrs.ra.deg, "dec": column.icrs.dec.deg}
            del columns[key]
    return RawTable(name, columns, len(table), units)


def _from_memory(source: Any) -> RawTable:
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
    return _from_astropy(source, "the table")


def _array(values: Any) -> Any:
    return values.detach().cpu().numpy() if hasattr(values, "detach") else values


def _decompress(path: Path, opener: Callable) -> bytes:
    limit = min(rawtable.MAX_BYTES, 2**26 + _MAX_EXPANSION * path.stat().st_size)
    data = io.BytesIO()
    try:
        with opener(path) as stream:
            while block := stream.read(2**24):
                if data.write(block) + data.tell() - len(block) > limit:
                    raise InputError(f"{path} expands to more than the limit of {limit:,} bytes. Unpack it first.")
    except (EOFError, OSError, zlib.error, lzma.LZMAError) as error:
        raise InputError(f"{path} is a damaged or truncated compressed file ({error}).") from None
    return data.getvalue()


class _FitsColumn:
    """Reads rows of a memory-mapped FITS column on demand, with its null value masked."""

    def __init__(self, data: Any, column: Any) -> None:
        self._data, self._column = data, column

    def __getitem__(self, rows: slice) -> np.ndarray:
        part, null = self._data[rows], self._column.null
        values = np.array(part[self._column.name])
        if null is None or null == "":
            return values
        stored = np.asarray(part.view(np.ndarray)[self._column.name])
        return np.ma.array(
            values,
            mask=np.strings.strip(stored) == str(null).strip().encode() if stored.dtype.kind == "S" else stored == null,
        )


def _read_fits(source: Path | io.BytesIO, name: str) -> RawTable:
    size = source.stat().st_size if isinstance(source, Path) else source.getbuffer().nbytes
    with fits.open(source, character_as_bytes=True) as hdus:
        tables = [hdu for hdu in hdus if isinstance(hdu, (fits.BinTableHDU, fits.TableHDU))]
        if not tables:
            raise InputError(f"{name} is a FITS file without a table, or one truncated before its table.")
        hdu = max(tables, key=lambda each: each.header["NAXIS2"])
        rows = hdu.header["NAXIS2"]
        check_size(name, rows, hdu.header["TFIELDS"])
        if hdu.fileinfo()["datLoc"] + rows * hdu.header["NAXIS1"] > size:
            raise InputError(f"{name} is truncated: its header promises {rows:,} rows. Copy or download it again.")
        if isinstance(hdu, fits.TableHDU):  # astropy would read a blank cell as 0
            return _read_ascii_fits(hdu, name)
        columns = {column.name: _FitsColumn(hdu.data, column) for column in hdu.columns}
        notes = [f"{name} has {len(tables)} tables; read the longest, {hdu.name!r}."] if len(tables) > 1 else []
        return RawTable(name, columns, rows, {each.name: each.unit for each in hdu.columns if each.unit}, notes=notes)


def _read_ascii_fits(hdu: Any, name: str) -> RawTable:
    stored, columns = hdu.data.view(np.ndarray), {}
    for column in hdu.columns:
        text = np.strings.strip(np.array(stored[column.name]))
        blank = (text == b"") | (text == str(column.null).strip().encode())
        columns[column.name] = np.ma.array(np.array(hdu.data[column.name]), mask=blank)
    return RawTable(name, columns, len(stored), {each.name: each.unit for each in hdu.columns if each.unit})


def _read_parquet(source: Path | io.BytesIO, name: str, request: Request) -> RawTable:
    try:
        from pyarrow import parquet
    except ImportError:
        raise InputError(f"{name} is a Parquet file, which needs pyarrow: pip install pyarrow.") from None
    file = parquet.ParquetFile(source)
    names = file.schema_arrow.names
    check_size(name, file.metadata.num_rows, len(names))
    columns: dict[str, Any] = dict.fromkeys(names)
    for key in request.wanted(names):
        column = file.read([key])[0].combine_chunks()
        column = column.dictionary_decode() if hasattr(column, "dictionary_decode") else column
        mask = column.is_null().to_numpy(zero_copy_only=False)
        if "int" in str(column.type):  # nulls would turn 64-bit ids into floats
            column = column.fill_null(0)
        if f"{key}.mask" in names:  # astropy's way of storing masks
            mask = mask | file.read([f"{key}.mask"])[0].to_numpy()
        columns[key] = np.ma.array(column.to_numpy(zero_copy_only=False), mask=mask)
    units = {}
    if described := (file.schema_arrow.metadata or {}).get(b"table_meta_yaml"):
        from astropy.table.meta import get_header_from_yaml

        described = get_header_from_yaml(described.decode().splitlines())["datatype"]
        units = {each["name"]: each["unit"] for each in described if "unit" in each}
    return RawTable(name, columns, file.metadata.num_rows, units)


def _read_hdf5(source: Path | io.BytesIO, name: str) -> RawTable:
    import h5py

    with h5py.File(source, "r") as file:
        found: list[Any] = []
        file.visititems(
            lambda _, item: found.append(item) if isinstance(item, h5py.Dataset) and item.ndim == 1 else None
        )
        rows = max((len(item) for item in found if "__table_column_meta__" not in item.name), default=0)
        check_size(name, rows, len(found))
        longest = [item for item in found if len(item) == rows]
        if records := [item for item in longest if item.dtype.names]:
            return _from_astropy(Table.read(file, format="hdf5", path=records[0].name), name)
        if not longest or any("pandas_type" in item.parent.attrs for item in longest):
            raise InputError(f"{name} is an HDF5 file without a plain table. Save it as Parquet, FITS or CSV.")
        columns = {item.name.removesuffix("/data").rsplit("/", 1)[-1]: item for item in longest}
        units = {key: str(item.attrs["unit"]) for key, item in columns.items() if "unit" in item.attrs}
        return RawTable(name, {key: item[()] for key, item in columns.items()}, rows, units)


def _read_text(data: bytes, name: str, request: Request) -> RawTable:
    text, guessed = decode(data, name)
    start = text[:200_000].lstrip()
    if start.startswith("<"):
        if "<VOTABLE" not in start:
            raise InputError(f"{name} is HTML or XML but not a VOTable; a failed download may look like this.")
        from astropy.io.votable import parse_single_table

        document = re.sub(r"^<\?xml[^>]*\?>", '<?xml version="1.0" encoding="UTF-8"?>', text.lstrip(), count=1)
        table = parse_single_table(io.BytesIO(document.encode()), verify="ignore")
        return _from_astropy(table.to_table(use_names_over_ids=True), name)
    if start.startswith("# %ECSV"):
        return _from_astropy(Table.read(text.splitlines(), format="ascii.ecsv"), name)
    if "Byte-by-byte Description" in start:
        return _from_astropy(Table.read(text.splitlines(), format="ascii.cds"), name)
    body = [line for line in start.splitlines()[:5000] if line.strip() and not line.startswith("\\")][:6]
    if (
        len(body) > 1
        and body[0].startswith("|")
        and not body[-1].startswith("|")
        and re.match(r"\|[\s-]*[a-z]", body[1])
    ):
        return _from_astropy(Table.read(text.splitlines(), format="ascii.ipac"), name)
    table = read_delimited(text, name, request)
    if guessed:
        table.notes.append(f"{name} is not UTF-8; read it as Windows-1252 (Latin-1). Check any ids with accents.")
    return table


def _read_file(path: Path, request: Request) -> RawTable:
    name = str(path)
    with open(path, "rb") as stream:
        magic = stream.read(16)
    source: Path | io.BytesIO = path
    for mark, opener in _COMPRESSIONS.items():
        if magic.startswith(mark):
            source = io.BytesIO(_decompress(path, opener))
            magic = bytes(source.getbuffer()[:16])
            break
    if magic.startswith(b"SIMPLE  ="):
        return _read_fits(source, name)
    if magic.startswith(b"PAR1"):
        return _read_parquet(source, name, request)
    if magic.startswith(b"\x89HDF"):
        return _read_hdf5(source, name)
    if magic.startswith(b"PK\x03\x04"):
        raise InputError(f"{name} is a zip archive or a spreadsheet. Unpack it, or save the sheet as CSV.")
    if path.stat().st_size > rawtable.MAX_BYTES:
        raise InputError(f"{name} is over the limit of {rawtable.MAX_BYTES:,} bytes for text. Save it as FITS.")
    return _read_text(source.read_bytes() if isinstance(source, Path) else source.getvalue(), name, request)


def open_table(source: Any, request: Request) -> RawTable:
    """The table at a path, or in an astropy Table, a DataFrame or a dict of arrays."""
    if not isinstance(source, (str, os.PathLike)):
        return _from_memory(source)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # astropy's remarks on a file's standard conformance
            return _read_file(Path(source).expanduser(), request)
    except (InputError, MemoryError):
        raise
    except Exception as error:  # each library has its own ways to refuse a damaged file
        reason = getattr(error, "strerror", None) or f"it is damaged or truncated ({str(error)[:200]})"
        raise InputError(f"Cannot read {source}: {reason}.") from None
