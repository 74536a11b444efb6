"""Imports point one way, and released import paths stay."""

import ast
import importlib

import pytest
from launching import ROOT

PACKAGE = ROOT / "miectorch"
# A room may import only those before it. Three of their folders have a place of their own.
ORDER = [
    "kernels",
    "errors",
    "_support",
    "config",
    "stars.dust",
    "catalog",
    "likelihood",
    "stars",
    "backends",
    "search",
    "inference",
    "results",
    "simulate",
    "results.stages",
    "report",
    "results.run",
    "pipeline",
    "survey",
    "report.export",
    "evaluation",
    "cli",
]
RELEASED_PATHS = ["archive", "engine", "export", "field", "__init__", "__main__"]
READING = ["formats", "columns"]


def statements(node):
    """All that run, so without those for the type checker."""
    for child in ast.iter_child_nodes(node):
        if not (isinstance(child, ast.If) and ast.unparse(child.test) == "TYPE_CHECKING"):
            yield child
            yield from statements(child)


def imports(path):
    """The dotted names, within the package, that a file imports anywhere in its code."""
    package = path.relative_to(PACKAGE).parts[:-1]
    for node in statements(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom) and node.level:
            base = (*package[: len(package) - node.level + 1], *(node.module or "").split("."))
            yield from (tuple(filter(None, (*base, alias.name))) for alias in node.names)


def floor(name):
    order = ORDER + RELEASED_PATHS
    return order.index(".".join(name[:2]) if ".".join(name[:2]) in order else name[0])


def test_a_room_imports_only_the_rooms_before_it():
    climbing = [
        (str(path.relative_to(PACKAGE)), ".".join(name))
        for path in PACKAGE.rglob("*.py")
        for name in imports(path)
        if name[0] != "__version__" and floor(name) > floor(path.relative_to(PACKAGE).with_suffix("").parts)
    ]
    assert not climbing


def test_the_tests_mirror_the_rooms():
    folders = {path.parent.name for path in ROOT.glob("tests/*/test_*.py")}
    assert folders == {path.parent.name.strip("_") for path in PACKAGE.glob("*/__init__.py")} | {"kernels"}


def test_the_sampler_knows_no_astronomy_and_the_kernels_no_package():
    used = {name for path in (PACKAGE / "inference/sampling").glob("*.py") for name in imports(path)}
    assert {name[0] for name in used if name[:2] != ("inference", "sampling")} <= {"_support", "backends", "errors"}
    assert not any("miectorch" in line for path in ROOT.glob("kernels/**/*.py") for line in path.read_text().splitlines() if "import " in line)  # fmt: skip


def test_the_steps_of_reading_never_call_back():
    for step, folder in enumerate(READING):
        for path in (PACKAGE / "catalog" / folder).glob("*.py"):
            inside = {name[1] for name in imports(path) if name[0] == "catalog"}
            assert inside <= set(READING[: step + 1]), path


def test_folders_stay_small():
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
