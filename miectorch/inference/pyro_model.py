"""A released import path. These names live in `miectorch.cluster.pyro_model`."""

from ..cluster.pyro_model import pyro_model, sample_prior, torch_tables

__all__ = ["pyro_model", "sample_prior", "torch_tables"]
