"""Photometric bands: their names, wavelengths and extinction, and the choice of colour."""

import math
import re
from collections.abc import Iterable, Mapping

import numpy as np

from ..._support.settings import suggestion
from ...config import Config
from ...errors import InputError
from ...stars.dust import gaia
from ...stars.dust.cardelli import WAVELENGTH_RANGE, cardelli

# Angstrom. i, Y, J, H and K are those of Olivares et al. (2021). The others are pivot wavelengths of the response
# curves in speclite 1.0.0; UKIDSS and VISTA's Z takes SDSS z's.
WAVELENGTHS = {
    "U": 3598, "B": 4399, "V": 5500, "R": 6556, "I": 8047,  # Bessell
    "u": 3589, "g": 4701, "r": 6177, "i": 7630, "z": 8904,  # SDSS
    "g_ps1": 4849, "r_ps1": 6201, "i_ps1": 7535, "z_ps1": 8674, "y": 9628,  # Pan-STARRS
    "BP": 5110, "G": 6218, "RP": 7769,  # Gaia DR3
    "Z": 8904, "Y": 10310, "J": 12500, "H": 16500, "K": 21500, "Ks": 21603,
    "W1": 33682, "W2": 46179, "W3": 120728, "W4": 221944,  # WISE
    "IRAC1": 35500, "IRAC2": 44930, "IRAC3": 57310, "IRAC4": 78720,  # Spitzer, nominal
}  # fmt: skip

# WISE and IRAC lie beyond the Cardelli law. These are A/A_V of dust_extinction's G23 (Gordon et al. 2023) at R_V = 3.1.
WISE_RATIOS = {"W1": 0.0484, "W2": 0.0311, "W3": 0.0378, "W4": 0.0387}
WISE_RATIOS |= {"IRAC1": 0.0443, "IRAC2": 0.0320, "IRAC3": 0.0268, "IRAC4": 0.0293}
FEW_WITHOUT_BP = 0.1  # of the sources with RP; with more, G-RP must be modelled, since they have no other colour
FAINTEST_BP = 20.3  # mag; beyond it Gaia drops the epochs of low flux, and BP comes out too bright

MAX_BANDS = 32
_AUTOMATIC_BANDS = 5
_OPTICAL_LIMIT = 9500  # a colour of two redder bands stalls along the sequence, as Y-J and J-K do
_GAIA_SHARE = 0.3  # of the sources that the best other colour has; with fewer, Gaia's gives way
_STAND_INS = {"K": "Ks", "Ks": "K", "g": "g_ps1", "r": "r_ps1", "i": "i_ps1", "z": "z_ps1"}


def find_band(name: str, known: Iterable[str]) -> str | None:
    """The band that a user's `name` means. Case is ignored only where no other band differs by case alone."""
    known = list(known)
    for wanted in (name, _STAND_INS.get(name)):
        if wanted in known:
            return wanted
    folded = [band for band in known if band.lower() == name.lower()]
    return folded[0] if len(folded) == 1 and name not in WAVELENGTHS else None


def require_band(name: str, known: Iterable[str]) -> str:
    """As `find_band`, with an InputError for a band that the catalogue lacks."""
    known = list(known)
    band = find_band(name, known)
    if band:
        return band
    raise InputError(
        f"The catalogue has no band {name!r}; it has {', '.join(known) or 'none that is recognised'}."
        f"{suggestion(name, known)} Name its column with --column {name}=COLUMN."
    )


def split_color(name: str, known: Iterable[str]) -> tuple[str, str] | None:
    """The two bands of a colour written as `i-K`, `bp_rp` or `(B-V)`, if both are among `known`."""
    known = list(known)
    name = name.strip("()_ ").replace("\u2212", "-").replace("\u2013", "-")
    for mark in re.finditer("[-_]", name):
        parts = [part.strip().removesuffix("mag") for part in (name[: mark.start()], name[mark.end() :])]
        if {part.lower() for part in parts} & {"bp", "rp"}:  # beside BP or RP, g is Gaia's G
            parts = [part.upper() for part in parts]
        blue, red = (find_band(part, known) for part in parts)
        if blue and red and blue != red:
            return blue, red
    return None


def follows_gaia_law(band: str, config: Config) -> bool:
    """Whether ESA's law applies to `band`: it is Gaia's, and the user has not described it otherwise."""
    described = any(find_band(given, [band]) for given in (*config.extinction_ratios, *config.wavelengths))
    return config.gaia_law and band in gaia.BANDS and not described


