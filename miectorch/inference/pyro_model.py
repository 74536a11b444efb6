"""A released import path."""

from ..cluster.posterior import pyro_model
from ..cluster.structure import torch_tables
from ..priors import sample_prior

__all__ = ["pyro_model", "sample_prior", "torch_tables"]
