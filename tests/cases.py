"""Inputs that several test files share: the reference values, and random problems for the kernels."""

import json
from pathlib import Path

import numpy as np
import torch
from astropy.table import vstack

from miectorch.kernels.interface import ABSENT, FieldData, FieldParameters, Sources, Tables
from miectorch.likelihood import ClusterPhotometry, ColorDistribution, SplineSequence
from miectorch.simulate import toy_isochrones

DATA = Path(__file__).parent / "data"
REFERENCE = json.loads((DATA / "reference.json").read_text())
TO_FEATURES = np.eye(5) - np.outer(np.eye(5)[0], np.eye(5)[4])
REDDENING = TO_FEATURES @ REFERENCE["extinction_law"]["a_over_av"]


def column(cases, key):
    return np.array([case[key] for case in cases], float)


def reference_photometry(cases):
    values, variance = column(cases, "magnitudes"), np.nan_to_num(column(cases, "errors")) ** 2
    values[:, 0] -= values[:, 4]
    return values, TO_FEATURES @ (variance[:, :, None] * TO_FEATURES.T)


def reference_astrometry(cases):
    errors = np.nan_to_num(column(cases, "errors"))
    correlation = np.tile(np.eye(errors.shape[1]), (len(cases), 1, 1))
    i, j = np.triu_indices(errors.shape[1], 1)
    correlation[:, i, j] = correlation[:, j, i] = [np.ravel(c.get("correlations", c.get("correlation"))) for c in cases]
    return column(cases, "values"), correlation * errors[:, :, None] * errors[:, None, :]


def reference_module(**options):
    spec = REFERENCE["cluster_photometry"]
    sequence = SplineSequence(spec["knots"][3:-3], np.array(list(spec["coefficients"].values())))
    colors = ColorDistribution(
        spec["color_weights"], np.array(spec["color_means"]), spec["color_sigmas"], spec["color_range"]
    )
    return ClusterPhotometry(sequence, colors, spec["dispersion"], REDDENING, **({"color_nodes": 2000} | options))


def assert_matches_reference(found, expected, tolerance):
    found, expected = np.asarray(found), np.asarray(expected)
    low = expected < -50
    np.testing.assert_allclose(found[~low], expected[~low], atol=tolerance, rtol=0)
    assert np.isfinite(found).all() and (found[low] < -50).all()


def check_kernel_against_reference(build):
    cases, motion = REFERENCE["cluster_photometry"]["cases"], REFERENCE["cluster_astrometry"]
    moving = [motion["cases"][i % 4] for i in range(len(cases))]
    zeros, module = np.zeros(len(cases)), reference_module()
    edges = np.c_[column(cases, "av_min"), column(cases, "av_max")]
    sources = Sources(
        *reference_astrometry(moving), *reference_photometry(cases), edges, zeros.astype(int), zeros, zeros
    )
    with torch.no_grad():
        nodes, log_weights = module.colors.grid(2000)
        track, scatter = module.sequence(nodes).numpy(), np.diag(module.log_dispersion.exp().numpy() ** 2)
    tables = Tables(
        np.zeros(1), np.array([0, ABSENT, ABSENT]), np.log([motion["weights"]] * 2), np.array([motion["mean"]] * 2),
        np.array(motion["covariances"]), scatter, np.zeros(1), log_weights.numpy(), track,
    )  # fmt: skip
    terms = build(sources, whole_windows(sources, tables), REDDENING, np.array([0] + [-0.75] * 4)).per_source(tables)
    single, binary = ([case[kind] for case in cases] for kind in ("single", "binary"))
    assert_matches_reference(terms.log_astrometry, column(moving, "log_likelihood"), 5e-3)
    assert_matches_reference(terms.log_single, column(single, "log_likelihood"), 5e-3)
    assert_matches_reference(terms.log_binary, column(binary, "log_likelihood"), 5e-3)
    likely = column(single, "log_likelihood") > -50
    np.testing.assert_allclose(terms.av_mean[likely], column(single, "mean_av")[likely], atol=5e-3)


def whole_windows(sources, tables):
    return np.tile([0, len(tables.track)], (len(sources.cell), 2))


def random_covariances(rng, count, size, scale):
    roots = rng.normal(size=(count, size, size + 2)) * scale / np.sqrt(size + 2)
    return roots @ roots.transpose(0, 2, 1) + np.eye(size) * (0.3 * scale) ** 2


def with_missing(rng, values, covariance):
    """Walks through the missing patterns in turn, so that enough sources meet every one."""
    patterns = rng.permutation(2 ** values.shape[1])[np.arange(len(values)) % 2 ** values.shape[1]]
    seen = (patterns[:, None] >> np.arange(values.shape[1]) & 1).astype(bool)
    return np.where(seen, values, np.nan), covariance * seen[:, :, None] * seen[:, None, :]


