"""Positions on the sky as unit vectors, which have no seam at RA = 0."""

from collections.abc import Sized
from functools import cache
from typing import Protocol

import numpy as np

SUN_RADIUS = 8200.0  # pc from the Galactic centre


class WithPlaces(Sized, Protocol):
    """A catalogue, as far as its positions go."""

    @property
    def data(self) -> dict[str, np.ndarray]:
        """Its columns."""


def frame_of(catalog: WithPlaces) -> str:
    """`icrs`, `offsets` or, without positions, `none`."""
    return "icrs" if "ra" in catalog.data else "offsets" if "sky_x" in catalog.data else "none"


def directions(catalog: WithPlaces) -> np.ndarray:
    """[sources, 3], NaN without a position."""
    absent = np.full(len(catalog), np.nan)
    lon, lat = (
        np.radians(catalog.data.get(name, catalog.data.get(other, absent)))
        for name, other in (("ra", "sky_x"), ("dec", "sky_y"))
    )
    return np.c_[np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat) + 0 * lon]


def angles(vectors: np.ndarray, near: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Longitude and latitude of `vectors` in degrees. The longitudes have no seam close to the vector `near`."""
    middle = np.degrees(np.arctan2(near[1], near[0])) % 360
    longitude = middle + (np.degrees(np.arctan2(vectors[..., 1], vectors[..., 0])) - middle + 180) % 360 - 180
    return longitude, np.degrees(np.arctan2(vectors[..., 2], np.hypot(vectors[..., 0], vectors[..., 1])))


def separations(vectors: np.ndarray, center: np.ndarray) -> np.ndarray:
    """Degrees from the unit vector `center`."""
    chords = np.sqrt(sum((vectors[..., axis] - center[..., axis]) ** 2 for axis in range(3)))
    return np.degrees(2 * np.arcsin(np.minimum(chords / 2, 1)))


def central_direction(vectors: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The weighted geometric median of finite `vectors`, which follows a core and not its halo."""
    pull = weights
    axes = np.ascontiguousarray(vectors.T)
    for _ in range(20):
        center = axes @ pull
        center /= np.sqrt(center @ center) + 1e-300
        chords = np.sqrt(np.square(axes - center[:, None]).sum(0))
        distance = np.degrees(2 * np.arcsin(np.minimum(chords / 2, 1)))
        halves = [(len(distance) - 1) // 2, len(distance) // 2]
        middle = np.partition(distance, halves)[halves].sum() / 2
        pull = weights / (distance + (0.05 * middle + 1e-9))
    return center


def local_axes(vectors: np.ndarray) -> np.ndarray:
    """East, north and away at the unit `vectors` [..., 3], as [..., 3, xyz]."""
    x, y, z = np.moveaxis(vectors, -1, 0)
    x = np.where((x == 0) & (y == 0), 1e-100, x)  # at a pole, any east will do
    cos_dec = np.sqrt(x * x + y * y)
    cos_ra, sin_ra = x / cos_dec, y / cos_dec
    entries = [-sin_ra, cos_ra, 0 * x, -z * cos_ra, -z * sin_ra, cos_dec, x, y, z]
    return np.stack(entries, -1).reshape(*vectors.shape, 3)


def direction(ra: float | np.ndarray, dec: float | np.ndarray) -> np.ndarray:
    """The unit vector of a place in degrees, [3, ...]."""
    ra, dec = np.radians(ra), np.radians(dec)
    return np.array([np.cos(dec) * np.cos(ra), np.cos(dec) * np.sin(ra), np.sin(dec)])


def center_and_radius(vectors: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, float]:
    """The `central_direction` of those with a position, and the degrees that hold half of them. NaN if there are none."""
    placed = np.isfinite(vectors[:, 0]) & (weights > 0)
    if not placed.any():
        return np.full(3, np.nan), np.nan
    center = central_direction(vectors[placed], weights[placed])
    return center, float(
        np.quantile(separations(vectors[placed], center), 0.5, weights=weights[placed], method="inverted_cdf")
    )


def from_offsets(points: np.ndarray, center: np.ndarray) -> np.ndarray:
    """The inverse of `offsets`."""
    square = (np.radians(points) ** 2).sum(-1, keepdims=True).clip(max=4)
    return np.concatenate([np.radians(points) * np.sqrt(1 - square / 4), 1 - square / 2], -1) @ local_axes(center)


def offsets(vectors: np.ndarray, center: np.ndarray) -> np.ndarray:
    """East and north of `center` in degrees, [..., 2], in a projection that keeps areas."""
    east, north, away = np.moveaxis(vectors @ local_axes(center).T, -1, 0)
    return np.degrees(np.stack([east, north], -1) * np.sqrt(2 / (1 + away).clip(1e-9))[..., None])


@cache
def to_galactic() -> np.ndarray:
    """The rotation from ICRS."""
    from astropy.coordinates import ICRS, CartesianRepresentation, Galactic

    return ICRS(CartesianRepresentation(np.eye(3))).transform_to(Galactic()).cartesian.xyz.value
