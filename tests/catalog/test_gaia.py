"""Gaia's corrections, against the zero point's own package and astropy."""

import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.table import Table
from gaia_like import gaia_field
from zero_point import zpt

import miectorch
from miectorch.catalog import write_table
from miectorch.catalog.gaia import calibration


@pytest.fixture
def table():
    table = gaia_field(members=20, field=180)[0]
    table.remove_column("gaia_corrections_applied")
    table["phot_g_mean_mag"] = np.linspace(8, 20, len(table))
    return table


def test_the_zero_point_is_the_packages(table):
    table["nu_eff_used_in_astrometry"], table["ecl_lat"] = np.linspace(1.3, 1.7, len(table)), -30.0
    zpt.load_tables()
    inputs = [np.array(table[name]) for name in ("phot_g_mean_mag", "nu_eff_used_in_astrometry")]
    expected = zpt.get_zpt(*inputs, np.full(200, np.nan), np.array(table["ecl_lat"]), np.full(200, 31))
    np.testing.assert_allclose(miectorch.read_catalog(table).data["parallax"], table["parallax"] - expected, atol=1e-9)


def test_the_ecliptic_latitude_is_astropys():
    ra, dec = np.random.default_rng(0).uniform([0, -90], [360, 90], (50, 2)).T
    expected = SkyCoord(ra, dec, unit="deg").barycentricmeanecliptic.lat.deg
    np.testing.assert_allclose(calibration.ecliptic_latitude(ra, dec), expected, atol=1e-3)


def test_only_bright_motions_change_and_errors_only_grow(table):
    table["ruwe"] = np.tile([1.0, 2.8], 100)
    data, bright = miectorch.read_catalog(table).data, table["phot_g_mean_mag"] < 13
    assert ((data["pmdec"] != table["pmdec"]) == bright).all() and np.abs(data["pmdec"] - table["pmdec"]).max() < 0.1
    growth = data["parallax_error"] / miectorch.read_catalog(table, gaia_corrections=False).data["parallax_error"]
    assert (
        1 <= growth[::2].min() < 1.01 and growth[::2].max() == pytest.approx(1.3, abs=0.02) and growth[1::2].min() > 1.9
    )


@pytest.mark.parametrize(
    ("columns", "release", "shift"),
    [({"ref_epoch": 2015.5}, "dr2", 0.029), ({"designation": "Gaia DR2 1"}, "dr2", 0.029),
     ({"ref_epoch": 2017.5}, "dr4", 0), ({"tentative_parallax_bias": -0.01}, "dr4", 0.01),
     ({"gaia_corrections_applied": 0}, None, 0)],
)  # fmt: skip
def test_each_release_gets_its_own(table, columns, release, shift):
    table.update({name: [value] * len(table) for name, value in columns.items()})
    catalog = miectorch.read_catalog(table)
    assert catalog.gaia_release == release and (catalog.data["pmra"] == table["pmra"]).all()
    np.testing.assert_allclose(catalog.data["parallax"], table["parallax"] + shift)


@pytest.mark.parametrize("suffix", ["csv", "fits"])
def test_nothing_is_corrected_twice(table, tmp_path, suffix):
    once = miectorch.read_catalog(table)
    write_table(once.to_table(), path := tmp_path / f"read.{suffix}")
    twice = miectorch.read_catalog(path)
    for name in ("parallax", "pmra", "parallax_error"):
        np.testing.assert_allclose(twice.data[name], once.data[name])
    np.testing.assert_allclose(
        miectorch.read_catalog(table, parallax_offset=-0.1).data["parallax"], table["parallax"] + 0.1
    )
    for off in ({"paper": True}, {"gaia_corrections": False}):
        assert (miectorch.read_catalog(table, **off).data["parallax"] == table["parallax"]).all()
    table.rename_column("parallax", "parallax_corrected")
    assert (miectorch.read_catalog(table).data["parallax"] == table["parallax_corrected"]).all()


def test_an_abnormal_flux_excess_costs_the_colour_and_a_reddening_does_not(table):
    table["bp_rp"], table["E(BP-RP)"], table["E(BP/RP)"] = 1.0, 0.3, np.r_[2.0, np.full(199, 1.217)]
    assert np.flatnonzero(np.isnan(miectorch.read_catalog(table).data["color"])).tolist() == [0]


def test_the_floor_is_in_the_mean_and_not_averaged_away():
    table = Table(gaia_field(members=400, field=400)[0])
    table.remove_column("gaia_corrections_applied")
    found = miectorch.fit(table, method="laplace", threads=1, photometry=False).summary["parameters"]
    assert found["parallax"]["systematic"] == 0.01 and 0.0098 < found["parallax"]["std"] < 0.012
    assert found["distance"]["systematic"] == pytest.approx(2.5, rel=0.1) and found["pmra"]["systematic"] == 0.025


@pytest.mark.parametrize(
    ("title", "release"),
    [
        ("SELECT * FROM gaiadr4.gaia_source JOIN gaiadr3.tmass_psc_xsc_best_neighbour", "dr4"),
        ("A cone of Gaia DR4", "dr4"),
        ("Members from Gaia DR2, matched to Gaia DR3", "dr3"),
    ],
)
@pytest.mark.parametrize("suffix", [".fits", ".ecsv"])
def test_what_a_file_states_ranks_above_its_columns(table, tmp_path, title, release, suffix):
    table["pseudocolour"], table["nu_eff_used_in_astrometry"] = 1.5, 1.5
    table.meta["comments"] = ["x" * 54 + title]  # FITS breaks the line within the table's name
    table.write(path := tmp_path / f"cone{suffix}")
    catalog = miectorch.read_catalog(path)
    assert catalog.gaia_release == release
    assert np.array_equal(catalog.data["parallax"], table["parallax"]) == (release == "dr4")


@pytest.mark.parametrize(
    ("name", "release", "corrected"),
    [
        ("radial_velocity", "dr3", True),
        ("RV", "dr3", True),
        ("radial_velocity", "dr4", False),
        ("dr2_radial_velocity", "dr3", False),
        ("vhelio", "dr3", False),
    ],
)
def test_radial_velocities_lose_their_trends(table, tmp_path, name, release, corrected):
    table = table[:7]
    table[name], table[f"{name}_error"] = 20.0, 1.0
    table["grvs_mag"] = [10, 11, 14, 6, 12, 13, np.nan]
    table["rv_template_teff"] = [5000, 5000, 5000, 9000, 14500, 9000, 5000]
    # Katz et al. give 0.4 km/s at 14 mag, and Blomme et al. add 1.135 G_RVS - 7.98.
    expected = 20 + corrected * np.array([0, 0, -0.39, -1.17, 5.64, 0, 0])
    write_table(miectorch.read_catalog(table, gaia_release=release).to_table(), tmp_path / "read.fits")
    np.testing.assert_allclose(
        miectorch.read_catalog(tmp_path / "read.fits").data["radial_velocity"], expected, atol=2e-3
    )