def gaia_law_scale(band: str, rv: float) -> float:
    """ESA's law is for R_V = 3.1. For other dust, it changes as Cardelli's does at the band's wavelength."""
    return float(cardelli(np.float64(WAVELENGTHS[band]), rv) / cardelli(np.float64(WAVELENGTHS[band]), 3.1))


def extinction_law(band: str, config: Config) -> str:
    """Where `extinction_ratio` takes a band's ratio from: `given`, `gaia`, `wise` or `cardelli`."""
    if any(find_band(given, [band]) for given in config.extinction_ratios):
        return "given"
    if follows_gaia_law(band, config):
        return "gaia"
    has_wavelength = any(find_band(given, [band]) for given in config.wavelengths)
    return "wise" if band in WISE_RATIOS and not has_wavelength else "cardelli"


def extinction_ratio(band: str, config: Config) -> float:
    """A_band / A_V: the user's value, the law's at the band's wavelength, or the documented one for WISE."""
    law = extinction_law(band, config)
    if law == "given":
        return next(ratio for given, ratio in config.extinction_ratios.items() if find_band(given, [band]))
    if law == "gaia":
        return float(gaia.gaia_ratio(band, *np.array(gaia.TYPICAL_STAR))) * gaia_law_scale(band, config.rv)
    if law == "wise":
        return WISE_RATIOS[band]
    wavelength = next((value for given, value in config.wavelengths.items() if find_band(given, [band])), None)
    wavelength = wavelength or WAVELENGTHS.get(band)
    if wavelength is None:
        raise InputError(
            f"The wavelength of band {band!r} is unknown. Give --wavelength {band}=ANGSTROM or "
            f"--extinction-ratio {band}=A_BAND/A_V."
        )
    if not WAVELENGTH_RANGE[0] <= wavelength <= WAVELENGTH_RANGE[1]:
        raise InputError(
            f"Band {band} at {wavelength:g} angstrom is outside the Cardelli law (1,000 to 33,333 angstrom). "
            f"Check the unit, or give --extinction-ratio {band}=A_BAND/A_V."
        )
    return float(cardelli(np.float64(wavelength), config.rv))


def choose_color(observed: Mapping[tuple[str, str], int], wavelengths: Mapping[str, float]) -> tuple[str, str] | None:
    """The widest, best-observed of the colours in `observed` (sources with each) that a sequence is a function of."""

    def merit(pair: tuple[str, str]) -> tuple[bool, bool, float]:
        blue, red = (wavelengths[band] for band in pair)
        enough = observed[pair] >= min(12, max(observed.values()))
        # Blueward of V a colour gains no leverage and loses the faint stars; in the ultraviolet it turns back.
        width = math.log(red / max(blue, 5000)) if red > 5000 else 0.01
        return enough, 4000 < blue < _OPTICAL_LIMIT and width > 0.2, math.sqrt(width) * observed[pair]

    def usable(pair: tuple[str, str]) -> bool:
        known = all(band in wavelengths for band in pair)
        return known and observed[pair] > 0 and wavelengths[pair[0]] < wavelengths[pair[1]] < WAVELENGTH_RANGE[1]

    best = max(filter(usable, observed), key=merit, default=None)
    # Bands of one instrument are measured together, so their colour is free of variability and of mismatches.
    gaias = [
        pair for pair in (("BP", "RP"), ("G", "RP")) if best and observed.get(pair, 0) >= _GAIA_SHARE * observed[best]
    ]
    return gaias[0] if gaias else best


def choose_bands(
    observed: Mapping[str, int], color: tuple[str, str], wavelengths: Mapping[str, float]
) -> tuple[str, ...]:
    """The best-observed bands that add something to `color`, bluest first."""
    most = max(observed.values(), default=0)
    useful = [band for band, count in observed.items() if count > 0.3 * most and band in wavelengths]
    useful = [
        band for band in useful if 4000 < wavelengths[band] < WAVELENGTH_RANGE[1]
    ] or useful  # discs shine in WISE
    if "G" in useful:  # G is nearly the sum of BP and RP, so two of the three say it all
        gaia_only = color == ("G", "RP") and set(useful) <= set(gaia.BANDS)
        lacking_bp = color == ("BP", "RP") and observed.get("BP", 0) < (1 - FEW_WITHOUT_BP) * observed.get("RP", 0)
        useful = [band for band in useful if (band != "RP" or lacking_bp) and (band != "BP" or gaia_only)]
    if set(color) <= set(useful):
        useful.remove(color[0] if observed[color[0]] <= observed[color[1]] else color[1])
    best = sorted(useful, key=lambda band: (-observed[band], -wavelengths[band], band))[:_AUTOMATIC_BANDS]
    return tuple(sorted(best, key=wavelengths.__getitem__))
