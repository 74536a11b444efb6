"""The sampler's shortcuts, and the checks that watch them."""

import numpy as np
import pytest

import miectorch
from miectorch.backends import Engine
from miectorch.backends.shortcuts import windows
from miectorch.backends.shortcuts.checks import density_error, plan_for, refine_grid, sharpest, window_error, with_nodes
from miectorch.backends.shortcuts.coarse_grids import CoarseGridKernel, choose_steps
from miectorch.backends.shortcuts.thinning import ThinnedPosterior
from miectorch.backends.shortcuts.windows import Plan, whole_kernel
from miectorch.inference import Posterior
from miectorch.kernels.cpu.cluster import CpuGridSums


def test_shortcut_checks_see_a_coarse_grid_and_narrow_windows(result):
    engine, model = Engine(), result.model
    sources = model.sources(result.catalog, engine)
    draws = np.array([model.prior.unconstrain(values) for values in model.thinned(result.posterior, 8)])
    assert not refine_grid(with_nodes(model, 20), sources, engine, draws, fixed=True)[1].acceptable
    refined, error = refine_grid(with_nodes(model, 20), sources, engine, draws, fixed=False)
    assert error.acceptable and refined.structure.color_nodes > 50
    plan = plan_for(model, sources, engine, draws)
    assert window_error(model, sources, engine, plan, draws).acceptable
    plan.windows[:, 1::2] //= 2
    assert not window_error(model, sources, engine, plan, draws).acceptable


def flat_draws(result, count):
    return np.array(
        [result.model.prior.unconstrain(values) for values in result.model.thinned(result.posterior, count)]
    )


def test_the_grid_follows_the_thinnest_draw(result):
    model, draws = with_nodes(result.model, 48), flat_draws(result, 4)
    sources = model.sources(result.catalog, Engine())
    usual = sharpest(model, sources, Engine(), draws)[0].structure.color_nodes
    draws[2, model.prior.parts["dispersion"]] -= 4
    finer, ordered = sharpest(model, sources, Engine(), draws)
    assert finer.structure.color_nodes > usual and np.array_equal(ordered[0], draws[2])


def test_thinning_drops_most_sources_and_keeps_the_density(result, simulate):
    engine, model, draws = Engine(), result.model, flat_draws(result, 40)
    crowded = miectorch.read_catalog(simulate(sources=20_000, member_fraction=0.01).catalog, result.config)
    sources, anchors, others = model.sources(crowded, engine), draws[:8], draws[8:]
    arguments = sources, model.structure, model.prior, plan_for(model, sources, engine, draws), engine
    whole, thinned = Posterior(*arguments), ThinnedPosterior(*arguments, anchors)
    assert len(thinned.rows) < 0.6 * len(whole.rows)
    sampled = np.array([thinned(draw)[0] for draw in others])
    assert density_error(model, sources, engine, others, sampled, fixed=False) < 0.3
    assert density_error(model, sources, engine, others, sampled + np.arange(len(others)) % 2, fixed=False) > 0.3

    pinned = ThinnedPosterior(*arguments, draws[:1])
    np.testing.assert_allclose(np.append(*pinned(draws[0])), np.append(*whole(draws[0])), atol=1e-6)
    assert ThinnedPosterior(*arguments, draws[:0])(draws[9])[0] == whole(draws[9])[0]


def test_strides_skip_most_nodes_and_keep_the_density(result, simulate):
    engine, model, draws = Engine(), with_nodes(result.model, 900), flat_draws(result, 40)
    crowded = miectorch.read_catalog(simulate(sources=8000).catalog, result.config)
    sources, anchors, others = model.sources(crowded, engine), draws[::3], draws[1::3]
    plan = plan_for(model, sources, engine, draws)
    strided = ThinnedPosterior(sources, model.structure, model.prior, plan, engine, anchors, coarse=True)
    assert isinstance(strided._posterior.kernel, CoarseGridKernel)
    sampled = np.array([strided(draw)[0] for draw in others])
    assert density_error(model, sources, engine, others, sampled, fixed=False) < 0.2

    rows, tables = plan.active(sources), [model.structure.tables(model.prior.constrain(draw)) for draw in anchors]
    strides = choose_steps(sources.take(rows), model.structure, plan.take(rows), engine, tables)
    assert (1 / strides).mean() < 0.5 and strides.min() < strides.max()


@pytest.mark.parametrize("nodes", [1, 2, 7, 50, 3001])
def test_a_strided_kernel_integrates_and_differentiates_as_the_whole_one(result, nodes):
    engine, model, rng = Engine("torch"), with_nodes(result.model, nodes), np.random.default_rng(nodes)
    sources = model.sources(result.catalog.take(np.argsort(result.members["p_member"])[-30:]), Engine())
    tables, plan = model.structure.tables(result.parameters()), Plan(np.zeros(30), np.tile([0, nodes], (30, 2)))
    kernel = CoarseGridKernel(sources, model.structure, plan, engine, rng.choice([1, 2, 4], 30))
    value, gradient = kernel.value_and_gradient(tables)
    steps = [1e-7 * rng.normal(size=table.shape) for table in tables]
    steps[4], steps[5] = (step + step.swapaxes(-1, -2) for step in steps[4:6])  # covariances stay symmetric
    moved = kernel.value_and_gradient(tables._make(table + step for table, step in zip(tables, steps)))[0]
    assert moved - value == pytest.approx(sum((each * step).sum() for each, step in zip(gradient, steps)), rel=0.01)
    if nodes > 1000 or nodes < 3:
        whole = whole_kernel(sources, model.structure, engine).per_source(tables)
        np.testing.assert_allclose(kernel.per_source(tables).log_odds, whole.log_odds, atol=0.01)


def test_one_call_sums_the_strided_kernels_as_numpy_does(result):
    model, rng = with_nodes(result.model, 300), np.random.default_rng(0)
    sources = model.sources(result.catalog.take(np.argsort(result.members["p_member"])[-90:]), Engine())
    first, tables = (model.structure.tables(result.parameters(draw)) for draw in (0, 1))
    plan = Plan(np.zeros(90), np.tile([0, 300], (90, 2)))
    kernel = CoarseGridKernel(sources, model.structure, plan, Engine(), rng.choice([1, 2, 8], 90))
    value, gradient = kernel.value_and_gradient(tables)
    summing = CpuGridSums(kernel.groups, first)
    np.testing.assert_allclose(summing(tables), np.concatenate((*gradient, value), None), rtol=1e-12, atol=1e-12)
    with pytest.raises(ValueError, match="shapes"):
        summing(tables._replace(track=tables.track[1:]))


def test_a_scan_in_pieces_gives_each_source_its_own_terms(result, monkeypatch):
    model, engine = result.model, Engine(threads=2)
    sources, tables = model.sources(result.catalog, engine), model.structure.tables(result.parameters())
    expected = windows.whole_kernel(sources, model.structure, engine).per_source(tables, windows.MIN_NODE_SHARE)
    monkeypatch.setattr(windows, "_PIECE", 170)
    scanner = windows.Scanner(sources, model.structure, engine, exact=True)
    for _ in range(2):
        found = scanner(tables)
        assert np.allclose(found.log_odds, expected.log_odds, atol=1e-3) and np.array_equal(
            found.windows, expected.windows
        )
