"""A released import path. These names live in `miectorch.likelihood.field`."""

from .likelihood.field.density import Field
from .likelihood.field.fitting import fit_field
from .likelihood.field.ladder import fit_mixture
from .likelihood.field.mixture import Mixture

__all__ = ["Field", "Mixture", "fit_field", "fit_mixture"]
