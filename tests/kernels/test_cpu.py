from functools import partial

import cases
import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import norm

from miectorch.backends.plain import TorchClusterKernel, TorchFieldKernel
from miectorch.kernels import layout
from miectorch.kernels.autograd import fused_log_likelihood
from miectorch.kernels.cpu import CpuClusterKernel, CpuFieldKernel, instruction_sets
from miectorch.kernels.cpu.tiles import tiled
from miectorch.kernels.interface import Sources, Tables
from miectorch.likelihood import cluster_terms

every_build = pytest.mark.parametrize("build", instruction_sets())
seeded = settings(max_examples=40, derandomize=True, deadline=None, database=None)
seeds = st.integers(0, 2**31)


def test_the_kernel_was_built():
    assert "baseline" in instruction_sets()


@every_build
def test_reference_values(build):
    cases.check_kernel_against_reference(partial(CpuClusterKernel, instruction_set=build))


@every_build
@seeded
@given(seeds, st.integers(1, 70), st.integers(1, 8), st.integers(2, 3), st.integers(1, 3), st.floats(0, 50))
def test_cluster_matches_the_modules(build, seed, count, bands, dimensions, boxes, av_max):
    arguments, tables = cases.random_problem(seed, count, bands, dimensions, boxes, av_max)
    kernel = CpuClusterKernel(*arguments, instruction_set=build)
    cases.assert_cluster_kernels_agree(kernel, TorchClusterKernel(*arguments), tables)


@every_build
@seeded
@given(seeds, st.integers(80, 400), st.integers(1, 6), st.floats(0, 50), st.sampled_from([0, 0.3]), st.floats(0, 1))
def test_skipping_unreachable_nodes_changes_nothing(build, seed, nodes, bands, av_max, jaggedness, stray):
    (sources, windows, *vectors), tables = cases.random_problem(seed, 8, bands, av_max=av_max, nodes=nodes)
    rng = np.random.default_rng(seed)
    tables = tables._replace(
        track=tables.track + jaggedness * rng.normal(size=tables.track.shape),
        log_node_weights=tables.log_node_weights - 100 * jaggedness * rng.random(nodes),
    )
    sources = sources._replace(photometry=sources.photometry + stray * rng.normal(size=sources.photometry.shape))
    # A vector keeps every node that any of its lanes needs, so each source gets vectors of its own.
    alone = np.arange(8).repeat(16)
    found = CpuClusterKernel(sources.take(alone), windows[alone], *vectors, instruction_set=build).per_source(tables)
    expected = TorchClusterKernel(sources, windows, *vectors).per_source(tables)
    for name in ("log_single", "log_binary"):
        ours, theirs = getattr(found, name)[::16], getattr(expected, name)
        np.testing.assert_allclose(np.maximum(ours, -50), np.maximum(theirs, -50), atol=5e-3)


@every_build
@pytest.mark.parametrize("bands", [*range(9), 15])
def test_every_missing_pattern(build, bands):
    arguments, tables = cases.random_problem(bands, count=min(2 ** (bands + 1), 512) + 3, bands=bands)
    kernel = CpuClusterKernel(*arguments, instruction_set=build)
    cases.assert_cluster_kernels_agree(kernel, TorchClusterKernel(*arguments), tables)


@every_build
@seeded
@given(seeds, st.integers(1, 70), st.integers(1, 9), st.integers(1, 5))
def test_field_matches_the_modules(build, seed, count, features, components):
    arguments, field = cases.random_field(seed, count, features, components)
    kernel, twin = CpuFieldKernel(*arguments, instruction_set=build), TorchFieldKernel(*arguments)
    cases.assert_close_to_scale(kernel.statistics(field), twin.statistics(field), 2e-4)
    np.testing.assert_allclose(kernel.log_terms(field), twin.log_terms(field), atol=1e-3, rtol=1e-4)


def test_the_thread_count_changes_no_bit():
    arguments, tables = cases.random_problem(0, count=20_001, nodes=20)
    field_arguments, field = cases.random_field(0, count=20_001)
    results = []
    for threads in (1, 2, 5):
        value, gradient = CpuClusterKernel(*arguments, threads=threads).value_and_gradient(tables)
        results.append([value, *gradient, *CpuFieldKernel(*field_arguments, threads=threads).statistics(field)])
    for other in results[1:]:
        assert all(np.array_equal(ours, theirs) for ours, theirs in zip(results[0], other))


def test_autograd_function_gives_the_modules_gradient():
    (sources, windows, reddening, offset), tables = cases.random_problem(3)
    leaves = Tables(*(torch.tensor(table, requires_grad=True) for table in tables))
    fused = -2 * fused_log_likelihood(CpuClusterKernel(sources, windows, reddening, offset), leaves)
    terms = cluster_terms(Sources(*map(torch.tensor, sources)), leaves, torch.tensor(reddening), torch.tensor(offset))
    plain = -2 * torch.nn.functional.softplus(terms.log_odds).sum()
    found, expected = (Tables(*(g.numpy() for g in torch.autograd.grad(value, leaves))) for value in (fused, plain))
    cases.assert_close_to_scale(found, expected, 1e-3)


def test_no_sources_give_zero():
    (sources, windows, *vectors), tables = cases.random_problem(0)
    value, gradient = CpuClusterKernel(sources.take(slice(0)), windows[:0], *vectors).value_and_gradient(tables)
    assert value == 0 and not any(part.any() for part in gradient)


def test_tables_too_small_for_the_windows_are_refused():
    arguments, tables = cases.random_problem(0)
    short = tables._replace(track=tables.track[:5], log_node_weights=tables.log_node_weights[:5])
    with pytest.raises(ValueError, match="shapes"):
        CpuClusterKernel(*arguments).value_and_gradient(short)


@every_build
@seeded
@given(seeds, st.integers(1, 70), st.integers(1, 8))
def test_the_masses_beyond_the_walls_and_the_tiles_equal_numpys(build, seed, count, features):
    (data, reddening), field = cases.random_field(seed, count, features)
    box, (rows, components) = np.outer([13, 18], np.ones(features)), np.divmod(np.arange(3 * count), 3)
    found = CpuFieldKernel(data, reddening, instruction_set=build).beyond_walls(field, box, 4, rows, components)
    shift = data.av_max[rows, None] * reddening
    variance = np.einsum("pii->pi", field.covariances[components] + data.covariance[rows])
    own = norm(
        field.means[components] + field.depths[components, None] * shift,
        np.sqrt(variance + field.depth_variances[components, None] * shift**2),
    )
    beyond = sum(each * (each > norm.sf(4)) for each in (own.cdf(box[0]), own.sf(box[1]))) * np.isfinite(
        data.values[rows]
    )
    np.testing.assert_allclose(found, [beyond.max(1), beyond.sum(1)], atol=4e-5)
    np.testing.assert_array_equal(layout.pack_field_data(data, tiled), layout.pack_field_data(data))
