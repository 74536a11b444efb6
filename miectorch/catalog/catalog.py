"""The catalogue that a fit works on."""

import hashlib
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from astropy.table import Table

from .._support import sky
from .._support.ranks import ONE_RANK, Ranks
from ..config import AS_GIVEN, Config
from .columns.vocabulary import ASSUMED, CORRELATIONS, KINEMATICS, RELEASE_COLUMN
from .comoving import is_member_list
from .gaia.calibration import FLOORS, Floor

_STACKED = {"astrometry", "astrometry_covariance", "photometry", "photometry_covariance", "directions"}
MIN_SOURCES, MIN_LISTED = 30, 10  # with proper motions: in a field, and in a list of members


_SURE_SIGN = 5.0  # sigmas


def unit_of(name: str) -> str | None:
    """The unit of a catalogue column or a feature."""
    stem = name.removesuffix("_error")
    if (
        stem in ("id", "ruwe", "mass_ratio", "q", "q_std", "log_age", "log_age_std", "gaia_corrections_applied")
        or stem in CORRELATIONS
        or name.endswith(AS_GIVEN)
    ):
        return None
    return {
        "pmra": "mas/yr",
        "pmdec": "mas/yr",
        "parallax": "mas",
        "parallax_offset_applied": "mas",
        "radial_velocity": "km/s",
        "pml": "mas/yr",
        "pmb": "mas/yr",
        "distance": "pc",
        "distance_std": "pc",
        "mass": "solMass",
        "mass_std": "solMass",
    }.get(stem, "deg" if stem in ("ra", "dec", "sky_x", "sky_y") else "mag")


@dataclass(frozen=True)
class Features:
    """What is modelled: the astrometric features, the colour's two bands, the magnitudes, and A / A_V of each."""

    astrometry: tuple[str, ...]
    color: tuple[str, ...]  # (blue, red), or empty without photometry
    bands: tuple[str, ...]
    reddening: tuple[float, ...]  # of the colour, then each band

    @property
    def photometry(self) -> tuple[str, ...]:
        """Names of the photometric features: `color`, then the bands."""
        return ("color", *self.bands) if self.color else ()

    @property
    def color_name(self) -> str:
        """Such as 'i-K'."""
        return "-".join(self.color)


@dataclass(frozen=True)
class Treatment:
    """What the reader assumed and corrected. A run keeps it, so that every output can say so."""

    assumed_errors: dict[str, float] = field(default_factory=dict)  # by role, in its unit
    release_assumed: bool = False
    corrections: tuple[str, ...] = ()  # of Gaia's known errors, by the keys of `CORRECTIONS`
    epoch: float | None = None  # of the positions, as a Julian year

    @classmethod
    def from_summary(cls, plain: dict[str, Any]) -> "Treatment":
        """From its entry in summary.json."""
        return replace(cls(**plain), corrections=tuple(plain["corrections"]))

    @property
    def unmeasurable(self) -> list[str]:
        """The parameters that are not reported. A dispersion is what the errors leave over, so a guess would set it."""
        names = ["parallax_dispersion"] if "parallax" in self.assumed_errors else []
        if "pmra" in self.assumed_errors or "pmdec" in self.assumed_errors:
            names += ["pmra_dispersion", "pmdec_dispersion", "velocity_dispersion", "virial_ratio"]
        return names

    def merged(self, other: "Treatment") -> "Treatment":
        """Of two pieces of one catalogue."""
        return Treatment(
            self.assumed_errors | other.assumed_errors,
            self.release_assumed or other.release_assumed,
            tuple(dict.fromkeys((*self.corrections, *other.corrections))),
            self.epoch if self.epoch == other.epoch else None,
        )


