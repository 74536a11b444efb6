"""Synthetic catalogues with their truth, and synthetic extinction maps."""

from .associations import association, association_catalog
from .dance import Population, Simulation, dance_catalog
from .maps import MAPS, GaussianMap
from .reddening import redden
from .region import Cluster, region_catalog
from .synthetic import synthetic_catalog
from .toy_stars import toy_isochrones

__all__ = [
    "MAPS",
    "Cluster",
    "GaussianMap",
    "Population",
    "Simulation",
    "association",
    "association_catalog",
    "dance_catalog",
    "redden",
    "region_catalog",
    "synthetic_catalog",
    "toy_isochrones",
]
