"""Answers stay put under changes that should not matter, and no absurd number is given."""

import warnings
from dataclasses import replace

import numpy as np
import pytest
from astropy.table import vstack

import miectorch
from miectorch._support import sky
from miectorch.results.constraints import constrained, verdict
from miectorch.results.stages.predictive import WeightedStars, misfit
from miectorch.search.records import CandidateRecord
from miectorch.simulate import Cluster, region_catalog

QUICK = {"method": "laplace", "threads": 1}
OPEN = Cluster(250, 8.0, 500, radius=1.2, dispersion=0.5, av=0.4, disc_fraction=0, scatter=0.02)


@pytest.fixture(scope="module")
def table():
    return region_catalog([OPEN], 500, limit=19).catalog


@pytest.fixture(scope="module")
def fit(isochrone_file):
    return lambda table, **settings: miectorch.fit(table, isochrones=isochrone_file, **QUICK | settings)


@pytest.fixture(scope="module")
def first(table, fit):
    return fit(table)


def codes(result):
    return [flag["code"] for flag in result.summary["flags"]]


def test_a_good_fit_has_no_warning(first):
    assert not first.summary["warnings"]


def test_the_order_of_the_rows_changes_nothing(table, fit, first):
    order = np.random.default_rng(0).permutation(len(table))
    shuffled = fit(table[order])
    assert shuffled.summary["parameters"] == first.summary["parameters"]
    for name in ("id", "p_member", "mass"):
        np.testing.assert_array_equal(shuffled.members[name], first.members[name][order])


def test_a_seed_changes_only_the_draws(table, fit, first):
    other = fit(table, seed=5)
    np.testing.assert_array_equal(other.members["p_member"], first.members["p_member"])
    assert not np.array_equal(other.posterior["astrometry_mean"], first.posterior["astrometry_mean"])
    for name in ("log_age", "av", "distance", "half_number_radius", "total_mass"):
        own, found = first.summary["parameters"][name], other.summary["parameters"][name]
        assert found["median"] == pytest.approx(own["median"], abs=0.25 * own["std"]), name


def test_rows_that_come_twice_under_new_ids_count_once(table, fit, first):
    twice = vstack([table, table])
    twice["id"] = np.arange(len(twice))
    result = fit(twice)
    np.testing.assert_allclose(result.members["p_member"], np.tile(first.members["p_member"], 2), atol=0.02)
    assert result.summary["n_members"] == result.members["member"].sum() and "catalog_values" in codes(result)
    assert list(result.members["id"]) == list(twice["id"])
    for aged in (result, miectorch.ages(result, result.config.isochrones, threads=1)):
        mass = aged.summary["parameters"]["total_mass"]["median"]
        assert mass == pytest.approx(first.summary["parameters"]["total_mass"]["median"], rel=0.05)


def test_one_star_repeated_a_hundred_times_is_no_cluster(fit):
    field = region_catalog([], 500, limit=19).catalog
    repeated = vstack([field, field[[7] * 100]])
    repeated["id"] = np.arange(len(repeated))
    with pytest.raises(miectorch.NoClusterError):
        fit(repeated)
    with pytest.raises(miectorch.InputError, match="distinct"):
        fit(repeated[-100:], members_only=True)


def test_parallaxes_of_the_wrong_sign_give_no_distance(table, fit, first, tmp_path):
    wrong = table.copy()
    wrong["parallax"] *= -1
    with pytest.raises(miectorch.InputError, match="parallaxes are negative"):
        fit(wrong)
    wrong["parallax"] = np.where(first.members["member"], table["parallax"] - 2.25, table["parallax"])
    table["id",][first.members["member"]].write(tmp_path / "ids.csv")
    with warnings.catch_warnings(action="error", category=RuntimeWarning):
        result = fit(wrong, members=tmp_path / "ids.csv")
    assert {"negative_parallax", "no_age"} <= set(codes(result))
    assert not {"distance", "log_age", "total_mass"} & set(result.summary["parameters"])


def test_a_radius_is_known_no_better_than_its_stars_can_count(fit):
    result = fit(region_catalog([replace(OPEN, systems=130, log_age=8.8, radius=1.5)], 200, 0.4, limit=19).catalog)
    radius = result.summary["parameters"]["half_number_radius"]
    assert radius["std"] / radius["median"] > 0.7 / np.sqrt(result.summary["expected_members"])


def test_no_impossible_cone_is_advised(fit):
    table = region_catalog([replace(OPEN, systems=60_000, radius=60)], 0, 0.3, limit=19).catalog
    summary = fit(table, members_only=False, isochrone_membership=False).summary
    assert summary["warnings"] and "e+" not in str(summary["warnings"])


def test_a_candidate_has_no_negative_parallax():
    record = CandidateRecord(1.0, 2.0, -0.4, 0.5, 20.0, 0.1, sky.direction(11, 11), True, np.arange(20))
    assert "about 20 sources" in str(record) and "parallax" not in str(record)


@pytest.mark.parametrize(
    ("name", "low", "high", "given", "limit", "is_kept"),
    [
        ("distance", 3e5, 7e5, None, None, False),
        ("distance", 3e4, 7e5, None, "lower", True),
        ("av", 0, 55, None, None, False),
        ("av", 0, 0.3, None, None, True),
        ("jacobi_radius", 0, 9, "lower", None, False),
        ("jacobi_radius", 0, 0, None, None, False),
        ("jacobi_radius", 0, 4, None, "upper", True),
        ("mass_segregation", -0.4, 0.41, None, None, False),
        ("log_age", 6.0, 6.2, "upper", "upper", True),
        ("pmra", np.nan, 3, None, None, False),
    ],
)
def test_what_the_data_leave_open_is_a_limit_or_is_left_out(name, low, high, given, limit, is_kept):
    kept, notes = constrained({name: {"low": low, "high": high}}, {name: given} if given else {})
    assert verdict(name, low, high, given)[0] == limit and (name in kept) == is_kept
    assert bool(notes) == (not is_kept or limit != given)


def test_a_misfit_is_the_relative_error_of_the_counts():
    rng = np.random.default_rng(0)
    simulated, same = (WeightedStars(rng.random((20_000, 2)), np.ones(20_000)) for _ in range(2))
    lopsided = WeightedStars(same.values, np.where(same.values[:, 1] < 0.5, 1.4, 0.6))
    assert misfit(same, simulated) < 0.02 and misfit(lopsided, simulated) == pytest.approx(0.4, abs=0.03)
