"""Tells a download that a service has cut short."""

from __future__ import annotations

from .rawtable import RawTable

CUT_OFF = "looks cut off"
# The rows at which each service stops, unless it is asked for more.
_ROW_LIMITS = {
    50: "VizieR's form and astroquery",
    2000: "a synchronous query of the Gaia archive",
    9999: "VizieR's form",
    99_999: "VizieR's form",
    3_000_000: "the Gaia archive, for a user who is not logged in",
}


def cut_off_warning(table: RawTable, is_download: bool) -> str | None:
    """A round number of rows counts only in a table that `is_download`, since a simulation's is round by choice."""
    if table.overflow:
        cause = "the service says that it left rows out"
    elif is_download and table.rows in _ROW_LIMITS:
        cause = f"it has exactly {table.rows:,} rows, the limit of {_ROW_LIMITS[table.rows]}"
    else:
        return None
    return (
        f"{table.name} {CUT_OFF}: {cause}. Members may be missing. Download it again with an asynchronous query and no "
        "row limit, or with `miectorch download`."
    )
