"""Small simulated cases of what real star-forming regions do to a search."""

import numpy as np
import pytest
from astropy.table import Table

import miectorch
from miectorch.simulate import Cluster, region_catalog

QUICK = {"method": "laplace", "threads": 1, "bands": ["G"], "color": "BP-RP", "measure_extinction": False}
HOT = Cluster(systems=500, distance=700, velocity=(6, -9, 0), radius=2.5, dispersion=3.0, av=1, scatter=0.3)
COLD = Cluster(120, 7.5, 650, (-8, -2, 5), 1.0, 0.3, av=0.3, disc_fraction=0, scatter=0.02, offset=(0.4, 0.3))


def recall(result, truth, population=1):
    return result.members["member"][truth["true_population"] == population].mean()


@pytest.fixture(scope="module")
def hot_and_cold():
    return region_catalog([HOT, COLD], 1500, 0.8, seed=1, limit=19)


def test_the_large_hot_cluster_wins_over_a_thin_cold_one(hot_and_cold, caplog):
    with caplog.at_level("INFO", "miectorch"):
        result = miectorch.fit(hot_and_cold.catalog, **QUICK)
    assert recall(result, hot_and_cold.truth) > 0.94 and recall(result, hot_and_cold.truth, 2) < 0.1
    assert result.summary["parameters"]["velocity_dispersion"]["median"] == pytest.approx(3.0, rel=0.15)
    assert "km/s" in result.summary["candidates"][1] and "--populations auto" in caplog.text
    assert not result.summary["warnings"]


def test_the_users_limit_rules_and_a_larger_group_is_reported(hot_and_cold):
    small = miectorch.fit(hot_and_cold.catalog, center=(-2.6, -0.65), **QUICK)
    assert recall(small, hot_and_cold.truth, 2) > 0.85
    assert any("larger cold overdensity" in each for each in small.summary["warnings"])
    limited = miectorch.fit(hot_and_cold.catalog, center=(1.8, -2.7), velocity_dispersion=0.2, **QUICK)
    assert limited.posterior["astrometry_sigmas"][..., :2].max() < 1.15 * np.hypot(0.2 / 4.74 / 0.7, 0.1) * 1.02


def test_a_fit_that_shrinks_or_strays_says_so(hot_and_cold, tmp_path):
    table, truth = hot_and_cold
    listed = np.r_[np.flatnonzero(truth["true_population"] == 2), np.flatnonzero(truth["true_population"] == 0)[:150]]
    np.savetxt(tmp_path / "ids.txt", listed, "%d")
    kept = truth["true_population"] != 1
    warnings = miectorch.fit(table[kept], members=tmp_path / "ids.txt", **QUICK).summary["warnings"]
    assert any("far fewer" in each for each in warnings) and any("far from" in each for each in warnings)


@pytest.mark.parametrize("field", [0, 25])
def test_a_catalogue_of_members_is_told_from_the_data(field):
    table, truth = region_catalog([Cluster(systems=350, av=0.5)], field, seed=field, limit=19)
    result = miectorch.fit(table, **QUICK)
    assert recall(result, truth) > 0.97 and result.members["member"][truth["true_member"] == 0].sum() <= 2
    assert result.summary["members_only"] and not result.summary["warnings"]


@pytest.mark.parametrize("space_motion", [True, False])
def test_a_filament_off_the_centre_gets_a_prior_of_its_own_shape(space_motion):
    clumps = [Cluster(110, av=0.5, radius=0.5, offset=(0.2 + 0.1 * step, 0.55 - 0.22 * step)) for step in range(5)]
    table, truth = region_catalog(clumps, 1500, seed=3, limit=19.5)
    result = miectorch.fit(table, space_motion=space_motion, **QUICK)
    if space_motion:
        found = {name: each["median"] for name, each in result.summary["parameters"].items()}
        assert found["ellipticity"] > 0.5 and found["position_angle"] == pytest.approx(155.6, abs=8)
    else:
        assert result.model.structure.cells.sky_shape is not None
    assert miectorch.evaluate(result.members["p_member"], truth["true_member"]).tpr > 97


def test_a_bare_field_with_parallaxes_has_no_cluster():
    with pytest.raises(miectorch.NoClusterError):
        miectorch.fit(region_catalog([], 5000, seed=4).catalog, **QUICK)


def test_a_member_list_names_its_populations(tmp_path, hot_and_cold):
    table, truth = hot_and_cold
    Table({"id": truth["id"], "population": truth["true_population"]})[::3].write(tmp_path / "known.csv")
    result = miectorch.fit(table, members=tmp_path / "known.csv", **QUICK)
    member = truth["true_member"] == 1
    assert np.mean(result.members["population"][member] == truth["true_population"][member]) > 0.97


def test_faint_stars_without_motions_do_not_become_members():
    table, truth = region_catalog([Cluster(200, 8.0, 150, av=0.1, disc_fraction=0, scatter=0.02)], 5000, 3, seed=1)
    still = table["G"] > 19.5
    for name in ("pmra", "pmdec", "parallax"):
        table[name][still] = np.nan
    result = miectorch.fit(table[[name for name in table.colnames if name not in ("ra", "dec")]], **QUICK)
    assert result.members["p_member"][still].sum() < 2 * truth["true_member"][still].sum() + 10
