"""Columns that pass for others in a cross-match or a journal's table, and the limits on text."""

import gzip

import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.table import Table

from miectorch import InputError, read_catalog
from miectorch.catalog import write_table

RNG = np.random.default_rng(0)
A, B = RNG.uniform(1, 2, (2, 40))
MOTION = {"pmra": 10 * A, "pmdec": -10 * B}
LIGHT = MOTION | {"Vmag": 12 + A, "Kmag": 10 + B}


@pytest.mark.parametrize(
    ("columns", "right"),
    [
        (LIGHT | {"i_Kmag": np.arange(40) % 3}, {"color": 2 + A - B}),
        (MOTION | {"V": 12 + A, "VI": B}, {"color": B}),
        (MOTION | {"gmag": 12 + A, "bpmag": 13 + A, "rpmag": 11 + B, "Name": np.arange(40)}, {"G": 12 + A}),
        (MOTION | {"designation": ["", "J1"] * 20, "gaiadr3_source_id": np.arange(40) + 7}, {"id": np.arange(40) + 7}),
        (MOTION | {"rv": [3.0] + [np.nan] * 39, "e_rv": A, "HRV": 20 * B, "e_HRV": B}, {"radial_velocity": 20 * B, "radial_velocity_error": B}),
        (MOTION | {"l": 100 + A, "b": -B}, {"dec": SkyCoord(100 + A, -B, unit="deg", frame="galactic").icrs.dec.deg}),
        (MOTION | {"Vmag": 12 + A, "J-K": B, "E_J-K_": A}, {"color_error": np.full(40, 0.02)}),
    ],
    ids=["reference", "no dash", "small g", "blank ids", "few velocities", "galactic", "reddening"],
)  # fmt: skip
def test_the_right_column_wins(columns, right):
    data = read_catalog(columns).data
    for name, values in right.items():
        np.testing.assert_allclose(data[name], values, atol=0.011)


def test_a_velocity_in_another_frame_is_left_out_and_an_extinction_is_pointed_out():
    table = Table(MOTION | {"RV": 20 * A, "Av": B}, descriptions={"RV": "Galactocentric velocity"})
    catalog = read_catalog(table)
    assert "radial_velocity" not in catalog.data and "heliocentric" in catalog.left_out["RV"]
    assert any("--av-max Av" in note for note in catalog.notes)


@pytest.mark.parametrize("suffix", ["csv", "tsv", "txt", "fits"])
def test_an_id_stays_text_and_comes_back(suffix, tmp_path):
    ids = ["=1+1", "+x", "@a", "-5b", "'=1", "'a", "b"]
    write_table(Table({"id": ids, "pmra": A[:7], "pmdec": B[:7]}), path := tmp_path / f"ids.{suffix}")
    assert read_catalog(path).data["id"].tolist() == ids
    assert suffix == "fits" or not any(line[0] in "=+-@" for line in path.read_text().splitlines())


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (lambda: b"pmra,pmdec\n" + b"1" * 2**21, "Line 2 .* longer than the limit"),
        (lambda: b"a," * 400_000 + b"\n1,2\n", "columns; the limit"),
        (lambda: b"<VOTABLE>" + b"<RESOURCE>" * 5000, "nested"),
        (lambda: b"# %ECSV 1.0\n# ---\n# meta: " + b"[" * 5000 + b"\na\n", "nested"),
        (lambda: gzip.compress(bytes(2**24)) * 100, "expands"),
    ],
    ids=["line", "columns", "xml", "yaml", "unpacked"],
)
def test_beyond_a_limit(content, cause, tmp_path):
    (tmp_path / "file").write_bytes(content())
    with pytest.raises(InputError, match=cause):
        read_catalog(tmp_path / "file")
