"""A released import path. These names live in `miectorch.cluster`."""

from ..cluster import Model, Posterior, Prior
from .pyro_model import pyro_model, sample_prior

__all__ = ["Model", "Posterior", "Prior", "pyro_model", "sample_prior"]
