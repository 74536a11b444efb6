"""Holds the isochrones' photometric system against the catalogue's."""

import re

from ...catalog import Catalog
from ..dust import gaia
from .grid import Isochrones

_IN_AB = ("u", "g", "r", "i", "z", "y", "g_ps1", "r_ps1", "i_ps1", "z_ps1")  # as their surveys publish them
_IN_VEGA = (*gaia.BANDS, "U", "B", "V", "R", "I", "Z", "Y", "J", "H", "K", "Ks", "W1", "W2")
# Surveys whose bands share their letters, as the names of columns and the headers of isochrones give them away.
_SURVEYS = {
    "2MASS": r"2mass|tmass|^(j|h|ks?)_m$",
    "UKIDSS or VISTA": r"ukidss|ukirt|wfcam|vista|vircam|apermag",
    "SDSS": r"sdss|sloan|^(psf|model)mag",
    "Pan-STARRS": r"pan-?starrs|^ps1?_|_ps1$|p1(mag)?$|meanpsfmag",
    "DECam": r"decam",
    "SkyMapper": r"skymapper",
    "Tycho": r"^tycho",
}
_RELEASE = re.compile(r"(?<![a-z])e?dr[ _]?([234])(?!\d)", re.I)


def _surveys(text: str) -> set[str]:
    return {survey for survey, pattern in _SURVEYS.items() if re.search(pattern, text, re.I)}


def _mismatch(band: str, column: str, system: str, catalog: Catalog) -> str | None:
    in_ab = re.search(r"\bAB(mags?)?\b", system)
    in_vega = re.search("vega", system, re.I)
    if in_ab and not in_vega and band in _IN_VEGA:
        return "are in AB magnitudes, and the catalogue's are taken to be Vega magnitudes"
    if in_vega and not in_ab and band in _IN_AB:
        return "are in Vega magnitudes, and the catalogue's are taken to be AB magnitudes"
    if band in gaia.BANDS:
        releases = [f"dr{number}" for number in _RELEASE.findall(column) or _RELEASE.findall(system)]
        if not releases or not catalog.gaia_release or catalog.gaia_release in releases:
            return None
        return f"are for Gaia {releases[0].upper()}, and the catalogue is {catalog.gaia_release.upper()}"
    own = _surveys(catalog.columns.get(band, "").strip()) | _surveys(band)
    theirs = _surveys(column) or _surveys(system)
    if own and theirs and own.isdisjoint(theirs):
        return f"are for {' and '.join(sorted(theirs))}, and the catalogue's are from {' and '.join(sorted(own))}"
    return None


def mismatches(isochrones: Isochrones, catalog: Catalog) -> list[str]:
    """A warning for each way in which the files say that their bands are not the catalogue's."""
    bands: dict[str, list[str]] = {}
    for band, system in isochrones.systems.items():
        reason = _mismatch(band, isochrones.matches[band], system, catalog)
        if reason:
            bands.setdefault(reason, []).append(band)
    return [
        f"The isochrones' bands {', '.join(own)} {reason}. The fit allows for a few hundredths of a magnitude. More would "
        "shift the age and the extinction; if you can, download them in the catalogue's photometric system."
        for reason, own in bands.items()
    ]
