import gzip

import numpy as np
import pandas
import pytest
from astropy.io import fits
from astropy.table import MaskedColumn, Table

import miectorch
from miectorch import InputError, read_catalog
from miectorch.catalog import write_table
from miectorch.catalog.formats import rawtable
from miectorch.catalog.writing import write_chunks

CSV = """source_id,pmra,pmra_error,pmdec,pmdec_error,i,i_error,K,K_error,note
6636090334814214529,19.5,0.1,-45.25,0.2,15.5,0.03,12.25,0.04,caf\u00e9
6636090334814214531,-1.5,0.3,99,0.4,,,13.5,0.05,b
6636090334814214533,0.25,0.5,2.0,0.6,17.0,0.06,14.75,0.08,c
"""
IDS = [6636090334814214529, 6636090334814214531, 6636090334814214533]


def assert_is_the_sample(catalog):
    assert catalog.data["id"].tolist() == IDS
    np.testing.assert_allclose(catalog.astrometry, [[19.5, -45.25], [-1.5, 99], [0.25, 2]])
    np.testing.assert_allclose(catalog.photometry, [[3.25, 12.25], [np.nan, 13.5], [2.25, 14.75]])
    np.testing.assert_allclose(
        catalog.photometry_covariance[0], [[0.05**2, -(0.04**2)], [-(0.04**2), 0.04**2]], rtol=1e-6
    )


HEADER, BODY = CSV.split("\n", 1)
SPACED = CSV.replace(",,,", ",--,--,").replace(",", "   ")
TEXTS = {
    "plain": CSV.encode(),
    "bom": CSV.encode("utf-8-sig"),
    "utf16": CSV.encode("utf-16"),
    "utf16 without a mark": CSV.encode("utf-16-be"),
    "latin1": CSV.encode("latin-1"),
    "cr": CSV.replace("\n", "\r").encode(),
    "crlf": CSV.replace("\n", "\r\n").encode(),
    "tabs": CSV.replace(",", "\t").encode(),
    "decimal commas": CSV.replace(",", ";").replace(".", ",").encode(),
    "spaces": SPACED.encode(),
    "commented header": f"# made by TOPCAT\n# {SPACED}".encode(),
    "title": f"Members, 2024 list\n\n{CSV}".encode(),
    "units": f"{HEADER}\n,mas/yr,mas/yr,mas/yr,mas/yr,mag,mag,mag,mag,\n{BODY}".encode(),
    "no units": f"{HEADER}\n,-,-,-,-,-,-,-,-,\n{BODY}".encode(),
    "blank lines": (CSV.replace("\n", "\n\n") + ",,,,,,,,,\n").encode(),
    "null words": CSV.replace(",,,", ",NULL,NA,").encode(),
    "sentinels": CSV.replace(",,,", ",99.999,-9999,").encode(),
    "quoted": "\n".join(",".join(f'"{cell}"' for cell in line.split(",")) for line in CSV.splitlines()).encode(),
    "upper case": (HEADER.upper() + "\n" + BODY).encode(),
    "vizier": f"#RESOURCE=x\n\n{HEADER}\n ,mas/yr,mas/yr,mas/yr,mas/yr,mag,mag,mag,mag, \n{'----,' * 9}----\n{BODY}".replace(
        ",", "|"
    ).encode(),
    "gzip": gzip.compress(CSV.encode()),
}


@pytest.mark.parametrize("name", TEXTS)
def test_text_as_people_save_it(name, tmp_path):
    (tmp_path / "misleading.fits").write_bytes(TEXTS[name])
    assert_is_the_sample(read_catalog(tmp_path / "misleading.fits"))


def sample_table():
    table = Table.read(CSV.replace("\u00e9", "e"), format="ascii.csv")
    for name in ("pmra", "pmra_error"):
        table[name] = table[name] / 1000
        table[name].unit = "arcsec/yr"
    return table


@pytest.mark.parametrize("zipped", [False, True])
@pytest.mark.parametrize("kind", ["fits", "votable", "ascii.ecsv", "ascii.ipac", "ascii.mrt", "parquet", "hdf5"])
def test_formats_are_known_by_content(kind, zipped, tmp_path):
    path = tmp_path / "table.txt"
    sample_table().write(path, format=kind, **({"path": "stars", "serialize_meta": True} if kind == "hdf5" else {}))
    if zipped:
        path.write_bytes(gzip.compress(path.read_bytes()))
    assert_is_the_sample(read_catalog(path))


def test_tables_in_memory():
    plain = Table.read(CSV, format="ascii.csv")
    for source in (sample_table(), plain.to_pandas(), plain.to_pandas().set_index("source_id"), dict(plain.columns)):
        assert_is_the_sample(read_catalog(source))
    frame = pandas.DataFrame({"id": ["a", None], "pmra": pandas.array([1, None], "Int64"), "pmdec": [1.0, 2.0]})
    np.testing.assert_array_equal(read_catalog(frame).data["pmra"], [1, np.nan])


def test_masked_and_blank_fits_cells_never_become_numbers(tmp_path):
    Table({"pmra": MaskedColumn([5, 0], mask=[False, True]), "pmdec": [1.0, 2.0]}).write(tmp_path / "binary.fits")
    columns = [fits.Column("pmra", "F6.1", array=[5.0, 777.7]), fits.Column("pmdec", "F6.1", array=[1.0, 2.0])]
    fits.TableHDU.from_columns(columns).writeto(tmp_path / "ascii.fits")
    (tmp_path / "ascii.fits").write_bytes((tmp_path / "ascii.fits").read_bytes().replace(b"777.7", b"     "))
    for name in ("binary.fits", "ascii.fits"):
        np.testing.assert_array_equal(read_catalog(tmp_path / name).data["pmra"], [5, np.nan])


