import numpy as np
import pytest
from scipy.stats import ks_2samp, kstest

import miectorch
from miectorch.simulate import MAPS, dance_catalog, redden, synthetic_catalog


def test_dance_has_the_papers_gaps_and_the_same_stars_under_every_map():
    (clear, truth), (dusty, dusty_truth) = (dance_catalog(30_000, name, 1) for name in ("none", "map2"))
    np.testing.assert_allclose(
        [np.isnan(clear[band]).mean() for band in "iYJHK"], [0.964, 0.222, 0.072, 0.075, 0.049], atol=0.01
    )
    member = truth["true_member"] == 1
    assert member.mean() == pytest.approx(0.02, abs=0.003) and np.array_equal(clear["pmra"], dusty["pmra"])
    assert np.nanmax(np.abs(dusty["J"] - clear["J"] - 0.28207 * dusty_truth["true_av"])) < 1e-3
    assert np.array_equal(dusty_truth["true_av"][~member], dusty["av_max"][~member])


def test_maps_follow_the_papers_equation_and_read_back_from_fits(tmp_path):
    assert MAPS["map0"](5 + np.sqrt(3), 5) == pytest.approx(3 * np.exp(-0.5))
    MAPS["map2"].write(tmp_path / "map.fits")
    table = dance_catalog(500, "map2").catalog
    np.testing.assert_allclose(
        miectorch.read_catalog(table, extinction_map=tmp_path / "map.fits").av_max, table["av_max"], atol=0.01
    )


def test_reddening_a_catalogue():
    table, truth = dance_catalog(4000, "none")
    catalog, member = miectorch.read_catalog(table), np.arange(4000) < 1000
    reddened, truth = redden(catalog, member, "map1")
    after, av = miectorch.read_catalog(reddened), np.asarray(truth["true_av"])
    assert np.nanmax(np.abs(after.photometry - catalog.photometry - av[:, None] * catalog.features.reddening)) < 1e-9
    assert (
        np.array_equal(av[~member], after.av_max[~member])
        and kstest((av / after.av_max)[member], "uniform").pvalue > 0.01
    )


def test_a_synthetic_catalogue_resembles_the_real_one(result, simulation):
    assert len(synthetic_catalog(result).catalog) == len(result.catalog)
    assert "av_max" not in synthetic_catalog(result, extinction=False).catalog.colnames
    table, truth = synthetic_catalog(result, sources=20_000)
    drawn, real = miectorch.read_catalog(table), result.catalog
    assert drawn.features == real.features
    for kind in (0, 1):
        ours, theirs = drawn.take(truth["true_member"] == kind), real.take(simulation.truth["true_member"] == kind)
        np.testing.assert_allclose(np.isnan(ours.photometry).mean(0), np.isnan(theirs.photometry).mean(0), atol=0.05)
        for name in ("pmra", "pmdec", "pmra_error", "color", "K", "K_error"):
            assert ks_2samp(ours.data[name], theirs.data[name], nan_policy="omit").pvalue > 0.001, (kind, name)
    # Drawn from the model itself, the probabilities must be calibrated.
    assert result.classify(table)["p_member"].sum() == pytest.approx(truth["true_member"].sum(), rel=0.03)
