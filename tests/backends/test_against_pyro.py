"""Every fit holds its compiled paths against the Pyro model, and does without one that disagrees."""

import numpy as np
import pytest
from gaia_like import gaia_field

import miectorch
from miectorch.backends import compiled_stellar
from miectorch.backends.compiled_density import CompiledDensity
from miectorch.backends.posterior import Posterior
from miectorch.inference.stellar.model import StellarModel

QUICK = {"method": "laplace", "threads": 1}


@pytest.fixture(scope="module")
def table():
    return gaia_field(members=40, field=120)[0]


@pytest.fixture(autouse=True)
def forget_failures():
    yield
    compiled_stellar.FAILED_CHECKS.clear()


def slow_paths(result):
    return [flag["message"] for flag in result.summary["flags"] if flag["code"] == "slow_backend"]


def test_a_default_fit_checks_both_and_they_pass(table, isochrone_file, monkeypatch):
    calls = []

    def counted(check):
        return lambda *given: calls.append(check.__name__) or check(*given)

    monkeypatch.setattr(Posterior, "_compare_with_pyro", counted(Posterior._compare_with_pyro))
    monkeypatch.setattr(StellarModel, "check_kernels", counted(StellarModel.check_kernels))
    assert not slow_paths(miectorch.fit(table, isochrones=isochrone_file, **QUICK))
    assert calls.count("check_kernels") == 2 and 1 <= calls.count("_compare_with_pyro") <= 4


@pytest.mark.parametrize("part", [slice(0, 3), slice(-1, None)], ids=["gradient", "value"])
def test_a_wrong_compiled_density_is_not_used(table, monkeypatch, part):
    right, call = miectorch.fit(table, photometry=False, **QUICK), CompiledDensity.__call__

    def wrong(self, free, likelihood):
        found = call(self, free, likelihood).copy()
        found[part] += 20 * free.sum() + 20
        return found

    monkeypatch.setattr(CompiledDensity, "__call__", wrong)
    result = miectorch.fit(table, photometry=False, **QUICK)
    assert "compiled density failed" in slow_paths(result)[0]
    np.testing.assert_allclose(result.members["p_member"], right.members["p_member"], atol=0.02)


def test_a_wrong_stellar_kernel_is_not_used(region, region_result, monkeypatch):
    by_parameters = compiled_stellar._by_parameters

    def wrong(*given):
        found = by_parameters(*given)
        return found | {"av_log_scale": found["av_log_scale"] + 0.3}

    monkeypatch.setattr(compiled_stellar, "_by_parameters", wrong)
    result = miectorch.fit(region.catalog, **QUICK)
    assert "kernel failed its self-check" in slow_paths(result)[0]
    found, right = (each.summary["parameters"]["av"] for each in (result, region_result))
    assert found["median"] == pytest.approx(right["median"], abs=right["std"] / 2)  # each samples its own templates