def test_cds_text_with_a_stacked_header(tmp_path):
    rule = "-" * 30
    (tmp_path / "t").write_text(
        f"#Table\n{rule}\n           |     |e_p|     \nRAdeg DEdeg| pmRA|mRA| pmDE\n-----------|-----|---|-----\n12.5 +19.25|-33.0|4.2|-09.5\n{rule}\n"
    )
    data = read_catalog(tmp_path / "t").data
    assert [data[name][0] for name in ("ra", "dec", "pmra", "pmra_error", "pmdec")] == [12.5, 19.25, -33, 4.2, -9.5]


@pytest.mark.parametrize("cells", [("1,200.25", "2.5"), ("1.200,25", "2,5"), ("1\u00a0200,25", "2,5")])
def test_thousands_separators(cells, tmp_path):
    (tmp_path / "t").write_text("pmra;pmdec\n{};1\n{};#DIV/0!\n".format(*cells), encoding="utf-8")
    np.testing.assert_array_equal(read_catalog(tmp_path / "t").astrometry, [[1200.25, 1], [2.5, np.nan]])


def test_an_empty_row_is_a_source_when_rows_have_no_ids(tmp_path):
    (tmp_path / "t").write_text("pmra,pmdec\n1,2\n,\n3,4\n,\n")
    np.testing.assert_array_equal(read_catalog(tmp_path / "t").data["pmra"], [1, np.nan, 3])


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "empty"),
        (b"id,pmra,pmdec\n1,2,3\nTotal,2,3\n", "not a source"),
        (bytes(range(256)) * 9, "binary"),
        (CSV.encode()[:-20], "Line 4"),
        (gzip.compress(CSV.encode())[:-12], "truncated"),
        (b"<html>Error 500</html>", "not a VOTable"),
        (b"<VOTABLE><RESOURCE><TABLE>", "damaged"),
        (b"PK\x03\x04 sheet", "spreadsheet"),
        (b"1,2\n3,4\n", "no header"),
        (CSV.replace("-1.5", "-1.5x").encode(), "'-1.5x' in row 2"),
        (CSV.replace("-1.5", "1_5").encode(), "not a number"),
        (b"pmra,pmra,pmdec\n1,2,3\n", "could both be pmra"),
        (b'pmra,pmdec\n"1,234",1\n2.5,1\n', "decimal"),
    ],
)
def test_unreadable_files_name_the_cause(content, cause, tmp_path):
    (tmp_path / "bad.csv").write_bytes(content)
    with pytest.raises(InputError, match=cause):
        read_catalog(tmp_path / "bad.csv")


def test_truncated_fits_and_limits(tmp_path, monkeypatch):
    Table({"pmra": np.arange(3000.0), "pmdec": np.arange(3000.0)}).write(tmp_path / "t.fits")
    (tmp_path / "cut.fits").write_bytes((tmp_path / "t.fits").read_bytes()[:20_000])
    (tmp_path / "t.gz").write_bytes(gzip.compress(b"0" * 5000))
    (tmp_path / "wide.csv").write_text(",".join(f"c{index}" for index in range(6000)))
    monkeypatch.setattr(rawtable, "MAX_BYTES", 4000)
    for name, cause in (("cut.fits", "truncated"), ("t.gz", "expands"), ("absent.csv", "No such file")):
        with pytest.raises(InputError, match=cause):
            read_catalog(tmp_path / name)
    monkeypatch.undo()
    with pytest.raises(InputError, match="limit"):
        read_catalog(tmp_path / "wide.csv")


@pytest.mark.parametrize(
    "ids", [["007", "8", "\u03b1 Per", "a,b"], ["007", "008", "9", "10"], [2**63 - 1, 1, -2, 2**53 + 1]]
)
@pytest.mark.parametrize("suffix", ["csv", "fits", "ecsv", "vot", "parquet", "h5"])
def test_ids_come_out_as_they_went_in(ids, suffix, tmp_path):
    write_table(Table({"id": ids, "pmra": np.ones(4), "pmdec": np.ones(4)}), tmp_path / f"t.{suffix}")
    assert read_catalog(tmp_path / f"t.{suffix}").data["id"].tolist() == ids


def test_chunks_make_one_fits_table(tmp_path):
    write_chunks(
        [
            Table({"id": [1, 2], "p": [0.5, 1], "member": [False, True]}),
            Table({"id": ["long name"], "p": [0.25], "member": [True]}),
        ],
        tmp_path / "t.fits",
    )
    assert [tuple(row) for row in Table.read(tmp_path / "t.fits")] == [
        ("1", 0.5, False),
        ("2", 1, True),
        ("long name", 0.25, True),
    ]


def test_format_row_order_and_column_order_leave_the_probabilities(simulation, result, tmp_path):
    table, order = simulation.catalog, np.random.default_rng(0).permutation(len(simulation.catalog))
    for suffix in ("csv", "tsv", "ecsv", "fits", "vot", "parquet", "h5"):
        write_table(table[table.colnames[::-1]], tmp_path / f"t.{suffix}")
        assert read_catalog(tmp_path / f"t.{suffix}").fingerprint() == result.catalog.fingerprint(), suffix
    shuffled = miectorch.fit(table[order], method="laplace", threads=1).members["p_member"]
    expected = result.members["p_member"][order]
    assert np.sqrt(np.mean((shuffled - expected)[expected > 0.01] ** 2)) < 0.03
