"""Extinction maps made of Gaussian clouds, on a synthetic sky from -10 to 10 degrees on each axis."""

import os
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from astropy.io import fits

from .._support.files.atomic import atomic_path, make_writable_folder
from ..errors import InputError

HALF_WIDTH = 10.0
SKY_CENTER, SKY_SCALE = (56.75, 24.12), 0.3  # ra and dec of the synthetic sky's origin, and their degrees to one of its


@dataclass(frozen=True)
class GaussianMap:
    """A sum of round clouds, each (peak A_V in mag, x and y in deg, variance in deg^2).

    >>> cloud = GaussianMap(((4.0, 0.0, 0.0, 9.0),))
    >>> print(cloud(np.zeros(1), np.zeros(1)))
    [4.]
    """

    clouds: tuple[tuple[float, float, float, float], ...] = ()

    def __post_init__(self) -> None:
        if any(len(cloud) != 4 or not (cloud[0] >= 0 and cloud[3] > 0) for cloud in self.clouds):
            raise InputError("A cloud is a peak A_V of at least 0, x, y and a positive variance.")

    def __call__(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """av_max (mag) at `x`, `y` (deg)."""
        total = np.zeros(np.broadcast(x, y).shape)
        for peak, center_x, center_y, variance in self.clouds:
            total += peak * np.exp(-((x - center_x) ** 2 + (y - center_y) ** 2) / (2 * variance))
        return total

    def write(self, path: str | os.PathLike, pixels: int = 201) -> None:
        """A FITS image in A_V, placed on the sky as `dance_catalog` places its sources."""
        axis = np.linspace(-HALF_WIDTH, HALF_WIDTH, pixels)
        step = SKY_SCALE * (axis[1] - axis[0])
        header = fits.Header({"BUNIT": "A_V mag", "RADESYS": "ICRS"})
        # With its reference on the equator, the plate carree projection is linear in ra and dec.
        for number, kind, reference, center in (
            (1, "RA---CAR", SKY_CENTER[0], SKY_CENTER[0]),
            (2, "DEC--CAR", 0.0, SKY_CENTER[1]),
        ):
            cards = {
                "CTYPE": kind,
                "CRVAL": reference,
                "CDELT": step,
                "CRPIX": (pixels + 1) / 2 - (center - reference) / step,
            }
            header.update({f"{key}{number}": value for key, value in cards.items()})
        make_writable_folder(Path(path).parent)
        with atomic_path(path) as partial:
            fits.writeto(partial, self(axis, axis[:, None]).astype(np.float32), header)


MAPS = {
    "none": GaussianMap(),
    "map0": GaussianMap(((3, 5, 5, 3), (2, 5, -5, 2), (1, -5, -5, 1))),
    "map1": GaussianMap(((3, 0, 5, 20), (3, 5, -5, 15), (3, -5, -5, 15))),
    "map2": GaussianMap(((6, 5, 5, 12), (6, 5, -5, 8), (6, -5, -5, 4))),
}
"""The paper's MAP0, MAP1 and MAP2: low, middling and high extinction."""


def as_map(dust: str | GaussianMap) -> GaussianMap:
    """`dust`, or the built-in map of that name."""
    if isinstance(dust, str) and dust.lower() not in MAPS:
        raise InputError(f"Unknown map {dust!r}; the built-in ones are {', '.join(MAPS)}.")
    return MAPS[dust.lower()] if isinstance(dust, str) else dust
