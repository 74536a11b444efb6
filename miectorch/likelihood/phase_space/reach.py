"""A quick, generous test of which sources a population could hold. Most of a wide field is near no population."""

import numpy as np

from ..._support import sky
from ..._support.collective import union_of_rows
from ...catalog import Catalog
from ...catalog.comoving import KM_S_PER_AU_YR
from ..priors import Values
from ..priors.terms import SPACE
from .frame import Frame

_SIZE, _HALOS = 0.06, 4.0  # kpc, or so many of the halo's radii if that is more
_SPEED = 12.0  # km/s
_SIGMAS = 8.0  # of the errors and of the widest scatter; members with a poor solution have three times the usual
_LEAST_PARALLAX = 0.05  # mas
_ALWAYS = 64  # sources, so that no share of a catalogue is left without any


def within_reach(frame: Frame | None, values: Values, catalog: Catalog) -> np.ndarray:
    """The rows that may belong to a population with these `values`. Without a `frame`, all may."""
    if frame is None or sky.frame_of(catalog) != "icrs":
        return np.arange(len(catalog))
    mean = values["astrometry_mean"]
    scatter = values["astrometry_sigmas"].max(0)
    parallax = max(mean[2], _LEAST_PARALLAX)
    size = max(_SIZE * parallax, _HALOS * np.radians(frame.radii(values)[1]))  # over the distance
    rows = np.flatnonzero(~(catalog.directions @ frame.center < 1 - size**2 / 2))

    inflation = np.exp(frame.error_range * np.tanh(values[f"{SPACE}_inflation"]))

    def slack(axis: int) -> np.ndarray:
        return _SIGMAS * np.hypot(inflation * np.sqrt(catalog.astrometry_covariance[rows, axis, axis]), scatter[axis])

    # The range of each source's parallax over the population's, by both its measurement and the population's size.
    offsets = catalog.astrometry[rows, 2] - mean[2]
    allowed = slack(2)
    least = np.fmax(1 + (offsets - allowed) / parallax, 1 / (1 + size))
    most = np.fmin(1 + (offsets + allowed) / parallax, 1 / max(1 - size, 0.02))
    rows, least, most = (each[least <= most] for each in (rows, least, most))

    seen = catalog.astrometry[rows]
    velocity = np.append(mean[:2], values[f"{SPACE}_radial_velocity"] * parallax / KM_S_PER_AU_YR)
    rates = sky.local_axes(catalog.directions[rows])[:, :2] @ (velocity @ sky.local_axes(frame.center))
    ratio = ((rates * seen[:, :2]).sum(1) / (np.square(rates).sum(1) + 1e-12)).clip(least, most)
    tolerance = np.maximum(ratio * _SPEED * parallax / KM_S_PER_AU_YR, np.maximum(slack(0), slack(1)))
    is_far = np.hypot(*(seen[:, :2] - ratio[:, None] * rates).T) > tolerance
    return union_of_rows([rows[~is_far], np.arange(0, len(catalog), len(catalog) // _ALWAYS + 1)])
