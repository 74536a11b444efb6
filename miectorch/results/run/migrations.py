"""Brings what an older release wrote up to the present format, in memory. The folder itself stays as it is."""

import re
from dataclasses import fields
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from astropy.table import Table

from ..._support.flags import Flag, as_summary
from ..._support.records import to_plain
from ...catalog.catalog import Treatment
from ...catalog.columns.header import Roles
from ...catalog.gaia.release import NO_EVIDENCE, position_epoch
from ...config import Config, read_settings

_ADDED_IN_2 = ("space_motion", "radial_velocity", "measure_extinction", "discs", "gaia_law", "gaia_quality")


_METHODS_IN_2 = dict.fromkeys(
    ["av", "av_dispersion", "disc_fraction", "log_age", "mass_slope", "low_mass_slope", "multiplicity"], "laplace"
) | dict.fromkeys(
    [
        "distance",
        "ra",
        "dec",
        "velocity_east",
        "velocity_north",
        "radial_velocity",
        "velocity_dispersion",
        "total_mass",
    ],
    "derived",
)

_BLOCKS_IN_3 = {
    "covariance mean": "normal",
    "scale": "gamma",
    "floor scale": "raised_gamma",
    "cut scale": "cut_gamma",
    "decay limit": "limited",
    "concentration": "dirichlet",
    "power": "correlations",
    "center parameter spread start term": "term_prior",
    "value": "fixed",
}
_CORRECTIONS_IN_3 = {
    "source_zero_point": "the parallax zero point per source",
    "quasar_zero_point": "the parallax zero point of ",
    "file_zero_point": "the parallax bias in the file",
    "frame_spin": "the bright stars' proper motions",
    "small_errors": "errors that are too small",
    "ruwe": "the errors of sources with a RUWE",
    "unreliable_astrometry": "the errors of astrometry that is flagged",
    "unreliable_photometry": "a G flagged as unreliable",
    "earlier": "were corrected before",
}


class Saved(NamedTuple):
    """The contents of summary.json, config.toml, model.json and members.fits."""

    summary: dict[str, Any]
    config: Config
    model: dict[str, Any]
    members: Table


def _from_1(saved: Saved) -> Saved:
    """One population, fitted without any of the later additions."""
    summary, members = saved.summary, saved.members
    members["p_population"], members["population"] = np.asarray(members["p_member"])[:, None], np.int16(1)
    population = {"n_members": summary["n_members"], "parameters": summary["parameters"]}
    return Saved(
        summary | {"populations": [population], "extinction": None, "ages": None},
        saved.config.updated(**dict.fromkeys(_ADDED_IN_2, False)),
        saved.model | {"populations": [{"model": None, "depth": None, "stars": None}]},
        members,
    )


def _from_2(saved: Saved) -> Saved:
    """Gaia's values were taken as given, warnings had no codes, and parameters did not say how they were got."""

    def told(parameters: dict[str, dict]) -> dict[str, dict]:
        return {
            name: each | {"method": _METHODS_IN_2.get(name, saved.summary["method"]), "systematic": 0.0}
            for name, each in parameters.items()
        }

    populations = [each | {"parameters": told(each["parameters"])} for each in saved.summary["populations"]]
    added = as_summary([Flag("uncoded", text) for text in saved.summary["warnings"]]) | {
        "gaia_release": None,
        "members_only": False,
    }
    added |= {"populations": populations, "parameters": populations[0]["parameters"]}
    return saved._replace(
        summary=saved.summary | added, config=saved.config.updated(gaia_corrections=False, members_only=False)
    )


def _name_kinds(model_file: dict[str, Any]) -> None:
    """Where several kinds of record can stand, format 3 told them apart by their keys."""
    populations = model_file["populations"]
    for model in filter(None, (model_file["model"], *(each["model"] for each in populations))):
        for block in model["prior"]["blocks"].values():
            block["kind"] = _BLOCKS_IN_3[" ".join(sorted(block))]
    for stars in filter(None, (each["stars"] for each in populations)):
        stars["family"]["kind"] = "isochrone_family" if "taper" in stars["family"] else "family"


def _from_3(saved: Saved) -> Saved:
    """Records had no kinds and input files no hashes, and only the notes told what was assumed and corrected."""
    _name_kinds(saved.model)
    summary = saved.summary
    notes = "\n".join(saved.summary["notes"])
    assumed = {
        "color" if "-" in role else {"pml": "pmra", "pmb": "pmdec"}.get(role, role): float(error)
        for error, role in re.findall(r"No errors for .*; assumed (\S+) .* --column (\S+)_error=NAME", notes)
    }
    corrections = [name for name, words in _CORRECTIONS_IN_3.items() if re.search(words, notes)]
    if saved.config.parallax_offset is not None and "earlier" not in corrections:
        corrections.append("own_zero_point")
    if "Gaia DR3" in notes and "Corrected:" in notes and "flux_excess" in summary["columns"]:
        corrections.append("flux_excess")
    release_assumed = NO_EVIDENCE in notes
    epoch = position_epoch(Roles(summary["columns"]), None if release_assumed else summary["gaia_release"])
    treatment = to_plain(Treatment(assumed, release_assumed, tuple(corrections), epoch))
    return saved._replace(summary=summary | {"input_files": {}, "treatment": treatment})


def _clipped(value: Any, low: float, high: float) -> Any:
    if isinstance(value, dict):
        return {key: _clipped(item, low, high) for key, item in value.items()}
    if isinstance(value, list):
        return [_clipped(item, low, high) for item in value]
    return value if isinstance(value, str) else min(max(value, low), high)


def saved_config(path: Path) -> Config:
    """A run's settings. Earlier releases took numbers beyond today's ranges, and such a run must still open."""
    settings = read_settings(path)
    for spec in fields(Config):
        if spec.name in settings and spec.metadata["range"]:
            settings[spec.name] = _clipped(settings[spec.name], *spec.metadata["range"])
    return Config().updated(**settings)


def migrate(saved: Saved) -> Saved:
    """The summary keeps the `format_version` of the folder."""
    for step in [_from_1, _from_2, _from_3][saved.summary["format_version"] - 1 :]:
        saved = step(saved)
    return saved
