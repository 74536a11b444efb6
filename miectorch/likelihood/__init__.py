"""The likelihood's terms as torch modules. They know tensors only, and are the specification of every kernel."""

from ..kernels.interface import Tables
from .astrometry import ClusterAstrometry
from .color import ColorDistribution
from .extinction import ExtinctionLaw
from .field import FieldMixture, field_statistics
from .gaussian import log_box_mass, log_normal
from .mixture import MembershipModel, cluster_terms
from .orbits.expansion import FreeExpansion
from .orbits.hill import HillDrift
from .orbits.states import States
from .orbits.tails import TidalTails
from .parts import Part
from .parts.phase_space import PhaseSpace
from .photometry import BINARY_OFFSET, ClusterPhotometry
from .populations import PopulationMixture
from .sequence import SplineSequence
from .space import Movers, RadialProfile, SkyProfile, VelocityField
from .stellar import StellarPhotometry
from .tables import Term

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
