"""What a fit gives: the members, the populations' distributions and the summary."""

from importlib import import_module
from typing import Any

from .fit import Fit
from .summary import FORMAT_VERSION

__all__ = ["FORMAT_VERSION", "Fit"]


def __getattr__(name: str) -> Any:
    if name in ("Result", "load"):  # a released import path
        return getattr(import_module("miectorch"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
