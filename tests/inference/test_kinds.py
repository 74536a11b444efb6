"""Giants, stragglers, white dwarfs, bad photometry, companions and spreads of age, against the toy stars."""

from dataclasses import replace

import numpy as np
import pytest
from astropy.table import Table
from scipy.integrate import quad
from scipy.stats import expon, norm

import miectorch
from miectorch.simulate import Cluster, region_catalog
from miectorch.simulate.region import KINDS
from miectorch.simulate.toy_stars import turn_off_mass
from miectorch.stars.isochrones.dwarfs import less_g
from miectorch.stars.kinds.bad_photometry import p_spoilt
from miectorch.stars.kinds.white_dwarfs import white_dwarf_rows

OLD = Cluster(
    4000, 9.3, 250, radius=1, dispersion=0.4, av=0.1, disc_fraction=0, scatter=0.01, stragglers=0.004, white_dwarfs=True
)


def fitted(cluster, isochrones, seed=0):
    table, truth = region_catalog([cluster], 800, seed=seed)
    result = miectorch.fit(table, isochrones=isochrones, method="laplace", threads=1)
    is_found = result.members["member"] & (truth["true_member"] == 1)
    return result, result.members[is_found], truth[is_found]


@pytest.fixture(scope="module")
def old(isochrone_file):
    return fitted(OLD, isochrone_file)


def test_stragglers_do_not_make_an_old_cluster_young(old):
    found = old[0].summary["parameters"]
    assert found["log_age"]["median"] == pytest.approx(9.3, abs=0.06)
    assert found["age_spread"]["limit"] == "upper" and np.isnan(old[1]["log_age"]).all()


@pytest.mark.parametrize("kind", KINDS[1:])
def test_each_kind_is_named_and_counted(old, kind):
    result, members, truth = old
    named, true = members[f"p_{kind}"] > 0.5, truth["true_kind"] == KINDS.index(kind)
    assert true.sum() >= 5 and named[true].mean() >= 0.8 and true[named].mean() >= 0.8
    assert result.summary["parameters"][f"n_{kind}s"]["median"] == pytest.approx(true.sum(), rel=0.3)


def test_a_straggler_has_its_own_mass_and_a_white_dwarf_none(old):
    _, members, truth = old
    blue = truth["true_kind"] == KINDS.index("straggler")
    assert (np.abs(members["mass"] - truth["true_mass"]) < 3 * members["mass_std"])[blue].all()
    assert (members["mass"][blue] > turn_off_mass(OLD.log_age)).all()
    assert np.isnan(members["mass"][members["p_white_dwarf"] > 0.5]).all()


def test_the_total_mass_has_the_white_dwarfs(old):
    result, members, truth = old
    is_dead = truth["true_kind"] == KINDS.index("white_dwarf")
    living = (truth["true_mass"] * (1 + truth["true_mass_ratio"]))[~is_dead].sum()
    assert result.summary["parameters"]["total_mass"]["median"] > living + 0.5 * is_dead.sum()


def test_mass_ratios(old):
    result, members, truth = old
    close = (truth["true_mass_ratio"] > 0.6) & (truth["true_mass"] > 0.4) & (truth["true_kind"] == 0)
    off = (members["q"] - truth["true_mass_ratio"])[close]
    assert np.median(np.abs(off)) < 0.07 and np.mean(np.abs(off) < 1.645 * members["q_std"][close]) > 0.78
    found = result.summary["parameters"]
    assert found["close_mass_fraction"]["median"] == pytest.approx(0.35 * 0.4 / 0.9, abs=0.04)
    assert abs(found["mass_ratio_slope"]["median"]) < 1


def test_the_report_marks_the_kinds_and_leads_with_close_binaries(old, tmp_path):
    from matplotlib.figure import Figure

    from miectorch import report

    report.color_magnitude(ax := Figure().subplots(), old[0])
    labels = ax.get_legend_handles_labels()[1]
    assert {"giant", "blue straggler", "white dwarf"} <= set(labels) and "off the sequence" not in labels
    page = report.write_report(old[0], tmp_path).read_text()
    assert "The figure for binaries is <i>close_mass_fraction</i>" in page and "mass_ratios.pdf" in page


