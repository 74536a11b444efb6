"""Whole fits against a known truth."""

import re
from dataclasses import replace

import matplotlib
import numpy as np
import pyro
import pytest
import torch
from astropy.table import Table
from gaia_like import gaia_field
from scipy.special import expit

import miectorch
from miectorch.backends import Engine
from miectorch.config import ADDITIONS
from miectorch.inference.sampling.nuts import run_round
from miectorch.results.membership import members_table

QUICK = {"method": "laplace", "threads": 1}


def assert_finds(result, member, tpr=85, cr=12):
    rates = miectorch.evaluate(result.members["p_member"], member)
    assert rates.tpr >= tpr and rates.cr <= cr, rates


def rms_change(members, other):
    p = np.asarray(members["p_member"])
    return np.sqrt(np.mean((p - other["p_member"])[p > 0.01] ** 2))


def test_recovers_an_embedded_cluster(result, simulation):
    truth, members, found = simulation.truth, result.members, result.summary["parameters"]
    assert_finds(result, truth["true_member"])
    assert members["p_member"].sum() == pytest.approx(truth["true_member"].sum(), rel=0.08)
    for name, true in (("pmra", 16.13), ("pmdec", -39.03), ("binary_fraction", 0.14), ("member_fraction", 0.12)):
        assert abs(found[name]["median"] - true) < 3 * found[name]["std"]
    dusty = (truth["true_member"] == 1) & (simulation.catalog["av_max"] > 0.5)
    pulls = np.asarray((members["av"] - truth["true_av"]) / members["av_std"])[dusty]
    assert abs(pulls.mean()) < 0.35 and 0.75 < pulls.std() < 1.25
    assert np.nanstd((members["K_dereddened"] - truth["true_K"])[dusty]) < 0.12


def test_nuts_converges_agrees_with_laplace_and_leaves_global_state(result, simulation):
    def state():
        random = torch.get_rng_state().numpy().tobytes(), np.random.get_state()[1].tobytes()
        store = list(pyro.get_param_store().keys())
        return (
            random,
            store,
            torch.get_default_dtype(),
            torch.get_num_threads(),
            matplotlib.get_backend(),
        )

    before = state()
    sampled = miectorch.fit(simulation.catalog)
    summary = sampled.summary
    assert state() == before
    assert (
        summary["converged"]
        and summary["max_rhat"] <= 1.05
        and summary["min_ess"] >= 100
        and summary["backend"] == "cpu-kernel"
    )
    assert rms_change(sampled.members, result.members) < 0.03
    assert (sampled.members["member"] != result.members["member"]).sum() <= 0.03 * summary["n_members"]


def test_a_short_chain_says_so(caplog):
    summary = miectorch.fit(gaia_field(members=40, field=200)[0], photometry=False, max_draws=10, threads=1).summary
    assert summary["converged"] is False and summary["draws"] == 10
    assert "NOT CONVERGED" in summary["warnings"][0] and "NOT CONVERGED" in caplog.text


def test_a_stuck_chain_shortens_the_step(monkeypatch):
    def overlong_after_warm_up(density, task):
        done = run_round(density, task)
        return replace(done, step_size=30.0) if task.target_accept else done

    monkeypatch.setattr("miectorch.inference.sampling.chains.run_round", overlong_after_warm_up)
    table = gaia_field(members=40, field=200)[0]
    steps = miectorch.fit(table, photometry=False, max_draws=90, threads=1).sample_stats["step_size"]
    np.testing.assert_allclose(steps, np.tile(np.repeat([30, 18, 10.8], [40, 40, 10]), (2, 1)))


def test_a_grid_that_is_too_coarse_is_refined_before_draws_are_kept(simulation, monkeypatch, caplog):
    monkeypatch.setattr("miectorch.backends.shortcuts.windows._STEP_IN_SIGMAS", 1000)
    with caplog.at_level("DEBUG", "miectorch"):
        summary = miectorch.fit(simulation.catalog[:600], max_draws=20, threads=1).summary
    before_kept = "\n".join(caplog.messages).partition("round 3:")[0]
    nodes = [int(count) for count in re.findall(r"probes, (\d+) nodes", before_kept)]
    assert nodes[-1] > 2 * nodes[0] and summary["shortcut_errors"]["windows"]["log_density"] <= 0.3


