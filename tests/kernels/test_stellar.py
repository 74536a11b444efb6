"""The stellar model's kernels against the torch module, on random templates and stars."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from miectorch.backends.compiled_stellar import CompiledStellarLikelihood, stellar_likelihood
from miectorch.backends.stellar import TorchSampledStars, TorchStellarLikelihood
from miectorch.backends.template_sample import _stretch
from miectorch.kernels.cpu import instruction_sets
from miectorch.kernels.cpu.stellar import summed_exponentials
from miectorch.likelihood.photometry.stellar import Picks, Shift, Stars, StellarPhotometry, Taper, Templates

every_build = pytest.mark.parametrize("build", instruction_sets())
seeded = settings(max_examples=25, derandomize=True, deadline=None, database=None)
problems = given(st.integers(0, 2**31), st.sampled_from([2, 3, 4, 6, 9]), st.booleans(), st.booleans())


def random_problem(seed, bands, discs, isochrone):
    """Templates, values, limits and spans, and stars. Some stars lack bands, and some are far from every template."""
    rng = np.random.default_rng(seed)
    count, near = rng.integers(40, 150), lambda scale, *shape: rng.normal(0, scale, shape)
    light = np.linspace(0, 9, count)[:, None] * np.linspace(1, 0.6, bands) + near(0.03, count, bands)
    ratios = np.linspace(1, 0.1, bands) * rng.uniform(0.9, 1.1, (count, 1))
    law = ratios * np.array([1, -0.03, 1e-3, -2e-5])[:, None, None]
    shifts = {"modulus_shift": Shift(np.ones((1, count, bands))), "other": Shift(near(0.1, 2, count, bands), 0.3)}
    limits = np.where(rng.random((bands, 1)) < 0.5, [np.inf, 1], [7, 0.2] * rng.uniform(0.5, 1.5, (bands, 2)))
    limits[0] = 8, 0.3
    templates = Templates(
        light, near(1, count, bands), rng.dirichlet(np.ones(6), count), rng.uniform(0, 0.05, (6, bands)), near(1, count),
        near(1, count, 3), 1.0 * (rng.random(count) < 0.5), ratios, law, discs * np.linspace(0.1, 1, bands),
        *((shifts, 0.0, Taper(0, 4.0, 0.3) if seed % 2 else None) if isochrone else ()),
    )  # fmt: skip
    usual = {
        "av_log_scale": [rng.uniform(-2, 2.5)], "av_log_width": [-1], "av_shape": [0] * 7, "log_scatter": [-3] * bands,
        "log_shared_scatter": [-2], "multiplicity_logit": [0], "odd_logits": [-2, -3], "discrepancy": [0] * 6 * bands,
        "abundance": [0] * 3,
    }  # fmt: skip
    usual |= {"disc_logit": [-1], "disc_log_excess": [-1]} if discs else {}
    aged = {"age_log_spread": [-2.5], "age_shift": [0], "modulus_shift": [0], "other": [0, 0]}
    usual |= aged if isochrone else {"brightness": [0] * 6, "av_offset": [0]}
    values = {name: value + near(0.3, len(value)) for name, value in usual.items()}
    rows, low, span = rng.integers(count, size=23), rng.uniform(0, 0.3, 23), rng.uniform(0.5, 1.5, 23)
    seen = light[rows] + (span * np.exp(values["av_log_scale"]))[:, None] * ratios[rows] + near(0.1, 23, bands)
    seen[:3] += near(2, 3, bands)
    seen[:, 1:][rng.random((23, bands - 1)) < 0.2] = np.nan
    together = rng.choice([0.02, 0.3, 10], (23, 1, 1), p=[0.6, 0.3, 0.1])
    covariance = together**2 + rng.uniform(0.002, 0.1, (23, bands, 1)) ** 2 * np.eye(bands)
    stars = Stars(*map(torch.tensor, (seen, covariance, low, span, rng.choice([-6.0, -300.0], 23))))
    return (templates, values, limits, rng.uniform([0, 0.5], [0.3, 1.5], (1 + seed % 3, 2))), stars


def assert_close(found, expected, tolerance):
    np.testing.assert_allclose(found, expected, rtol=tolerance, atol=tolerance)


@every_build
@seeded
@problems
def test_densities_scores_and_posteriors(build, seed, bands, discs, isochrone):
    model, stars = random_problem(seed, bands, discs, isochrone)
    ours = CompiledStellarLikelihood(*model, build).sample(stars, model[1], 5 + seed % 30)
    picks = Picks(ours.picks.index, ours.picks.log_weight.double(), ours.picks.reddening.double())
    twin = TorchSampledStars(StellarPhotometry(*model), stars, picks)
    values = {name: value + 0.02 for name, value in model[1].items()}
    (terms, scores), (expected_terms, expected_scores) = ours.scores(values), twin.scores(values)
    assert_close(terms, expected_terms, 2e-3)
    scale = 1 + np.abs(expected_scores).max(1, keepdims=True) / 20
    assert_close(scores / scale, expected_scores / scale, 1e-2)
    for found, expected in zip(ours.posterior(values), twin.posterior(values)):
        assert_close(found, expected, 5e-3)


@every_build
@seeded
@problems
def test_the_sample_of_templates(build, seed, bands, discs, isochrone):
    (templates, values, limits, spans), stars = random_problem(seed, bands, discs, isochrone)
    ours = CompiledStellarLikelihood(templates, values, limits, spans, build).sample(stars, values, 20).picks
    theirs = TorchStellarLikelihood(templates, limits, spans).sample(stars, values, 20).picks
    same = ours.index == theirs.index  # rounding may move a pick to its neighbour
    assert same.float().mean() > 0.95
    assert np.quantile((ours.log_weight - theirs.log_weight)[same].abs(), 0.95) < 5e-3
    assert_close(ours.reddening[same], theirs.reddening[same], 1e-3)


@every_build
@seeded
@problems
def test_the_templates_and_their_detected_shares(build, seed, bands, discs, isochrone):
    templates, values, limits, spans = random_problem(seed, bands, discs, isochrone)[0]
    ours = CompiledStellarLikelihood(templates, values, limits, spans, build)
    theirs = TorchStellarLikelihood(templates, limits, spans)
    np.testing.assert_allclose(ours.detected(values, 0.3), theirs.detected(values, 0.3), rtol=1e-3, atol=1e-29)
    for found, expected in zip(ours.magnitudes(values), theirs.magnitudes(values)):
        assert_close(found, expected, 1e-5)


@every_build
def test_a_population_that_lies_far_beyond_the_limit(build):
    (templates, values, limits, spans), stars = random_problem(0, 3, False, True)
    model = templates, values, limits - [80, 0], spans
    ours = CompiledStellarLikelihood(*model, build).sample(stars, values, 16)
    terms = TorchSampledStars(StellarPhotometry(*model), stars, ours.picks).scores(values)[0]
    assert terms.max() > 100
    assert_close(ours.scores(values)[0], terms, 1e-3)


def test_a_parameter_that_the_kernel_does_not_know_goes_to_torch():
    templates, values, *rest = random_problem(0, 3, True, True)[0]
    assert isinstance(stellar_likelihood(templates, values, *rest, "cpu"), CompiledStellarLikelihood)
    assert isinstance(stellar_likelihood(templates, values | {"new": [0]}, *rest, "cpu"), TorchStellarLikelihood)


@every_build
@pytest.mark.parametrize(("stars", "templates"), [(1, 1), (17, 8), (40, 61)])
def test_the_scan_sums_exponentials(build, stars, templates):
    rng = np.random.default_rng(stars)
    own, theirs = rng.normal(0, 4, (3, 5, stars)), rng.normal(0, 4, (3, templates, 5))
    own[0, 0], theirs[0, :, 0] = 100, -10
    expected = np.exp((theirs @ own).clip(-60, 30)).sum(1)
    np.testing.assert_allclose(summed_exponentials(own, theirs, (-60, 30), build), expected, rtol=1e-4)


def test_the_stretch_of_a_curved_law_is_its_jacobian():
    law, av = torch.tensor([1, -0.03, 1e-3, -2e-5]).double(), torch.linspace(0.5, 9, 6).double()
    dimming = np.polynomial.Polynomial([0, *law.numpy()])
    star = Stars(torch.zeros(1, 1).double(), torch.full((1, 1, 1), 0.01).double(), None, None, None)
    found = _stretch(star, torch.zeros(1, 1).double(), law[:, None, None, None].expand(4, 1, 6, 1), av[None])
    np.testing.assert_allclose(found[0], dimming.deriv()(av) * av.numpy() / dimming(av), rtol=1e-5)
