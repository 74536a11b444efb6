"""Opens a file by its content, whatever its suffix, or takes a table from memory."""

import bz2
import gzip
import io
import lzma
import os
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

from astropy.utils.exceptions import AstropyWarning

from ..._support.isolation import ignoring
from ...errors import InputError
from . import rawtable
from .binary import read_fits, read_hdf5, read_parquet
from .memory import from_memory
from .rawtable import RawTable, Request
from .text import read_text

_COMPRESSIONS: dict[bytes, Callable] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open}
_MAX_EXPANSION = 200  # tables compress about tenfold; far more than that is a damaged or hostile file


def unpacked(path: Path) -> bytes:
    """The bytes of a file, decompressed if need be."""
    with open(path, "rb") as stream:
        magic = stream.read(16)
    opener = next((opener for mark, opener in _COMPRESSIONS.items() if magic.startswith(mark)), None)
    return _decompress(path, opener) if opener else path.read_bytes()


def _decompress(path: Path, opener: Callable) -> bytes:
    data = io.BytesIO()
    try:
        with open(path, "rb") as packed, opener(packed) as stream:
            while block := stream.read(2**22):
                data.write(block)
                if data.tell() > (limit := min(rawtable.MAX_BYTES, 2**26 + _MAX_EXPANSION * packed.tell())):
                    raise InputError(f"{path} expands to more than the limit of {limit:,} bytes. Unpack it first.")
    except (EOFError, OSError, zlib.error, lzma.LZMAError) as error:
        raise InputError(f"{path} is a damaged or truncated compressed file ({error}).") from None
    return data.getvalue()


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
        return read_fits(source, name, request)
    if magic.startswith(b"PAR1"):
        return read_parquet(source, name, request)
    if magic.startswith(b"\x89HDF"):
        return read_hdf5(source, name, request)
    if magic.startswith(b"PK\x03\x04"):
        raise InputError(f"{name} is a zip archive or a spreadsheet. Unpack it, or save the sheet as CSV.")
    if path.stat().st_size > rawtable.MAX_BYTES:
        raise InputError(f"{name} is over the limit of {rawtable.MAX_BYTES:,} bytes for text. Save it as FITS.")
    return read_text(source.read_bytes() if isinstance(source, Path) else source.getvalue(), name, request)


def open_table(source: Any, request: Request) -> RawTable:
    """The table at a path, or in an astropy Table, a DataFrame or a dict of arrays."""
    if not isinstance(source, (str, os.PathLike)):
        return from_memory(source)
    try:
        with ignoring(AstropyWarning):  # astropy's remarks on a file's standard conformance
            return _read_file(Path(source).expanduser(), request)
    except (InputError, MemoryError):
        raise
    except Exception as error:  # each library has its own ways to refuse a damaged file
        reason = getattr(error, "strerror", None) or f"it is damaged or truncated ({str(error)[:200]})"
        raise InputError(f"Cannot read {source}: {reason}.") from None
