"""An export says what the runs did and what they only assumed, in forms that journals take."""

import io
import json
import re
import shutil
import subprocess
from concurrent.futures import ThreadPoolExecutor

import cases
import numpy as np
import pytest
from astropy.io import fits, votable
from astropy.table import Table
from gaia_like import gaia_field

import miectorch
from miectorch._support import progress
from miectorch._support.flags import CODES
from miectorch.catalog import write_table
from miectorch.catalog.gaia.corrections import CORRECTIONS
from miectorch.report.export import export, latex, methods, references
from miectorch.report.export.gathering import cluster_rows, runs_in

QUICK = {"method": "laplace", "report": False, "threads": 1}
DISPERSIONS = {"velocity_dispersion", "virial_ratio", "pmra_dispersion", "pmdec_dispersion", "parallax_dispersion"}


def gaia(epoch=None, errors=True):
    table = gaia_field(members=70, field=250)[0]
    table.remove_columns(
        ["gaia_corrections_applied", *(name for name in table.colnames if "error" in name and not errors)]
    )
    if epoch:
        table["ref_epoch"] = epoch
    return table


def told(tmp_path, table, **settings):
    miectorch.fit(table, out=tmp_path / "run", **QUICK | settings)
    return (export(tmp_path / "run", tmp_path / "paper") / "methods.tex").read_text()


@pytest.fixture(scope="module")
def guessed(tmp_path_factory, isochrone_file):
    """A run of a catalogue that gives neither its release nor any errors."""
    folder = tmp_path_factory.mktemp("guessed")
    miectorch.fit(gaia(errors=False), out=folder, isochrones=isochrone_file, **QUICK)
    return folder


def test_what_was_assumed_says_so_everywhere(cli, guessed, tmp_path):
    status, _, err = cli("export", guessed, "--out", tmp_path)
    text, run = (tmp_path / "methods.tex").read_text(), miectorch.load(guessed)
    assert status == 0 and "Warning: The Gaia release" in err and "[STATE AND CITE THE DATA RELEASE]" in text
    assert "from Gaia DR3" not in text and "Gaia2023" not in text and "widened" not in text
    assert "assumed 0.3~mas/yr for the proper motions" in text
    assert not any("release" in warning for warning in run.summary["warnings"])
    header = fits.getheader(guessed / "members.fits", 1)
    descriptions = [
        Table.read(tmp_path / "members.vot")["parallax_error"].description,
        Table.read(tmp_path / "members.dat", readme=str(tmp_path / "ReadMe"), format="ascii.cds")["e_plx"].description,
        header[f"TCOMM{run.members.colnames.index('parallax_error') + 1}"],
        run.members["parallax_error"].description,
        run.classify(run.catalog)["parallax_error"].description,
    ]
    assert all(each.startswith("Assumed") for each in descriptions)
    clusters = Table.read(tmp_path / "clusters.vot")
    assert {"gaia_release", "pmra_error"} <= set(clusters["assumed"][0].split())
    assert (
        DISPERSIONS.isdisjoint([*clusters.colnames, *run.posterior])
        and "sigma_v" not in (tmp_path / "clusters.tex").read_text()
    )
    assert run.summary["candidate_table"][0]["velocity_dispersion"] is None
    assert "assumed" in (tmp_path / "clusters.tex").read_text() and "assumed" in (tmp_path / "members.tex").read_text()


def test_an_assumption_outlasts_a_rewritten_table_and_new_ages(guessed, isochrone_file, tmp_path):
    run = miectorch.load(guessed)
    write_table(run.catalog.to_table(), tmp_path / "read.fits")
    for path in (guessed / "sources.fits", tmp_path / "read.fits"):
        again = miectorch.read_catalog(path).treatment
        assert again.release_assumed and again.assumed_errors["pmra"] == 0.3
    assert DISPERSIONS.isdisjoint(miectorch.ages(run, isochrone_file).posterior)


def test_a_run_of_the_last_release_is_exported_as_truly(tmp_path):
    folder = shutil.copytree(cases.DATA / "run-format-3", tmp_path / "run")
    summary = json.loads((folder / "summary.json").read_text())
    summary["gaia_release"] = "dr3"
    summary["notes"] += [
        "No errors for pmRA; assumed 0.3 mas/yr. Name them with --column pmra_error=NAME.",
        "Gaia DR3, assumed, as the file does not say (--gaia-release). Corrected: the parallax zero point per source "
        "(--no-gaia-corrections).",
    ]
    (folder / "summary.json").write_text(json.dumps(summary))
    paper = export(folder, tmp_path / "paper")
    text = (paper / "methods.tex").read_text()
    assert "[STATE AND CITE THE DATA RELEASE]" in text and "Lindegren2021" in text and "0.3~mas/yr" in text
    assert "velocity_dispersion" in summary["parameters"].keys() - set(Table.read(paper / "clusters.vot").colnames)


