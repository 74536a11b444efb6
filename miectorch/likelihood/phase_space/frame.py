"""What is fixed about a population in six dimensions, and how a catalogue's sources look from there."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ..._support import sky
from ...catalog import Catalog
from ...kernels.interface import Tables
from ..priors import Values
from ..priors.terms import SPACE
from .gaussians import covariance_matrices
from .six_dimensions import PhaseSpace, Placement

_MEDIAN_DEPTH = 0.856  # of Plummer's radius, as the sigma of a Gaussian
_CHUNK = 20_000  # sources


def space_values(values: Values) -> dict[str, Tensor]:
    """The phase space's own parameters among a population's `values`, by the names that it gives them."""
    prefix = f"{SPACE}_"
    return {name.removeprefix(prefix): torch.tensor(each) for name, each in values.items() if name.startswith(prefix)}


def astrometry_of(values: Values) -> Tables:
    """Tables with only the astrometric Gaussians of a population's `values`."""
    mean, weights, sigmas, correlations = (
        torch.tensor(values[f"astrometry_{name}"]) for name in ("mean", "weights", "sigmas", "correlations")
    )
    return Tables._make([None] * len(Tables._fields))._replace(
        log_component_weights=weights.log()[..., None, :],
        means=mean[..., None, :].expand_as(sigmas),
        covariances=covariance_matrices(sigmas, correlations),
    )


@dataclass(frozen=True)
class Frame:
    """The reference direction `center`, a unit vector, and the arguments of the `PhaseSpace`.

    With no `field_velocity`, radial velocities are not used.
    """

    center: np.ndarray
    footprint: np.ndarray
    radius: float
    usual_radius: float
    halo_limit: float
    components: int
    error_range: float
    field_velocity: tuple[float, ...]
    halo_trust: float = 1.0

    @cached_property
    def part(self) -> PhaseSpace:
        """The torch module."""
        sizes = self.radius, self.usual_radius, self.halo_limit
        center, width = self.field_velocity or (0.0, 1.0)
        return PhaseSpace(self.footprint, *sizes, self.components, self.error_range, (center, width), self.halo_trust)

    @property
    def area(self) -> float:
        """Of the footprint, in square degrees."""
        return float(self.footprint[:, 3].sum() * np.degrees(1) ** 2)

    def offsets(self, vectors: np.ndarray) -> np.ndarray:
        """Of unit `vectors` [..., 3] in the ICRS."""
        return vectors @ sky.local_axes(self.center).T - [0, 0, 1]

    def vectors(self, offsets: np.ndarray) -> np.ndarray:
        """The inverse of `offsets`."""
        return (offsets + [0, 0, 1]) @ sky.local_axes(self.center)

    def columns(self, catalog: Catalog) -> np.ndarray:
        """Those that the `part` reads, [sources, columns]. A source without ra and dec is seen as if at the centre."""
        vectors = catalog.directions if sky.frame_of(catalog) == "icrs" else np.full((len(catalog), 3), np.nan)
        has_place = np.isfinite(vectors[:, 0])
        vectors = np.where(has_place[:, None], vectors, self.center)
        east, north, _ = sky.local_axes(vectors).swapaxes(0, 1) @ sky.local_axes(self.center).T
        names = ("radial_velocity", "radial_velocity_error")
        velocity, error = (catalog.data.get(name, np.full(len(catalog), np.nan)) for name in names)
        has_velocity = np.isfinite(velocity + error) & bool(self.field_velocity)
        radial = np.where(has_velocity, [velocity, error], 1)
        return np.column_stack([self.offsets(vectors), east, north, has_place, has_velocity, *radial])

    def column_tensors(self, catalog: Catalog) -> dict[str, Tensor]:
        """The same by name."""
        return dict(zip(PhaseSpace.columns, torch.from_numpy(self.columns(catalog)).T))

    def data(self, catalog: Catalog) -> dict[str, Tensor]:
        """What the `part` takes."""
        return self.column_tensors(catalog) | {
            name: torch.tensor(getattr(catalog, name)) for name in ("astrometry", "astrometry_covariance")
        }

    @torch.no_grad()
    def placement(self, catalog: Catalog, values: Values) -> Placement:
        """Of each source as a member, at a population's `values`, in arrays."""
        chunks = (catalog.take(slice(start, start + _CHUNK)) for start in range(0, max(len(catalog), 1), _CHUNK))
        found = [self.part.placement(self.data(each), astrometry_of(values), space_values(values)) for each in chunks]
        return Placement._make(torch.cat(pieces).numpy() for pieces in zip(*found))

    @torch.no_grad()
    def log_surfaces(self, vectors: np.ndarray, values: Values) -> np.ndarray:
        """The log of the members' share per steradian at the unit `vectors`, in the core and the halo: [..., 2, vectors]."""
        own = space_values(values)
        return self.part.log_places(self.part.sightlines(torch.from_numpy(self.offsets(vectors)), own), own).numpy()

    @torch.no_grad()
    def middle(self, values: Values) -> np.ndarray:
        """The core's centre as a unit vector, [..., 3]."""
        vectors = self.vectors(self.part.centers(space_values(values))[..., 0, :].numpy())
        return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)

    @torch.no_grad()
    def radii(self, values: Values) -> np.ndarray:
        """Of the core and the halo in degrees, [..., 2]."""
        return self.part.radii(space_values(values)).numpy()

    def depth(self, values: Values) -> np.ndarray:
        """The sigma of a Gaussian with the core's median depth, in mas of parallax, [...]."""
        radius = np.radians(self.radii(values)[..., 0]) * np.exp(values[f"{SPACE}_shape"][..., 2])
        return _MEDIAN_DEPTH * radius * np.abs(values["astrometry_mean"][..., 2])
