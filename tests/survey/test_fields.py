"""The table of fields, as users write it."""

import pytest
from astropy.table import Table

from miectorch import Config, InputError
from miectorch.survey.fields import read_fields


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "data").mkdir()
    for name in ("a.csv", "b.2.fits.gz", "README.txt", ".hidden.csv", "notes.md"):
        (tmp_path / "data" / name).touch()
    return tmp_path


def read(folder, text, **settings):
    (folder / "fields.csv").write_text(text, encoding="utf-8")
    return read_fields(folder / "fields.csv", Config(**settings))


@pytest.mark.parametrize("separator", [",", ";", "\t", "|"])
def test_cells_lie_over_the_flags(folder, separator):
    text = "\ufeffName,Catalog,seed,av-max,center,parallax,magnitude_limit\r\n007,data/a.csv,4,1.5,-1 2.5,no,G=18\r\n,,,,,,\r\n\r\nNGC 2,data/a.csv,,,,,\r\n"
    first, second = read(folder, text.replace(",", separator), seed=9, magnitude_limits={"K": 14})
    assert (first.name, first.catalog, second.name) == ("007", str(folder / "data/a.csv"), "NGC 2")
    given = {"av_max": 1.5, "center": (-1, 2.5), "parallax": False, "magnitude_limits": {"K": 14, "G": 18}}
    assert first.config == Config(seed=4, **given) and second.config == Config(seed=9, magnitude_limits={"K": 14})


def test_a_folder_and_a_table_in_memory(folder):
    assert [field.name for field in read_fields(folder / "data", Config())] == ["a", "b.2"]
    table = Table({"name": ["x"], "catalog": [str(folder / "data/a.csv")], "seed": [3.0], "sky": [False]})
    assert read_fields(table, Config())[0].config == Config(seed=3, sky=False)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("name,catalog,sed\na,data/a.csv,1", "'sed'.*Did you mean 'seed'"),
        ("name,file\na,data/a.csv", "'file'"),
        ("name,seed\na,1", "no catalog"),
        ("name,catalog\n", "no fields"),
        ("name,catalog,method\na,data/a.csv,fast\nb,data/c.csv,nuts", "(?s)Field 1.*'fast'.*Field 2.*c.csv does not exist"),
        ("name,catalog,members\na,data/a.csv,list.txt", "list.txt of the setting members"),
        ("name,catalog\nM67,data/a.csv\nm67,data/a.csv", "repeats that of field 1"),
        ("name,catalog\n,data/a.csv", "name is empty"),
        *((f"name,catalog\n{name},data/a.csv", "cannot be a folder's") for name in ("..", "../x", "/x", "a\\b", "Index.html")),
    ],
)  # fmt: skip
def test_faults_are_named_before_any_fit(folder, text, cause):
    with pytest.raises(InputError, match=cause):
        read(folder, text)


@pytest.mark.parametrize("file", ["fields.csv", "fields.ecsv", "fields.tsv"])
def test_a_name_may_start_with_a_hash(tmp_path, caplog, file):
    (tmp_path / "a.csv").write_text("")
    table = Table({"name": ["#1", "b", "#2", "#gone"], "catalog": ["a.csv", "a.csv", "a.csv", "gone.csv"]})
    table.write(tmp_path / file, **({"format": "ascii.tab"} if file.endswith("tsv") else {}))
    with open(tmp_path / file, "a") as stream:
        stream.write("# c,a.csv\n")
    assert [field.name for field in read_fields(tmp_path / file, Config())] == ["#1", "b", "#2"]
    assert "'#gone' as a comment" in caplog.text
