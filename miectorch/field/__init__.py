"""The field: Gaussian mixtures fitted by EM, sized by BIC, then held fixed while the cluster is fitted."""

from .density import Field
from .fitting import fit_field
from .ladder import fit_mixture
from .mixture import Mixture

__all__ = ["Field", "Mixture", "fit_field", "fit_mixture"]
