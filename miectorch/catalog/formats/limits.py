"""Limits on text, far above any real table's, so that a damaged file is refused before it costs time or memory."""

import re

from ...errors import InputError

MAX_LINE = 2**20  # characters; 200 for each of the most columns that a table may have
MAX_NESTING = 50
_XML_NESTING = re.compile(r"(?P<opens><(?:RESOURCE|GROUP)\b[^<>]*(?<!/)>)|</(?:RESOURCE|GROUP)>")
_YAML_NESTING = re.compile(r"(?P<opens>[\[{])|[\]}]")


def check_lines(text: str, name: str) -> None:
    """Refuses a line beyond the limit."""
    start = 0
    while len(text) - start > MAX_LINE:
        end = text.rfind("\n", start, start + MAX_LINE + 1)
        if end < 0:
            number = text.count("\n", 0, start) + 1
            raise InputError(f"Line {number} of {name} is longer than the limit of {MAX_LINE:,} characters.")
        start = end + 1


def _check_depth(marks: re.Pattern, text: str, name: str) -> None:
    depth = 0
    for mark in marks.finditer(text):
        depth = max(depth + (1 if mark["opens"] else -1), 0)
        if depth > MAX_NESTING:
            raise InputError(f"{name} is nested more deeply than the limit of {MAX_NESTING} levels.")


def check_votable(text: str, name: str) -> None:
    """Refuses resources or groups that are nested beyond the limit."""
    _check_depth(_XML_NESTING, text, name)


def check_ecsv(text: str, name: str) -> None:
    """Refuses a header that is nested beyond the limit."""
    found = re.search(r"(?m)^[^#\n]", text)
    header = text[: found.start()] if found else text
    _check_depth(_YAML_NESTING, header, name)
