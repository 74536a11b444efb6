import contextlib

import numpy as np
import pytest
from astropy import units
from dust_extinction.parameter_averages import G23
from hypothesis import given, settings
from hypothesis import strategies as st

from miectorch import Config, InputError, read_catalog
from miectorch.catalog.columns.bands import WAVELENGTHS, WISE_RATIOS
from miectorch.catalog.columns.names import assign_roles
from miectorch.catalog.formats.rawtable import RawTable

MOTION = {"pmra": [1.0, 2.0, 3.0], "pmdec": [4.0, 5.0, 6.0]}
MAG = [10.0, 11.0, 12.0]


@pytest.mark.parametrize(
    ("names", "expected"),
    [
        (
            "Gmag gmag e_gmag imag Imag e_Imag",
            {"G": "Gmag", "g": "gmag", "g_error": "e_gmag", "i": "imag", "I": "Imag", "I_error": "e_Imag"},
        ),
        (
            "PMRA E_PMRA PMDE PLX GMAG BP_RP",
            {"pmra": "PMRA", "pmra_error": "E_PMRA", "pmdec": "PMDE", "parallax": "PLX", "G": "GMAG", "BP-RP": "BP_RP"},
        ),
        (
            "j_m j_msigcom ks_m w1mpro w1sigmpro",
            {"J": "j_m", "J_error": "j_msigcom", "Ks": "ks_m", "W1": "w1mpro", "W1_error": "w1sigmpro"},
        ),
        (
            "iMeanPSFMag iMeanPSFMagErr yMeanPSFMag",
            {"i_ps1": "iMeanPSFMag", "i_ps1_error": "iMeanPSFMagErr", "y": "yMeanPSFMag"},
        ),
        (
            "psfMag_r psfMagErr_r yAperMag3 yAperMag3Err",
            {"r": "psfMag_r", "r_error": "psfMagErr_r", "Y": "yAperMag3", "Y_error": "yAperMag3Err"},
        ),
        ("_RAJ2000 RA_ICRS DE_ICRS _x _y l b", {"ra": "RA_ICRS", "dec": "DE_ICRS", "sky_x": "_x", "sky_y": "_y"}),
        ("X Y Z U V W Source", {"id": "Source"}),
    ],
)
def test_roles_by_name(names, expected):
    assert assign_roles(RawTable("", dict.fromkeys(names.split(), np.zeros(0)), 0), Config())[0].columns == expected


def test_overrides_units_and_sexagesimal():
    table = {
        "mu (arcsec/yr)": [0.0125],
        "err": [0.001],
        "pmdec": [1.0],
        "RAJ2000": ["03 49 58.2"],
        "DEJ2000": ["-00:30:36"],
    }
    data = read_catalog(table, columns={"pmra": "mu", "pmra_error": "err"}).data
    np.testing.assert_allclose(
        [data[name][0] for name in ("pmra", "pmra_error", "ra", "dec")], [12.5, 1, 57.4925, -0.51]
    )


def test_errors_from_fluxes_and_floors():
    table = MOTION | {"phot_g_mean_mag": MAG, "phot_g_mean_flux": [200.0] * 3, "phot_g_mean_flux_error": [2.0] * 3}
    table |= {"phot_bp_mean_mag": MAG, "phot_bp_mean_flux_over_error": [50.0] * 3, "phot_rp_mean_mag": MAG}
    catalog = read_catalog(table, photometric_error_floor=0.01)
    assert (catalog.features.color, catalog.features.bands) == (("BP", "RP"), ("G",))
    np.testing.assert_allclose(
        [catalog.data[f"{band}_error"][0] for band in ("G", "BP", "RP")],
        np.hypot([0.010857, 0.021715, 0.02], 0.01),
        rtol=1e-4,
    )
    assert any("No errors for phot_rp_mean_mag" in note for note in catalog.notes)


def test_rules_for_bad_values():
    table = {
        "id": [7, 8, 7, 9],
        "pmra": [1.0, 2, 3, 99],
        "pmra_error": [0, -1, np.nan, 0.5],
        "pmdec": [1.0] * 4,
        "pmra_pmdec_corr": [0.5, 0, 0, 1.5],
    }
    table |= {
        "J": [10.0, 11, 12, -99],
        "e_J": [0.1, np.nan, np.inf, 0.1],
        "parallax": [99.0, 99, 1, 1],
        "parallax_error": [99, 0.1, 0.1, 0.1],
    }
    catalog = read_catalog(table)
    for name, expected in (
        ("pmra", [1, np.nan, 3, 99]),
        ("pmra_error", [0.5, np.nan, 0.5, 0.5]),
        ("J", [10] + [np.nan] * 3),
        ("parallax", [np.nan, 99, 1, 1]),
        ("pmra_pmdec_corr", [0.5, 0, 0, 0]),
    ):
        np.testing.assert_array_equal(catalog.data[name], expected)
    said = " ".join(catalog.warnings + catalog.notes)
    for report in (
        "id of an earlier row (first: row 3)",
        "zero in pmra (first: row 1)",
        "correlations (first: row 4)",
        "upper limit",
        "sentinel",
    ):
        assert report in said


