from fractions import Fraction

import numpy as np
import pytest
from astropy.table import MaskedColumn, Table
from pyarrow import parquet

import miectorch
from miectorch._support.ranks import Ranks
from miectorch.catalog import read_chunks, write_table
from miectorch.catalog.pieces import deal
from miectorch.catalog.subset import Subset


def sources(count):
    rng = np.random.default_rng(0)
    table = Table({"source_id": 2**60 + np.arange(count)})
    for name in ("pmra", "pmdec", "parallax", "i", "J", "K"):
        table[name] = MaskedColumn(rng.normal(12, 1, count), mask=rng.random(count) < 0.05)
        table[f"{name}_error"] = 0.1
    table["pmra"].unit = "arcsec/yr"
    return table


def written(pieces, folder):
    for number, piece in enumerate(pieces):
        write_table(piece, folder / f"{number}.fits")
    return sorted(folder.glob("*.fits"))


@pytest.mark.parametrize("suffix", ["fits", "parquet", "h5", "ecsv"])
def test_the_shares_of_a_file_make_the_whole(suffix, tmp_path):
    write_table(sources(7001), path := tmp_path / f"catalog.{suffix}")
    if suffix == "parquet":
        parquet.write_table(parquet.read_table(path), path, row_group_size=1000)
    whole = miectorch.read_catalog(path)
    chunks = [chunk for rank in range(5) for chunk in read_chunks(path, whole.config, 900, Ranks(rank, 5))]
    assert len(chunks) == 10 and np.nanmedian(whole.data["pmra"]) == pytest.approx(12_000, rel=0.01)
    for name, values in whole.data.items():
        np.testing.assert_array_equal(np.concatenate([chunk.data[name] for chunk in chunks]), values)


def test_ranks_share_the_bytes_of_files(tmp_path):
    for name, size in (("a", 10), ("b", 50), ("c", 20)):
        (tmp_path / name).write_bytes(bytes(size))
    dealt = [[(path[-1], *part) for path, part in deal(sorted(tmp_path.iterdir()), Ranks(rank, 2))] for rank in (0, 1)]
    assert dealt == [[("a", 0, 1), ("b", 0, Fraction(3, 5))], [("b", Fraction(3, 5), 1), ("c", 0, 1)]]


def test_several_files_are_one_catalogue(tmp_path, cli):
    table = sources(300)
    table["i"].mask[:60] = True  # alone, the first file would choose J-K
    table["K"][[10, 100, 200]] = 99
    files = written([table[:60], table[60:150], table[150:]], tmp_path)
    joined, whole = miectorch.read_catalog(files), miectorch.read_catalog(table)
    assert joined.features == whole.features and joined.fingerprint() == whole.fingerprint() and not joined.warnings
    assert any(note.startswith("3 rows have a sentinel") and f"row 11 of {files[0]}" in note for note in joined.notes)
    assert "Read 300 rows" in cli("inspect", *files)[1]
    assert f"Cannot read {tmp_path / 'absent'}" in cli("inspect", files[0], tmp_path / "absent")[2]


def test_files_that_overlap_or_differ_say_so(tmp_path):
    table = sources(100)
    later = table[50:]
    later.remove_columns(["parallax", "parallax_error"])
    catalog = miectorch.read_catalog(written([table[:60], later], tmp_path))
    assert np.isnan(catalog.astrometry[60:, 2]).all()
    assert "1.fits has none for parallax" in catalog.warnings[0] and "earlier row: 10;" in catalog.warnings[1]


def test_an_excerpt_has_the_wanted_rows_and_a_sample():
    catalog, values = miectorch.read_catalog(sources(1000)), np.arange(1000.0)
    seen = Subset(catalog, Ranks(), values < 30, size=100)
    assert set(range(30)) <= set(seen.places) and abs(seen.even.sum() - 100) <= 2 and len(seen.catalog) < 130
    np.testing.assert_array_equal(seen.catalog.data["id"] - 2**60, seen.of(values))
    np.testing.assert_array_equal(seen.back(seen.of(values))[:30], values[:30])
    assert Subset(catalog, Ranks()).catalog is catalog
