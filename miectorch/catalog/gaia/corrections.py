"""Applies the calibrations to a table's measurements, once, and says what it did."""

from __future__ import annotations

import re

import numpy as np

from ...errors import InputError
from ..columns.vocabulary import ASTROMETRY, OFFSET_COLUMN, RELEASE_COLUMN, fold, release_in
from ..extraction import Extractor
from . import calibration
from .release import NO_EVIDENCE

Measured = dict[str, tuple[np.ndarray, np.ndarray]]
_SAYS_CORRECTED = re.compile(r"(?<!un)(?<!not )(?<!non-)correct(ed|ion applied)|debiased", re.I)
_NAMED_CORRECTED = re.compile(r"(?<!un)corr?(ected)?$|^corr|zp|^plxc$|debiased")
_LARGEST_OFFSET = 1.0  # mas; a column whose typical value is larger is in microarcseconds
_UNRELIABLE_INFLATION = 3.0  # as for the worst RUWE
CORRECTIONS = {
    "source_zero_point": "the parallax zero point per source",
    "quasar_zero_point": "the parallax zero point of the quasars",
    "file_zero_point": "the parallax bias in the file",
    "own_zero_point": "",
    "frame_spin": "the bright stars' proper motions",
    "small_errors": "errors that are too small",
    "ruwe": f"the errors of sources with a RUWE above {calibration.MAX_RUWE}",
    "unreliable_astrometry": "the errors of astrometry that is flagged as unreliable",
    "radial_velocities": "the radial velocities' trend with magnitude",
    "flux_excess": "",
    "unreliable_photometry": "",
    "earlier": "",
}
"""What a `Treatment` can record, with its words in the note on Gaia. Those without words have a note of their own."""


def _optional(extractor: Extractor, role: str) -> np.ndarray:
    """NaN where the table lacks the role, or has no numbers for it."""
    usable = role in extractor.columns and extractor.table.sample(extractor.columns[role]) is not None
    return extractor.numbers(role) if usable else np.full(extractor.count, np.nan)


def _flagged(extractor: Extractor, role: str) -> np.ndarray:
    if role not in extractor.columns:
        return np.zeros(extractor.count, bool)
    cells, mask = extractor.table.column(extractor.columns[role], extractor.rows)
    words = np.strings.lower(np.strings.strip(cells.astype("T"))).astype("U5")
    return ~mask & np.isin(words, ("true", "t", "1", "1.0", "yes"))


def _offset_column(extractor: Extractor, role: str) -> np.ndarray:
    """In mas, with the median where one is missing."""
    name = extractor.columns[role].strip()
    offset = extractor.numbers(role, "mas")
    known = np.isfinite(offset)
    if not known.any():
        if len(known):
            raise InputError(f"Column {name!r} has no parallax offsets.")
        return offset
    if np.median(np.abs(offset[known])) > _LARGEST_OFFSET:
        extractor.warnings.append(f"Column {name!r} is too large for offsets in mas; assumed microarcseconds.")
        offset = offset / 1000
    known &= np.abs(offset) < _LARGEST_OFFSET
    extractor.report(~known, "no parallax offset", "given the median of the others", serious=False)
    return np.where(known, offset, np.median(offset[known]) if known.any() else 0)


