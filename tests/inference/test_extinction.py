"""Extinction and discs without a map, against a known truth."""

import numpy as np
import pytest
from scipy.stats import median_abs_deviation

import miectorch
from miectorch.likelihood.population.robust import basis_matrix
from miectorch.simulate import Cluster, region_catalog

QUICK = {"method": "laplace", "threads": 1}


def found(result, truth):
    return np.asarray(result.members["member"] & (truth["true_member"] == 1))


def disc_rates(result, truth):
    rows = found(result, truth)
    return miectorch.evaluate(result.members["p_disc"][rows], truth["true_disc"][rows])


def test_extinction_discs_and_the_dust_free_distribution(region, region_result):
    truth, rows, summary = region.truth, found(region_result, region.truth), region_result.summary
    off = (region_result.members["av"] - truth["true_av"])[rows]
    assert abs(np.median(off)) < summary["extinction"]["zero_point_error"] <= summary["parameters"]["av"]["std"] * 1.1
    assert median_abs_deviation(off, scale="normal") < 0.45 and "dwarfs" in summary["extinction"]["statement"]
    rates = disc_rates(region_result, truth)
    assert rates.tpr > 70 and rates.cr < 15
    assert summary["parameters"]["disc_fraction"]["median"] == pytest.approx(0.4, abs=0.1)
    grid, draws = region_result.density_draws()["G"]
    assert (
        np.abs(
            draws.mean(0).cumsum() / draws.mean(0).sum()
            - np.sort(truth["true_G"][rows]).searchsorted(grid) / rows.sum()
        ).max()
        < 0.1
    )


def test_wise_finds_more_discs(region, region_result):
    table, truth = region_catalog([Cluster(systems=450)], 900, seed=2, wise=True)
    assert disc_rates(miectorch.fit(table, **QUICK), truth).tpr > disc_rates(region_result, region.truth).tpr + 4


def test_an_old_cluster_has_no_discs_and_no_dust_can_be_assumed():
    table = region_catalog([Cluster(250, 9.0, av=0.02, disc_fraction=0, scatter=0.02)], 400, seed=1, limit=19).catalog
    result = miectorch.fit(table, av_max=0, **QUICK)
    assert result.summary["parameters"]["disc_fraction"]["median"] < 0.03 and not result.members["av"].any()


@pytest.mark.parametrize(("av_max", "words"), [(None, "still reddened"), (12, "does not fix the zero point")])
def test_gaia_alone_says_that_it_cannot_measure_the_dust(av_max, words):
    table = region_catalog([Cluster(120)], 300, limit=19).catalog
    result = miectorch.fit(table[[name for name in table.colnames if name[0] not in "JHK"]], av_max=av_max, **QUICK)
    assert not result.summary["extinction"]["dereddened"] and words in result.summary["extinction"]["statement"]
    assert np.isnan(result.members["p_disc"]).all()


def test_blue_stragglers_and_giants_leave_the_sequence_where_it_is():
    old = Cluster(900, 9.6, 600, av=0.02, disc_fraction=0, binary_fraction=0.15, scatter=0.02)
    table, truth = region_catalog([old], 800, seed=5, limit=19)
    rng, spoiled = np.random.default_rng(0), table.copy()
    member = np.flatnonzero(truth["true_member"])
    turn_off = np.sort(table["G"][member])[8]
    for rows, colors, brighter in ((member[:14], (0.1, 0.5), (0, 1.5)), (member[14:32], (1.1, 1.5), (0.5, 3))):
        spoiled["G"][rows] = turn_off - rng.uniform(*brighter, len(rows))
        spoiled["RP"][rows] = spoiled["G"][rows] - 0.5
        spoiled["BP"][rows] = spoiled["RP"][rows] + rng.uniform(*colors, len(rows))
    colors, curves = np.linspace(0.9, 2.0, 12), []
    for each in (table[np.setdiff1d(np.arange(len(table)), member[:32])], spoiled):
        result = miectorch.fit(each, color="BP-RP", bands=["G"], measure_extinction=False, **QUICK)
        curves.append(
            basis_matrix(colors, result.model.structure.knots) @ result.posterior["coefficients"].mean((0, 1))[0]
        )
    assert np.abs(curves[1] - curves[0]).max() < 0.03
