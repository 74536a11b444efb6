"""Where the work runs: the back end, the device, the threads and the ranks."""

from .ranks import Ranks, joined_ranks
from .selection import Engine, available_threads, limited_threads

__all__ = ["Engine", "Ranks", "available_threads", "joined_ranks", "limited_threads"]
