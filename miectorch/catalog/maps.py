"""Extinction maps: a FITS image in any celestial frame, or HEALPix."""

import os
import re
from collections import ChainMap
from typing import Any

import numpy as np
from astropy import units
from astropy.io import fits
from astropy.utils.exceptions import AstropyWarning

from .._support.isolation import ignoring
from ..errors import InputError
from .formats.cells import is_99, is_fill

_FRAMES = {"G": "galactic", "C": "icrs", "Q": "icrs", "I": "icrs", "EQ": "icrs", "FK5": "icrs", "J2000": "icrs"}
_FRAMES |= {"E": "barycentricmeanecliptic"}
_FRAME_CARDS = ("COORDSYS", "COORDTYP", "SKYCOORD", "COORD", "FRAME", "RADESYS")
_QUANTITY_CARDS = ("BTYPE", "QUANTITY", "OBJECT", "EXTNAME", "TITLE", "CONTENT", "DESCRIP", "COMMENT")
_CENTRAL = "(_?(mean|median|med|p?50|best))"
_DUST_COLUMNS = [  # best first
    rf"{quantity}{ending}"
    for quantity in (r"a_?\(?v\)?", r"e_?\(?b.?v\)?", r"a_?(0|j|h|k|ks|g)")
    for ending in ("", _CENTRAL, r"_\w+")
]
_AUXILIARY = re.compile(r"err|sig|std|unc|var|rms|noise|hit|mask|weight|^(e_|d_?)(a_?v|ebv)", re.I)
_SAYS_AV = re.compile(r"(?<![a-z])a_?\(?v(?![a-z])|visual extinction", re.I)
_SAYS_OTHER = re.compile(
    r"(?<![a-z])(e_?\(?(b.?v|[jh].?[hk]s?|bp.?rp|g.?r)|a_?\(?([bjhkg]|ks)|n_?\(?h[i2]?)(?![a-z])"
    r"|tau(?![a-z])|radiance|optical depth|column density|colou?r excess",
    re.I,
)
_ROW_PIXELS = 1024  # HEALPix's own writers put so many in each row
_LOWEST_NOISE = -9.0  # noise takes a pixel below zero, but never this far
_SYSTEMS = {"GLON": "galactic", "ELON": "barycentricmeanecliptic", "SLON": "supergalactic"}
_CYLINDERS = ("CAR", "CEA", "MER", "CYP")