RATIOS = {"G": 0.8, "BP": 1.0, "RP": 0.6}


@pytest.mark.parametrize(
    ("epoch", "settings", "said", "unsaid"),
    [
        (2016.0, {"av_max": 0.5}, ["from Gaia DR3", "ESA's colour", "proper motions, for which it was not", "Laplace's"], ["although", "Several", "STATE"]),
        (2016.0, {"av_max": 0.5, "extinction_ratios": RATIOS}, ["1 in BP, 0.6 in RP and 0.8 in G"], ["ESA's", "Cardelli"]),
        (2016.0, {"av_max": 0.5, "extinction_ratios": {"G": 0.8}}, ["in BP and RP follows ESA's", "0.8 in G"], []),
        (2016.0, {"av_max": 0, "gaia_corrections": False}, ["no extinction", "did not apply"], ["ESA's", "widened", "systematic"]),
        (2015.5, {"av_max": 0.5}, ["from Gaia DR2", "although the photometry is DR2's", "Lindegren2018"], ["ElBadry"]),
        (2017.5, {"photometry": False}, ["from Gaia DR4", "only stand in for DR4's"], ["Gaia2023", "photometry", "zero point"]),
    ],
)  # fmt: skip
def test_the_methods_follow_the_run(tmp_path, epoch, settings, said, unsaid):
    text = told(tmp_path, gaia(epoch), **settings)
    assert [words for words in said if words not in text] + [words for words in unsaid if words in text] == []
    assert f"(ICRS) at Ep={epoch}" in " ".join((tmp_path / "paper" / "ReadMe").read_text().split())
    assert next(votable.parse(tmp_path / "paper" / "members.vot").iter_coosys()).epoch == f"J{epoch}"


def test_credit_is_given_for_the_data_that_were_used(tmp_path, run_folder):
    table = gaia(2016.0)
    table["j_m"] = table["phot_g_mean_mag"] - table["bp_rp"]
    text = told(tmp_path, table)
    for each in (text.replace("\\allowbreak{}", ""), " ".join((tmp_path / "paper" / "ReadMe").read_text().split())):
        names = (
            "European Space Agency",
            "Data Processing and Analysis Consortium",
            "(2MASS)",
            "gaia-users/credits",
            "2mass/releases",
        )
        assert all(name in each for name in names)
    assert "European" not in (export(run_folder, tmp_path / "simulated") / "methods.tex").read_text()


def test_every_correction_warning_and_reference_has_its_words():
    assert set(references.TITLES) == set(references.ARTICLES)
    assert set(CORRECTIONS) == {*methods._CORRECTIONS, "own_zero_point", "quasar_zero_point"}
    entry = references.bibtex(["Bingham2019"])
    assert "pages = {28:1--28:6}" in entry and "title = {{Pyro: Deep Universal" in entry


@pytest.fixture(scope="module")
def two(tmp_path_factory):
    """Two populations with ages and a warning."""
    return export(cases.DATA / "run-format-2", tmp_path_factory.mktemp("two"))


def test_populations_mass_functions_and_flows_are_there(two, tmp_path):
    assert "Several populations" in (two / "methods.tex").read_text() and "Pop." in (two / "members.tex").read_text()
    bins = miectorch.load(cases.DATA / "run-format-2").mass_function
    np.testing.assert_allclose(Table.read(two / "massfunc.vot")["seen"], bins["seen"])
    read = Table.read(two / "massfunc.dat", readme=str(two / "ReadMe"), format="ascii.cds")
    np.testing.assert_allclose(np.ma.filled(read["B_count"], np.nan), bins["high"], rtol=1e-4, atol=1e-4)
    text = (export(cases.DATA / "run-format-3", tmp_path) / "clusters.tex").read_text()
    assert all(words in text for words in ("High-mass slope", "Completeness", "$U$", "Rotation"))
    export(cases.DATA / "run-format-1", tmp_path, overwrite=True)
    assert not list(tmp_path.glob("massfunc.*"))


def test_a_dagger_says_which_warning():
    rows = cluster_rows(runs_in(cases.DATA / "run-format-3")[0])
    rows = [
        rows[0] | {"name": name, "flags": flags}
        for name, flags in zip("abc", ("age_spread", "", "few_members age_spread"))
    ]
    text = latex.cluster_tables(rows, None)
    assert r"a$^{\dagger 1}$ &" in text and "\nb &" in text and r"c$^{\dagger 1,2}$ &" in text
    assert rf"$^{{\dagger 2}}$Warning: {CODES['few_members']}" in text


