"""Tells whether a table is Gaia's, and from which release."""

from __future__ import annotations

import re
from collections.abc import Iterator

import numpy as np

from ...config import Config
from ..columns.header import Roles
from ..columns.vocabulary import ASSUMED, RELEASE_COLUMN, fold, split_tag
from ..formats.rawtable import RawTable

NO_EVIDENCE = "assumed, as the file does not say"
_QUERIED = re.compile(r"gaiae?dr([234])\.gaia_source", re.I)
_EPOCHS = {2015.5: "dr2", 2016.0: "dr3", 2017.5: "dr4"}
_NAMED = re.compile(r"(?<![a-z])(?:gaia[ _]?)?e?dr[ _]?([234])(?!\d)", re.I)
_WITH_GAIA = re.compile(r"gaia[ _]?e?dr[ _]?([234])(?!\d)", re.I)
# Columns that no earlier release has; DR4's draft keeps some of DR3's. DR3 and EDR3 carry DR2's radial velocities under DR2's name.
_OWN_COLUMNS = {
    "dr4": ("tentativeparallaxbias", "unreliableastrometry", "unreliablegphotometry"),
    "dr3": ("nueffusedinastrometry", "pseudocolour", "dr2radialvelocity", "rvdr2", "teffgspphot", "nueff", "pscol"),
    "dr2": ("teffval", "agval", "astrometricpseudocolour", "lumval"),
}


def _stated(table: RawTable, roles: Roles) -> Iterator[tuple[str, str]]:
    """Each release that the table names, with the evidence, the firmest first."""
    motions = [roles.columns[role] for role in ("parallax", "pmra") if role in roles.columns]
    for name in motions:  # in a cross-match, only these say whose astrometry it is
        found = _NAMED.search(name) or _WITH_GAIA.search(table.descriptions.get(name, ""))
        if found:
            yield f"dr{found[1]}", f"column {name.strip()}"
    for name in table.columns:
        if fold(name) == "refepoch" and (epochs := table.sample(name)) is not None:
            yield from ((_EPOCHS[epoch], "its ref_epoch") for epoch in np.unique(epochs) if epoch in _EPOCHS)
    folded = {fold(name): name for name in table.columns}
    for name in (
        name for key, name in folded.items() if re.fullmatch("designation|.*name|(source|main)?id|source", key)
    ):
        cells = table.column(name, slice(20))[0]
        if cells.dtype.kind in "UT" and (found := _WITH_GAIA.search(" ".join(cells.tolist()))):
            yield f"dr{found[1]}", "its designations"
    # A long query is wrapped over several cards or comments.
    title = re.sub(r"\n(COMMENT = |# ?)", "", table.title)
    for pattern, evidence in ((_QUERIED, "its query"), (_WITH_GAIA, "its header")):
        named = {*pattern.findall(title), *pattern.findall(table.title)}
        if len(named) == 1:
            yield f"dr{named.pop()}", evidence
    name = roles.columns.get("id", "")
    by_id = _WITH_GAIA.search(f"{name} {table.descriptions.get(name, '')}") or _NAMED.match(name)
    if by_id and by_id[1] == "4":  # an id of an earlier release may have come from a cross-match
        yield "dr4", f"column {name.strip()}"
    for release, keys in _OWN_COLUMNS.items():
        yield from ((release, f"column {folded[key].strip()}") for key in keys if key in folded)
    if by_id:
        yield f"dr{by_id[1]}", f"column {name.strip()}"
    found = _WITH_GAIA.search(table.title)
    if found:
        yield f"dr{found[1]}", "its header"


def position_epoch(roles: Roles, release: str | None) -> float | None:
    """The epoch that the table states, or else that of a known `release` if the positions are the archive's own."""
    is_archives = re.fullmatch(r"ra(icrs)?", fold(split_tag(roles.columns.get("ra", ""))[0]))
    return roles.sky.epoch or next((epoch for epoch, each in _EPOCHS.items() if each == release and is_archives), None)


def find_release(table: RawTable, roles: Roles, config: Config) -> tuple[str | None, str]:
    """The release, or None for data that are not Gaia's; and how that is known.

    A table that has no parallax, or none of Gaia's bands, is Gaia's only if the user says so or it has the archive's
    own epoch or designations: ids from Gaia are often added to other surveys' motions.
    """
    if RELEASE_COLUMN in roles.columns and (marks := table.sample(roles.columns[RELEASE_COLUMN])) is not None:
        number = np.nanmax(marks, initial=0)
        if number in (2, 3, 4) or not config.gaia_release:
            was_assumed = table.descriptions.get(roles.columns[RELEASE_COLUMN]) == ASSUMED and not config.gaia_release
            return f"dr{number:.0f}" if number in (2, 3, 4) else None, NO_EVIDENCE if was_assumed else "as marked"
    if config.gaia_release:
        return config.gaia_release, "as given"
    has_photometry = not {"G", "BP", "RP"}.isdisjoint([*roles.bands, *(band for pair in roles.colors for band in pair)])
    stated = list(_stated(table, roles))
    if "parallax" in roles.columns and has_photometry:
        return (stated[0][0], f"by {stated[0][1]}") if stated else ("dr3", NO_EVIDENCE)
    firm = [each for each in stated if each[1] in ("its ref_epoch", "its designations", "its query")]
    return (firm[0][0], f"by {firm[0][1]}") if firm else (None, "")
