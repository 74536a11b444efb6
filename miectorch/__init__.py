"""Members of young star clusters embedded in dust: Miec (Olivares et al. 2021) on PyTorch and Pyro.

Names load on first use, so that `import miectorch` does not import torch.
"""

from importlib import import_module
from pkgutil import extend_path
from typing import TYPE_CHECKING, Any

__version__ = "1.2.0"

# In a checkout, kernels/ lies beside this folder. After `pip install .`, this finds the installed, compiled one.
__path__ = extend_path(__path__, __name__)

if TYPE_CHECKING:
    from .catalog import Catalog, read_catalog
    from .config import Config
    from .errors import InputError, NoClusterError
    from .evaluation import evaluate
    from .likelihood.priors.terms import register_term
    from .pipeline import ages, fit
    from .results.run.result import Result, load
    from .survey import fit_survey

_HOMES = {
    "Catalog": "catalog",
    "Config": "config",
    "InputError": "errors",
    "NoClusterError": "errors",
    "Result": "results.run.result",
    "ages": "pipeline",
    "evaluate": "evaluation",
    "fit": "pipeline",
    "fit_survey": "survey",
    "load": "results.run.result",
    "read_catalog": "catalog",
    "register_term": "likelihood.priors.terms",
}
__all__ = [
    "Catalog",
    "Config",
    "InputError",
    "NoClusterError",
    "Result",
    "ages",
    "evaluate",
    "fit",
    "fit_survey",
    "load",
    "read_catalog",
    "register_term",
]


def __getattr__(name: str) -> Any:
    if name in (
        "archive",
        "catalog",
        "evaluation",
        "export",
        "field",
        "inference",
        "likelihood",
        "report",
        "results",
        "simulate",
    ):
        return import_module(f".{name}", __name__)
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f".{_HOMES[name]}", __name__), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