def test_draws_from_a_density_that_proves_too_rough_are_replaced(monkeypatch):
    checked = []

    def too_rough_at_first(model, sources, engine, draws, *rest):
        checked.append(draws)
        return 5.0 if len(checked) == 1 else 0.01

    monkeypatch.setattr("miectorch.inference.draws.quick_target.density_error", too_rough_at_first)
    result = miectorch.fit(gaia_field(members=40, field=200)[0], photometry=False, max_draws=20, threads=1)
    assert len(checked) == 2 and not np.isin(checked[0], checked[1]).all()
    assert result.sample_stats["lp"].shape == (2, 20)
    assert result.summary["shortcut_errors"]["windows"]["log_density"] == 0.01


def test_shortcuts_move_no_probability_from_the_exact_float64_value(result):
    module = result.module(5)
    module.cluster_photometry.color_nodes *= 4
    with torch.no_grad():
        exact = module.probability(**result.tensors(draw=5)).numpy()
    twice = {name: values[:, [5, 5]] for name, values in result.posterior.items()}
    assert (
        np.abs(
            members_table(result.catalog, [replace(result.populations[0], posterior=twice)], result.config, Engine())[
                "p_member"
            ]
            - exact
        ).max()
        < 0.01
    )


def test_fewer_draws_change_little(result):
    assert (
        rms_change(
            members_table(result.catalog, result.populations, result.config, Engine(), count=1000),
            result.members,
        )
        < 0.015
    )


def test_gaia_field_across_ra_zero_with_gaps_and_an_outlier():
    table, member = gaia_field()
    for name in ("pmra", "pmdec", "parallax"):
        table[name][:5] = np.nan
    table["parallax"][5:20], table["bp_rp"][20], table["phot_g_mean_mag"][20] = np.nan, -0.2, 20  # a white dwarf
    table["pmra"][-1] = 3000
    result = miectorch.fit(table, **QUICK)
    members = result.members
    assert_finds(result, member, 94, 4)
    assert members["id"].tolist() == table["source_id"].tolist() and np.isnan(members["av"]).all()
    assert np.flatnonzero(members["no_astrometry"]).tolist() == [0, 1, 2, 3, 4] and members["p_member"][-1] < 1e-6
    assert members["p_off_sequence"][20] > 0.99 and members["member"][20]
    assert result.summary["parameters"]["distance"]["median"] == pytest.approx(500, rel=0.01)
    assert abs(result.model.structure.cells.sky_center[1]) < 0.005
    with torch.no_grad():  # the coupled field, as a module
        assert result.model.field.coupling is not None
        assert np.abs(result.module().probability(**result.tensors()).numpy() - members["p_member"]).mean() < 0.005


@pytest.mark.parametrize("photometry", [True, False])
def test_thirty_members_in_five_hundred_rows(photometry):
    table, member = gaia_field(1, 30, 470)
    result = miectorch.fit(table, photometry=photometry, **QUICK)
    assert_finds(result, member, 83)
    assert len(result.parameters()["astrometry_weights"]) == 1


@pytest.mark.parametrize(
    "settings", [{}, {"photometry": False}, {"parallax": False}, {"photometry": False, "parallax": False}]
)
def test_a_bare_field_has_no_cluster(settings, simulate):
    heavy_tails = gaia_field(3, 0, 6000)[0]
    for table in (heavy_tails, simulate(sources=5000, member_fraction=0).catalog):
        with pytest.raises(miectorch.NoClusterError):
            miectorch.fit(table, **settings, **QUICK)


def test_members_without_the_color_are_found_by_their_motion(tmp_path):
    table, member = gaia_field()
    table["bp_rp"][member] = np.nan
    result = miectorch.fit(table, **QUICK)
    assert_finds(result, member)
    result.save(tmp_path)
    result = miectorch.load(tmp_path)
    assert "photometry was not used" in result.summary["warnings"][0]
    np.testing.assert_allclose(result.classify(table)["p_member"], result.members["p_member"], atol=1e-5)


