"""The isochrone as the members' photometry."""

import numpy as np
import pytest
import torch

import miectorch
from miectorch.inference.stellar.membership import as_features
from miectorch.simulate import Cluster, region_catalog, toy_isochrones

QUICK = {"method": "laplace", "threads": 1, "report": False}


@pytest.fixture(scope="module")
def hidden():
    """A cluster that moves like its field, so that the photometry matters."""
    cluster = Cluster(260, 8.3, 900, (5, -12, 8), radius=4, dispersion=1.5, av=0.3, disc_fraction=0, scatter=0.02)
    return region_catalog([cluster], 6000, radius=0.6, seed=3)


@pytest.fixture(scope="module")
def by_spline(hidden, isochrone_file):
    return miectorch.fit(hidden.catalog, isochrones=isochrone_file, isochrone_membership=False, **QUICK)


@pytest.fixture(scope="module")
def by_isochrone(hidden, isochrone_file):
    return miectorch.fit(hidden.catalog, isochrones=isochrone_file, **QUICK)


def log_loss(result, truth):
    p = np.clip(result.members["p_member"], 1e-3, 1 - 1e-3)
    return -np.log(np.where(truth["true_member"] == 1, p, 1 - p)).sum()


def test_the_isochrone_gives_better_probabilities(hidden, by_spline, by_isochrone):
    assert log_loss(by_isochrone, hidden.truth) < log_loss(by_spline, hidden.truth)
    assert by_isochrone.members["p_member"].sum() == pytest.approx(hidden.truth["true_member"].sum(), rel=0.15)
    assert by_isochrone.summary["parameters"]["binary_fraction"]["std"] > 0


def test_without_it_membership_is_that_of_a_fit_without_isochrones(hidden, by_spline, by_isochrone, isochrone_file):
    plain = miectorch.fit(hidden.catalog, **QUICK)
    np.testing.assert_array_equal(by_spline.members["p_member"], plain.members["p_member"])
    aged = miectorch.ages(by_isochrone, isochrone_file, threads=1)
    np.testing.assert_array_equal(aged.members["p_member"], by_isochrone.members["p_member"])


def test_a_saved_run_and_the_module_give_the_same_probabilities(by_isochrone, tmp_path):
    by_isochrone.save(tmp_path)
    run, p = miectorch.load(tmp_path), np.asarray(by_isochrone.members["p_member"])
    rows = np.flatnonzero(p > 0.02)[::4]
    np.testing.assert_allclose(run.classify(run.catalog.take(rows))["p_member"], p[rows], atol=0.01)
    arguments = run.tensors(run.catalog.take(rows))
    with torch.no_grad():
        at_draws = [run.module(draw).probability(**run.tensors(run.catalog.take(rows), draw)) for draw in range(12)]
    assert np.abs(np.mean(at_draws, 0) - p[rows]).mean() < 0.02 and arguments["log_isochrone_gain"].abs().max() > 0.5


def test_the_density_of_a_colour_and_a_band_integrates_to_one(isochrone_file):
    table, _ = region_catalog([Cluster(400, 8.0, av=0.3, disc_fraction=0, scatter=0.05)], 300, seed=1)
    result = miectorch.fit(table, isochrones=isochrone_file, color="BP-RP", bands=["G"], gaia_quality=False, **QUICK)
    color, g = (each.ravel() for each in np.meshgrid(np.arange(-1, 6, 0.04), np.arange(2, 23, 0.15)))
    grid = result.catalog.take(np.full(len(g), result.members["p_member"].argmax()))
    grid.data.update(color=color, G=g, color_error=0 * g + 0.04, G_error=0 * g + 0.01, BP=np.nan * g)
    part = result.model.isochrone
    density = np.exp(part._log_isochrone(result.model, as_features(grid, part.stars.family.bands, part.spoilt)))
    assert density.sum() * 0.04 * 0.15 == pytest.approx(1, abs=0.04)


@pytest.mark.parametrize("fault", ["ends at half a solar mass", "too blue", "lacks the infrared"])
def test_no_member_is_lost_to_the_models(hidden, by_spline, tmp_path, fault):
    models = toy_isochrones()
    if fault == "ends at half a solar mass":
        models = models[models["mass"] > 0.5]
    elif fault == "too blue":
        for band in ("BP", "G"):
            models[band] -= 0.6 * (models["mass"] < 0.6)
    else:
        models.remove_columns(["J", "H", "Ks"])
    models.write(tmp_path / "models.ecsv")
    result = miectorch.fit(hidden.catalog, isochrones=tmp_path / "models.ecsv", **QUICK)
    sure = (hidden.truth["true_member"] == 1) & (by_spline.members["p_member"] > 0.8)
    assert result.model.isochrone and result.members["member"][sure].mean() > 0.98


def test_isochrones_without_the_colour_have_no_say_and_the_run_says_so(hidden, tmp_path):
    toy_isochrones()["log_age", "mass", "J", "H", "Ks"].write(tmp_path / "infrared.ecsv")
    result = miectorch.fit(hidden.catalog, isochrones=tmp_path / "infrared.ecsv", **QUICK)
    assert result.model.isochrone is None and any("no say in membership" in note for note in result.summary["notes"])


def test_nuts_samples_the_phase_space_under_the_isochrone(hidden, by_isochrone, isochrone_file):
    result = miectorch.fit(hidden.catalog, isochrones=isochrone_file, threads=1)
    found = result.summary["parameters"]
    assert result.summary["converged"] and (found["pmra"]["method"], found["binary_fraction"]["method"]) == (
        "nuts",
        "laplace",
    )
    changes = np.asarray(result.members["p_member"] - by_isochrone.members["p_member"])
    assert (
        np.sqrt(np.mean(changes[by_isochrone.members["p_member"] > 0.01] ** 2)) < 0.06 and np.abs(changes).max() < 0.5
    )
