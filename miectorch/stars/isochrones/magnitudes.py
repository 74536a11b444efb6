"""Which of the isochrones' columns holds a band: by its name, by the columns beside it and by its values."""

import re
from collections.abc import Sequence

import numpy as np

from ...catalog.columns.vocabulary import BANDS, fold, letters
from .files import Isochrone

FAINTEST = 25.0  # absolute mag; the files mark a star without a magnitude by 30 or 99
_LEAST_SLOPE = 1.5  # mag per dex of mass; luminosity rises at least as the mass does, which gives 2.5
_SAMPLED = 9  # isochrones
# As `fold` writes them, best first. A bare letter must also match in case.
_SPELLINGS = {
    **{band: "gaia{0}edr3 gaia{0}dr3 g{0}mag g{0} {0}mag {0} gaia{0} phot{0}meanmag gaia{0}dr2rev g{0}ftmag gaia{0}mawf gaia{0}maw".format(band.lower()) for band in ("G", "BP", "RP")},
    **{band: "{0}mag 2mass{0} {0} m{0} {0}2mass".format(band.lower()) for band in "JH"},
    **dict.fromkeys(("K", "Ks"), "ksmag 2massks ks kmag k mk k2mass mks"),
    **{band: "bessell{0} {0}mag {0} {0}xmag m{0}".format(band.lower()) for band in "UBVRI"},
    **{band: f"sdss{band} {band}mag {band} {band}p1mag {band}p1" for band in "ugriz"},
    **{f"{band}_ps1": f"ps{band} {band}p1mag {band}p1 {band}ps1 ps1{band}" for band in "griz"},
    "y": "psy yp1mag yp1 ymag y",
    **{band: "ukidss{0} vista{0} {0}mag {0}".format(band.lower()) for band in "ZY"},
    **{f"W{n}": f"wisew{n} w{n}mag w{n}" for n in (1, 2)},
    **{f"IRAC{n}": f"irac{microns}mag irac{microns} irac{n}" for n, microns in enumerate((36, 45, 58, 80), 1)},
}  # fmt: skip
_ABSOLUTE = ("m{}", "abs{}", "{}abs", "abs{}mag", "{}absmag", "absmag{}")
_AVERAGE_OF_ROTATOR = re.compile(r"_fSB(?=mag$)")  # PARSEC 2.0's mean over the surface, beside one for each tilt
_SURVEY_FIRST = re.compile(r"(?!log|e_|d_|err|sig|BC)[A-Za-z0-9_]{2,}_(?P<band>[A-Za-z0-9]+)")  # MIST's UKIDSS_J


def fade_with_mass(isochrones: Sequence[Isochrone], name: str) -> bool:
    """Whether the column falls with mass among the unevolved stars, as steeply as a magnitude does."""
    slopes = []
    for each in isochrones[:: len(isochrones) // _SAMPLED + 1]:
        kept = np.abs(each.columns[name]) < FAINTEST
        log_mass = np.log10(each.mass[kept])
        values = each.columns[name][kept]
        middle = log_mass.searchsorted(log_mass[[0, -1]].mean()) if kept.any() else 0
        if middle and log_mass[middle] > log_mass[0]:
            slopes.append((values[0] - values[middle]) / (log_mass[middle] - log_mass[0]))
    return bool(slopes and np.median(slopes) > _LEAST_SLOPE)


def _suits(name: str, band: str, names: Sequence[str]) -> bool:
    """Whether a name of one letter is this band's: `g` is also gravity, and `Y` and `Z` are abundances."""
    if name in ("Mr", "Mi", "Mu", "Mg"):  # the Lyon models write every band so, and Sloan's have an Mg
        return (band in ("u", "g", "r", "i")) == (
            "Mg" in names and "Mv" not in names and len({"Mr", "Mi"} & set(names)) > 0
        )
    if fold(name) == "rpmag" and band in ("r", "RP"):  # VizieR's name for SDSS's r
        return (band == "r") == ("gpmag" in names and name == "rpmag")
    lettered = (
        re.fullmatch(r"(?:M|abs)?([A-Za-z])(?:mag|abs)?", letters(name))
        if name[:2] not in ("Mv", "Mb", "My", "Mz")
        else None
    )
    if name in ("Y", "Z") and {"Zini", "X"} & set(names) or name == "g" and "Teff" in names and "r" not in names:
        return False
    caseless = all(each == each.lower() for each in names) or not {"bp", "bpmag"}.isdisjoint(names) and "r" not in names
    return not lettered or band[0] in "JHK" or lettered[1] == band[0] or caseless and band == "G"


def column_for(
    band: str, names: Sequence[str], isochrones: Sequence[Isochrone], release: str | None, own_name: str
) -> str | None:
    """The one of the `names` that holds `band`. Of several Gaia releases, that is the catalogue's.

    Whatever a catalogue may call the band serves too, and so does the `own_name` that this one has for it.
    """
    plain = {name: _AVERAGE_OF_ROTATOR.sub("", name) for name in names}
    keys = _SPELLINGS.get(band, f"{fold(band)} {fold(band)}mag").split()
    keys = [f"gaia{band.lower()}{release}{suffix}" for suffix in ("", "rev")] + keys
    for each in ("K", "Ks") if band in ("K", "Ks") else (band,):
        keys += [*BANDS.get(each, "").split(), *(form.format(fold(each)) for form in _ABSOLUTE)]
    keys.append(fold(own_name))
    found = [name for key in keys for name in names if fold(plain[name]) == key and _suits(plain[name], band, names)]
    own = ("K", "Ks") if band[0] == "K" else (band,)
    found += [name for name in names if (match := _SURVEY_FIRST.fullmatch(name)) and match["band"] in own]
    return next((name for name in found if fade_with_mass(isochrones, name)), None)
