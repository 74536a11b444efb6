"""Everything that can be refused before a fit begins. It imports no torch, so a refusal is quick."""

import os
from dataclasses import replace
from pathlib import Path
from typing import Any

from .atomic import make_writable_folder
from .catalog import Catalog, read_catalog
from .config import Config
from .errors import InputError

CHECKPOINTS = "checkpoints.partial"
RUN_FILES = (
    "members.fits",
    "sources.fits",
    "posterior.nc",
    "model.json",
    "config.toml",
    "distributions.ecsv",
    "report.html",
    "figures",
    "summary.json",
)
"""In the order of writing: a folder with summary.json holds a finished run."""


def reread(catalog: Any, config: Config) -> Catalog:
    """`catalog` as the reading settings of `config` describe it. A Catalog is read again only if they differ."""
    if not isinstance(catalog, Catalog):
        return read_catalog(catalog, config)
    if catalog.config.reading() == config.reading():
        return catalog
    if catalog.source is None:  # its table has standard names, and its floors and extinction are already applied
        applied = ("astrometric_error_floor", "photometric_error_floor", "av_max", "av_min", "extinction_map")
        same = {
            name: getattr(Config(), name) for name in applied if getattr(config, name) == getattr(catalog.config, name)
        }
        return read_catalog(catalog.to_table(name_color=True), replace(config, columns={}, **same))
    return read_catalog(catalog.source, config)


def prepare(catalog: Any, config: Config | None, settings: dict[str, Any]) -> tuple[Catalog, Config]:
    """The catalogue and the resolved settings of a fit. Raises an InputError if they cannot be fitted."""
    config = config or Config()
    if isinstance(catalog, Catalog):  # it keeps the settings that it was read with, unless others are given
        defaults = Config().reading()
        inherited = {
            name: value for name, value in catalog.config.reading().items() if getattr(config, name) == defaults[name]
        }
        if "color" in settings or config.color or (settings.get("preset") or config.preset):
            inherited.pop("bands", None)
        config = replace(config, **inherited)
    config = config.updated(**settings).resolved()
    catalog = reread(catalog, config)
    if problems := catalog.problems():
        raise InputError(" ".join(problems))
    if config.members:
        if not os.path.isfile(config.members):
            raise InputError(f"The member list {config.members} does not exist.")
        config = replace(config, members=os.path.abspath(config.members))
    return catalog, replace(config, **catalog.config.reading())


def claim_folder(folder: Path, resume: bool, overwrite: bool) -> bool:
    """Makes sure that a run may be written to `folder`. Returns whether `resume` finds it already finished."""
    unfinished = any((folder / CHECKPOINTS).glob("*.json"))
    if resume and unfinished:
        make_writable_folder(folder)
        return False
    if resume and not overwrite and (folder / "summary.json").exists():
        return True
    if not overwrite:
        if (folder / "summary.json").exists():
            raise InputError(f"{folder} already holds a finished run. Choose another --out, or use --overwrite.")
        if unfinished:
            raise InputError(
                f"{folder} holds an unfinished run. Continue it with --resume, or start again with --overwrite."
            )
        if taken := [name for name in RUN_FILES if (folder / name).exists()]:
            raise InputError(f"A run would replace {folder / taken[0]}. Choose another --out, or use --overwrite.")
    make_writable_folder(folder)
    return False
