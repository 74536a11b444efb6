"""The posterior in C++ against its definition, the Pyro model."""

import numpy as np
import pyro
import pytest
import torch
from gaia_like import gaia_field
from scipy import stats

import miectorch
from miectorch.backends import Engine
from miectorch.backends.posterior import Background
from miectorch.backends.shortcuts.checks import plan_for, with_nodes
from miectorch.inference import Model, Posterior, pyro_model, sample_prior
from miectorch.inference.draws.linear_scatters import with_linear_scatters
from miectorch.inference.sampling.laplace import Laplace
from miectorch.likelihood.phase_space.gaussians import covariance_matrices
from miectorch.likelihood.priors import Prior
from miectorch.likelihood.priors.blocks import Correlations, CutGamma, Fixed
from miectorch.search.design import design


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
        ("dance", {"shared_scatter": True, "av_max": 0}),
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
    census = posterior.census._replace(shift=rng.random(len(posterior.census.cell)))
    linear = with_linear_scatters(model, Laplace(center, np.eye(len(center))))[0].prior
    for own in (prior, linear):
        twins = [Background(model.structure, own, each, census) for each in (Engine(), engine)]
        assert twins[0]._compiled and not twins[1]._compiled
        twins[0].sums = twins[1].sums = posterior.sums
        points = own.unconstrain(start) + 0.3 * rng.normal(size=(3, len(center)))
        found, expected = (np.array([np.append(*twin(point)) for point in points]) for twin in twins)
        np.testing.assert_allclose(found[:, 1:], expected[:, 1:], rtol=1e-7, atol=1e-7)
        assert np.ptp(found[:, 0] - expected[:, 0]) < 1e-7


def test_linear_scatters_keep_their_prior(result):
    mode = result.model.prior.unconstrain(result.parameters())
    model, laplace = with_linear_scatters(result.model, Laplace(mode, np.eye(len(mode))))
    np.testing.assert_allclose(result.model.prior.unconstrain(model.prior.constrain(laplace.mode)), mode, atol=1e-9)
    density, part, differences = Background(model.structure, model.prior, Engine()), model.prior.parts["dispersion"], []
    for step in np.random.default_rng(0).normal(size=(4, 5)):
        point = laplace.mode.copy()
        point[part] = step
        below, value, above = (model.prior.constrain(point + each)["dispersion"] for each in (-1e-6, 0, 1e-6))
        expected = stats.gamma.logpdf(value, 2, 0, model.prior.blocks["dispersion"].scale) + np.log(above - below)
        differences.append(density(point)[0] - expected.sum())
    assert np.ptp(differences) < 1e-5


def test_correlations_are_uniform():
    torch.manual_seed(0)
    partial = sample_prior(Prior({"c": Correlations.uniform(20_000, 3)}))["c"]
    found = covariance_matrices(torch.ones(20_000, 3), partial).numpy()[:, [0, 0, 1], [1, 2, 2]]
    cube = np.random.default_rng(0).uniform(-1, 1, (60_000, 3))
    expected = cube[1 + 2 * cube.prod(1) - (cube**2).sum(1) > 0]
    np.testing.assert_allclose(
        np.quantile(found, [0.1, 0.3, 0.8], axis=0), np.quantile(expected, [0.1, 0.3, 0.8], axis=0), atol=0.02
    )


def test_many_draws_of_a_cut_gamma_follow_it():
    torch.manual_seed(0)
    draws = CutGamma(np.array([0.5]), np.array([2.0])).distribution().sample((5000,)).numpy().ravel()
    assert stats.kstest(draws, lambda x: stats.gamma.cdf(x, 2, 0, 0.5) / stats.gamma.cdf(2, 2, 0, 0.5)).pvalue > 0.01
