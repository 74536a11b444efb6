"""A grid of isochrones in a catalogue's bands."""

from __future__ import annotations

import os
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import lru_cache
from pathlib import Path

import numpy as np

from ...catalog.columns.bands import WAVELENGTHS
from ...config import is_grid_name
from ...errors import InputError
from ..dust import gaia
from . import dwarfs
from .files import Isochrone, file_versions, read_isochrone_files
from .joining import at_initial_metallicities, joined
from .magnitudes import FAINTEST, column_for
from .named import GRIDS, locate
from .tracks import Track, matched, rows_at

FITTED_FROM = 3  # metallicities; with two, nothing would show that the models bend between them
_MIN_STARS = 5  # on an isochrone
_METALLICITY_TOLERANCE = 0.15  # dex; no isochrone this near to the one asked for is an error
_SUNLIKE = 0.8, 8.0  # a mass, and an absolute magnitude that such a star outshines in every band
_FILLED_IN = ("W1", "W2", "IRAC1", "IRAC2", "IRAC3", "IRAC4")  # from K, which a photosphere follows closely


def _metallicities(found: list[Isochrone], wanted: float | None, path: Path) -> np.ndarray:
    """Those that serve: all if they are enough to fit between, the two around the `wanted` one, or else the most solar."""
    offered = np.unique([each.metallicity for each in found])
    offered = offered[np.isfinite(offered)] if np.isfinite(offered).any() else offered
    if wanted is None:
        return offered if len(offered) >= FITTED_FROM else offered[[np.nan_to_num(np.abs(offered)).argmin()]]
    if wanted < offered[0] - _METALLICITY_TOLERANCE or wanted > offered[-1] + _METALLICITY_TOLERANCE:
        raise InputError(
            f"{path} has no isochrones near [M/H] = {wanted:g}; it has {', '.join(f'{each:g}' for each in offered)}."
        )
    return np.unique(
        offered[np.clip([offered.searchsorted(wanted, "right") - 1, offered.searchsorted(wanted)], 0, len(offered) - 1)]
    )


@dataclass(frozen=True, eq=False)
class Layer:
    """The `tracks` of one metallicity, at rising `log_ages`."""

    metallicity: float
    log_ages: np.ndarray
    tracks: list[Track]
    _pairs: dict[int, list[np.ndarray]] = field(default_factory=dict)

    def interval(self, log_age: float) -> int:
        """The index of the last isochrone that is younger, or of the first."""
        return int(np.clip(self.log_ages.searchsorted(log_age) - 1, 0, max(len(self.tracks) - 2, 0)))

    def at(self, log_age: float) -> tuple[np.ndarray, np.ndarray]:
        """The `Track.rows` at any age within the grid, and their change per unit of log age."""
        if len(self.tracks) == 1:
            return self.tracks[0].rows, 0 * self.tracks[0].rows
        index = self.interval(log_age)
        if index not in self._pairs:
            pair = [track.rows for track in self.tracks[index : index + 2]]
            self._pairs[index] = list(map(rows_at, pair, matched(*pair)))
        younger, older = self._pairs[index]
        slope = (older - younger) / (self.log_ages[index + 1] - self.log_ages[index])
        return younger + (log_age - self.log_ages[index]) * slope, slope

    def every(self, step: float) -> Iterator[tuple[float, np.ndarray]]:
        """Log ages about `step` apart, with their rows: the file's own where it has one near, as those cost nothing."""
        first, last = self.log_ages[[0, -1]]
        for wanted in np.linspace(first, last, int(np.ceil((last - first) / step)) + 1):
            index = np.abs(self.log_ages - wanted).argmin()
            near = abs(self.log_ages[index] - wanted) <= step / 2
            yield (self.log_ages[index], self.tracks[index].rows) if near else (wanted, self.at(wanted)[0])


