"""A survey keeps its inputs and its earlier results, and never takes another's run for its own."""

import json
import logging
import shutil

import pytest
from astropy.table import Table
from gaia_like import gaia_field

import miectorch
from miectorch import InputError
from miectorch.survey import engines

SETTINGS = {"method": "laplace", "report": False, "workers": 1}


@pytest.fixture(scope="module")
def in_place(tmp_path_factory):
    """A survey that was written into its own folder of catalogues."""
    folder = tmp_path_factory.mktemp("in_place")
    for seed, name in enumerate(("#1", "b")):
        gaia_field(seed, 50, 250)[0].write(folder / f"{name}.fits")
    miectorch.fit_survey(folder, out=folder, **SETTINGS)
    return folder


@pytest.fixture
def folder(in_place, tmp_path):
    return shutil.copytree(in_place, tmp_path / "survey")


def resume(folder, **settings):
    return miectorch.fit_survey(folder, out=folder, resume=True, **SETTINGS | settings)


def summaries(folder):
    return {path.parent.name: path.read_bytes() for path in folder.glob("*/summary.json")}


def test_its_own_outputs_are_no_fields_and_a_hash_is_a_name(folder):
    before = summaries(folder)
    assert list(resume(folder)["name"]) == ["#1", "b"] and summaries(folder) == before
    assert list(Table.read(folder / "clusters.ecsv")["name"]) == ["#1", "b"]


def test_a_changed_setting_is_named_first_and_old_results_outlast_a_failure(folder, caplog):
    before = summaries(folder)
    with caplog.at_level(logging.WARNING, "miectorch"):
        assert set(resume(folder, color="B-V")["outcome"]) == {"bad_input"}
    assert "color (not given before, B-V now) in 2 of the fields" in caplog.messages[0]
    assert summaries(folder) == before and miectorch.load(folder / "b").summary["n_members"] > 30
    assert set(resume(folder)["outcome"]) == {"ok"} and summaries(folder) == before


def test_a_forgotten_file_is_named(folder, isochrone_file, caplog, monkeypatch):
    (folder / "#1.fits").unlink()
    resume(folder, isochrones=isochrone_file)
    before = (folder / "clusters.ecsv").read_bytes()

    def interrupted(*_):
        raise KeyboardInterrupt
        yield

    monkeypatch.setattr(engines, "on_this_machine", interrupted)
    with pytest.raises(KeyboardInterrupt):
        resume(folder)
    assert "the isochrones (given before, not given now)" in caplog.messages[-1]
    assert (folder / "clusters.ecsv").read_bytes() == before and miectorch.load(folder / "b").summary["ages"]


def test_another_commands_run_is_neither_adopted_nor_lost(folder):
    miectorch.fit(folder / "#1.fits", out=folder / "b", overwrite=True, method="laplace", report=False)
    foreign = summaries(folder)["b"]
    row = resume(folder)[1]
    assert row["outcome"] == "bad_input" and "Another command" in row["message"] and summaries(folder)["b"] == foreign
    assert list(resume(folder, overwrite=True)["outcome"]) == ["ok", "ok"]
    assert miectorch.load(folder / "b").summary["catalog"].endswith("b.fits")


def test_a_survey_of_the_last_release_is_fitted_again(folder, caplog):
    for name in ("#1", "b"):
        record = {"inputs": "0" * 64, "outcome": "ok", "message": "", "seconds": 1.0}
        (folder / ".fields" / f"{name}.json").write_text(json.dumps(record))
    assert set(resume(folder)["outcome"]) == {"ok"} and "the miectorch version" in caplog.text


@pytest.mark.parametrize("ending", [KeyboardInterrupt, SystemExit])
def test_an_interrupted_survey_leaves_no_old_file_beside_a_new_one(folder, monkeypatch, ending):
    fit_all = engines.on_this_machine

    def interrupted(jobs, count):
        yield from fit_all(jobs[:1], count)
        raise ending

    monkeypatch.setattr(engines, "on_this_machine", interrupted)
    with pytest.raises(ending):
        resume(folder, threshold=0.99)
    clusters = Table.read(folder / "clusters.ecsv")
    assert list(clusters["name"]) == ["#1"]
    if ending is KeyboardInterrupt:
        assert len(Table.read(folder / "members.fits")) == clusters["n_members"][0]
        assert ">b<" not in (folder / "index.html").read_text()
    else:
        assert not (folder / "members.fits").exists() and not (folder / "index.html").exists()


@pytest.mark.parametrize("overwrite", [False, True])
@pytest.mark.parametrize(
    ("table", "catalog"),
    [
        ("clusters.ecsv", "a.fits"),
        ("f.ecsv", "members.fits"),
        ("f.ecsv", "a/members.fits"),
        ("f.ecsv", "a/sources.fits"),
    ],
)
def test_an_output_is_never_an_input(tmp_path, table, catalog, overwrite):
    (tmp_path / catalog).parent.mkdir(exist_ok=True)
    (tmp_path / catalog).write_text("mine")
    Table({"name": ["a"], "catalog": [catalog]}).write(tmp_path / table)
    with pytest.raises(InputError, match="this command reads") as refusal:
        miectorch.fit_survey(tmp_path / table, out=tmp_path, overwrite=overwrite)
    assert "--overwrite" not in str(refusal.value) and (tmp_path / catalog).read_text() == "mine"


def test_runs_and_surveys_do_not_replace_each_others_files(cli, folder):
    catalog, before = folder / "b.fits", (folder / "members.fits").read_bytes()
    assert "holds a survey" in cli("fit", catalog, "--out", folder, "--overwrite")[2]
    assert "a file of the survey" in cli("inspect", catalog, "--out", folder / "members.fits")[2]
    assert "holds a run" in cli("survey", folder, "--out", folder / "b", "--overwrite")[2]
    assert (folder / "members.fits").read_bytes() == before and miectorch.load(folder / "b")
