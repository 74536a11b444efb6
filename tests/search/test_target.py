"""The cluster that the user means."""

import numpy as np
import pytest

import miectorch
from miectorch.simulate import Cluster, region_catalog

QUICK = {"method": "laplace", "threads": 1, "photometry": False}
LARGE = Cluster(2500, av=0.3, radius=1.0, offset=(-0.4, 0))
SMALL = Cluster(60, 7.5, 480, (2, -9, 5), 0.5, 0.4, 0.3, offset=(0.5, 0.3))


def errors(result, true):
    return np.sum((result.members["member"] & (result.members["population"] == 1)) != true)


@pytest.fixture(scope="module")
def pair():
    return region_catalog([LARGE, SMALL], 600, 1.2, (60, 0), seed=1, limit=19)


def test_the_target_wins_beside_a_far_larger_cluster(pair):
    result = miectorch.fit(pair.catalog, target="60.5 0.3", **QUICK)
    assert errors(result, small := pair.truth["true_population"] == 2) < 0.15 * small.sum()


def test_no_neighbour_is_handed_over_and_a_place_outside_is_bad_input(pair):
    with pytest.raises(miectorch.NoClusterError, match="at the target(.|\n)*--target"):
        miectorch.fit(pair.catalog, target="60.3 -0.8", **QUICK)
    with pytest.raises(miectorch.InputError, match="outside"):
        miectorch.fit(pair.catalog, target="70 0", **QUICK)


def test_the_order_of_the_rows_does_not_matter():
    table = region_catalog([Cluster(200, av=0.3), SMALL], 400, 1.2, seed=2, limit=19).catalog
    order = np.random.default_rng(0).permutation(len(table))
    first, second = (miectorch.fit(each, populations="auto", **QUICK).members for each in (table, table[order]))
    np.testing.assert_allclose(first["p_population"][order], second["p_population"], atol=1e-6)


def test_a_file_that_was_cut_in_proper_motion():
    table, truth = region_catalog([Cluster(150, 7.5, 1500, (5, -12, 8), av=0.5)], 12_000, 0.3, seed=3, limit=19)
    kept = np.hypot(table["pmra"] - 0.70, table["pmdec"] + 1.69) < 0.8
    result = miectorch.fit(table[kept], **QUICK)
    assert result.members["member"].mean() < 0.3
    assert result.members["member"][truth["true_member"][kept] == 1].mean() > 0.7


@pytest.mark.parametrize("dec", [90, -89.9])
def test_a_field_on_a_celestial_pole(dec):
    table, truth = region_catalog([Cluster(200, av=0.3)], 400, center=(10, dec), seed=1, limit=19)
    assert errors(miectorch.fit(table, **QUICK), truth["true_member"] == 1) < 0.08 * truth["true_member"].sum()


def test_files_from_far_apart_places_are_remarked_on(tmp_path):
    for index, center in enumerate([(10, 10), (80, -20)]):
        region_catalog([], 50, center=center).catalog[["ra", "dec", "pmra", "pmdec"]].write(tmp_path / f"{index}.csv")
    assert any("apart on the sky" in each for each in miectorch.read_catalog(sorted(tmp_path.iterdir())).warnings)


@pytest.mark.parametrize(("systems", "wins"), [(120, True), (25, False)])
def test_a_cone_is_cut_around_its_target(systems, wins):
    aside = Cluster(400, av=0.3, radius=0.7, offset=(0.7, 0))
    middle = Cluster(systems, 7.5, 500, (-15, 4, 5), 0.7, 0.4, 0.3)
    table, truth = region_catalog([aside, middle], 500, 1.2, seed=1, limit=19)
    expected = truth["true_population"] == (2 if wins else 1)
    assert errors(miectorch.fit(table, **QUICK), expected) < 0.15 * expected.sum()
