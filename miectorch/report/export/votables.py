"""A table as a VOTable that passes the standard's checks."""

from pathlib import Path

import numpy as np
from astropy.io import votable
from astropy.table import Table

from ..._support.files.atomic import atomic_path

_IN_THE_ICRS = ("ra", "dec", "pmra", "pmdec", "parallax")
_FRAME = "icrs_frame"


def _in_standard_form(table: Table) -> Table:
    table = table.copy()
    for name, column in list(table.columns.items()):
        if column.dtype.kind == "S":
            text = np.strings.decode(np.asarray(column), "utf-8")
            table[name] = table.Column(text, description=column.description, meta=column.meta)
        elif "dex" in str(column.unit):  # astropy's VOUnits have no logarithms, so the description carries it
            column.description += " (logarithm of years)" if "yr" in str(column.unit) and name != "log_age" else ""
            column.unit = None
    return table


def write_votable(table: Table, path: Path, caption: str, epoch: float | None) -> None:
    """Its positions and motions refer to a COOSYS, which has their `epoch` if that is known."""
    table = _in_standard_form(table)
    document = votable.from_table(table)
    frame = votable.tree.CooSys(ID=_FRAME, system="ICRS", epoch=f"J{epoch}" if epoch else None)
    document.resources[0].coordinate_systems.append(frame)
    document.get_first_table().description = caption
    for field in document.get_first_table().fields:
        field.description = table[field.name].description
        if field.name in _IN_THE_ICRS:
            field.ref = _FRAME
    with atomic_path(path) as partial:
        document.to_xml(str(partial))
