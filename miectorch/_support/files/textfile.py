"""Bytes to text, however the file was saved."""

import codecs

from ...errors import InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def _encoding(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    head = data[:4096]
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > 0.4 * len(head) and min(even, odd) < 0.02 * len(head):
        return "utf-16-be" if even > odd else "utf-16-le"
    return "utf-8"


def decode(data: bytes, name: str) -> tuple[str, bool]:
    """The text with plain line ends, and whether its encoding had to be guessed as Windows-1252 or Latin-1."""
    for attempt, encoding in enumerate((_encoding(data), "cp1252", "latin-1")):
        try:
            text = data.decode(encoding).lstrip("\ufeff").rstrip("\x00\x1a")
        except UnicodeDecodeError:
            if encoding.startswith(("utf-16", "utf-32")):
                raise InputError(f"{name} is not valid {encoding.upper()} text; it may be truncated.") from None
            continue
        if "\x00" not in text and sum(character < "\t" for character in text[:4096]) < 3:
            for ending in ("\r\r\n", "\r\n", "\r") if "\r" in text else ():
                text = text.replace(ending, "\n")
            return text, attempt > 0
        break
    raise InputError(f"{name} is a binary file of no format that miectorch reads. Save it as CSV, FITS or VOTable.")
