"""An export, read back by astropy and typeset by LaTeX."""

import re
import shutil
import subprocess
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table

import miectorch
from miectorch.report.export import export, latex
from miectorch.report.export.cds import label_of

NAME = "=R&D 5% <ρ_é> #1"
IDS = ["=1+1", "a&b", "50%", "<i>", r"\end{x}", "[é]$"]


@pytest.fixture(scope="module")
def run(region, isochrone_file, tmp_path_factory):
    table = region.catalog.copy()
    ids = np.array(table["id"], "U20")
    bright = np.flatnonzero((region.truth["true_member"] == 1) & (table["G"] < 15))
    ids[bright[: len(IDS)]] = IDS
    table["id"] = ids
    folder = tmp_path_factory.mktemp("export") / NAME
    order = np.r_[bright, np.setdiff1d(np.arange(len(table)), bright)]
    miectorch.fit(table[order], isochrones=isochrone_file, method="laplace", threads=1, report=False, out=folder)
    return folder


@pytest.fixture(scope="module")
def paper(run):
    return export(run, run.parent / "paper")


def read(paper, name, form):
    if form == "vot":
        return Table.read(paper / f"{name}.vot", use_names_over_ids=True)
    return Table.read(paper / f"{name}.dat", readme=str(paper / "ReadMe"), format="ascii.cds")


@pytest.mark.parametrize("form", ["vot", "cds"])
def test_values_units_and_text_come_back(run, paper, form):
    result, members, clusters = miectorch.load(run), read(paper, "members", form), read(paper, "clusters", form)
    own = result.members[result.members["member"]]
    label = label_of if form == "cds" else str
    for name in ("ra", "parallax", "pmra_error", "G_mag", "J_mag", "p_member", "av", "mass", "distance"):
        column = members[label(name)]
        np.testing.assert_allclose(np.ma.filled(column, np.nan), own[name], rtol=2e-6, atol=1e-6, err_msg=name)
        assert (column.unit or None) == own[name].unit and column.description
    for name, found in result.summary["parameters"].items():
        ends = [clusters[label(name + end)][0] for end in ("_low", "", "_high")]
        assert ends == pytest.approx([found["low"], found["median"], found["high"]], rel=2e-6, abs=1e-8)
    assert [clusters[name].unit for name in ("distance", "age", "total_mass")] == ["pc", "Myr", "solMass"]
    assert clusters["rotation"].unit == "km / (s pc)"
    texts = [str(each) for each in (clusters["name"][0], *members["id"][: len(IDS)])]
    assert texts == [
        each if form == "vot" else each.replace("ρ", r"\u03c1").replace("é", r"\xe9") for each in (NAME, *IDS)
    ]
    assert form == "cds" or members["pmra"].meta["ucd"] == "pos.pm;pos.eq.ra"


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs LaTeX")
def test_the_paper_compiles_with_every_citation(paper, tmp_path):
    shutil.copytree(paper, tmp_path, dirs_exist_ok=True)
    typeset = ["pdflatex", "-interaction=nonstopmode", "-halt-on-error", "paper"]
    for command in (typeset, ["bibtex", "paper"], typeset, typeset):
        done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, errors="replace")
        assert done.returncode == 0, done.stdout
    assert "undefined" not in done.stdout and r"50\%" in (paper / "members.tex").read_text()


def test_the_methods_say_what_was_done_and_no_more(paper, run_folder, tmp_path):
    aged, plain = ((each / "methods.tex").read_text() for each in (paper, export(run_folder, tmp_path)))
    assert all(words in aged and words not in plain for words in ("isochrones", "parallaxes", "Jacobi"))
    assert "Laplace" in aged and "No-U-Turn" not in aged and "zero point" not in aged and "upper limit" in plain
    listed = re.findall(r"@article\{(\w+),", (paper / "references.bib").read_text())
    assert "Olivares2021" in listed and all(key in aged for key in listed)


@pytest.mark.parametrize(
    ("parameter", "text"),
    [((1234.5, 1301.2, 1420.0), "$1301^{+119}_{-67}$"), ((0.1011, 0.1034, 0.1062), "$0.1034^{+0.0028}_{-0.0023}$"),
     ((2100, 3456, 5200), "$3500^{+1700}_{-1400}$")],
)  # fmt: skip
def test_numbers_are_rounded_to_their_errors(parameter, text):
    assert latex.with_interval(dict(zip(("low", "median", "high"), parameter))) == text
    assert latex.with_interval({"low": 0.01, "median": 0.2, "high": 0.5, "limit": "upper"}) == "$<0.50$"


def test_members_fits_converts_to_csv_and_is_described(run, tmp_path):
    Table.read(run / "members.fits").write(tmp_path / "members.csv")
    header = fits.getheader(run / "members.fits", 1)
    assert all(header[f"TCOMM{number}"] for number in range(1, header["TFIELDS"] + 1))


def test_an_export_is_not_replaced_unasked(cli, run, paper):
    status, _, err = cli("export", run, "--out", paper)
    assert status == 2 and "--overwrite" in err


@pytest.mark.parametrize("version", [1, 2, 3, 4])
def test_a_run_of_any_release(version, tmp_path):
    folder = Path(__file__).parents[1] / "data" / f"run-format-{version}"
    members = read(export(folder, tmp_path), "members", "cds")
    assert len(members) == miectorch.load(folder).summary["n_members"] and "pmRA" in members.colnames


def test_a_survey(catalog_file, tmp_path):
    fields = Table({"name": ["-one", "two", "bad"], "catalog": [str(catalog_file)] * 2 + [__file__]})
    fields["photometry"] = ["true", "false", "true"]
    with ThreadPoolExecutor(1) as executor:
        found = miectorch.fit_survey(fields, out=tmp_path / "all", executor=executor, method="laplace", report=False)
    paper = export(tmp_path / "all", tmp_path / "paper")
    assert read(paper, "clusters", "cds")["name"].tolist() == ["-one", "two"]
    assert len(read(paper, "members", "vot")) == found["n_members"].sum()
    assert "(in 1 of the 2 fields)" in (paper / "methods.tex").read_text()
