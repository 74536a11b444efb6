"""What makes a part quick, and its self-checks: the back ends, the devices, the compiled paths and the shortcuts."""

from .._support.processes import available_threads
from .._support.ranks import Ranks, joined_ranks
from .engine import Engine, limited_threads

__all__ = ["Engine", "Ranks", "available_threads", "joined_ranks", "limited_threads"]
