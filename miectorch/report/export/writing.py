"""Writes every file of an export."""

import logging
import os
import re
from pathlib import Path

from ..._support.files.atomic import write_text, written_together
from ..._support.flags import cautions
from ...errors import InputError
from . import latex
from .cds import cds_files
from .gathering import Run, cluster_rows, clusters_of, common_epoch, mass_functions_of, members_of, runs_in
from .methods import PLACEHOLDER, acknowledgements, cited, methods, without_markup
from .references import bibtex
from .votables import write_votable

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
_MASS_FILES = ["massfunc.dat", "massfunc.vot"]  # only of runs with ages
_NAMED = 5  # fields in a warning; the clusters' column `assumed` has them all


def _some_of(names: list[str]) -> str:
    more = f" and {len(names) - _NAMED:,} more fields" if len(names) > _NAMED else ""
    return ", ".join(names[:_NAMED]) + more


def _warn(runs: list[Run], rows: list[dict], left_out: dict[str, str], text: str) -> None:
    if left_out:
        listed = "; ".join(f"{name} ({reason})" for name, reason in left_out.items())
        log.warning(f"{len(left_out):,} of the {len(runs) + len(left_out):,} fields are left out: {listed}.")
    guessed = [run.name for run in runs if run.treatment.release_assumed]
    if guessed:
        log.warning(
            f"The Gaia release of {_some_of(guessed)} is not known, and DR3 was assumed. If it is another, the "
            "corrections are wrong. Fit again with --gaia-release."
        )
    guessed = [run.name for run in runs if run.treatment.unmeasurable]
    if guessed:
        log.warning(f"The astrometric errors of {_some_of(guessed)} were assumed, and the intervals rest on them.")
    flagged = sum(bool(row["flags"]) for row in rows)
    if flagged:
        log.warning(f"{flagged} of the {len(rows)} populations have warnings. Read them before you publish the tables.")
    log.info(
        f"Fill in the capitals in square brackets: {len(PLACEHOLDER.findall(text))} in methods.tex, and more in the ReadMe."
    )


def _has_our_mass_files(folder: Path) -> bool:
    readme = folder / "ReadMe"
    return readme.is_file() and re.search(rb"miectorch(.|\n)*\nmassfunc\.dat ", readme.read_bytes()) is not None


def export(source: str | os.PathLike, out: str | os.PathLike, overwrite: bool = False) -> Path:
    """Writes the tables, methods and references of a run folder or of a survey into the folder `out`, and returns it.

    >>> (export("run", "paper") / "methods.tex").exists()
    True
    """
    folder = Path(out).expanduser()
    if not overwrite and (taken := [name for name in (*FILES, *_MASS_FILES) if (folder / name).exists()]):
        raise InputError(f"{folder} already has {taken[0]}. Choose another folder, or give --overwrite.")
    runs, left_out = runs_in(Path(source).expanduser())
    rows = cluster_rows(runs)
    members = members_of(runs)
    masses = mass_functions_of(runs)
    epoch = common_epoch(runs)
    text, thanks = methods(runs, left_out), acknowledgements(runs)
    tables = {"clusters": ("Parameters of the clusters", clusters_of(rows)), "members": ("Their members", members)}
    if masses is not None:
        tables["massfunc"] = "Their mass functions", masses
    files = cds_files(tables, without_markup(text), without_markup(thanks), cautions(rows), epoch)
    files["clusters.tex"] = latex.cluster_tables(rows, masses if len(runs) == 1 else None)
    files["members.tex"] = latex.member_table(members, has_several_fields=len(runs) > 1)
    files["methods.tex"] = f"{text}\n\\medskip\\noindent\\textit{{Acknowledgements.}}\n{thanks}" if thanks else text
    files |= {"references.bib": bibtex(cited(text)), "paper.tex": latex.DOCUMENT}
    outdated = _MASS_FILES if masses is None and _has_our_mass_files(folder) else []
    with written_together(folder) as staging:
        for name, content in files.items():
            write_text(staging / name, content)
        for name, (caption, table) in tables.items():
            write_votable(table, staging / f"{name}.vot", caption, epoch)
    for name in outdated:
        (folder / name).unlink(missing_ok=True)
    _warn(runs, rows, left_out, files["methods.tex"])
    return folder
