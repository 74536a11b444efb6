"""From seeds to the posterior: the mode, the choice of populations, the draws, the ages and the structure."""

from ..backends.posterior import Posterior
from ..likelihood.population.model import Model
from ..likelihood.priors import Prior
from .pyro_model import pyro_model, sample_prior

__all__ = ["Model", "Posterior", "Prior", "pyro_model", "sample_prior"]
