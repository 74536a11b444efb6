"""FITS, Parquet and HDF5."""

import io
import re
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits
from astropy.table import Table

from ...errors import InputError
from .memory import from_astropy
from .rawtable import SAMPLE_ROWS, TITLE_LENGTH, RawTable, Request, check_size

_FRAME_CARDS = ("EQUINOX", "RADESYS", "RADECSYS")


class _FitsColumn:
    """Reads rows of a memory-mapped FITS column on demand, with its null value masked."""

    def __init__(self, data: Any, column: Any) -> None:
        self._data = data
        self._column = column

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


def _unnumbered(by_name: dict[str, Any]) -> dict[str, Any]:
    return {key.partition("_")[2]: item for key, item in by_name.items()}


def read_fits(source: Path | io.BytesIO, name: str, request: Request) -> RawTable:
    size = source.stat().st_size if isinstance(source, Path) else source.getbuffer().nbytes
    with fits.open(source, character_as_bytes=True) as hdus:
        tables = [hdu for hdu in hdus if isinstance(hdu, (fits.BinTableHDU, fits.TableHDU))]
        if not tables:
            raise InputError(f"{name} is a FITS file without a table, or one truncated before its table.")
        index, notes = request.choose(name, [(each.name, each.columns.names, each.header["NAXIS2"]) for each in tables])
        hdu = tables[index]
        rows = hdu.header["NAXIS2"]
        check_size(name, rows, hdu.header["TFIELDS"])
        if hdu.fileinfo()["datLoc"] + rows * hdu.header["NAXIS1"] > size:
            raise InputError(f"{name} is truncated: its header promises {rows:,} rows. Copy or download it again.")
        read = _ascii_column if isinstance(hdu, fits.TableHDU) else _FitsColumn
        columns = {column.name: read(hdu.data, column) for column in hdu.columns}
        ucds, descriptions = (
            {each.name: str(hdu.header.get(f"{card}{number}", "")) for number, each in enumerate(hdu.columns, 1)}
            for card in ("TUCD", "TCOMM")
        )
        units = {each.name: each.unit for each in hdu.columns if each.unit}
        cards = [card for card in hdu.header.cards if not re.fullmatch(r"T[A-Z]+\d+", card.keyword)]
        cards += [
            card for card in hdus[0].header.cards if card.keyword in _FRAME_CARDS and card.keyword not in hdu.header
        ]
        title = "\n".join(f"{card.keyword} = {card.value}" for card in cards)[:TITLE_LENGTH]
        if all(key.startswith(f"c{index}_") for index, key in enumerate(columns)):  # a run's sources.fits
            columns = _unnumbered(columns)
            units = _unnumbered(units)
            descriptions = _unnumbered(descriptions)
        return RawTable(name, columns, rows, units, False, notes, ucds, descriptions, title)


def _ascii_column(data: Any, column: Any) -> np.ndarray:
    """astropy would read a blank cell as 0, and refuse a dash."""
    text = np.strings.strip(np.array(data.view(np.ndarray)[column.name]))
    blank = (text == b"") | (text == str(column.null).strip().encode())
    try:
        return np.ma.array(np.array(data[column.name]), mask=blank)
    except ValueError:
        return np.ma.array(text, mask=blank)


def _arrow_column(table: Any, key: str) -> np.ndarray:
    column = table[key].combine_chunks()
    column = column.dictionary_decode() if hasattr(column, "dictionary_decode") else column
    mask = column.is_null().to_numpy(zero_copy_only=False)
    if "int" in str(column.type).partition("<")[0]:  # nulls would turn 64-bit ids into floats
        column = column.fill_null(0)
    if f"{key}.mask" in table.column_names:  # astropy's way of storing masks
        mask = mask | table[f"{key}.mask"].to_numpy()
    return np.ma.array(column.to_numpy(zero_copy_only=False), mask=mask)


