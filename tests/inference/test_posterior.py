"""The quick numpy posterior against its definition, the Pyro model."""

import numpy as np
import pyro
import pytest
import torch
from gaia_like import gaia_field
from scipy.special import digamma, polygamma
from scipy.stats import norm

import miectorch
from miectorch.engine import Engine
from miectorch.inference import Model, Posterior, pyro_model, sample_prior
from miectorch.inference.design import design
from miectorch.inference.diagnostics import diagnose
from miectorch.inference.laplace import Laplace, adapt_frame, allow_for_skew, climb, curvature
from miectorch.inference.leapfrog import VectorNUTS
from miectorch.inference.nuts import Task, run_round
from miectorch.inference.prior import Correlations, Fixed, Prior
from miectorch.inference.shortcuts import plan_for, with_nodes
from miectorch.inference.structure import covariances


def log_jacobian(prior, free):
    def coordinates(point):  # a simplex has one coordinate fewer than it has weights
        values = prior.constrain(point)
        return np.concatenate([values[name].ravel()[: part.stop - part.start] for name, part in prior.parts.items()])

    return np.linalg.slogdet(
        [(coordinates(free + step) - coordinates(free - step)) / 2e-6 for step in 1e-6 * np.eye(len(free))]
    )[1]


@pytest.mark.parametrize(
    ("survey", "settings"),
    [
        ("dance", {"shared_scatter": True}),
        ("dance", {"paper": True, "preset": "pleiades-dance", "binaries": "basic"}),
        ("gaia", {}),
        ("gaia", {"photometry": False}),
    ],
)
def test_equals_the_pyro_model(survey, settings, simulation):
    table, member = (
        gaia_field(members=60, field=60)
        if survey == "gaia"
        else (simulation.catalog[:400], simulation.truth["true_member"][:400])
    )
    config, engine, rng = miectorch.Config(**settings).resolved(), Engine("torch"), np.random.default_rng(0)
    catalog = miectorch.read_catalog(table, config)
    structure, prior, start = design(catalog, np.array(member, float), catalog.av_max / 2, config)
    model = with_nodes(Model(catalog.features, None, structure, prior, None), 40)
    sources = model.sources(catalog, engine, (np.full(len(catalog), -7.0), np.full(len(catalog), -2.0)))
    center = prior.unconstrain(start)
    points = center + 0.03 * rng.normal(size=(3, len(center)))
    posterior = Posterior(sources, model.structure, prior, plan_for(model, sources, engine, points), engine)

    def by_pyro(free):
        values = {
            name: torch.tensor(value)
            for name, value in prior.constrain(free).items()
            if not isinstance(prior.blocks[name], Fixed)
        }
        return pyro.poutine.trace(pyro.condition(pyro_model, values)).get_trace(
            posterior
        ).log_prob_sum().item() + log_jacobian(prior, free)

    assert np.ptp([posterior(point)[0] - by_pyro(point) for point in points]) < 1e-4
    for part in prior.parts.values():
        step = np.zeros(len(center))
        step[part] = 1e-5 * rng.normal(size=part.stop - part.start)
        assert posterior(points[0])[1] @ step == pytest.approx(
            (posterior(points[0] + step)[0] - posterior(points[0] - step)[0]) / 2, rel=1e-4, abs=1e-9
        )


def test_correlations_are_uniform():
    torch.manual_seed(0)
    partial = sample_prior(Prior({"c": Correlations.uniform(20_000, 3)}))["c"].numpy()
    found = covariances(np.ones((20_000, 3)), partial)[0][:, [0, 0, 1], [1, 2, 2]]
    cube = np.random.default_rng(0).uniform(-1, 1, (60_000, 3))
    expected = cube[1 + 2 * cube.prod(1) - (cube**2).sum(1) > 0]
    np.testing.assert_allclose(
        np.quantile(found, [0.1, 0.3, 0.8], axis=0), np.quantile(expected, [0.1, 0.3, 0.8], axis=0), atol=0.02
    )


MEAN, COVARIANCE = np.array([1.0, -2, 0.5]), np.array([[0.01, 0.018, 0], [0.018, 0.04, 0], [0, 0, 1.5]])


