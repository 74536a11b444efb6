"""From seeds to a population's model: its size, knots and priors, the Pyro model and its quick equal in C++."""

from ..priors import Prior
from .model import Model
from .posterior import Posterior

__all__ = ["Model", "Posterior", "Prior"]
