"""Imports point one way, and released import paths stay."""

import ast
import importlib
import re

import pytest
from launching import ROOT

PACKAGE = ROOT / "miectorch"
# A part may import only those before it.
ORDER = [
    "kernels",
    "errors",
    "support",
    "config",
    "dust",
    "likelihood",
    "priors",
    "catalog",
    "archive",
    "isochrones",
    "engine",
    "field",
    "sampling",
    "search",
    "census",
    "cluster",
    "shortcuts",
    "fitting",
    "space",
    "stellar",
    "results",
    "simulate",
    "report",
    "run",
    "pipeline",
    "survey",
    "export",
    "evaluation",
    "cli",
    "inference",
    "__init__",
    "__main__",
]
READING = ["formats", "columns"]


def imports(path):
    """The dotted names, within the package, that a file imports anywhere in its code."""
    package = path.relative_to(PACKAGE).parts[:-1]
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom) and node.level:
            base = (*package[: len(package) - node.level + 1], *(node.module or "").split("."))
            yield from (tuple(filter(None, (*base, alias.name))) for alias in node.names)


def test_a_part_imports_only_the_parts_below_it():
    for path in PACKAGE.rglob("*.py"):
        own = ORDER.index(path.relative_to(PACKAGE).parts[0].removesuffix(".py"))
        for name in imports(path):
            assert name[0] == "__version__" or ORDER.index(name[0]) <= own, (path, name)


def test_the_sampler_knows_no_astronomy_and_the_kernels_no_package():
    used = {name[0] for path in (PACKAGE / "sampling").glob("*.py") for name in imports(path)}
    assert used <= {"sampling", "support", "engine", "errors"}
    assert not any("miectorch" in line for path in ROOT.glob("kernels/**/*.py") for line in path.read_text().splitlines() if "import " in line)  # fmt: skip


def test_the_steps_of_reading_never_call_back():
    for step, folder in enumerate(READING):
        for path in (PACKAGE / "catalog" / folder).glob("*.py"):
            inside = {name[1] for name in imports(path) if name[0] == "catalog"}
            assert inside <= set(READING[: step + 1]), path


def test_folders_stay_small():
    assert len(list(PACKAGE.glob("*.py"))) <= 5
    assert all(len(list(path.parent.glob("*.py"))) <= 14 for path in PACKAGE.rglob("__init__.py"))


@pytest.mark.parametrize(
    "path",
    [
        "inference:Model Posterior Prior pyro_model sample_prior",
        "inference.pyro_model:pyro_model sample_prior torch_tables",
        "kernels.autograd:fused_log_likelihood",
        "results:FORMAT_VERSION Result load",
        "catalog:Catalog ExtinctionMap read_catalog read_chunks write_table",
        "field:Field Mixture fit_field fit_mixture",
        "engine:Engine Ranks available_threads joined_ranks limited_threads",
    ],
)
def test_released_import_paths(path):
    module, names = path.split(":")
    assert all(getattr(importlib.import_module(f"miectorch.{module}"), name) for name in names.split())


def test_ranks_stay_at_the_edge():
    naming = [path for path in PACKAGE.rglob("*.py") if re.search(r"\b[Rr]anks\b", path.read_text())]
    assert len(naming) <= 15, naming
    assert not {path.parent.name for path in naming} & {"field", "search", "cluster", "shortcuts", "fitting", "stellar"}
