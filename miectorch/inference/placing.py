"""Where a fitted population and its members lie, as the stellar models need to know it."""

import numpy as np

from .._support import sky
from ..catalog import Catalog
from ..config import Config
from ..stars.anchors import Anchors
from ..stars.isochrones import Isochrones
from .population import FittedPopulation
from .structure.distances import Depth, SpaceDepth, fit_depth

MIN_STARS = 8  # members with magnitudes; fewer constrain nothing
_FIXED = 1e-4  # the relative error that stands for none


def anchors_of(population: FittedPopulation, members: Catalog, config: Config, isochrones: Isochrones) -> Anchors:
    """What its astrometry, or the user, says of its distance."""
    direction = np.zeros(3)
    if sky.frame_of(members) == "icrs":
        direction = np.nansum(sky.directions(members), 0)
        direction /= np.linalg.norm(direction) + 1e-300
    if config.distance:
        parallax = 1000 / config.distance
        error = 1000 * _FIXED / config.distance
    else:
        parallax, error = population.measured_parallax()
    modulus = 5 * np.log10(population.reference_distance(config.distance) / 10)
    return Anchors(float(modulus), parallax, error, direction, isochrones.metallicity_range)


def depth_of(population: FittedPopulation, catalog: Catalog, p: np.ndarray) -> Depth | SpaceDepth | None:
    """What gives each member's distance, if the population has one."""
    if "distance" not in population.posterior:
        return None
    if population.model.structure.frame:
        return SpaceDepth(1000 / population.measured_parallax()[0], population.typical_space())
    return fit_depth(catalog, p, population.model, population.posterior)
