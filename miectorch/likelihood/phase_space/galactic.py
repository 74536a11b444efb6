"""A population and its sources in the Galaxy's own frame: heliocentric, in pc and km/s."""

import numpy as np
import torch

from ..._support import sky
from ...catalog import Catalog
from ..priors import Values
from ..priors.terms import SPACE
from .frame import Frame
from .orbits.states import States
from .six_dimensions import KM_S_PER_AU_YR

DEPTH = 60.0  # pc; a star is about this near to its population, unless its parallax says otherwise


def central_state(frame: Frame, values: Values) -> np.ndarray:
    """The place and the velocity [6] of a phase space with these `values`, whose parallax must be positive."""
    pmra, pmdec, parallax = values["astrometry_mean"]
    velocity = np.r_[KM_S_PER_AU_YR * np.array([pmra, pmdec]) / parallax, values[f"{SPACE}_radial_velocity"]]
    icrs = np.array([1000 / parallax * frame.middle(values), velocity @ sky.local_axes(frame.center)])
    return (icrs @ sky.to_galactic().T).ravel()


def is_complete(catalog: Catalog) -> np.ndarray:
    """A mask of the sources that have a place, a parallax and a proper motion."""
    return np.isfinite(catalog.astrometry.sum(1) + catalog.directions[:, 0]) & (sky.frame_of(catalog) == "icrs")


def likely_parallaxes(catalog: Catalog, parallax: float) -> tuple[np.ndarray, np.ndarray]:
    """With their errors, of sources that lie about a population of this `parallax`."""
    measured = catalog.astrometry[:, 2]
    variance = catalog.astrometry_covariance[:, 2, 2]
    weight = 1 / (1 + variance / (DEPTH * parallax**2 / 1000) ** 2)
    return (parallax + weight * (measured - parallax)).clip(parallax / 20), np.sqrt(weight * variance)


def states_of(catalog: Catalog, frame: Frame, parallax: float) -> States:
    """Of sources that are `is_complete`, about a population of this `parallax`."""
    absent = np.full(len(catalog), np.nan)
    radial = [catalog.data.get(f"radial_velocity{end}", absent) for end in ("", "_error")]
    return States.of(
        torch.tensor(sky.local_axes(catalog.directions) @ sky.to_galactic().T),
        torch.tensor(catalog.astrometry),
        torch.tensor(catalog.astrometry_covariance),
        torch.tensor(np.transpose(radial if frame.field_velocity else [absent, absent])),
        torch.tensor(likely_parallaxes(catalog, parallax)[0]),
    )
