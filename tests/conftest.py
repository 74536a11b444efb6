import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch

import miectorch
from miectorch.cli import main
from miectorch.simulate import Cluster, Population, dance_catalog, region_catalog, toy_isochrones

torch.set_num_threads(1)  # the suite already runs on every core, where torch's waiting threads only spin
# Triton reads this when a kernel is defined. With a GPU, the same tests run the compiled kernels.
if not torch.cuda.is_available():
    os.environ["TRITON_INTERPRET"] = "1"


def pytest_configure(config):
    # ArviZ writes a stamp at its first import of the day, and two workers that do so at once can collide.
    if getattr(config.option, "numprocesses", None):
        subprocess.run([sys.executable, "-W", "ignore", "-c", "import arviz"], check=False)


def small_simulation(seed=3, sources=1200, dust="map2", **population):
    return dance_catalog(
        sources, dust, seed, Population(**({"member_fraction": 0.12, "field_colors_observed": 0.3} | population))
    )


@pytest.fixture(scope="session")
def simulate():
    return small_simulation


@pytest.fixture(scope="session")
def simulation():
    return small_simulation()


@pytest.fixture(scope="session")
def result(simulation):
    return miectorch.fit(simulation.catalog, method="laplace", threads=1)


@pytest.fixture(scope="session")
def run_folder(result, tmp_path_factory):
    folder = tmp_path_factory.mktemp("run")
    result.save(folder)
    return folder


@pytest.fixture(scope="session")
def catalog_file(simulation, tmp_path_factory):
    path = tmp_path_factory.mktemp("catalog") / "catalog.csv"
    simulation.catalog.write(path)
    return path


@pytest.fixture
def cli(capsys):
    """Runs a command in this process, and gives its status, stdout and stderr."""

    def run(*arguments):
        status = main([str(each) for each in arguments])
        return status, *capsys.readouterr()

    return run


@pytest.fixture(scope="session")
def real():
    folder = Path(os.environ.get("MIECTORCH_REAL_DATA", Path(__file__).parents[2] / "shared" / "real"))
    if not folder.is_dir():
        pytest.skip("the real catalogues are not part of the project; set MIECTORCH_REAL_DATA to their folder")
    return folder


@pytest.fixture(scope="session")
def isochrone_file(tmp_path_factory):
    """The toy models, without the true age of `Cluster()`."""
    path = tmp_path_factory.mktemp("models") / "toy.ecsv"
    toy_isochrones().write(path)
    return path


@pytest.fixture(scope="session")
def region():
    return region_catalog([Cluster(systems=450)], 900, seed=2)


@pytest.fixture(scope="session")
def region_result(region):
    return miectorch.fit(region.catalog, method="laplace", threads=1)
