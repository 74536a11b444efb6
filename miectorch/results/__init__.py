"""What a fit gives: the members, the population's distributions, and the run folder."""

from .folder import FORMAT_VERSION, load
from .result import Result

__all__ = ["FORMAT_VERSION", "Result", "load"]
