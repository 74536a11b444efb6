"""Writes every file of an export."""

import logging
import os
import warnings
from pathlib import Path

import numpy as np
from astropy.io import votable
from astropy.table import Table

from ..errors import InputError
from ..support.atomic import atomic_path, write_text, written_together
from . import latex
from .cds import cds_files
from .gathering import cluster_rows, clusters_of, members_of, runs_in
from .methods import cited, methods, without_markup
from .references import bibtex

log = logging.getLogger("miectorch")
FILES = [
    "clusters.dat",
    "members.dat",
    "ReadMe",
    "clusters.vot",
    "members.vot",
    "clusters.tex",
    "members.tex",
    "methods.tex",
    "references.bib",
    "paper.tex",
]


def _write_votable(table: Table, path: Path) -> None:
    table = table.copy()
    for name in (name for name in table.colnames if table[name].dtype.kind == "S"):
        column = table[name]
        table[name] = table.Column(
            np.strings.decode(np.asarray(column), "utf-8"), description=column.description, meta=column.meta
        )
    with warnings.catch_warnings(), atomic_path(path) as partial:
        warnings.simplefilter("ignore")  # the standard has no unit for a logarithm of years
        document = votable.from_table(table)
        for field in document.get_first_table().fields:
            field.description = table[field.name].description
        document.to_xml(str(partial))


def export(source: str | os.PathLike, out: str | os.PathLike, overwrite: bool = False) -> Path:
    """Writes the tables, methods and references of a run folder or of a survey into the folder `out`, and returns it."""
    folder = Path(out).expanduser()
    if not overwrite and (taken := [name for name in FILES if (folder / name).exists()]):
        raise InputError(f"{folder} already has {taken[0]}. Choose another folder, or give --overwrite.")
    runs = list(runs_in(Path(source).expanduser()))
    rows, members, text = cluster_rows(runs), members_of(runs), methods(runs)
    tables = {"clusters": ("Parameters of the clusters", clusters_of(rows)), "members": ("Their members", members)}
    files = cds_files({f"{name}.dat": each for name, each in tables.items()}, without_markup(text))
    files |= {"clusters.tex": latex.cluster_tables(rows), "members.tex": latex.member_table(members)}
    files |= {"methods.tex": text, "references.bib": bibtex(cited(text)), "paper.tex": latex.DOCUMENT}
    with written_together(folder) as staging:
        for name, content in files.items():
            write_text(staging / name, content)
        for name, (_, table) in tables.items():
            _write_votable(table, staging / f"{name}.vot")
    if flagged := sum(bool(row["flags"]) for row in rows):
        log.warning(f"{flagged} of the {len(rows)} populations have warnings. Read them before you publish the tables.")
    return folder
