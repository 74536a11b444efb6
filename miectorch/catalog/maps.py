"""Extinction maps: a FITS image in any celestial frame, or HEALPix."""

import os
import re
import warnings
from typing import Any

import numpy as np
from astropy import units
from astropy.io import fits

from ..errors import InputError

_FRAMES = {"G": "galactic", "C": "icrs", "Q": "icrs", "I": "icrs", "EQ": "icrs", "FK5": "icrs"}
_DUST_COLUMNS = (r"a_?\(?v\)?(_\w+)?(?<!err)(?<!unc)", r"e_?\(?b.?v\)?", r"a_?(0|j|h|k|ks|g)")  # best first
_SYSTEMS = {"GLON": "galactic", "ELON": "barycentricmeanecliptic", "SLON": "supergalactic"}
_CYLINDERS = ("CAR", "CEA", "MER", "CYP")
_HEALPIX_BLANK = -1e29  # HEALPix marks a blank pixel with -1.6375e30


def _average(corners: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Interpolates [4, sources] over the corners that have data; NaN where the nearest one has none."""
    blank = ~np.isfinite(corners)
    used = np.where(blank, 0, weights)
    value = (np.where(blank, 0, corners).clip(0) * used).sum(0) / used.sum(0).clip(1e-12)
    return np.where(blank[weights.argmax(0), np.arange(blank.shape[1])], np.nan, value)


class ExtinctionMap:
    """A callable from SkyCoord to A_V (mag): bilinear, with negative pixels as 0 and NaN off the map or on blanks.

    `scale` is the A_V per unit of the map. `frame` overrides a HEALPix header, and `column` picks
    one of its columns. `notes` lists what was assumed.
    """

    def __init__(
        self, path: str | os.PathLike, scale: float | None = None, frame: str | None = None, column: str | None = None
    ) -> None:
        self.notes: list[str] = []
        self._name = os.fspath(path)
        self._wcs: Any = None
        try:
            with warnings.catch_warnings(), fits.open(os.path.abspath(os.path.expanduser(path)), memmap=False) as hdus:
                warnings.simplefilter("ignore")
                healpix = [hdu for hdu in hdus if isinstance(hdu, fits.BinTableHDU) and "ORDERING" in hdu.header]
                label = self._load_healpix(healpix[0], frame, column) if healpix else self._load_image(hdus, frame)
        except InputError:
            raise
        except Exception as error:  # astropy has many ways to refuse a damaged file
            raise InputError(
                f"Cannot read the extinction map {path}: {getattr(error, 'strerror', None) or error}."
            ) from None
        if scale is None:
            if not re.fullmatch(r"(mag(nitudes?|s)?|a_?\(?v\)?|[\W_])*", label.lower()):
                raise InputError(
                    f"The map {path} is labelled {label.strip()!r}, not A_V. Give the A_V per unit with --map-scale: "
                    "3.1 for E(B-V), 2.742 for SFD's E(B-V), about 8.5 for A_K."
                )
            if "v" not in label.lower():
                self.notes.append(
                    f"The header of {path} does not say what it holds; assumed A_V in mag. For E(B-V) or A_K, give --map-scale."
                )
        self._scale = scale or 1.0

    def _choose_column(self, columns: list[Any], wanted: str | None) -> Any:
        names = ", ".join(each.name for each in columns)
        if wanted is not None:
            if found := [each for each in columns if each.name.lower() == wanted.lower()]:
                return found[0]
            raise InputError(f"The map {self._name} has no column {wanted!r}; it has {names}.")
        dusty = [each for pattern in _DUST_COLUMNS for each in columns if re.fullmatch(pattern, each.name, re.I)]
        if (
            len(columns) > 1
            and not dusty
            and not all(re.search("(?i)err|sig|var|hit|mask", each.name) for each in columns[1:])
        ):
            raise InputError(f"The map {self._name} has the columns {names}. Choose one with --map-column.")
        if len(columns) > 1:
            self.notes.append(
                f"Read column {(dusty or columns)[0].name} of {self._name}, which has {names} (--map-column)."
            )
        return (dusty or columns)[0]

    def _load_healpix(self, hdu: Any, frame: str | None, wanted: str | None) -> str:
        from astropy_healpix import HEALPix, npix_to_nside

        header = hdu.header
        explicit = str(header.get("INDXSCHM", "")).strip().upper() == "EXPLICIT"
        explicit |= len(hdu.columns) > 1 and hdu.columns[0].name.upper() in ("PIXEL", "PIX", "IPIX", "HPX", "HEALPIX")
        column = self._choose_column(list(hdu.columns)[explicit:], wanted)
        self._pixels: np.ndarray = np.array(hdu.data[column.name], np.float32).ravel()
        if explicit:
            values, self._pixels = self._pixels, np.full(12 * header["NSIDE"] ** 2, np.nan, np.float32)
            self._pixels[np.ravel(hdu.data.field(0))] = values
        self._pixels[self._pixels < _HEALPIX_BLANK] = np.nan
        order = {"RING": "ring", "NEST": "nested"}.get(header["ORDERING"].strip().upper()[:4])
        if order is None:
            raise InputError(f"The map {self._name} has ORDERING {header['ORDERING']!r}; it must be RING or NESTED.")
        self._grid = HEALPix(npix_to_nside(len(self._pixels)), order)
        system = str(header.get("COORDSYS", "")).strip().upper()
        self._frame = frame or next((value for key, value in _FRAMES.items() if system.startswith(key)), None)
        if self._frame is None and system.startswith("E"):
            self._frame = "barycentricmeanecliptic"
        if self._frame is None:
            self._frame = "galactic"
            self.notes.append(f"The header of {self._name} names no frame; assumed galactic. --map-frame changes it.")
        telling = re.search(r"(?i)e.?b.?v|^a_?(v|j|h|k|ks|g)$|tau|radiance|^temp$|^n_?h", column.name)
        return f"{column.name if telling else ''} {column.unit or ''}"

    def _load_image(self, hdus: Any, frame: str | None) -> str:
        from astropy.wcs import WCS

        for hdu in hdus:
            if hdu.is_image and hdu.data is not None and (wcs := WCS(hdu.header, hdus)).has_celestial:
                self._pixels, self._wcs = np.squeeze(hdu.data).astype(float), wcs.celestial
                if self._pixels.ndim != 2:
                    raise InputError(f"The map {self._name} is a cube. Save one plane, or pass a function in Python.")
                if frame:
                    self.notes.append(f"Ignored map_frame: the header of {self._name} gives the image's frame.")
                return str(hdu.header.get("BUNIT", ""))
        raise InputError(f"{self._name} has neither an image with celestial coordinates nor a HEALPix table.")

    def _place(self, coordinates: Any) -> tuple[np.ndarray, np.ndarray, float]:
        """Pixel coordinates, and the pixels in 360 degrees of a cylindrical projection (else infinity)."""
        wcs = self._wcs.wcs
        if system := _SYSTEMS.get(wcs.ctype[wcs.lng][:4]):  # astropy would take ecliptic axes for equatorial ones
            angles = coordinates.transform_to(system).spherical
            world = (angles.lon.deg, angles.lat.deg)[:: 1 if wcs.lng == 0 else -1]
            x, y = self._wcs.world_to_pixel_values(*world)
        else:
            x, y = self._wcs.world_to_pixel(coordinates)
        steps = self._wcs.pixel_scale_matrix
        if wcs.ctype[0][-3:] not in _CYLINDERS or wcs.lng != 0 or steps[0, 1] != 0:
            return x, y, np.inf
        period = 360 / abs(steps[0, 0])
        return (x + 0.5) % period - 0.5, y, period

    def __call__(self, coordinates: Any) -> np.ndarray:
        """A_V (mag) at the SkyCoord `coordinates`, in their shape."""
        flat = coordinates.reshape(-1)
        if self._wcs is None:
            angles = flat.transform_to(self._frame).spherical
            pixels, weights = self._grid.bilinear_interpolation_weights(
                angles.lon.to(units.rad), angles.lat.to(units.rad)
            )
            return self._scale * _average(self._pixels[pixels], weights).reshape(coordinates.shape)
        x, y, period = self._place(flat)
        height, width = self._pixels.shape
        closed = abs(period - width) < 0.5  # an all-sky image, whose last column lies beside its first
        inside = (x >= -0.5) & (x <= width - 0.5) & (y >= -0.5) & (y <= height - 0.5)
        x, y = np.where(inside, x, 0), np.where(inside, y, 0).clip(0, height - 1)
        x = x % width if closed else x.clip(0, width - 1)
        steps = [(up, right) for up in (0, 1) for right in (0, 1)]
        corners = [
            self._pixels[(y.astype(int) + up).clip(max=height - 1), (x.astype(int) + right) % width]
            for up, right in steps
        ]
        weights = [abs(1 - up - y % 1) * abs(1 - right - x % 1) for up, right in steps]
        return np.where(inside, self._scale * _average(np.array(corners), np.array(weights)), np.nan).reshape(
            coordinates.shape
        )
