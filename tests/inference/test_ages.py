"""Ages, masses and the mass function, against the toy stars."""

import shutil

import numpy as np
import pyro
import pytest
import torch
from astropy.table import Table
from scipy.stats import multivariate_normal, norm

import miectorch
from miectorch.catalog.coverage.limits import half_complete
from miectorch.simulate import Cluster, region_catalog, toy_isochrones
from miectorch.simulate.toy_stars import toy_magnitudes
from miectorch.stars.isochrones import Isochrones


@pytest.fixture(scope="module")
def aged(region_result, isochrone_file):
    return miectorch.ages(region_result, isochrone_file, threads=1)


def test_a_young_cluster_between_two_isochrones(region, aged):
    found, members, truth = aged.summary["parameters"], aged.members, region.truth
    assert found["log_age"]["median"] == pytest.approx(6.5, abs=0.1) and found["log_age"]["std"] > 0.1
    assert found["mass_slope"]["median"] == pytest.approx(-2.3, abs=0.35)
    rows = members["member"] & (truth["true_member"] == 1)
    assert abs(np.nanmedian(np.log10(members["mass"] / truth["true_mass"])[rows])) < 0.04
    assert 0.78 < np.mean((np.abs(members["mass"] - truth["true_mass"]) < 1.645 * members["mass_std"])[rows]) < 0.98
    assert abs(np.median((members["av"] - truth["true_av"])[rows])) < 0.2


def test_the_mass_function_makes_up_for_the_stars_that_were_missed(isochrone_file):
    cluster = Cluster(1300, 8.5, 900, radius=3, av=0.6, disc_fraction=0, scatter=0.02)
    table, truth = region_catalog([cluster], 500, seed=1, limit=20)
    result = miectorch.fit(table, isochrones=isochrone_file, method="laplace", threads=1)
    assert result.summary["parameters"]["log_age"]["median"] == pytest.approx(8.5, abs=0.12)
    (row,) = result.mass_function[result.mass_function["mass_low"] == 0.3]
    mass = np.geomspace(0.1, 10, 4000)
    born = (mass * (mass / 0.5) ** np.where(mass < 0.5, -1.3, -2.3)).cumsum()
    expected = 1300 * np.diff(np.interp([0.3, 0.4], mass, born))[0] / born[-1]
    assert (
        row["completeness"] < 0.8
        and row["count"] == pytest.approx(expected, rel=0.25)
        and row["low"] < row["count"] < row["high"]
    )
    assert result.summary["populations"][0]["trusted_above_mass"] in (0.3, 0.4)
    bright = result.distributions()
    bright = bright[bright["feature"] == "G"]
    assert np.interp([15, 21], bright["value"], bright["completeness"]) == pytest.approx([1, 0], abs=0.05)


def test_the_command_and_a_run_that_opens_without_its_isochrones(cli, region_result, aged, isochrone_file, tmp_path):
    region_result.save(tmp_path / "run")
    models = shutil.copy(isochrone_file, tmp_path / "models.ecsv")
    status, out, err = cli("ages", tmp_path / "run", "--isochrones", models, "--out", tmp_path / "aged", "--threads", 1)
    assert status == 0 and "log age" in out and "G=G" in err
    models.unlink()
    assert cli("report", tmp_path / "aged")[0] == 0 and (tmp_path / "aged/figures/mass_function.pdf").exists()
    run = miectorch.load(tmp_path / "aged")
    np.testing.assert_allclose(run.classify(run.catalog)["mass"], aged.members["mass"], rtol=0.02)
    assert Table.read(tmp_path / "aged/mass_function.ecsv").colnames == [
        "population",
        "mass_low",
        "mass_high",
        "seen",
        "completeness",
        "count",
        "low",
        "high",
    ]


