"""Synthetic catalogues with their truth, and synthetic extinction maps."""

from .dance import Population, Simulation, dance_catalog
from .maps import MAPS, GaussianMap
from .reddening import redden
from .synthetic import synthetic_catalog

__all__ = ["MAPS", "GaussianMap", "Population", "Simulation", "dance_catalog", "redden", "synthetic_catalog"]