def gaussian(point):
    gradient = np.linalg.solve(COVARIANCE, MEAN - point)
    return -0.5 * (MEAN - point) @ gradient, gradient


def test_laplace_and_nuts_on_a_known_gaussian():
    frame = climb(gaussian, curvature(gaussian, Laplace(np.zeros(3), np.eye(3)))[0], 50)[0]
    np.testing.assert_allclose(frame.mode, MEAN, atol=1e-2)
    np.testing.assert_allclose(frame.root @ frame.root.T, COVARIANCE, atol=1e-8)
    rough = Laplace(frame.mode, 1.5 * frame.root)
    warm = run_round(gaussian, Task(rough, MEAN, 0.3, 600, 0.8, 1))
    better = adapt_frame(rough, warm.draws, warm.gradients)
    np.testing.assert_allclose(better.root @ better.root.T, COVARIANCE, rtol=0.15, atol=0.01)
    drawn = run_round(gaussian, Task(better, MEAN, 0.7, 1000, None, 2))
    np.testing.assert_allclose(np.cov(drawn.draws.T), COVARIANCE, rtol=0.2, atol=0.02)
    np.testing.assert_allclose(drawn.lp, [gaussian(draw)[0] for draw in drawn.draws])
    overlong = run_round(gaussian, Task(better, MEAN, 100.0, 5, None, 2))
    assert overlong.diverging.all() and overlong.stuck and not drawn.diverging.any() and not drawn.stuck


def test_skew_moves_laplace_from_the_mode_to_the_mean():
    shapes = np.array([2.0, 5.0, 30.0])  # the logarithms of Gamma variables, whose moments are known

    def density(point):
        return (shapes * point - np.exp(point)).sum(), shapes - np.exp(point)

    found = allow_for_skew(density, Laplace(np.log(shapes), np.diag(shapes**-0.5)))
    left = (found.mode - digamma(shapes)) / (np.log(shapes) - digamma(shapes))
    assert (np.abs(left) < 0.5 / shapes).all()  # the correction is of first order in 1 / shape
    np.testing.assert_allclose(np.diag(found.root @ found.root.T), polygamma(1, shapes), rtol=0.05)
    same = allow_for_skew(gaussian, Laplace(MEAN, np.linalg.cholesky(COVARIANCE)))
    np.testing.assert_allclose([same.mode, *(same.root @ same.root.T)], [MEAN, *COVARIANCE], atol=1e-8)


def test_diagnostics_follow_theory_and_see_chains_apart():
    noise = norm.rvs(size=(4, 3000, 1), random_state=0)
    for step in range(1, 3000):
        noise[:, step] += 0.8 * noise[:, step - 1]
    found = diagnose({"x": noise})
    assert found.max_rhat < 1.01 and found.min_ess == pytest.approx(12_000 * 0.2 / 1.8, rel=0.2)
    apart = diagnose({"x": noise, "stuck": noise + np.arange(4)[:, None, None]})
    assert apart.max_rhat > 1.1 and apart.slowest == "stuck"


def test_the_numpy_leapfrog_gives_the_draws_of_pyro(monkeypatch):
    def banana(point):
        bend = point[1] - point[0] ** 2
        return -0.5 * point[0] ** 2 - bend**2, np.array([4 * point[0] * bend - point[0], -2 * bend])

    frame = Laplace(np.zeros(2), np.eye(2))
    tasks = [Task(frame, np.ones(2), 0.3, 25, 0.8, 1), Task(frame, np.ones(2), 0.9, 60, None, 2)]
    quick = [run_round(banana, task) for task in tasks]
    monkeypatch.delattr(VectorNUTS, "_build_basetree")
    monkeypatch.delattr(VectorNUTS, "_is_turning")
    for ours, pyros in zip(quick, (run_round(banana, task) for task in tasks)):
        np.testing.assert_allclose(ours.draws, pyros.draws, atol=1e-3)
        assert np.array_equal(ours.diverging, pyros.diverging) and ours.step_size == pytest.approx(
            pyros.step_size, 1e-3
        )
    assert quick[1].diverging.any() and not quick[1].diverging.all()