@dataclass(frozen=True, eq=False)
class Isochrones:
    """`layers` of rising metallicity, in `bands`. `matches` names the file's column for each band."""

    bands: tuple[str, ...]
    layers: list[Layer]
    matches: dict[str, str]
    wanted: float | None = None  # the metallicity that the user has fixed
    systems: dict[str, str] = field(default_factory=dict)  # for each band, what its file says of the system
    family: str | None = None  # such as PARSEC
    remark: str = ""  # on how the files were read
    _links: dict[tuple[int, int, int], tuple[np.ndarray, np.ndarray]] = field(default_factory=dict)
    name: str = ""  # that of a named grid, or of the file
    version: str | None = None  # of a named grid

    @classmethod
    def read(
        cls,
        path: str | os.PathLike,
        bands: list[str],
        metallicity: float | None = None,
        release: str | None = None,
        columns: Mapping[str, str] | None = None,
    ) -> Isochrones:
        """Reads a file, a folder or a named grid, for those of a catalogue's `bands` that it has. Raises InputError.

        `columns` are the catalogue's own names for its bands, which the isochrones may use too.
        """
        label = os.fspath(path).lower() if is_grid_name(path) else None
        path = locate(path)
        own_names = tuple((columns or {}).get(band, band) for band in bands)
        return _read(path, file_versions(path), tuple(bands), metallicity, release, own_names, label)

    @property
    def fits_metallicity(self) -> bool:
        """Whether the metallicity is a parameter."""
        return self.wanted is None and len(self.layers) >= FITTED_FROM

    @property
    def metallicity_range(self) -> np.ndarray:
        """The lowest and the highest that a fit may have. They are the same if it is fixed, and 0 if none is stated."""
        ends = np.nan_to_num([self.layers[0].metallicity, self.layers[-1].metallicity])
        return ends if self.wanted is None else np.full(2, np.clip(self.wanted, *ends))

    @property
    def age_range(self) -> tuple[float, float]:
        """The log ages that every metallicity covers."""
        return max(layer.log_ages[0] for layer in self.layers), min(layer.log_ages[-1] for layer in self.layers)

    def nearest_layer(self, metallicity: float) -> int:
        """Its index."""
        return int(np.nan_to_num([abs(layer.metallicity - metallicity) for layer in self.layers]).argmin())

    def describe(self) -> str:
        """What was read, for the user."""
        low, high = self.metallicity_range
        usual = self.layers[self.nearest_layer(self.wanted or 0)]
        metals = (
            (f" at [M/H] = {usual.metallicity if self.wanted is None else low:g}")
            if (np.isfinite(usual.metallicity))
            else ""
        )
        metals += (
            (f", and {len(self.layers) - 1} more metallicities, so it is fitted from {low:g} to {high:g}")
            if (self.fits_metallicity)
            else ""
        )
        pairs = ", ".join(f"{band}={name}" for band, name in self.matches.items())
        ages = "{} from log age {:.2f} to {:.2f}".format(len(usual.tracks), *self.age_range)
        named = f"{self.family} {self.version}, " if self.version else ""
        return f"Isochrones: {named}{ages}{metals}{' (--metallicity)' if metals else ''}. Bands: {pairs}. {self.remark}".strip()

    def at(self, log_age: float, metallicity: float = 0.0) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The `Track.rows` anywhere within the grid, and their change per unit of log age and of metallicity."""
        if len(self.layers) == 1:
            rows, by_age = self.layers[0].at(log_age)
            return rows, by_age, 0 * rows
        index = int(
            np.clip(
                np.searchsorted([each.metallicity for each in self.layers], metallicity) - 1, 0, len(self.layers) - 2
            )
        )
        poor, rich = pair = self.layers[index : index + 2]
        key = (index, poor.interval(log_age), rich.interval(log_age))
        if key not in self._links:
            spans = np.array([np.resize(layer.log_ages[start : start + 2], 2) for layer, start in zip(pair, key[1:])])
            self._links[key] = matched(*(layer.at((spans[:, 0].max() + spans[:, 1].min()) / 2)[0] for layer in pair))
        low, high = (
            [rows_at(each, places) for each in layer.at(log_age)] for layer, places in zip(pair, self._links[key])
        )
        width = rich.metallicity - poor.metallicity
        share = (metallicity - poor.metallicity) / width
        return low[0] + share * (high[0] - low[0]), low[1] + share * (high[1] - low[1]), (high[0] - low[0]) / width


@lru_cache(maxsize=4)  # a survey's worker reads them, and pairs up their stars, once
def _read(
    path: Path,
    versions: tuple,
    bands: tuple[str, ...],
    wanted: float | None,
    release: str | None,
    own_names: tuple[str, ...],
    grid_name: str | None,
) -> Isochrones:
    found = at_initial_metallicities(read_isochrone_files(path, versions))
    metallicities = _metallicities(found, wanted, path)
    found = joined([each for each in found if each.metallicity in metallicities or np.isnan(metallicities[0])], path)
    names = [name for name in found[0].columns if all(name in each.columns for each in found)]
    names = [name for name in names if any(np.isfinite(each.columns[name]).any() for each in found)]
    offered = {
        band: name
        for band in dict.fromkeys([*bands, "BP", "RP", "Ks"])
        if (name := column_for(band, names, found, release, dict(zip(bands, own_names)).get(band, band)))
    }
    own = sorted((band for band in bands if band in offered), key=lambda band: WAVELENGTHS.get(band, 0))
    if len(own) < 2:
        raise InputError(
            f"The isochrones in {path} share {len(own)} of the catalogue's bands ({', '.join(bands) or 'none'}), and need two. "
            f"Their columns are {', '.join(names[-14:])}. Download them in the catalogue's photometric system."
        )
    filled = [band for band in bands if band in _FILLED_IN and band not in offered and "Ks" in offered]
    layers = []
    for metallicity in metallicities:
        chosen = [each for each in found if each.metallicity == metallicity or np.isnan(metallicity)]
        tracks = {each.log_age: _track(each, offered, own, filled) for each in chosen}
        ages = sorted(age for age, track in tracks.items() if len(track.mass) >= _MIN_STARS)
        if ages:
            layers.append(Layer(float(metallicity), np.array(ages), [tracks[age] for age in ages]))
    if not layers:
        raise InputError(f"The isochrones in {path} have fewer than {_MIN_STARS} stars each with magnitudes.")
    matches = {band: offered[band] for band in own} | dict.fromkeys(filled, f"{offered.get('Ks')} and a dwarf's colour")
    systems = {band: found[0].systems[offered[band]] for band in own}
    grid = Isochrones((*own, *filled), layers, matches, wanted, systems, found[0].family, found[0].remark)
    grid = replace(grid, name=path.name)
    known = GRIDS.get(grid_name or "")
    if known:
        stated = {band: f"Gaia {known.gaia_release}" for band in own if known.gaia_release and band in gaia.BANDS}
        grid = replace(grid, systems=systems | stated, family=known.family, name=str(grid_name), version=known.version)
    if grid.age_range[0] > grid.age_range[1]:
        raise InputError(
            f"The metallicities in {path} share no ages. If its [Fe/H] is the surface value, which drifts with age, give "
            "the initial one in a column MH. Otherwise, choose one of them with --metallicity."
        )
    _require_absolute(layers[0].tracks[0], path)
    return grid


def _require_absolute(youngest: Track, path: Path) -> None:
    """Whatever the file says, its values show if it was moved to a distance or has its masses in another unit."""
    sunlike = np.flatnonzero(youngest.mass >= _SUNLIKE[0])
    if len(sunlike) and (brightest := youngest.magnitudes[sunlike[0]].min()) > _SUNLIKE[1]:
        raise InputError(
            f"In {path}, a star of mass {youngest.mass[sunlike[0]]:.3g} is no brighter than {brightest:.1f} mag, which is "
            "far too faint. Give absolute magnitudes, not apparent ones, and solar masses, not Jupiter's."
        )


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
    kept = (np.abs(magnitudes) < FAINTEST).all(1) & np.isfinite(color)
    return Track(isochrone.mass[kept], magnitudes[kept], color[kept])
