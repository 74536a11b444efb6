"""The examples in the public docstrings."""

import doctest
import inspect
import sys

import numpy as np
import pytest
import torch
from astropy.table import Table
from matplotlib.figure import Figure

import miectorch
from miectorch.likelihood.phase_space.galactic import states_of
from miectorch.simulate import Cluster, region_catalog, toy_isochrones

PARTS = [
    miectorch,
    *(getattr(miectorch, name) for name in ("likelihood", "evaluation", "simulate", "report", "archive", "export")),
]
PUBLIC = {name: item for part in PARTS for name in part.__all__ if callable(item := getattr(part, name))}
WITHOUT = {
    "InputError",
    "NoClusterError",
    "download",
    "tails_in_galaxy",
}  # the last two need a network, and a wide field


@pytest.fixture(scope="module")
def setting(tmp_path_factory):
    folder = tmp_path_factory.mktemp("examples")
    region_catalog([Cluster(150, av=1.0)], 200, limit=19).catalog.write(folder / "gaia.csv")
    toy_isochrones().write(toy := folder / "toy.csv")
    settings = {"isochrones": toy, "compare_isochrones": [str(toy)], "isochrone_membership": False, "report": False}
    result = miectorch.fit(folder / "gaia.csv", out=folder / "run", method="laplace", threads=1, **settings)
    states = states_of(result.catalog, result.model.structure.frame, 2.5)
    return folder, {"result": result, "states": states, "np": np, "torch": torch, "Table": Table, "Figure": Figure}


@pytest.mark.parametrize("name", sorted(PUBLIC.keys() - WITHOUT))
def test_its_example_runs(name, setting, monkeypatch):
    monkeypatch.chdir(setting[0])
    monkeypatch.setattr("miectorch.likelihood.priors.terms._registered", {})
    names = vars(sys.modules[PUBLIC[name].__module__]) | PUBLIC | setting[1]
    example = doctest.DocTestParser().get_doctest(inspect.getdoc(PUBLIC[name]), names, name, None, 0)
    failed, attempted = doctest.DocTestRunner().run(example)
    assert attempted and not failed