@dataclass(frozen=True, eq=False)
class Catalog:
    """Sources in input order. Build one with `read_catalog`.

    `data` maps standard names (`pmra`, `pmra_error`, `color`, `K`, `av_max` and so on) to float arrays in mas/yr,
    mas, mag and degrees, with NaN where missing; `id` keeps its own type.

    >>> result.catalog.take(slice(5)).astrometry.shape
    (5, 3)
    """

    data: dict[str, np.ndarray]
    features: Features
    config: Config = field(default_factory=Config)  # the reading settings, with the colour and bands filled in
    columns: dict[str, str] = field(default_factory=dict)  # the input column behind each role
    notes: tuple[str, ...] = ()  # what was assumed or counted
    warnings: tuple[str, ...] = ()  # what is wrong with the data
    source: Any = None  # the path or table that it came from
    av_max_default: float | None = None  # mag; a fit's `av_max_fallback`, when classifying with that fit
    left_out: dict[str, str] = field(default_factory=dict)  # input columns that look useful, and why they are not used
    gaia_release: str | None = None  # dr2, dr3 or dr4, if the data are Gaia's
    target: tuple[float, float] | None = None  # ra and dec of the cluster that `miectorch download` was asked for
    treatment: Treatment = field(default_factory=Treatment)

    def __len__(self) -> int:
        return len(self.data["id"])

    def __repr__(self) -> str:
        return f"<Catalog of {len(self):,} sources: {', '.join(self.features.astrometry + self.features.photometry)}>"

    def take(self, rows: Any) -> "Catalog":
        """The sources at `rows` (indices, a mask or a slice)."""
        return replace(self, data={name: values[rows] for name, values in self.data.items()}, source=None)

    def without_photometry(self) -> "Catalog":
        """The same sources, with only their astrometry to be modelled."""
        return replace(self, features=replace(self.features, color=(), bands=(), reddening=(0.0,)))

    def _values(self, names: tuple[str, ...]) -> np.ndarray:
        absent = np.full(len(self), np.nan)
        return np.stack([self.data.get(name, absent) for name in names] or [absent], 1)

    def _covariance(self, names: tuple[str, ...]) -> tuple[np.ndarray, np.ndarray]:
        errors = np.where(np.isnan(self._values(names)), 0, self._values(tuple(f"{name}_error" for name in names)))
        covariance = np.zeros((*errors.shape, errors.shape[1]))
        np.einsum("sii->si", covariance)[:] = errors**2
        return errors, covariance

    @cached_property
    def astrometry(self) -> np.ndarray:
        """pmra, pmdec (mas/yr) and, if modelled, the parallax (mas): [sources, dimensions]."""
        return self._values(self.features.astrometry)

    @cached_property
    def astrometry_covariance(self) -> np.ndarray:
        """[sources, dimensions, dimensions], zero in the rows and columns of missing values."""
        errors, covariance = self._covariance(self.features.astrometry)
        for name, (i, j) in CORRELATIONS.items():
            if name in self.data and j < errors.shape[1]:
                covariance[:, i, j] = covariance[:, j, i] = np.nan_to_num(self.data[name]) * errors[:, i] * errors[:, j]
        return covariance

    @cached_property
    def photometry(self) -> np.ndarray:
        """The colour, then the magnitudes: [sources, features]. Without photometry, one column of NaN."""
        return self._values(self.features.photometry)

    @cached_property
    def photometry_covariance(self) -> np.ndarray:
        """[sources, features, features]. The colour shares the error of a band that it is made from."""
        errors, covariance = self._covariance(self.features.photometry)
        for band, sign in zip(self.features.color, (1, -1)):
            if band in self.features.bands:
                j = 1 + self.features.bands.index(band)
                covariance[:, 0, j] = covariance[:, j, 0] = sign * np.minimum(errors[:, j], errors[:, 0]) * errors[:, j]
        return covariance

    @cached_property
    def directions(self) -> np.ndarray:
        """Unit vectors, [sources, 3]; NaN without a position."""
        return sky.directions(self)

    @property
    def bands(self) -> list[str]:
        """Every band that was read, modelled or not."""
        return [name for name in self.data if f"{name}_error" in self.data and name not in (*KINEMATICS, "color")]

    @property
    def offered_bands(self) -> list[str]:
        """The bands with any value, and those of a ready-made colour."""
        seen = [band for band in self.bands if np.isfinite(self.data[band]).any()]
        return list(dict.fromkeys([*seen, *color_bands(self)]))

    @cached_property
    def reference_band(self) -> int:
        """The column of `photometry` with the best-observed magnitude, the reddest if several tie."""
        counts = np.isfinite(self.photometry).sum(0)[1:]
        return int(len(counts) - counts[::-1].argmax()) if len(counts) else 0

    @property
    def systematic_floor(self) -> Floor:
        """The errors of parallax and proper motion that all sources share: Gaia's, if its errors are corrected."""
        corrected = self.gaia_release and "gaia_corrections_applied" in self.data
        return FLOORS[str(self.gaia_release)] if corrected else Floor(0.0, 0.0)

    @property
    def has_extinction(self) -> bool:
        """Whether an upper limit on A_V was given."""
        return "av_max" in self.data

    @cached_property
    def av_min(self) -> np.ndarray:
        """The lower limit on A_V (mag), [sources]; 0 where none is given."""
        return np.nan_to_num(self.data.get("av_min", np.zeros(len(self))))

    @cached_property
    def av_max(self) -> np.ndarray:
        """The upper limit on A_V (mag), [sources]. A missing one takes `av_max_fallback`; with no extinction, 0."""
        limit = self.data.get("av_max", np.zeros(len(self)))
        return np.where(np.isnan(limit), np.maximum(self.av_max_fallback, self.av_min), limit)

    @property
    def av_max_fallback(self) -> float:
        """What stands in for a missing av_max: the 95th percentile of the others, as an upper limit should be high."""
        if self.av_max_default is not None:
            return self.av_max_default
        limit = self.data.get("av_max", np.zeros(1))
        return float(np.nanpercentile(limit, 95)) if np.isfinite(limit).any() else 0.0

    def problems(self) -> list[str]:
        """Why a fit would refuse this catalogue, if it would."""
        found = []
        for name in ("pmra", "pmdec"):
            if name not in self.data:
                found.append(
                    f"The catalogue has no proper motions: no column for {name}. Name it with --column {name}=NAME."
                )
            elif len(self) and np.isnan(self.data[name]).all():
                found.append(
                    f"Column {self.columns.get(name, name)!r} ({name}) is missing in every row, so there are no proper motions."
                )
        usable = np.isfinite(self.astrometry[:, :2]).all(1).sum()
        least = (
            MIN_LISTED if usable < MIN_SOURCES and is_member_list(self.data, self.config.members_only) else MIN_SOURCES
        )
        if len(self) < least or (not found and usable < least):
            found.append(
                f"Too few rows: a fit needs {MIN_SOURCES} with proper motions, or {MIN_LISTED} if all are members "
                f"(--members-only), and the catalogue has {usable} of {len(self)}."
            )
        for name, values in zip(self.features.photometry, self.photometry.T):
            if len(self) and np.isnan(values).all():
                label = f"The colour {self.features.color_name}" if name == "color" else f"Band {name}"
                found.append(f"{label} is missing in every row. Choose others with --color and --bands.")
        if "parallax" in self.features.astrometry:
            sigmas = self.data["parallax"] / self.data["parallax_error"]
            negative = np.sum(sigmas < -_SURE_SIGN)
            if negative > max(3 * np.sum(sigmas > _SURE_SIGN), len(self) / 5):
                found.append(
                    f"{negative:,} of {len(self):,} parallaxes are negative, far beyond their errors. Check the sign of the column "
                    f"{self.columns.get('parallax', 'parallax')!r} and --parallax-offset, or give --no-parallax."
                )
        if len(self) and self.has_extinction and np.isnan(self.data["av_max"]).all():
            found.append("av_max is missing in every row: the column is empty, or every source is off the map.")
        return found

    def fingerprint(self, ranks: Ranks | None = None) -> str:
        """A hash of the values read, whatever file they came from. With `ranks`, it is of all their shares."""
        digest, ranks = hashlib.sha256(), ranks or ONE_RANK
        for name, values in sorted(self.data.items()):
            digest.update(name.encode())
            for share in ranks.to_first([np.ascontiguousarray(values)]):
                digest.update(share.tobytes())
        return ranks.gather(digest.hexdigest())[0]

    def to_table(self, name_color: bool = False) -> Table:
        """What was read, a row per input row, with units. `name_color` calls the colour by its bands, as a reader needs."""
        color = self.features.color_name if name_color and self.features.color else "color"
        names = [name.replace("color", color) for name in self.data]
        assumed = [f"{role}_error" for role in self.treatment.assumed_errors]
        assumed += [RELEASE_COLUMN] if self.treatment.release_assumed else []
        described = dict.fromkeys(assumed, ASSUMED) | {"color": "-".join(color_bands(self)) or None}
        units = [unit_of(name) for name in self.data]
        descriptions = [described.get(name) for name in self.data]
        return Table(list(self.data.values()), names=names, units=units, descriptions=descriptions, copy=False)


def in_pieces(catalog: Catalog, pieces: Iterable[Any]) -> list[Catalog]:
    """The rows of each of the `pieces`. They share the catalogue's `av_max_fallback`, and the arrays that it has stacked."""
    whole = replace(catalog, av_max_default=catalog.av_max_fallback)
    chunks = []
    for rows in pieces:
        chunks.append(whole.take(rows))
        vars(chunks[-1]).update({name: vars(catalog)[name][rows] for name in vars(catalog).keys() & _STACKED})
    return chunks


def in_chunks(catalog: Catalog, size: int) -> list[Catalog]:
    """`in_pieces` of so many consecutive rows."""
    return in_pieces(catalog, (slice(start, start + size) for start in range(0, max(len(catalog), 1), size)))


def color_bands(catalog: Catalog) -> tuple[str, ...]:
    """The two bands of the colour that was read, even if membership has given up the photometry."""
    read = (catalog.config.color or "").split("-")
    return catalog.features.color or (tuple(read) if len(read) == 2 and "color" in catalog.data else ())
