"""Every part of the mixture, with its priors. The torch modules here are the specification of every kernel."""

from ..kernels.interface import Tables
from .field.module import FieldMixture, field_statistics
from .gaussian import log_box_mass, log_normal
from .mixture import MembershipModel, cluster_terms
from .parts import Part
from .phase_space.gaussians import ClusterAstrometry
from .phase_space.orbits.expansion import FreeExpansion
from .phase_space.orbits.hill import HillDrift
from .phase_space.orbits.states import States
from .phase_space.orbits.tails import TidalTails
from .phase_space.profiles import MemberMotions, RadialProfile, SkyProfile, VelocityField
from .phase_space.six_dimensions import PhaseSpace
from .photometry.color import ColorDistribution
from .photometry.extinction import ExtinctionLaw
from .photometry.sequence import SplineSequence
from .photometry.spline import BINARY_OFFSET, ClusterPhotometry
from .photometry.stellar import StellarPhotometry
from .populations import PopulationMixture
from .tables import Term

Movers = MemberMotions  # its released name

__all__ = [
    "BINARY_OFFSET",
    "ClusterAstrometry",
    "ClusterPhotometry",
    "ColorDistribution",
    "ExtinctionLaw",
    "FieldMixture",
    "FreeExpansion",
    "HillDrift",
    "RadialProfile",
    "States",
    "TidalTails",
    "MembershipModel",
    "Part",
    "PhaseSpace",
    "PopulationMixture",
    "MemberMotions",
    "Movers",
    "SkyProfile",
    "SplineSequence",
    "VelocityField",
    "StellarPhotometry",
    "Tables",
    "Term",
    "cluster_terms",
    "field_statistics",
    "log_box_mass",
    "log_normal",
]
