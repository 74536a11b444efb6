"""From a catalogue and its field to the cluster's posterior: the start, the priors, the mode, Laplace and NUTS."""

from .model import Model
from .posterior import Posterior
from .prior import Prior
from .pyro_model import pyro_model, sample_prior

__all__ = ["Model", "Posterior", "Prior", "pyro_model", "sample_prior"]