def test_an_age_at_the_edge_and_no_distance_are_reported(region, region_result, tmp_path):
    toy_isochrones(np.array([7.2, 7.4])).write(tmp_path / "older.ecsv")
    assert "edge of the isochrones" in " ".join(
        miectorch.ages(region_result, tmp_path / "older.ecsv", threads=1).summary["warnings"]
    )
    with pytest.raises(miectorch.InputError, match="--distance"):
        miectorch.fit(region.catalog, parallax=False, isochrones=tmp_path / "older.ecsv")


def test_the_turn_off_moves_between_isochrones(isochrone_file):
    rows = Isochrones.read(isochrone_file, ["G", "BP", "RP"]).at(9.1)[0]
    mass = np.geomspace(0.1, (10**9.1 / 1.0999e10) ** -0.4, 20_000)
    true = toy_magnitudes(mass, 9.1)
    apart = np.hypot(rows[:, 3, None] - true[:, 0], 4 * (rows[:, 1, None] - true[:, 1] + true[:, 2]))
    assert (
        np.quantile(apart.min(1), 0.9) < 0.1 and np.abs(rows[:, 0] - np.log10(mass[apart.argmin(1)]))[30:].max() < 0.02
    )


def test_the_limit_is_read_from_the_counts():
    rng = np.random.default_rng(0)
    magnitudes = 23 - rng.exponential(2, 60_000)
    seen = magnitudes[magnitudes + rng.logistic(0, 0.2, len(magnitudes)) < 20]
    assert half_complete(seen) == pytest.approx((20, 0.2), abs=0.06)


@torch.no_grad()
def test_the_closed_forms_against_quadrature(aged):
    population = aged.populations[0]
    model, catalog = population.stars, aged.catalog
    complete = np.flatnonzero(
        np.isfinite([catalog.data[band] for band in model.family.bands]).all(0) & aged.members["member"]
    )
    stars, module = model.stars(population.placed(catalog.take(complete[:1]), None)), model.module()
    terms = module.terms(stars).log_density[0]
    node, template = np.unravel_index(terms[:, :, 0].argmax().item(), terms.shape[:2])
    _, means, variances = module.extinction(stars.av_low, stars.av_span)
    av, excess = np.linspace(-2, 15, 1701), np.linspace(-2, 4, 301)
    dust = norm.pdf(av, means[0, node].item(), variances[0, node].sqrt().item())
    center = module.model_stars()[0][template].numpy() + av[:, None] * model.family.templates.reddening[template]
    older = model.family.templates.by_age[template] * module.age_spread().item()
    covariance = (stars.covariance[0] + module.scatter(False)).numpy() + np.outer(older, older)
    light = multivariate_normal(stars.magnitudes[0].numpy(), covariance)
    disc = model.family.templates.excess * module.disc_log_excess.exp().item()
    thin = norm.pdf(excess, 0.6, 0.3) @ light.pdf(center - excess[:, None, None] * disc) @ dust * 0.02
    shares = module.log_shares()[0]
    expected = np.log(thin / (light.pdf(center) @ dust)) + (shares[1] - shares[0]).item()
    assert (terms[node, template, 1] - terms[node, template, 0]).item() == pytest.approx(expected, abs=0.01)


def test_the_pyro_model_is_differentiable_and_is_the_module(aged):
    population = aged.populations[0]
    model = population.stars
    stars = model.stars(population.placed(aged.catalog.take(np.flatnonzero(aged.members["member"])[:5]), None))
    values = {name: torch.tensor(value, requires_grad=True) for name, value in model.values().items()}
    trace = pyro.poutine.trace(pyro.condition(model.pyro_model, values)).get_trace(
        stars, torch.ones(5, dtype=torch.float64)
    )
    trace.log_prob_sum().backward()
    assert trace.nodes["stars"]["log_prob_sum"].item() == pytest.approx(model.module()(stars).sum().item())
    assert all(each.grad.isfinite().all() for each in values.values()) and values["age_shift"].grad != 0
    assert model.module().to("meta").model_stars()[0].device.type == "meta"
