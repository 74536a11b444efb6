"""Small look-alikes of what each site delivers."""

import gzip

import numpy as np
import pytest
from astropy.table import Table, vstack
from hypothesis import given, settings
from hypothesis import strategies as st
from isochrone_texts import BANDS, MASS, basti, bhac, light, mist, parsec, plain

from miectorch import InputError, read_catalog
from miectorch.simulate import toy_isochrones
from miectorch.stars.isochrones import Isochrones
from miectorch.stars.isochrones.systems import mismatches


def assert_right(found, metal=0.01):
    assert found.bands == ("BP", "G", "RP") and found.age_range == pytest.approx([7, 8])
    for age, track in zip((7, 8), found.layers[found.nearest_layer(metal)].tracks, strict=True):
        np.testing.assert_allclose(track.mass, MASS)
        np.testing.assert_allclose(track.magnitudes, light(age + metal)[:, [1, 0, 2]], atol=1e-4)


@pytest.mark.parametrize(
    "data",
    [
        gzip.compress(parsec().encode()),
        parsec().replace("\n", "\r\n").encode("utf-16"),
        mist().encode(),
        bhac().encode(),
        plain().swapcase().encode("utf-8-sig"),
        ("My models\n\n" + plain("Age (Myr)", ";").replace(".", ",")).encode(),
    ],
    ids=["parsec", "windows", "mist", "bhac", "plain", "spreadsheet"],
)
def test_each_site(data, tmp_path):
    (tmp_path / "models").write_bytes(data)
    assert_right(Isochrones.read(tmp_path / "models", BANDS))


def test_a_folder_of_basti(tmp_path):
    for age in (8.0, 7.0):
        (tmp_path / f"{age}.isc_gaia").write_text(basti(age))
    found = Isochrones.read(tmp_path, BANDS)
    assert_right(found)
    assert found.layers[0].metallicity == -0.08


def test_metallicities_and_bands_that_only_look_alike(tmp_path):
    (tmp_path / "models").write_text(parsec((-0.5, 0.01, 0.3)))
    assert_right(Isochrones.read(tmp_path / "models", [*BANDS, "Y", "Z", "g"]))
    assert_right(Isochrones.read(tmp_path / "models", BANDS, -0.45), -0.5)
    with pytest.raises(InputError, match=r"it has -0.5, 0.01, 0.3"):
        Isochrones.read(tmp_path / "models", BANDS, -1)


@pytest.mark.parametrize(
    ("text", "bands", "cause"),
    [
        (plain("age"), BANDS, "no unit"),
        (plain(), ["J", "H"], "photometric system"),
        (mist().replace("0.000", "1.500", 1), BANDS, "already include extinction"),
        (parsec()[:-60], BANDS, "values, but its header"),
        (plain().replace("mass", "weight"), BANDS, "initial masses"),
        (plain() + plain().partition("\n")[2], BANDS, "each mass more than once"),
    ],
    ids=range(6),
)
def test_bad_files_name_the_cause(text, bands, cause, tmp_path):
    (tmp_path / "models").write_text(text)
    with pytest.raises(InputError, match=cause):
        Isochrones.read(tmp_path / "models", bands)


def test_a_band_without_values_is_left_out(tmp_path):
    table = toy_isochrones()
    table["RP"] = np.nan
    table.write(path := tmp_path / "models.csv")
    assert Isochrones.read(path, BANDS).bands == ("BP", "G")


AGES = {"log_age": lambda age: age, "Age (Gyr)": lambda age: 10 ** (age - 9), "logt": lambda age: age}
METALS = {"MH": [-0.58, 0.015], "[Fe/H]": [-0.58, 0.015], "Zini": [0.004, 0.0152], "Z": [0.004, 0.0152]}
NAMES = [("Gmag", "G_BPmag", "G_RPmag"), ("G_fSBmag", "G_BP_fSBmag", "G_RP_fSBmag"), ("G", "BP", "RP"),
         ("Gaia_G_EDR3", "Gaia_BP_EDR3", "Gaia_RP_EDR3")]  # fmt: skip


@settings(max_examples=50, derandomize=True, deadline=None, database=None)
@given(data=st.data())
def test_any_layout_of_a_table_or_a_folder(data, tmp_path_factory):
    age_name, metal_name, names, form = (data.draw(st.sampled_from(list(each))) for each in (AGES, METALS, NAMES, ["csv", "ecsv", "fits"]))  # fmt: skip
    parts = [
        Table({age_name: [AGES[age_name](age)] * 7, metal_name: [metal] * 7, "mass": MASS, "g": 5 - MASS / 2} | dict(zip(names, light(age + shift).T)))
        for metal, shift in zip(METALS[metal_name], (5, 0.01))
        for age in (7.0, 8.0)
    ]  # fmt: skip
    table, folder = vstack(parts), tmp_path_factory.mktemp("models")
    table = table[data.draw(st.permutations(range(28)))][data.draw(st.permutations(table.colnames))]
    pieces = {
        "whole": [table],
        "ages": table.group_by(age_name).groups,
        "systems": [table[[each for each in table.colnames if each != lacking]] for lacking in names[:2]],
    }
    for index, piece in enumerate(pieces[data.draw(st.sampled_from(list(pieces)))]):
        piece.write(folder / f"{index}.{form}")
    found = Isochrones.read(folder, [*BANDS, "H", "g", "Z"])
    assert_right(found)
    assert found.layers[0].metallicity == pytest.approx(0.015, abs=0.002)


def test_a_metallicity_of_the_surface_does_not_split_an_isochrone(tmp_path):
    table = Table.read(plain(), format="ascii.csv")
    table["feh"] = 0.01 - 0.1 * (table["mass"] - 0.2) * np.log10(table["age_myr"])
    table.write(tmp_path / "models.csv")
    assert_right(Isochrones.read(tmp_path / "models.csv", BANDS))


def test_a_blank_metallicity_costs_only_its_row(tmp_path):
    (tmp_path / "models").write_text(parsec((-0.5, 0.01)).replace("0.015 -0.5", "0.015 nan", 1))
    assert_right(Isochrones.read(tmp_path / "models", BANDS))


def test_two_sets_of_models_in_one_folder_are_refused(tmp_path):
    (tmp_path / "a").write_text(parsec())
    (tmp_path / "b").write_text(parsec().replace("Gmag G_BPmag", "G_BPmag Gmag"))
    with pytest.raises(InputError, match="more than one isochrone of the same age"):
        Isochrones.read(tmp_path, BANDS)


@pytest.mark.parametrize(
    ("system", "words"), [("Gaia DR2 (Vegamags)", "for Gaia DR2"), ("Gaia (ABmags)", "AB"), ("Gaia EDR3", "")]
)
def test_the_headers_system_is_held_against_the_catalogues(system, words, tmp_path):
    (tmp_path / "models").write_text(f"# Photometric system: {system}\n{parsec()}")
    catalog = read_catalog(dict.fromkeys(["pmra", "pmdec", "parallax", *BANDS], MASS))
    found = mismatches(Isochrones.read(tmp_path / "models", BANDS), catalog)
    assert len(found) == bool(words) and words in "".join(found)
