"""A released import path."""

from ..backends.posterior import pyro_model
from ..likelihood.population.structure import torch_tables
from ..likelihood.priors import sample_prior

__all__ = ["pyro_model", "sample_prior", "torch_tables"]
