"""Priors as named blocks, and the flat, unconstrained vector on which they are climbed and sampled."""

from .blocks import Block, Normal, normal
from .prior import GaussianPrior, Prior, Values, sample_prior

__all__ = ["Block", "GaussianPrior", "Normal", "Prior", "Values", "normal", "sample_prior"]
