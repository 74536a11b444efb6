import cases
import numpy as np
import pytest
import torch
from astropy import units
from cases import REFERENCE, assert_matches_reference, column
from dust_extinction.parameter_averages import CCM89
from scipy.interpolate import BSpline
from scipy.stats import multivariate_normal, truncnorm

from miectorch.likelihood import (
    ClusterAstrometry,
    ColorDistribution,
    ExtinctionLaw,
    FieldMixture,
    SplineSequence,
    log_box_mass,
)


def tensors(arrays, dtype=torch.float64):
    return [torch.tensor(array, dtype=dtype) for array in arrays]


def photometry_inputs(dtype=torch.float64):
    rows = REFERENCE["cluster_photometry"]["cases"]
    return tensors([*cases.reference_photometry(rows), column(rows, "av_max"), column(rows, "av_min")], dtype)


@pytest.mark.parametrize("rv", [2.0, 3.1, 5.5])
def test_law_matches_dust_extinction(rv):
    wavelength = np.geomspace(1001, 33300, 500)
    found = ExtinctionLaw(np.float64(rv))(torch.tensor(wavelength)).detach()
    np.testing.assert_allclose(found, CCM89(Rv=rv)(wavelength * units.AA), atol=1e-9)


def test_law_matches_reference_and_refuses_to_extrapolate():
    spec = REFERENCE["extinction_law"]
    np.testing.assert_allclose(ExtinctionLaw()(torch.tensor(spec["angstrom"])).detach(), spec["a_over_av"], atol=1e-6)
    with pytest.raises(ValueError, match="covers"):
        ExtinctionLaw()(torch.tensor([46000.0]))


@pytest.mark.parametrize("knots", [[0.0, 1.0], [0.8, 3.22, 3.23, 5.18, 8.0]])
def test_spline_matches_scipy(knots):
    coefficients = np.random.default_rng(0).normal(size=(3, len(knots) + 2))
    color = np.r_[np.linspace(knots[0], knots[-1], 300), knots]
    expected = BSpline(np.r_[[knots[0]] * 3, knots, [knots[-1]] * 3], coefficients.T, 3)(color)
    np.testing.assert_allclose(
        SplineSequence(knots, coefficients)(torch.tensor(color)).detach()[:, 1:], expected, atol=1e-12
    )


def test_color_distribution_matches_scipy():
    weights, means, sigmas, color = [0.3, 0.7], np.array([0.5, 2.0]), [0.6, 0.3], np.linspace(0.4, 2.4, 50)
    expected = sum(
        w * truncnorm.pdf(color, (0.4 - m) / s, (2.4 - m) / s, m, s) for w, m, s in zip(weights, means, sigmas)
    )
    np.testing.assert_allclose(
        ColorDistribution(weights, means, sigmas, (0.4, 2.4))(torch.tensor(color)).exp().detach(), expected
    )


@pytest.mark.parametrize("kind", ["single", "binary"])
@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float64, 1e-3), (torch.float32, 5e-3)])
def test_cluster_photometry(kind, dtype, tolerance):
    expected = [case[kind] for case in REFERENCE["cluster_photometry"]["cases"]]
    module, inputs = cases.reference_module().to(dtype), photometry_inputs(dtype)
    found = module(*inputs, binary=kind == "binary")
    assert_matches_reference(found.detach(), column(expected, "log_likelihood"), tolerance)
    found.sum().backward()
    assert all(parameter.grad.isfinite().all() for parameter in module.parameters())
    if dtype == torch.float64:
        likely = column(expected, "log_likelihood") > -50
        for name, mean in zip(("mean_av", "mean_color"), module.posterior_means(*inputs, binary=kind == "binary")):
            np.testing.assert_allclose(mean.detach()[likely], column(expected, name)[likely], atol=1e-3)


def test_the_grid_in_av_converges_to_the_closed_form():
    inputs = [part[:8] for part in photometry_inputs()]
    exact, coarse, fine = (
        cases.reference_module(color_nodes=500, av_steps=steps)(*inputs).detach() for steps in (None, 20, 200)
    )
    assert (fine - exact).abs().max() < 1e-3 and 0 < (coarse - exact).abs().max() < 0.2


def test_cluster_astrometry():
    spec = REFERENCE["cluster_astrometry"]
    module = ClusterAstrometry(spec["weights"], np.array(spec["mean"]), spec["covariances"])
    found = module(*tensors(cases.reference_astrometry(spec["cases"])))
    assert_matches_reference(found.detach(), column(spec["cases"], "log_likelihood"), 1e-3)


@pytest.mark.parametrize("kind", ["astrometry", "photometry"])
def test_field(kind):
    spec = REFERENCE[f"field_{kind}"]
    module = FieldMixture(
        spec["weights"],
        np.array(spec["means"]),
        spec["covariances"],
        spec["low"],
        spec["high"],
        spec.get("uniform_weight", 0),
    )
    found = module(*tensors(getattr(cases, f"reference_{kind}")(spec["cases"])))
    assert_matches_reference(found.detach(), column(spec["cases"], "log_likelihood"), 1e-3)


def test_box_mass_matches_scipy():
    rng = np.random.default_rng(1)
    covariance, mean, low, high = (
        cases.random_covariances(rng, 5, 4, 1.0),
        rng.normal(0, 0.5, (5, 4)),
        -np.ones(4),
        np.full(4, 1.5),
    )
    expected = [multivariate_normal(m, c, seed=0).cdf(high, lower_limit=low) for m, c in zip(mean, covariance)]
    found = log_box_mass(*tensors([mean, covariance, low, high]), torch.ones(5, 4, dtype=torch.bool))
    np.testing.assert_allclose(found, np.log(expected), atol=3e-3)