def test_the_readme_follows_the_standard(two):
    lines = (two / "ReadMe").read_text().splitlines()
    assert max(map(len, lines)) == 80 and lines[1] == lines[6] == "=" * 80 and lines[-1].startswith("(End)")
    assert "TITLE" in lines[2] and "AUTHORS" in lines[3] and lines[4].strip()[0] == "<" and lines[5].strip()[0] == "="
    for name, labels in (
        ("members", "RAdeg DEdeg plx e_plx pmRA e_pmRA pmDE Gmag e_Gmag"),
        ("clusters", "RAdeg b_plx B_pmRA Nmemb"),
    ):
        found = Table.read(two / f"{name}.dat", readme=str(two / "ReadMe"), format="ascii.cds").colnames
        assert set(labels.split()) <= set(found)
        assert all(label[2:] in found for label in found if re.match("[abBdeEflmnoqruwx]_", label))


@pytest.mark.parametrize("version", [1, 2, 3, 4])
def test_every_votable_is_valid_and_has_a_frame(tmp_path, version):
    for path in export(cases.DATA / f"run-format-{version}", tmp_path).glob("*.vot"):
        assert votable.validate(str(path), report := io.StringIO()), report.getvalue()
        assert [each.system for each in votable.parse(path).iter_coosys()] == ["ICRS"]


def latex_has(*files):
    return (
        bool(shutil.which("kpsewhich")) and subprocess.run(["kpsewhich", *files], capture_output=True).returncode == 0
    )


@pytest.mark.parametrize(
    ("name", "preamble"), [("article", r"\usepackage[margin=2cm]{geometry}\usepackage{natbib}"), ("aastex631", "")]
)
def test_the_latex_compiles_in_two_columns(two, tmp_path, name, preamble):
    if not latex_has(f"{name}.cls", *(["epsf.sty", "phvr.tfm"] if name == "aastex631" else [])):
        pytest.skip(f"needs LaTeX's class {name}, and the packages that .ci/run installs for it")
    shutil.copytree(two, tmp_path, dirs_exist_ok=True)
    rows = cluster_rows(runs_in(cases.DATA / "run-format-3")[0])
    many = [rows[0] | {"name": f"NGC_{number}", "flags": "age_spread"} for number in range(400)]
    (tmp_path / "many.tex").write_text(latex.cluster_tables(many, None))
    body = r"\title{T}\author{A}\input{methods}\input{clusters}\input{members}\input{many}"
    (tmp_path / "own.tex").write_text(
        rf"\documentclass[twocolumn]{{{name}}}{preamble}\begin{{document}}{body}\end{{document}}"
    )
    command = ["pdflatex", "-interaction=nonstopmode", "-halt-on-error", "own"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, errors="replace")
    assert done.returncode == 0 and "Float too large" not in done.stdout, done.stdout[-3000:]


def test_a_survey_names_the_fields_that_it_leaves_out(cli, tmp_path, monkeypatch):
    gaia(2016.0).write(tmp_path / "dr3.fits")
    gaia(2015.5, errors=False).write(tmp_path / "dr2.fits")
    names, files = ["#1", "old", "bad", "taken", "late"], ["dr3.fits", "dr2.fits", __file__, "dr3.fits", "dr3.fits"]
    fields, folder = Table({"name": names, "catalog": [str(tmp_path / each) for each in files]}), tmp_path / "all"
    with ThreadPoolExecutor(1) as executor:
        miectorch.fit_survey(fields[:4], out=folder, executor=executor, **QUICK)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(progress.Progress, "__enter__", lambda _: (_ for _ in ()).throw(KeyboardInterrupt))
        miectorch.fit_survey(fields, out=folder, resume=True, **QUICK)
    miectorch.fit(tmp_path / "dr2.fits", out=folder / "taken", overwrite=True, **QUICK)
    monkeypatch.setattr(progress, "_SECONDS_BETWEEN_LINES", 0)
    status, _, err = cli("export", folder, "--out", paper := tmp_path / "paper")
    assert status == 0 and "Export: 1 of 2 fields" in err
    assert (
        "bad (the input was refused); taken (another command has replaced its run); late (the fit is unfinished)" in err
    )
    assert "We leave out late, for which the fit is unfinished." in (paper / "methods.tex").read_text()
    members = Table.read(paper / "members.dat", readme=str(paper / "ReadMe"), format="ascii.cds")
    assert set(zip(members["name"], members["epoch"])) == {("#1", 2016.0), ("old", 2015.5)}
    assert "assumed in some fields" in members["e_plx"].description
    header = fits.getheader(folder / "members.fits", 1)
    described = {header[f"TTYPE{number}"]: header[f"TCOMM{number}"] for number in range(1, header["TFIELDS"] + 1)}
    assert described["dec"] == "Declination (ICRS)" and "assumed in some fields" in described["pmra_error"]
    assert votable.validate(str(paper / "members.vot"), report := io.StringIO()), report.getvalue()
