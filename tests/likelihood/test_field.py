from dataclasses import replace

import cases
import numpy as np
import pytest
import torch
from scipy.optimize import linear_sum_assignment
from sklearn.mixture import GaussianMixture

import miectorch
from miectorch.backends import Engine
from miectorch.kernels.interface import FieldData, FieldParameters
from miectorch.likelihood.field.coupling import fit_coupling
from miectorch.likelihood.field.dust import FieldDust
from miectorch.likelihood.field.ladder import fit_mixture
from miectorch.likelihood.field.mixture import Mixture, field_data


def plain_data(values, covariance, av_max=0.0, log_uniform=-12.0):
    seen, ones = ~np.isnan(values), np.ones(len(values))
    return FieldData(values, covariance * seen[:, :, None] * seen[:, None, :], av_max * ones, log_uniform * ones, ones)


def test_recovers_a_reddened_mixture_through_errors_and_gaps():
    rng, count = np.random.default_rng(0), 12_000
    means, depths, reddening = np.array([[0.0, 0, 0], [6, 5, -4]]), np.array([0.1, 1.0]), np.array([0.6, 0.3, 0.1])
    covariances, pick, av_max = (
        cases.random_covariances(rng, 2, 3, 1.0),
        (rng.random(count) < 0.3) * 1,
        rng.uniform(0, 5, count),
    )
    errors = rng.uniform(0.2, 1.2, (count, 3))
    values = means[pick] + (np.linalg.cholesky(covariances)[pick] @ rng.normal(size=(count, 3, 1)))[..., 0]
    values += (depths[pick] * av_max)[:, None] * reddening + errors * rng.normal(size=(count, 3))
    values[rng.random((count, 3)) < [0.7, 0.1, 0.1]] = np.nan
    found = fit_mixture(plain_data(values, errors[:, :, None] ** 2 * np.eye(3), av_max), reddening, Engine())
    order = np.argsort(-found.weights)
    np.testing.assert_allclose(found.weights[order], [0.7, 0.3], atol=0.02)
    np.testing.assert_allclose(found.means[order], means, atol=0.15)
    np.testing.assert_allclose(found.depths[order], depths, atol=0.1)
    np.testing.assert_allclose(found.covariances[order], covariances, atol=0.25)


def test_without_errors_it_agrees_with_scikit_learn():
    rng = np.random.default_rng(1)
    values = np.vstack(
        [
            rng.normal(center, width, (size, 2))
            for center, width, size in (([0, 0], 1, 3000), ([3, 1], 0.6, 1500), ([-4, 5], 2, 1500))
        ]
    )
    ours = fit_mixture(plain_data(values, np.zeros((1, 2, 2))), np.zeros(2), Engine())
    theirs = GaussianMixture(3, tol=1e-8, max_iter=2000, n_init=3, random_state=0).fit(values)
    order = linear_sum_assignment(((ours.means[:, None] - theirs.means_) ** 2).sum(-1))[1]
    np.testing.assert_allclose(ours.means, theirs.means_[order], atol=0.02)
    np.testing.assert_allclose(ours.covariances, theirs.covariances_[order], atol=0.05)


def test_repeated_points_do_not_collapse_a_component():
    values = np.vstack([np.random.default_rng(2).normal(size=(300, 2)), np.ones((100, 2))])
    found = fit_mixture(plain_data(values, np.zeros((1, 2, 2))), np.zeros(2), Engine())
    assert np.linalg.eigvalsh(found.covariances).min() > 1e-5 and found.uniform_weight > 0


@pytest.mark.parametrize("kind", ["astrometry", "photometry"])
def test_fast_truncation_matches_the_reference(kind):
    spec = cases.REFERENCE[f"field_{kind}"]
    weights, means, covariances, low, high = (
        np.array(spec[key]) for key in ("weights", "means", "covariances", "low", "high")
    )
    mixture = Mixture(
        FieldParameters(weights, means, covariances, 0 * weights, 0 * weights, spec.get("uniform_weight", 0)),
        low,
        high,
        0 * low,
    )
    values, covariance = getattr(cases, f"reference_{kind}")(spec["cases"])
    found = mixture.shares(plain_data(values, covariance, 0, ~np.isnan(values) @ -np.log(high - low)), Engine())[0]
    cases.assert_matches_reference(found, cases.column(spec["cases"], "log_likelihood"), 0.02)


@pytest.mark.parametrize("kind", ["astrometry", "photometry"])
def test_fast_truncation_matches_the_module_on_a_fit(result, kind):
    mixture = getattr(result.model.field, kind)
    data = field_data(result.catalog, kind, mixture.low, mixture.high)
    with torch.no_grad():
        expected = mixture.module()(*map(torch.tensor, data[:3]))
    np.testing.assert_allclose(mixture.shares(data, Engine())[0], expected, atol=0.02)


@pytest.mark.parametrize("dependent", [False, True])
def test_coupling_is_found_only_when_it_is_there(dependent):
    rng = np.random.default_rng(3)
    moving = rng.integers(2, size=5000)
    shining = (rng.random(5000) < (0.1 + 0.8 * moving if dependent else 0.5)) * 1
    coupling, gain = fit_coupling(np.eye(2)[moving], np.eye(2)[shining], np.ones(5000), np.bincount(shining) / 5000)
    if dependent:
        np.testing.assert_allclose(coupling, [[1.8, 0.2], [0.2, 1.8]], atol=0.07)
    assert (coupling is not None, gain > 0.3) == (dependent, dependent)


def test_the_fields_colours_map_its_dust():
    rng, count = np.random.default_rng(0), 6000
    x, y, magnitude = *rng.uniform(-1, 1, (2, count)), rng.uniform(14, 19, count)
    av = 3 * np.exp(-((x - 0.3) ** 2 + y**2) / 0.2)
    table = {"ra": 180 + x, "dec": y, "pmra": rng.normal(size=count), "pmdec": rng.normal(size=count), "G": magnitude}
    color = 0.2 * magnitude - 2 + rng.normal(0, 0.2, count)
    even = miectorch.read_catalog(
        table | {"BP": magnitude + color / 2, "RP": magnitude - color / 2}, gaia_corrections=False
    )
    assert FieldDust.fit(even, np.ones(count)) is None
    dusty = replace(even, data=even.data | {"color": color + av * even.features.reddening[0]})
    dust = FieldDust.fit(dusty, np.ones(count))
    assert np.std(dust.at(dusty) - av) < 0.2 and np.polyfit(av, dust.at(dusty), 1)[0] == pytest.approx(1, abs=0.1)
    assert np.ptp(dust.at(replace(dusty, data={name: dusty.data[name] for name in ("id", "G")}))) == 0


def test_a_kind_of_star_far_from_all_others_gets_a_gaussian():
    rng = np.random.default_rng(0)
    values = np.vstack([rng.normal(0, [3, 0.3], (3000, 2)), rng.normal([0, 40], 0.5, (120, 2))])
    count = len(values)
    data = FieldData(values, np.zeros((count, 2, 2)), np.zeros(count), np.full(count, -np.log(25 * 45)), np.ones(count))
    field = fit_mixture(data, np.zeros(2), Engine())
    assert field.uniform_weight < 0.005 and np.abs(field.means[:, 1] - 40).min() < 0.2
