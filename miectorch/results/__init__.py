"""What a fit gives: the tables, the summary and the run folder. Names load on first use, since they need torch."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .fit import Fit
    from .run.result import Result, load
    from .summary import FORMAT_VERSION

_HOMES = {"FORMAT_VERSION": "summary", "Fit": "fit", "Result": "run.result", "load": "run.result"}
__all__ = ["FORMAT_VERSION", "Fit", "Result", "load"]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f".{_HOMES[name]}", __name__), name)