def random_problem(seed, count=37, bands=4, dimensions=3, boxes=2, av_max=6.0, nodes=60, components=2):
    """Kernel arguments and tables, with sources near enough to the cluster to give it a gradient."""
    rng, size = np.random.default_rng(seed), bands + 1
    color = np.linspace(0.5, 4, nodes)
    track = np.c_[color, 8 + color[:, None] * rng.uniform(1, 2, bands) + 0.2 * np.sin(3 * color)[:, None]]
    reddening, offset = rng.uniform(0.1, 0.8, size), np.r_[0, [-0.75] * bands]
    tables = Tables(
        rng.normal(size=3), np.log(rng.dirichlet([6, 3, 1])), np.log(rng.dirichlet([2] * components, 2)),
        rng.normal(size=(components, dimensions)), random_covariances(rng, components, dimensions, 1.5),
        random_covariances(rng, 1, size, 0.1)[0], np.log(rng.dirichlet([4] * boxes)),
        np.log(rng.dirichlet([5] * nodes)), track,
    )  # fmt: skip
    high = av_max * rng.random(count) ** 4 * (rng.random(count) > 0.15)
    low = high * rng.choice([0, 0, 0.5, 1], count)
    edges = np.column_stack([low, *(high * (1 + 0.5 * box) for box in range(boxes))])
    light = track[rng.integers(nodes, size=count)] + rng.uniform(low, high)[:, None] * reddening
    light += (rng.random((count, 1)) < 0.3) * offset + rng.normal(0, 0.1, (count, size))
    sources = Sources(
        *with_missing(rng, rng.normal(0, 2, (count, dimensions)), random_covariances(rng, count, dimensions, 0.5)),
        *with_missing(rng, light, random_covariances(rng, count, size, 0.05)),
        edges, rng.integers(3, size=count), rng.normal(-4, 1, count), rng.normal(-2, 1, count),
    )  # fmt: skip
    return (sources, whole_windows(sources, tables), reddening, offset), tables


def random_field(seed, count=37, features=5, components=3):
    rng = np.random.default_rng(seed)
    weights = rng.dirichlet([3] * (components + 1))
    field = FieldParameters(
        weights[1:], rng.normal(15, 1, (components, features)), random_covariances(rng, components, features, 1.0),
        rng.random(components), 0.1 * rng.random(components), weights[0],
    )  # fmt: skip
    values = with_missing(rng, rng.normal(15.5, 1.3, (count, features)), random_covariances(rng, count, features, 0.2))
    data = FieldData(*values, rng.uniform(0, 4, count), rng.normal(-9, 1, count), rng.random(count))
    return (data, rng.uniform(0.1, 0.8, features)), field


def assert_close_to_scale(found, expected, tolerance):
    for name, ours, theirs in zip(expected._fields, found, expected):
        np.testing.assert_allclose(ours, theirs, rtol=0, atol=tolerance * (1 + np.abs(theirs).max()), err_msg=name)


def assert_cluster_kernels_agree(kernel, twin, tables):
    (value, gradient), (expected, expected_gradient) = (
        kernel.value_and_gradient(tables),
        twin.value_and_gradient(tables),
    )
    np.testing.assert_allclose(value, expected, rtol=1e-4, atol=2e-3)
    assert_close_to_scale(gradient, expected_gradient, 2e-3)
    found, wanted = kernel.per_source(tables, 1e-4), twin.per_source(tables, 1e-4)
    for name in ("log_odds", "log_astrometry", "log_single", "log_binary", "p_binary", "p_off_sequence"):
        np.testing.assert_allclose(
            *(np.maximum(getattr(t, name), -50) for t in (found, wanted)), atol=5e-3, err_msg=name
        )
    np.testing.assert_allclose(found.av_mean, wanted.av_mean, atol=0.01)
    np.testing.assert_allclose(np.sqrt(found.av_variance), np.sqrt(wanted.av_variance), atol=0.02)
    assert np.mean(found.windows == wanted.windows) > 0.9


def isochrones_of_metallicities(metallicities, true):
    """The toy models are right at the metallicity `true`. With more metals they are redder."""
    tables = []
    for metallicity in metallicities:
        table = toy_isochrones()
        table["MH"] = metallicity
        for band, slope in {"BP": 0.45, "G": 0.2, "J": -0.2, "H": -0.3, "Ks": -0.3}.items():
            table[band] += slope * (metallicity - true) * (table["mass"] / 0.7) ** -0.7
        tables.append(table)
    return vstack(tables, metadata_conflicts="silent")
