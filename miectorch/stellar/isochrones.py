"""A grid of isochrones in a catalogue's bands."""

import os
import re
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from ..catalog.columns.bands import WAVELENGTHS
from ..catalog.columns.vocabulary import fold, letters
from ..errors import InputError
from . import dwarfs
from .isochrone_files import Isochrone, read_isochrone_files
from .tracks import Track, matched

_FAINTEST = 25.0  # absolute mag; the files mark a star without a magnitude by 30 or 99
_METALLICITY_TOLERANCE = 0.15  # dex; no isochrone this near to the one asked for is an error
_FILLED_IN = ("W1", "W2", "IRAC1", "IRAC2", "IRAC3", "IRAC4")  # from K, which a photosphere follows closely
# As `fold` writes them, best first. A bare letter must also match in case.
_SPELLINGS = {
    **{band: "gaia{0}edr3 gaia{0}dr3 g{0}mag g{0} {0}mag {0} gaia{0} phot{0}meanmag gaia{0}dr2rev g{0}ftmag gaia{0}mawf gaia{0}maw".format(band.lower()) for band in ("G", "BP", "RP")},
    **{band: "{0}mag 2mass{0} {0} m{0} {0}2mass".format(band.lower()) for band in "JH"},
    **dict.fromkeys(("K", "Ks"), "ksmag 2massks ks kmag k mk k2mass"),
    **{band: "bessell{0} {0}mag {0} {0}xmag".format(band.lower()) for band in "UBVRI"},
    **{band: f"sdss{band} {band}mag {band}" for band in "ugriz"},
    **{f"{band}_ps1": f"ps{band} {band}p1mag {band}p1 {band}ps1" for band in "griz"},
    "y": "psy yp1mag yp1 ymag y",
    **{band: "ukidss{0} vista{0} {0}mag {0}".format(band.lower()) for band in "ZY"},
    **{f"W{n}": f"wisew{n} w{n}mag w{n}" for n in (1, 2)},
    **{f"IRAC{n}": f"irac{microns}mag irac{microns} irac{n}" for n, microns in enumerate((36, 45, 58, 80), 1)},
}  # fmt: skip


def _column_for(band: str, names: list[str]) -> str | None:
    lower_case = all(name == name.lower() for name in names)
    for key in _SPELLINGS.get(band, f"{fold(band)} {fold(band)}mag").split():
        for name in (name for name in names if fold(name) == key):
            lettered = re.fullmatch(r"([A-Za-z])(mag)?", letters(name))
            # `g` is also gravity, `R` a radius, and `Y` and `Z` abundances.
            abundance = name in ("Y", "Z") and bool({"Zini", "X"} & set(names))
            if not abundance and (
                not lettered or band[0] in "JHK" or lettered[1] == band[0] or lower_case and band == "G"
            ):
                return name
    return None


def _at_metallicity(found: list[Isochrone], wanted: float | None, path: Path) -> list[Isochrone]:
    offered = np.unique([each.metallicity for each in found])
    nearest = offered[np.nan_to_num(np.abs(offered - (wanted or 0)), nan=99).argmin()]
    if wanted is not None and abs(nearest - wanted) > _METALLICITY_TOLERANCE:
        raise InputError(
            f"{path} has no isochrones near [M/H] = {wanted:g}; it has {', '.join(f'{each:g}' for each in offered)}."
        )
    chosen = [each for each in found if each.metallicity == nearest or np.isnan(nearest)]
    return list({each.log_age: each for each in sorted(chosen, key=lambda each: each.log_age)}.values())


@dataclass(frozen=True)
class Isochrones:
    """The `tracks` at increasing `log_ages`, in `bands`. `matches` names the file's column for each band."""

    bands: tuple[str, ...]
    log_ages: np.ndarray
    tracks: list[Track]
    metallicity: float
    matches: dict[str, str]

    @classmethod
    def read(cls, path: str | os.PathLike, bands: list[str], metallicity: float | None = None) -> "Isochrones":
        """Reads a file or a folder, for those of a catalogue's `bands` that it has. Raises InputError."""
        path = Path(path).expanduser()
        found = _at_metallicity(read_isochrone_files(path), metallicity, path)
        names = [name for name in found[0].columns if all(name in each.columns for each in found)]
        names = [name for name in names if any(np.isfinite(each.columns[name]).any() for each in found)]
        offered = {
            band: name for band in dict.fromkeys([*bands, "BP", "RP", "Ks"]) if (name := _column_for(band, names))
        }
        own = sorted((band for band in bands if band in offered), key=lambda band: WAVELENGTHS.get(band, 0))
        if len(own) < 2:
            raise InputError(
                f"The isochrones in {path} share {len(own)} of the catalogue's bands ({', '.join(bands) or 'none'}), and need two. "
                f"Their columns are {', '.join(names[-14:])}. Download them in the catalogue's photometric system."
            )
        filled = [band for band in bands if band in _FILLED_IN and band not in offered and "Ks" in offered]
        tracks = {each.log_age: _track(each, offered, own, filled) for each in found}
        tracks = {age: track for age, track in tracks.items() if len(track.mass) >= 5}
        if not tracks:
            raise InputError(f"The isochrones in {path} have fewer than five stars each with magnitudes.")
        matches = {band: offered[band] for band in own} | dict.fromkeys(
            filled, f"{offered.get('Ks')} and a dwarf's colour"
        )
        return cls((*own, *filled), np.array(list(tracks)), list(tracks.values()), found[0].metallicity, matches)

    def describe(self) -> str:
        """What was read, for the user."""
        metals = f" at [M/H] = {self.metallicity:g} (--metallicity)" if np.isfinite(self.metallicity) else ""
        pairs = ", ".join(f"{band}={name}" for band, name in self.matches.items())
        return f"Isochrones: {len(self.tracks)} from log age {self.log_ages[0]:.2f} to {self.log_ages[-1]:.2f}{metals}. Bands: {pairs}."

    @cached_property
    def _pairs(self) -> dict[int, tuple[np.ndarray, np.ndarray]]:
        return {}

    def at(self, log_age: float) -> tuple[np.ndarray, np.ndarray]:
        """The `Track.rows` at any age within the grid, and their change per unit of log age."""
        if len(self.tracks) == 1:
            return self.tracks[0].rows, 0 * self.tracks[0].rows
        index = int(np.clip(self.log_ages.searchsorted(log_age) - 1, 0, len(self.tracks) - 2))
        if index not in self._pairs:
            self._pairs[index] = matched(*self.tracks[index : index + 2])
        younger, older = self._pairs[index]
        slope = (older - younger) / (self.log_ages[index + 1] - self.log_ages[index])
        return younger + (log_age - self.log_ages[index]) * slope, slope


def _track(isochrone: Isochrone, offered: dict[str, str], own: list[str], filled: list[str]) -> Track:
    light = {band: isochrone.columns[name] for band, name in offered.items()}
    if "BP" in light and "RP" in light:
        color = light["BP"] - light["RP"]
    elif len(known := [band for band in own if band in dwarfs.BANDS]) >= 2:
        color = dwarfs.gaia_color(known[0], known[-1], light[known[0]] - light[known[-1]])
    else:
        color = light[own[0]] - light[own[-1]]
    light |= {band: light["Ks"] + dwarfs.less_g(band, color) - dwarfs.less_g("Ks", color) for band in filled}
    magnitudes = np.transpose([light[band] for band in (*own, *filled)])
    kept = (np.abs(magnitudes) < _FAINTEST).all(1) & np.isfinite(color)
    return Track(isochrone.mass[kept], magnitudes[kept], color[kept])