class Corrector:
    """Corrects the rows of one `extractor`. Without a `release`, only the user's own parallax offset applies."""

    def __init__(self, extractor: Extractor, release: str | None) -> None:
        self.extractor = extractor
        self.config = extractor.config
        self.done_before = bool(np.nanmax(_optional(extractor, RELEASE_COLUMN), initial=0))
        self.release = release if self.config.gaia_corrections else None
        self.due = None if self.done_before else self.release  # the release whose errors are still in the table
        self.applied: dict[str, str] = {"earlier": ""} if self.done_before else {}

    def _record(self, correction: str, detail: str = "") -> None:
        self.applied[correction] = CORRECTIONS[correction] + detail

    def _says_corrected(self, role: str) -> bool:
        name = self.extractor.columns.get(role, "")
        return bool(
            _NAMED_CORRECTED.search(fold(name))
            or _SAYS_CORRECTED.search(self.extractor.table.descriptions.get(name, ""))
        )

    def distrusted(self, g: np.ndarray, color: np.ndarray) -> dict[str, np.ndarray]:
        """For each of Gaia's bands, a mask of the magnitudes that should count as missing."""
        extractor, masks = self.extractor, {}
        if self.due == "dr3" and "flux_excess" in extractor.columns:
            sigmas = calibration.excess_in_sigmas(_optional(extractor, "flux_excess"), color, g)
            masks["BP"] = masks["RP"] = (np.abs(sigmas) > calibration.EXCESS_SIGMAS) & (g > calibration.SATURATED_G)
            self._record("flux_excess")
            extractor.report(
                masks["BP"], "too much or too little flux in BP and RP (C*)", "both count as missing", False
            )
        if self.due == "dr4" and "unreliable_photometry" in extractor.columns:
            self._record("unreliable_photometry")
            masks["G"] = _flagged(extractor, "unreliable_photometry")
            extractor.report(masks["G"], "a G flagged as unreliable", "counted as missing", serious=False)
        return masks

    def _zero_point_of_dr3(self, data: dict[str, np.ndarray], g: np.ndarray, color: np.ndarray) -> np.ndarray:
        own = {role: _optional(self.extractor, role) for role in ("wavenumber", "pseudocolor", "ecliptic_latitude")}
        six = np.isnan(own["wavenumber"]) & np.isfinite(own["pseudocolor"])
        wavenumbers = np.where(six, own["pseudocolor"], own["wavenumber"])
        latitude = own["ecliptic_latitude"]
        wavenumbers = np.where(np.isnan(wavenumbers), calibration.wavenumber(color), wavenumbers)
        if "ra" in data:
            latitude = np.where(np.isnan(latitude), calibration.ecliptic_latitude(data["ra"], data["dec"]), latitude)
        lacking = [name for name, values in (("colour", wavenumbers), ("position", latitude)) if np.isnan(values).all()]
        if np.isfinite(g).any():
            self._record("source_zero_point", f" (without a {' or a '.join(lacking)})" if lacking else "")
        else:
            self._record("quasar_zero_point", ", for want of G")
        inputs = np.nan_to_num(wavenumbers, nan=calibration.USUAL_WAVENUMBER), np.nan_to_num(latitude), six
        bias = calibration.zero_point(np.nan_to_num(g), *inputs)
        return np.where(np.isnan(g), calibration.QUASAR_ZERO_POINTS["dr3"], bias)

    def _zero_point(self, data: dict[str, np.ndarray], g: np.ndarray, color: np.ndarray) -> np.ndarray | None:
        """What is still to be subtracted from each parallax, if anything."""
        extractor = self.extractor
        if self.config.parallax_offset is not None or "parallax_offset" in extractor.columns:
            self._record("own_zero_point")
        if "parallax_offset" in extractor.columns:
            return _offset_column(extractor, "parallax_offset")
        if self.config.parallax_offset is not None:
            return np.full(extractor.count, float(self.config.parallax_offset))
        if self.due and self._says_corrected("parallax"):
            extractor.notes.append(
                f"Column {extractor.columns['parallax'].strip()!r} says that it is corrected, so no zero point is applied."
            )
        elif self.due == "dr3":
            return self._zero_point_of_dr3(data, g, color)
        elif self.due == "dr2":
            self._record("quasar_zero_point", f", {calibration.QUASAR_ZERO_POINTS['dr2']} mas")
            return np.full(extractor.count, calibration.QUASAR_ZERO_POINTS["dr2"])
        elif self.due and np.isfinite(_optional(extractor, "parallax_bias")).any():
            self._record("file_zero_point")
            return _offset_column(extractor, "parallax_bias")
        elif self.due:
            extractor.notes.append("The parallaxes keep their bias: download the column tentative_parallax_bias too.")
        return None

    def _inflation(self, data: dict[str, np.ndarray], g: np.ndarray) -> np.ndarray:
        factor = np.ones(self.extractor.count)
        if self.due == "dr3":
            self._record("small_errors")
            factor *= calibration.error_inflation(g)
        if self.due in ("dr2", "dr3") and "ruwe" in data:
            self._record("ruwe")
            factor *= calibration.ruwe_inflation(data["ruwe"])
        if self.due == "dr4" and "unreliable_astrometry" in self.extractor.columns:
            self._record("unreliable_astrometry")
            factor[_flagged(self.extractor, "unreliable_astrometry")] = _UNRELIABLE_INFLATION
        return factor

    def _velocity_bias(self) -> np.ndarray | None:
        """None unless the radial velocities are DR3's own, and the table has what the corrections take."""
        name = fold(self.extractor.columns["radial_velocity"])
        is_gaias = re.search("radialvelocity|^rv(e?dr3|gaia.*)?$|^(gaia|dr3).*rv$", name) and release_in(name) in (
            3,
            None,
        )
        inputs = [_optional(self.extractor, role) for role in ("rvs_magnitude", "template_temperature")]
        if self.due != "dr3" or not is_gaias or self._says_corrected("radial_velocity") or np.isnan(sum(inputs)).all():
            return None
        self._record("radial_velocities")
        return calibration.velocity_bias(*inputs)

    def astrometry(
        self, measured: Measured, data: dict[str, np.ndarray], g: np.ndarray, color: np.ndarray
    ) -> dict[str, np.ndarray]:
        """Corrects `measured` in place, and returns the columns that mark it as corrected. `data` has the positions."""
        marks, extractor = {}, self.extractor
        if OFFSET_COLUMN in extractor.columns:
            marks[OFFSET_COLUMN] = _optional(extractor, OFFSET_COLUMN)
            if self.config.parallax_offset is not None:
                extractor.notes.append("The parallaxes are already corrected, so parallax_offset is not applied again.")
        elif "parallax" in measured and (offset := self._zero_point(data, g, color)) is not None:
            measured["parallax"] = (measured["parallax"][0] - offset, measured["parallax"][1])
            marks[OFFSET_COLUMN] = offset
        has_motion = {"pmra", "pmdec"} <= set(measured) and not self._says_corrected("pmra")
        if self.due == "dr3" and has_motion and "ra" in data and np.isfinite(g).any():
            self._record("frame_spin")
            for role, spin in zip(("pmra", "pmdec"), calibration.frame_spin(g, data["ra"], data["dec"])):
                measured[role] = measured[role][0] - spin, measured[role][1]
        stated = [role for role in ASTROMETRY if role in measured and role not in extractor.assumed_errors]
        factor = self._inflation(data, g) if stated else 1.0  # the calibrations are of Gaia's errors, not of our guess
        for role in stated:
            measured[role] = measured[role][0], measured[role][1] * factor
        if "radial_velocity" in measured and (bias := self._velocity_bias()) is not None:
            measured["radial_velocity"] = measured["radial_velocity"][0] - bias, measured["radial_velocity"][1]
        if RELEASE_COLUMN in extractor.columns and not self.due:
            marks[RELEASE_COLUMN] = _optional(extractor, RELEASE_COLUMN)
        elif self.due:
            marks[RELEASE_COLUMN] = np.full(extractor.count, float(self.due[-1]))
        return marks

    def describe(self, release: str, evidence: str) -> str:
        """One note on the release and on all that was corrected."""
        if self.done_before:
            assumed = f", {evidence}" if evidence == NO_EVIDENCE else ""
            return (
                f"Gaia {release.upper()}{assumed}. Its known errors were corrected before, and are not corrected again."
            )
        told = f"Gaia {release.upper()}, {evidence} (--gaia-release)."
        if not self.due:
            return f"{told} Its values and errors are taken as given."
        corrected = "; ".join(filter(None, self.applied.values()))
        return f"{told} Corrected: {corrected} (--no-gaia-corrections)." if corrected else told