def test_a_wide_optical_color_beats_a_better_observed_infrared_one(simulate):
    features = read_catalog(simulate(sources=3000, field_colors_observed=0.02, member_fraction=0.02).catalog).features
    assert (features.color, features.bands) == (("i", "K"), ("Y", "J", "H", "K"))
    np.testing.assert_allclose(features.reddening, [0.53469, 0.38462, 0.28207, 0.18040, 0.11780], atol=1e-5)


def test_other_bands_need_a_wavelength_or_a_ratio():
    table = MOTION | {"F814W": MAG, "K": MAG, "I1": MAG, "W2mag": MAG}
    catalog = read_catalog(
        table, color="F814W-K", bands="I1,W2", wavelengths={"F814W": 7630}, extinction_ratios={"I1": 0.06}
    )
    np.testing.assert_allclose(catalog.features.reddening, [0.53469, 0.06, 0.0311], atol=1e-5)
    for band, ratio in WISE_RATIOS.items():
        assert ratio == pytest.approx(G23(3.1)(WAVELENGTHS[band] * units.AA), abs=1e-4)


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"color": "i-K", "bands": ["i", "K"]}, "twice"),
        ({"color": "I-K"}, "no band 'I'"),
        ({"color": "i-K", "bands": ["X1"]}, "wavelength of band 'X1'"),
        ({"bands": ["X1"], "wavelengths": {"X1": 45000}}, "outside the Cardelli law"),
        ({"av_max": 1, "av_min": "AV"}, r"above av_max in 2 rows \(first: row 2"),
        ({"av_min": 1}, "without av_max"),
        ({"av_max": "A_Vv"}, "Did you mean 'AV'"),
        ({"columns": {"pmraa": "AV"}}, "Did you mean 'pmra'"),
        ({"colour": "i-K"}, "Did you mean 'color'"),
        ({"rv": "high"}, "takes a number"),
        ({"extinction_map": "map.fits", "av_max": 1}, "not both"),
    ],
)
def test_bad_settings_name_the_cause(settings, cause):
    with pytest.raises(InputError, match=cause):
        read_catalog(MOTION | {"i": MAG, "K": MAG, "X1": MAG, "AV": [1, 2, 3]}, **settings)


def test_config_survives_toml(tmp_path):
    config = Config(
        bands="Y,J", center=(-1, 2), av_max="AV", columns={"pmra": 'odd "name"'}, seed=2**62 + 1, sky=False
    ).resolved()
    (tmp_path / "c.toml").write_text(config.to_toml(), encoding="utf-16")
    assert Config.from_toml(tmp_path / "c.toml") == config


NAMES = [
    "id",
    "ra",
    "dec",
    "pmra",
    "pmdec",
    "e_pmra",
    "Plx",
    "Gmag",
    "g",
    "BP-RP",
    "K",
    "e_K",
    "i",
    "i-K",
    "av_max",
    "av_min",
    "pmra (deg)",
    "pmra_pmdec_corr",
    "_x",
    "_y",
]
CELLS = [
    "1",
    "-2.5",
    "1,5",
    "",
    "nan",
    "99",
    "1e400",
    "inf",
    "0",
    "--",
    '"',
    "mas/yr",
    "#",
    "1 2 3",
    "9" * 30,
    "|",
    "-----",
    "km**",
    "10**999",
]


@settings(max_examples=600, derandomize=True, deadline=None, database=None)
@given(st.data())
def test_fuzzed_text_gives_a_catalogue_or_a_clean_error(tmp_path_factory, data):
    names = data.draw(st.lists(st.sampled_from(NAMES) | st.text(max_size=6), min_size=1, max_size=7))
    cell = st.sampled_from(CELLS[:2]) | st.sampled_from(CELLS) | st.text(max_size=3)
    rows = data.draw(
        st.lists(st.lists(cell, min_size=len(names), max_size=len(names)) | st.lists(cell, max_size=8), max_size=4)
    )
    delimiter, path = data.draw(st.sampled_from(",;\t| ")), tmp_path_factory.getbasetemp() / "fuzz.txt"
    path.write_text("\n".join(map(delimiter.join, [names, *rows])), encoding="utf-8")
    with contextlib.suppress(InputError):
        catalog = read_catalog(path)
        assert {len(values) for values in catalog.data.values()} == {len(catalog)}
        assert np.isfinite(catalog.astrometry_covariance).all() and np.isfinite(catalog.photometry_covariance).all()
        assert catalog.problems()
