"""Isochrones in other layouts, units and names."""

import numpy as np
import pytest
from astropy.table import Table, vstack
from gaia_like import gaia_field

import miectorch
from miectorch import InputError
from miectorch.stars.isochrones import Isochrones

MASS, AGES = np.geomspace(0.1, 1.5, 20).round(4), (7.0, 7.5, 8.0)


def light(age, offset):
    return (4.7 - (8 + offset) * np.log10(MASS) + offset - 0.3 * (8 - age)).round(3)


def grid(names=("G", "RP"), extra=lambda age: {}, mass=("mass", MASS), moved=0):
    magnitudes = lambda age: {name: light(age, -index / 2) + moved for index, name in enumerate(names)}  # noqa: E731
    return vstack([Table({"log_age": 0 * MASS + age, mass[0]: mass[1]} | magnitudes(age) | extra(age)) for age in AGES])


def read(tmp_path, table, bands=("G", "RP"), **options):
    table.write(tmp_path / "grid.ecsv")
    return Isochrones.read(tmp_path / "grid.ecsv", list(bands), **options)


def is_right(isochrones):
    np.testing.assert_allclose(isochrones.layers[0].log_ages, AGES, atol=1e-3)
    np.testing.assert_allclose(isochrones.layers[0].tracks[0].mass, MASS, rtol=1e-3)
    np.testing.assert_allclose(isochrones.layers[0].tracks[0].magnitudes[:, 0], light(7, 0))


@pytest.mark.parametrize(
    ("bands", "names"),
    [
        ("gi", ("g_sdss", "i_sdss")),
        ("gi", ("Mg", "Mi")),
        ("VI", ("Mv", "Mi")),
        ("ZY", ("Mz", "My")),
        ("JK", ("j_m", "ks_m")),
        ("JH", ("jAperMag3", "hAperMag3")),
        (("G", "RP"), ("M_G", "M_RP")),
        (("G", "RP"), ("gaia_gmag", "gaia_rpmag")),
        (("g_ps1", "y"), ("gMeanPSFMag", "ps1_ymag")),
    ],
)
def test_a_catalogues_names_serve(tmp_path, bands, names):
    is_right(found := read(tmp_path, grid(names), bands))
    assert tuple(found.matches.values()) == names


def test_the_names_that_the_user_gave_serve(tmp_path):
    is_right(read(tmp_path, grid(("blue", "red")), "BV", columns={"B": "blue", "V": "red"}))


@pytest.mark.parametrize(
    ("name", "unit", "factor"),
    [
        ("mass", "jupiterMass", 1047.57),
        ("Mini", "kg", 1.98841e30),
        ("M/Mjup", None, 1047.57),
        ("mass (Mjup)", None, 1047.57),
    ],
)
def test_masses_are_converted(tmp_path, name, unit, factor):
    table = grid(mass=(name, MASS * factor))
    table[name].unit = unit
    is_right(found := read(tmp_path, table))
    assert "solar masses" in found.describe()


@pytest.mark.parametrize(
    ("table", "comment", "cause"),
    [
        (grid(mass=("mass", MASS * 1047.57)), "", "Jupiter"),
        (grid(moved=8), "", "apparent"),
        (grid(moved=1), "Distance modulus = 1.0", "15.85 pc"),
        (grid(moved=1), "placed at 16 pc", "16 pc"),
        (grid(moved=1, extra=lambda age: {"distmod": 0 * MASS + 1}), "", "absolute"),
    ],
)
def test_magnitudes_must_be_absolute_and_masses_solar(tmp_path, table, comment, cause):
    table.meta["comments"] = [comment]
    with pytest.raises(InputError, match=cause):
        read(tmp_path, table)


@pytest.mark.parametrize("separator", [" ", ","])
@pytest.mark.parametrize("repeated", [True, False])
@pytest.mark.parametrize(
    "title",
    [
        lambda age: f"#AGE={10 ** (age - 9):8.5f} EEPS=20",
        lambda age: f"Age = {10 ** (age - 6):.3f} Myr",
        lambda age: f"# log(age/yr) = {age}",
        lambda age: f"! age: {10**age:.5e} yr",
    ],
)
def test_blocks_under_titles(tmp_path, title, repeated, separator):
    header, lines = separator.join(["Mass", "G", "RP"]), ["# [Fe/H] [a/Fe]", "# -0.50 0.00"]
    for age in AGES:
        lines += [title(age), *[header] * (repeated or age == AGES[0])]
        lines += [separator.join(map(str, row)) for row in zip(MASS, light(age, 0), light(age, -0.5))]
    (tmp_path / "grid.txt").write_text("\n".join(lines))
    is_right(found := Isochrones.read(tmp_path / "grid.txt", ["G", "RP"]))
    assert found.layers[0].metallicity == -0.5


@pytest.mark.parametrize("by_mass", [0, 0.01])
@pytest.mark.parametrize("initial", [(0.0,), (-0.5, 0.0, 0.3)])
def test_a_surface_metallicity_that_drifts(tmp_path, initial, by_mass):
    def surface(born):
        return lambda age: {"[Fe/H]": born - (age - 7) * (0.12 + by_mass * MASS)}

    is_right(found := read(tmp_path, vstack([grid(extra=surface(each)) for each in initial])))
    np.testing.assert_allclose([layer.metallicity for layer in found.layers], initial, atol=0.01)


def test_a_drift_too_large_to_follow_is_named(tmp_path):
    with pytest.raises(InputError, match="surface value"):
        read(tmp_path, grid(extra=lambda age: {"[Fe/H]": 0 * MASS + 7 - age}))


def test_a_colour_without_any_magnitude_of_the_grid_gives_no_age(isochrone_file):
    table = gaia_field(members=50, field=250)[0]
    table.rename_column("phot_g_mean_mag", "Vmag")
    result = miectorch.fit(table, isochrones=isochrone_file, method="laplace")
    assert "no_age" in [flag["code"] for flag in result.summary["flags"]] and "log_age" not in result.posterior
