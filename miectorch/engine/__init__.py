"""Where the work runs: the back end, the device, the threads and the ranks."""

from ..support.processes import available_threads
from ..support.ranks import Ranks, joined_ranks
from .selection import Engine, limited_threads

__all__ = ["Engine", "Ranks", "available_threads", "joined_ranks", "limited_threads"]
