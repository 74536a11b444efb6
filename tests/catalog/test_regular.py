import csv
import io

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import miectorch
from miectorch.catalog.formats import delimited, regular

NAMES = ["id", "pmra", "note", "pmdec"]


def rows(count):
    rng = np.random.default_rng(0)
    motion = rng.normal(size=(count, 2)).round(rng.integers(1, 7))
    return [[f"Gaia {n}", str(x) * (n % 7 > 0), "a" * (n % 3), f"{y:e}"] for n, (x, y) in enumerate(motion)]


def as_text(table, delimiter=","):
    return "".join(delimiter.join(row) + "\n" for row in table)


@pytest.mark.parametrize("delimiter", ",;\t|")
def test_regular_rows_are_split_as_the_csv_module_splits_them(delimiter, monkeypatch):
    monkeypatch.setattr(regular, "_BLOCK", 500)
    text = as_text(rows(300), delimiter)
    expected = list(zip(*csv.reader(io.StringIO(text), delimiter=delimiter)))
    for ending in (text, text[:-1]):
        found = regular.regular_columns("skipped\n" + ending, 8, delimiter, NAMES, [3, 0, 1])
        assert [tuple(column.astype(str)) for column in found] == [expected[index] for index in (3, 0, 1)]


ODD_LINES = [
    "x,1.5,,2.5", "", ",,,", "# a,b,c,d", ",".join(NAMES), '"a,b",1,,2', "\u00e9,1,,2", "x, 1,,2", "x,1,,2,", "---,---,---,---",
    "x,null,,2", "x,1D+0,,2", "x,\u22121,,2", "x,1_0,,2", "x,1,2", "x" * 300 + ",1,,2", "Total,1,,2",
]  # fmt: skip


@pytest.mark.parametrize("line", ODD_LINES)
@pytest.mark.parametrize("units", ["", ",mas/yr,,arcsec/yr\n"])
def test_an_odd_line_late_in_a_file_is_read_as_it_is_line_by_line(line, units, tmp_path, monkeypatch):
    (path := tmp_path / "late.csv").write_text(f"{as_text([NAMES])}{units}{as_text(rows(2100))}{line}\n", "utf-8")

    def outcome():
        try:
            catalog = miectorch.read_catalog(path)
        except miectorch.InputError as error:
            return str(error)
        return catalog.fingerprint(), catalog.notes, catalog.warnings

    quick = outcome()
    monkeypatch.setattr(delimited, "regular_columns", lambda *arguments: None)
    assert quick == outcome()


@settings(max_examples=300, derandomize=True, deadline=None, database=None)
@given(st.lists(st.from_regex(r"-?[0-9]{0,10}\.?[0-9]{0,9}|[-+.e0-9 \x00]{0,5}|nan", fullmatch=True), max_size=6))
def test_decimals_are_read_to_the_last_bit_as_float_reads_them(cells):
    cells = np.array(cells, "S")
    try:
        expected = np.array([float(cell or "nan") for cell in cells])
    except ValueError:
        with pytest.raises(ValueError):
            regular.as_floats(cells)
    else:
        assert regular.as_floats(cells).tobytes() == expected.tobytes()


def test_a_long_column_of_decimals():
    values = np.random.default_rng(0).normal(0, 1000, 50_000).round(7)
    np.testing.assert_array_equal(regular.as_floats(values.astype("S16"))[::-1], values[::-1])
