"""Pins what programs are written against. Run this file to print the present list."""

import argparse
import dataclasses
import inspect
import tempfile
from pathlib import Path

import cases

import miectorch
from miectorch import simulate
from miectorch.cli.parser import build_parser


def signature(name, function):
    parts = [each.replace(annotation=each.empty) for each in inspect.signature(function).parameters.values()]
    parts = [each.replace(default=...) if hasattr(each.default, "shape") else each for each in parts]
    return f"{name}{inspect.Signature(parts)}"


def own_members(item):
    bases = [base for base in item.__mro__ if base.__module__.startswith("miectorch")] if inspect.isclass(item) else []
    return {key: member for base in bases for key, member in vars(base).items()}


def python_names():
    parts = ("likelihood", "evaluation", "simulate", "report", "archive", "export")
    for module in (miectorch, *(getattr(miectorch, name) for name in parts)):
        for name in module.__all__:
            item, full = getattr(module, name), f"{module.__name__}.{name}"
            if not callable(item) or (inspect.isclass(item) and issubclass(item, Exception)):
                yield full
                continue
            assert item.__doc__, full
            if dataclasses.is_dataclass(item):
                yield from (
                    f"{full}.{each.name}" + (f" = {each.default!r}" if each.default is not dataclasses.MISSING else "")
                    for each in dataclasses.fields(item)
                )
            else:
                yield signature(full, item)
            for key, member in own_members(item).items():
                if not key.startswith("_"):
                    yield signature(f"{full}.{key}", member) if inspect.isfunction(member) else f"{full}.{key}"


def flags(parser, prefix="miectorch"):
    for action in parser._actions:
        if isinstance(action, argparse._SubParsersAction):
            for name, child in action.choices.items():
                yield from flags(child, f"{prefix} {name}")
        elif action.dest != "help":
            yield f"{prefix} {(action.option_strings or [action.metavar])[-1]}"


def present(result):
    outputs = [f"members: {name}" for name in result.members.colnames] + [f"summary: {name}" for name in result.summary]
    with tempfile.TemporaryDirectory() as folder:
        simulate.toy_isochrones().write(path := Path(folder, "toy.csv"))
        aged = miectorch.fit(
            simulate.region_catalog([simulate.Cluster(300)], 300).catalog, isochrones=path, method="laplace", threads=1
        )
    outputs += [f"members, with isochrones: {name}" for name in aged.members.colnames]
    outputs += [f"parameters, with isochrones: {name}" for name in aged.summary["parameters"]]
    return {*python_names(), *flags(build_parser()), *outputs, *(f"posterior: {name}" for name in result.posterior)}


def test_public_names_signatures_flags_and_columns(result):
    assert present(result) == set((cases.DATA / "public_api.txt").read_text().splitlines())


def test_the_first_defaults_still_hold_when_they_are_given(simulation):
    given = {"depth": 6.0, "shared_scatter": False, "velocity_dispersion": 1.5}
    result = miectorch.fit(simulation.catalog, method="laplace", **given)
    assert {name: getattr(result.config, name) for name in given} == given and "shared_scatter" not in result.posterior
    assert miectorch.evaluate(result.members["p_member"], simulation.truth["true_member"]).tpr > 80


if __name__ == "__main__":
    from conftest import small_simulation

    print(*sorted(present(miectorch.fit(small_simulation().catalog, method="laplace"))), sep="\n")
