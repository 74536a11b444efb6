"""The census, and fits of wide and raw fields, against the simulator's truth."""

import numpy as np
import pytest
from astropy.table import Table
from scipy.stats import multivariate_normal
from sklearn.metrics import adjusted_rand_score

import miectorch
from miectorch.backends import Engine
from miectorch.catalog.coverage.footprint import Footprint
from miectorch.inference.mode.pairs import Memberships, Odds
from miectorch.search.census import take_census
from miectorch.search.census.gaussians import Gaussians, Points, scatter_of
from miectorch.search.census.groups import grouped
from miectorch.search.census.modes import groups_of
from miectorch.search.census.moves import Sketch
from miectorch.search.scan import Peak, find_peaks
from miectorch.simulate import Cluster, region_catalog

QUICK = {"method": "laplace", "threads": 1, "measure_extinction": False}


def census_of(table):
    catalog = miectorch.read_catalog(table)
    return grouped(take_census(catalog, catalog.config, Engine(), find_peaks(catalog))).toarray()


def scattered(count):
    """Groups on a circle of 2.5 degrees, of which neighbours differ by 3 km/s."""
    turns = 2 * np.pi * np.arange(count) / count
    circle = np.c_[np.cos(turns), np.sin(turns)]
    return [
        Cluster(
            60 + 10 * index,
            7.0,
            300 + 5 * (index % 3),
            (*(6 * place + [5, -12]), 10),
            1.0,
            0.4,
            0.3,
            offset=2.5 * place,
        )
        for index, place in enumerate(circle)
    ]


def test_a_dozen_groups_are_told_apart():
    table, truth = region_catalog(scattered(12), 4000, 4, seed=1, limit=19)
    result = miectorch.fit(table, populations="auto", photometry=False, **QUICK)
    assert len(result.populations) == 12
    assert adjusted_rand_score(truth["true_population"], result.members["population"] * result.members["member"]) > 0.97


@pytest.mark.parametrize(("radius", "seed"), [(0.5, 0), (2, 1), (20, 2)])
def test_a_bare_field_has_no_group(radius, seed):
    assert census_of(region_catalog([], 8000, radius, seed=seed).catalog).shape == (8000, 0)


def test_a_small_cold_group_shows_on_the_slope_of_a_rich_hot_one():
    rich = Cluster(2000, radius=3, dispersion=2.2, av=0.3)
    small = Cluster(60, 7.2, 420, (2, -9, 14), 2.0, 0.4, 0.3, offset=(0.5, 0.2))
    table, truth = region_catalog([rich, small], 1500, 1.8, seed=1, limit=19)
    assert (census_of(table)[truth["true_population"] == 2] > 0.5).mean(0)[1:].max() > 0.6


@pytest.mark.parametrize(("apart", "expected"), [(1.5, 1), (5.0, 2)])
def test_two_gaussians_are_one_group_unless_the_density_dips_between_them(apart, expected):
    means = np.array([[0, 0, 3, 4, 2.5]] * 2)
    covariances = scatter_of(means, 4.0, 1.0)
    means[1, 2] += apart * covariances[0, 2, 2] ** 0.5
    assert len(groups_of(Gaussians(np.array([400.0, 300]), means, covariances), np.ones(5, bool))) == expected


def test_a_clump_has_the_odds_of_its_two_gaussians_widened_by_the_errors():
    catalog = miectorch.read_catalog(region_catalog([Cluster(80)], 20, limit=19).catalog)
    points = Points.of(catalog, Footprint(catalog.directions), 3.0, Engine())
    rows = np.arange(len(catalog))
    clump, odds = points.fitted(points.seed(Peak(rows, 1.0, 0.0, False)), rows, np.full(len(rows), -3.0))
    expected = [
        sum(
            share * multivariate_normal(clump.means[0], wider * clump.covariances[0] + errors).pdf(values)
            for share, wider in ((0.85, 1), (0.15, 5))
        )
        for values, errors in zip(points.values, points.covariances)
    ]
    np.testing.assert_allclose(odds[:, 0], np.exp(3) * clump.counts[0] * np.array(expected), rtol=2e-3, atol=1e-6)


@pytest.mark.parametrize(("radius", "dispersion", "clumps"), [(1.5, 0.5, 1), (300.0, 5.0, 0)])
def test_a_warm_group_that_fills_the_field_is_given_to_the_field(radius, dispersion, clumps):
    """Against a field that lacks it, any group has the evidence on its side."""
    table = region_catalog(
        [Cluster(150 if clumps else 150_000, radius=radius, dispersion=dispersion, av=0.1)], 0, 3
    ).catalog
    catalog = miectorch.read_catalog(table[np.abs(table["parallax"] - 2.5) < 0.6])
    sketch = Sketch(Points.of(catalog, Footprint(catalog.directions), 9 * np.pi, Engine()))
    sketch.use_field(np.full(len(catalog), -9.0))
    sketch.try_births([Peak(np.arange(len(catalog)), 1.0, 100.0, False)])
    assert len(catalog) > 100 and len(sketch.clumps) == clumps


def test_sparse_pairs_give_the_dense_probabilities():
    rng = np.random.default_rng(0)
    dense = np.where(rng.random((4, 60)) < 0.4, rng.normal(0, 5, (4, 60)), -np.inf)
    odds = [Odds(np.flatnonzero(np.isfinite(each)), *[each[np.isfinite(each)]] * 2, np.zeros(1)) for each in dense]
    members, expected = Memberships.from_odds(odds, 60), np.exp(dense) / (1 + np.exp(dense).sum(0))
    np.testing.assert_allclose(list(members), expected)
    np.testing.assert_allclose(members.in_common(), expected @ expected.T)
    np.testing.assert_allclose(list(members.among(kept := rng.random(60) < 0.5)), expected[:, kept])


def test_spurious_astrometry_stays_in_the_field():
    cluster = Cluster(150, 7.0, 145, (-5, -9, -5), 3.0, 0.8, av=0.4, disc_fraction=0.1)
    table, truth = region_catalog([cluster], 8000, 3, (250, -35), limit=20.8, spurious=6000)
    is_near = table["parallax"] > 4
    assert np.mean(truth["true_distance"][is_near] > 3000) > 0.5
    result = miectorch.fit(table[is_near], target="250 -35", **QUICK)
    rates = miectorch.evaluate(result.members["p_member"], truth["true_member"][is_near])
    assert rates.tpr > 95 and rates.cr < 5


def test_a_cluster_in_a_field_that_spans_much_of_the_sky():
    table, truth = region_catalog([Cluster(300, 8.5, 60, (20, -15, 30), 4.0, 0.4, 0.05, 0)], 6000, 50, seed=1, limit=18)
    result = miectorch.fit(table, target="60 30", **QUICK)
    rates = miectorch.evaluate(result.members["p_member"], truth["true_member"])
    assert result.model.field.places.groups is not None and rates.tpr > 97 and rates.cr < 3


def test_without_parallaxes_the_sharp_peak_of_a_rich_field_is_no_group():
    rng = np.random.default_rng(0)
    widths = rng.choice([0.9, 3.0, 9.0], (30_000, 1), p=[0.3, 0.4, 0.3])
    motions = np.vstack([widths * rng.normal(size=(30_000, 2)), rng.normal([20, -45], 1, (300, 2))])
    errors = np.full(len(motions), 0.1)
    shares = census_of(Table([*motions.T, errors, errors], names=["pmra", "pmdec", "pmra_error", "pmdec_error"]))
    assert shares.shape[1] == 1 and shares[-300:].mean() > 0.9 and shares[:-300].sum() < 30