def test_a_gap_in_the_red_band_has_a_prior_of_its_own(simulate):
    table, truth = simulate(sources=4000, member_fraction=0.1, field_colors_observed=0.03)
    gap = np.arange(len(table)) % 4 == 0
    table["K"][gap] = np.nan
    result = miectorch.fit(table, **QUICK)
    structure, member = result.model.structure, np.asarray(truth["true_member"])
    draws = result.model.thinned(result.posterior, 100)
    prior = expit([structure.cell_logits(values) for values in draws]).mean(0)[structure.cells.index(result.catalog)]
    for rows in (gap, np.isnan(table["i"]) & np.isfinite(table["K"])):
        assert prior[rows].mean() == pytest.approx(member[rows].mean(), rel=0.3)


def test_the_field_does_not_take_over_the_cluster():
    table, member = gaia_field(4, 1200, 3000, parallax=5)
    assert miectorch.fit(table, photometry=False, **QUICK).members["p_member"][member].mean() > 0.98


def test_two_clusters_are_listed_and_each_can_be_chosen(tmp_path):
    (first, _), (second, _) = gaia_field(), gaia_field(5, 60, 0, 3.0, (10, 12), 0.6)
    table = Table(np.concatenate([first, second]))
    table["source_id"] = np.arange(len(table))
    listed = miectorch.fit(table, **QUICK).summary["candidates"]
    assert len(listed) == 2
    (tmp_path / "ids.txt").write_text("\n".join(map(str, table["source_id"][-20:])))
    for settings in (
        {"center": next(each for each in listed if "center 10" in each or "center 9" in each).split()[1:3]},
        {"members": tmp_path / "ids.txt"},
    ):
        assert_finds(miectorch.fit(table, **settings, **QUICK), table["source_id"] >= len(first), 95, 5)


def test_paper_model_has_the_papers_66_parameters_and_rule(simulation):
    result = miectorch.fit(simulation.catalog, paper=True, preset="pleiades-dance", **QUICK)
    members = result.members
    assert len(result.model.prior.unconstrain(result.parameters())) == 66
    assert not any(getattr(result.config, name) for name in ADDITIONS) and not members["p_off_sequence"].any()
    assert np.array_equal(members["member"], members["p_member"] + members["p_member_std"] > 0.68)
    assert_finds(result, simulation.truth["true_member"], 80, 25)


def test_the_papers_other_variants(simulation):
    result = miectorch.fit(simulation.catalog, binaries="basic", informative_prior=True, **QUICK)
    assert result.posterior["binary_astrometry_sigmas"].shape[2:] == (4, 2)
    assert_finds(result, simulation.truth["true_member"], cr=18)
    part = result.catalog.take(slice(60))
    on_grid = members_table(part, result.populations, result.config, Engine.choose(av_steps=20), count=2)
    closed = members_table(part, result.populations, result.config, Engine(), count=2)
    assert 0 < np.abs(on_grid["p_member"] - closed["p_member"]).max() < 0.05


def test_a_lower_limit_narrows_the_extinction(result, simulation):
    table = simulation.catalog.copy()
    table["av_min"] = 0.9 * np.minimum(simulation.truth["true_av"], table["av_max"])
    bounded, member = result.classify(table), simulation.truth["true_member"] == 1
    assert (bounded["av"] >= table["av_min"] - 1e-3).all() and bounded["av_std"][member].mean() < 0.85 * result.members[
        "av_std"
    ][member].mean()


def test_a_catalog_keeps_its_settings_unless_others_are_given(simulation):
    from miectorch.search.preparation import prepare

    catalog = miectorch.read_catalog(simulation.catalog, bands=["J", "K"], rv=4.0)
    assert prepare(catalog, None, {"seed": 2})[0] is catalog
    for source in (catalog, replace(catalog, source=None)):
        changed, config = prepare(source, None, {"rv": 3.1})
        assert changed.features.bands == config.bands == ("J", "K") and changed.features.reddening[-1] == pytest.approx(
            0.1178, abs=1e-4
        )