def read_parquet(source: Path | io.BytesIO, name: str, request: Request) -> RawTable:
    try:
        import pyarrow
        from pyarrow import parquet
    except ImportError:
        raise InputError(f"{name} is a Parquet file, which needs pyarrow: pip install pyarrow.") from None
    file = parquet.ParquetFile(source)
    names = file.schema_arrow.names
    check_size(name, file.metadata.num_rows, len(names))
    units = {}
    described = (file.schema_arrow.metadata or {}).get(b"table_meta_yaml")
    if described:
        from astropy.table.meta import get_header_from_yaml

        described = get_header_from_yaml(described.decode().splitlines())["datatype"]
        units = {each["name"]: each["unit"] for each in described if "unit" in each}
    first = pyarrow.Table.from_batches(list(islice(file.iter_batches(SAMPLE_ROWS), 1)), file.schema_arrow)
    head = RawTable(name, {key: _arrow_column(first, key) for key in names}, len(first), units)
    rows = request.rows(file.metadata.num_rows)
    columns = {}
    edges = np.cumsum([0, *(file.metadata.row_group(index).num_rows for index in range(file.num_row_groups))])
    groups = np.flatnonzero((edges[1:] > rows.start) & (edges[:-1] < rows.stop))
    for key in list(request.wanted(head)):
        read = file.read_row_groups(groups.tolist(), [each for each in (key, f"{key}.mask") if each in names])
        skipped = rows.start - int(edges[groups[0]]) if len(groups) else 0
        columns[key] = _arrow_column(read.slice(skipped, rows.stop - rows.start), key).copy()
    return head.with_part(columns, rows, file.metadata.num_rows)


def _hdf5_records(dataset: Any, rows: slice, name: str, notes: list[str]) -> RawTable:
    """astropy, which knows the units and masks, reads only whole tables. So it is given a copy of the `rows`."""
    import h5py

    if len(range(len(dataset))[rows]) == len(dataset):
        return from_astropy(Table.read(dataset.file, format="hdf5", path=dataset.name), name, notes)
    with h5py.File(io.BytesIO(), "w") as copy:
        copy.create_dataset("table", data=dataset[rows]).attrs.update(dataset.attrs)
        described = f"{dataset.name}.__table_column_meta__"
        if described in dataset.file:
            copy["table.__table_column_meta__"] = dataset.file[described][()]
        return from_astropy(Table.read(copy, format="hdf5", path="table"), name, notes)


def read_hdf5(source: Path | io.BytesIO, name: str, request: Request) -> RawTable:
    import h5py

    with h5py.File(source, "r") as file:
        found: list[Any] = []
        file.visititems(
            lambda _, item: found.append(item) if isinstance(item, h5py.Dataset) and item.ndim == 1 else None
        )
        rows = max((len(item) for item in found if "__table_column_meta__" not in item.name), default=0)
        check_size(name, rows, len(found))
        longest = [item for item in found if len(item) == rows]
        records = [item for item in found if item.dtype.names]
        if records:
            index, notes = request.choose(name, [(item.name[1:], item.dtype.names, len(item)) for item in records])
            if request.table is not None or len(records[index]) == rows or request.suits(records[index].dtype.names):
                count = len(records[index])
                part = request.rows(count)
                head, own = (_hdf5_records(records[index], each, name, notes) for each in (slice(SAMPLE_ROWS), part))
                return head.with_part(own.columns, part, count)
        if not longest or any("pandas_type" in item.parent.attrs for item in longest):
            raise InputError(f"{name} is an HDF5 file without a plain table. Save it as Parquet, FITS or CSV.")
        columns = {item.name.removesuffix("/data").rsplit("/", 1)[-1]: item for item in longest}
        units = {key: str(item.attrs["unit"]) for key, item in columns.items() if "unit" in item.attrs}
        head = RawTable(name, {key: item[:SAMPLE_ROWS] for key, item in columns.items()}, min(rows, SAMPLE_ROWS), units)
        part = request.rows(rows)
        return head.with_part({key: columns[key][part] for key in request.wanted(head)}, part, rows)