def _with_blanks(pixels: np.ndarray, *stated: Any) -> np.ndarray:
    """NaN for the `stated` fills, and for a lowest or highest value that is plainly one, such as -1, -999 or 99.99."""
    for fill in (each for each in stated if isinstance(each, (int, float))):
        pixels[pixels == pixels.dtype.type(fill)] = np.nan
    finite = pixels[np.isfinite(pixels)]
    if not len(finite):
        return pixels
    low, high = finite.min(), finite.max()
    is_apart = (
        low <= -1 and low % 1 == 0 and (finite == low).sum() > 1 and not ((finite > low) & (finite < low / 2)).any()
    )
    if is_apart or low < _LOWEST_NOISE * max(np.median(np.abs(finite[:: len(finite) // 10_000 + 1].clip(0))), 1):
        pixels[pixels == low] = np.nan
    if (is_99(high) or (is_fill(high) and high < 1e6)) and not ((finite < high) & (finite > 0.9 * high)).any():
        pixels[pixels == high] = np.nan
    return pixels


def _average(corners: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Interpolates [4, sources] over the corners that have data; NaN where the nearest one has none."""
    blank = ~np.isfinite(corners)
    used = np.where(blank, 0, weights)
    value = (np.where(blank, 0, corners).clip(0) * used).sum(0) / used.sum(0).clip(1e-12)
    return np.where(blank[weights.argmax(0), np.arange(blank.shape[1])], np.nan, value)


class ExtinctionMap:
    """A callable from SkyCoord to A_V (mag): bilinear, with negative pixels as 0 and NaN off the map or on blanks.

    `scale` is the A_V per unit of the map. `frame` overrides a HEALPix header, and `column` picks
    one of its columns or images. `notes` lists what was assumed.
    """

    def __init__(
        self, path: str | os.PathLike, scale: float | None = None, frame: str | None = None, column: str | None = None
    ) -> None:
        self.notes: list[str] = []
        self._name = os.fspath(path)
        self._wcs: Any = None
        try:
            with ignoring(AstropyWarning), fits.open(os.path.abspath(os.path.expanduser(path)), memmap=False) as hdus:
                first = hdus[0].header
                tables = [hdu for hdu in hdus if isinstance(hdu, fits.BinTableHDU)]
                hdu = next((each for each in tables if "ORDERING" in each.header or "ORDERING" in first), None)
                if hdu:
                    label, *remarks = self._load_healpix(hdu, ChainMap(hdu.header, first), frame, column)
                else:
                    hdu, (label, *remarks) = self._load_image(hdus, frame, column)
                remarks += [str(each.get(card, "")) for each in (hdu.header, first) for card in _QUANTITY_CARDS]
        except InputError:
            raise
        except Exception as error:  # astropy has many ways to refuse a damaged file
            raise InputError(
                f"Cannot read the extinction map {path}: {getattr(error, 'strerror', None) or error}."
            ) from None
        if scale is None:
            self._require_av(label, remarks)
        self._scale = scale or 1.0

    def _choose(self, names: list[str], kind: str, wanted: str | None) -> int:
        """The index of the column or image that holds the dust."""
        listed = ", ".join(names)
        if wanted is not None:
            if wanted.lower() not in map(str.lower, names):
                raise InputError(f"The map {self._name} has no {kind} {wanted!r}; it has {listed}.")
            return list(map(str.lower, names)).index(wanted.lower())
        measured = [name for name in names if not _AUXILIARY.search(name)]
        matches = ([name for name in measured if re.fullmatch(each, name, re.I)] for each in _DUST_COLUMNS)
        best = next(filter(None, matches), measured[:1] if kind == "image" else measured)
        if len(best) != 1:
            raise InputError(f"The map {self._name} has the {kind}s {listed}. Choose one with --map-column.")
        if len(names) > 1:
            self.notes.append(f"Read {kind} {best[0]} of {self._name}, which has {listed} (--map-column).")
        return names.index(best[0])

    def _load_healpix(self, hdu: Any, header: ChainMap, frame: str | None, wanted: str | None) -> list[str]:
        from astropy_healpix import HEALPix, npix_to_nside

        explicit = str(header.get("INDXSCHM", "")).strip().upper() == "EXPLICIT"
        explicit |= len(hdu.columns) > 1 and hdu.columns[0].name.upper() in ("PIXEL", "PIX", "IPIX", "HPX", "HEALPIX")
        index = explicit + self._choose(hdu.columns.names[explicit:], "column", wanted)
        column = hdu.columns[index]
        values = np.array(hdu.data.field(index), np.float32)
        pixels = hdu.data.field(0).size if explicit else 12 * header["NSIDE"] ** 2 if "NSIDE" in header else None
        if values.size != (pixels or values.size) or (
            not pixels and values.size // len(values) not in (1, _ROW_PIXELS)
        ):
            raise InputError(
                f"The map {self._name} has {values.size:,} values in {len(values):,} rows, which is not one for each "
                "pixel of its NSIDE. If it is a 3-D map, save one distance, or pass a function in Python."
            )
        self._pixels: np.ndarray = _with_blanks(values.ravel(), header.get("BAD_DATA"), column.null)
        if explicit:
            values = self._pixels
            self._pixels = np.full(12 * header["NSIDE"] ** 2, np.nan, np.float32)
            self._pixels[np.ravel(hdu.data.field(0))] = values
        order = {"RING": "ring", "NEST": "nested"}.get(header["ORDERING"].strip().upper()[:4])
        if order is None:
            raise InputError(f"The map {self._name} has ORDERING {header['ORDERING']!r}; it must be RING or NESTED.")
        self._grid = HEALPix(npix_to_nside(len(self._pixels)), order)
        system = next((str(header[card]).strip().upper() for card in _FRAME_CARDS if header.get(card)), "")
        self._frame = frame or next((value for key, value in _FRAMES.items() if system.startswith(key)), None)
        if self._frame is None:
            self._frame = "galactic"
            self.notes.append(f"The header of {self._name} names no frame; assumed galactic. --map-frame changes it.")
        is_telling = _SAYS_AV.search(column.name) or _SAYS_OTHER.search(column.name) or column.name.lower() == "temp"
        label = f"{column.name if is_telling else ''} {column.unit or ''}"
        return [label, str(header.get(f"TCOMM{index + 1}", "")), hdu.header.comments[f"TTYPE{index + 1}"]]

    def _load_image(self, hdus: Any, frame: str | None, wanted: str | None) -> tuple[Any, list[str]]:
        from astropy.wcs import WCS

        images = [hdu for hdu in hdus if hdu.is_image and hdu.data is not None and WCS(hdu.header, hdus).has_celestial]
        if not images:
            raise InputError(f"{self._name} has neither an image with celestial coordinates nor a HEALPix table.")
        hdu = images[self._choose([each.name for each in images], "image", wanted if len(images) > 1 else None)]
        header = hdu.header
        self._wcs = WCS(header, hdus).celestial
        stated = [header.get(card) for card in ("BAD_DATA", "BLANK", "NODATA")] if header["BITPIX"] < 0 else []
        self._pixels = _with_blanks(np.squeeze(hdu.data).astype(float), *stated)
        if self._pixels.ndim != 2:
            raise InputError(f"The map {self._name} is a cube. Save one plane, or pass a function in Python.")
        if frame:
            self.notes.append(f"Ignored map_frame: the header of {self._name} gives the image's frame.")
        return hdu, [str(header.get("BUNIT", "")), header.comments["BUNIT"] if "BUNIT" in header else ""]

    def _require_av(self, label: str, remarks: list[str]) -> None:
        """`label` is the unit, or the column's name. The first of the `remarks` that names a quantity counts too."""
        if re.fullmatch(r"(mag(nitudes?|s)?|a_?\(?v\)?(_\w+)?|[\W_])*", label.lower()):
            label = next((text for text in (label, *remarks) if _SAYS_AV.search(text) or _SAYS_OTHER.search(text)), "")
            if not label:
                self.notes.append(
                    f"The header of {self._name} does not say what it holds; assumed A_V in mag. For E(B-V) or A_K, "
                    "give --map-scale."
                )
            if not label or _SAYS_AV.search(label):
                return
        raise InputError(
            f"The map {self._name} is labelled {label.strip()[:80]!r}, not A_V. Give the A_V per unit with --map-scale: "
            "3.1 for E(B-V), 2.742 for SFD's E(B-V), about 8.5 for A_K."
        )

    def _place(self, coordinates: Any) -> tuple[np.ndarray, np.ndarray, float]:
        """Pixel coordinates, and the pixels in 360 degrees of a cylindrical projection (else infinity)."""
        wcs = self._wcs.wcs
        system = _SYSTEMS.get(wcs.ctype[wcs.lng][:4])
        if system:  # astropy would take ecliptic axes for equatorial ones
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
        x = np.where(inside, x, 0)
        y = np.where(inside, y, 0).clip(0, height - 1)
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
