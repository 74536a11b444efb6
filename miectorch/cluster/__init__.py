"""From seeds to a population's model: its size, knots and priors, the Pyro model and its quick equal."""

from .model import Model
from .posterior import Posterior
from .prior import Prior

__all__ = ["Model", "Posterior", "Prior"]