@pytest.mark.parametrize(("spread", "scatter"), [(0.3, 0.05), (0.0, 0.3)])
def test_a_spread_of_ages_is_told_from_variability(isochrone_file, tmp_path, spread, scatter):
    cluster = Cluster(700, 6.8, av=0.5, disc_fraction=0.1, scatter=scatter, age_spread=spread)
    result, members, truth = fitted(cluster, isochrone_file)
    found = result.summary["parameters"]["age_spread"]
    if not spread:
        assert found["limit"] == "upper" and found["high"] < 0.25
        return
    assert "limit" not in found and found["median"] == pytest.approx(spread, abs=0.07)
    off = members["log_age"] - truth["true_log_age"]
    assert np.nanstd(off) < 0.2 and np.mean(np.abs(off) < 1.645 * members["log_age_std"]) > 0.78
    replace(result, config=result.config.updated(report=False)).save(tmp_path)
    again = miectorch.load(tmp_path).classify(result.catalog.take(np.flatnonzero(result.members["member"])[:20]))
    np.testing.assert_allclose(again["log_age"], result.members["log_age"][result.members["member"]][:20], atol=0.02)


def test_nebulosity_is_named_and_does_not_age_the_stars(isochrone_file):
    table, truth = region_catalog([Cluster(600, 6.6, av=0.8, nebulosity=0.5)], 600, seed=2)
    table = table[[name for name in table.colnames if name[0] not in "JHK"]]
    result = miectorch.fit(table, isochrones=isochrone_file, method="laplace", threads=1)
    rows = result.members["member"] & np.isfinite(table["BP"]) & (table["G"] < 18)
    named, true = result.members["p_bad_photometry"][rows] > 0.5, truth["true_bad_photometry"][rows] > 0
    assert named[true].mean() > 0.7 and true[named].mean() > 0.8
    assert result.summary["parameters"]["log_age"]["median"] == pytest.approx(6.6, abs=0.25)
    assert any("Discs are not measured" in note for note in result.summary["populations"][0]["notes"])


@pytest.mark.parametrize("surplus", [0.0, 0.1, 0.15])
def test_the_chance_of_other_light_against_quadrature(surplus):
    red = 15 + less_g("RP", np.array([2.0])) - surplus
    columns = {"G": [15.0], "BP": red + 2, "RP": red, "pmra": [1.0], "pmdec": [1.0]}
    catalog = miectorch.read_catalog(Table(columns | {f"{name}_error": [0.02] for name in columns}), gaia_quality=False)
    clean = norm(0.025, np.sqrt(0.03**2 + 0.02**2 * (2 + 0.35**2)))
    spoilt = quad(lambda extra: expon.pdf(extra, scale=0.25) * clean.pdf(surplus - extra), 0, 1, points=[0.1])[0]
    assert p_spoilt(catalog, 0.2)[0] == pytest.approx(1 / (1 + 4 * clean.pdf(surplus) / spoilt), abs=0.01)


def test_the_locus_passes_a_well_known_white_dwarf():
    """40 Eridani B has 0.57 solar masses, has cooled for 120 Myr, and has G = 11.0 and BP-RP = -0.1."""
    (row,) = white_dwarf_rows(np.array([8.09]), np.array([1.0]), ("G",))
    assert row[2] == pytest.approx(11.0, abs=0.2) and row[1] == pytest.approx(-0.1, abs=0.12)


def test_the_command_simulates_every_kind(cli, tmp_path):
    kinds = "--stragglers", 0.05, "--white-dwarfs", "--nebulosity", 0.1, "--age-spread", 0.1
    assert cli("simulate", "region", "--log-age", 9, "--av", 0, "--field", 0, *kinds, "--out", tmp_path)[0] == 0
    truth = Table.read(tmp_path / "truth.csv")
    assert {"straggler", "white_dwarf"} <= {KINDS[each] for each in truth["true_kind"]} and 0.03 < truth[
        "true_bad_photometry"
    ].mean() < 0.15
    assert np.std(truth["true_log_age"][truth["true_kind"] == 0]) == pytest.approx(0.1, abs=0.02)
