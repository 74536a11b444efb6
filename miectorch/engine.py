"""A released import path. These names live in `miectorch.backends`."""

from .backends import Engine, Ranks, available_threads, joined_ranks, limited_threads

__all__ = ["Engine", "Ranks", "available_threads", "joined_ranks", "limited_threads"]
