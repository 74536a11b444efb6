"""No command loses a file that is not its own, and none leaves an old result where it passes for a new one."""

import errno
import json
import os
import shutil
from dataclasses import replace

import cases
import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from gaia_like import gaia_field

import miectorch
from miectorch import InputError
from miectorch.simulate import MAPS

QUICK = "--method", "laplace", "--no-report"


def contents(folder):
    return {str(path.relative_to(folder)): path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.fixture(scope="module")
def field():
    return gaia_field(members=50, field=250)[0]


@pytest.fixture(scope="module")
def bare(result):
    return replace(result, config=result.config.updated(report=False))


@pytest.fixture
def run(tmp_path):
    return shutil.copytree(cases.DATA / "run-format-3", tmp_path / "run")


@pytest.mark.parametrize("overwrite", [False, True])
def test_a_run_removes_nothing_that_it_did_not_write(bare, tmp_path, overwrite):
    own = ["distributions_2024_paper.ecsv", "distributions_2024.ecsv", ".lock", ".staging-notes/a.txt"]
    own += ["distributions_2.ecsv", "mass_function.ecsv", "report.html", "figures/age.png"] if overwrite else []
    for name in own:
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text("mine")
    bare.save(tmp_path, overwrite)
    bare.save(tmp_path, overwrite=True)
    assert {name for name, content in contents(tmp_path).items() if content == b"mine"} == set(own)


def test_a_name_that_a_second_population_would_take_is_refused(bare, tmp_path):
    (tmp_path / "distributions_2.ecsv").write_text("mine")
    with pytest.raises(InputError, match=r"would replace .*distributions_2\.ecsv"):
        bare.save(tmp_path)


@pytest.mark.parametrize("version", [2, 3])
def test_overwriting_removes_all_of_the_old_run(bare, tmp_path, version):
    folder = shutil.copytree(cases.DATA / f"run-format-{version}", tmp_path / "run")
    (folder / "figures").mkdir()
    if version == 3:
        miectorch.report.write_report(miectorch.load(folder), folder)
        assert (folder / "figures" / "age.pdf").exists()
    (folder / "figures" / "mine.png").write_text("mine")
    bare.save(folder, overwrite=True)
    listed = json.loads((folder / "summary.json").read_text())["files"]
    assert set(contents(folder)) == {*listed, "summary.json", "figures/mine.png"}
    assert "mass_function.ecsv" not in listed


def test_figures_go_with_their_run_though_its_page_is_gone(bare, run_folder, tmp_path):
    folder = shutil.copytree(run_folder, tmp_path / "run")
    (folder / "report.html").unlink()
    bare.save(folder, overwrite=True)
    assert not list(folder.glob("figures/*"))


def test_a_summary_cannot_name_a_file_elsewhere(bare, run, tmp_path):
    (tmp_path / "mine.png").write_text("mine")
    summary = json.loads((run / "summary.json").read_text())
    summary |= {"files": {"../mine.png": {}}, "figures": ["../../mine.png"]}
    (run / "summary.json").write_text(json.dumps(summary))
    bare.save(run, overwrite=True)
    assert (tmp_path / "mine.png").exists()


def test_ctrl_c_while_the_files_move_leaves_the_new_run_whole(bare, run, monkeypatch):
    move, moved = os.replace, []

    def interrupted(source, target):
        if str(target) == str(run / "model.json") and not moved:
            moved.append(target)
            raise KeyboardInterrupt
        move(source, target)

    monkeypatch.setattr(os, "replace", interrupted)
    with pytest.raises(KeyboardInterrupt):
        bare.save(run, overwrite=True)
    assert miectorch.load(run).summary["n_sources"] == bare.summary["n_sources"]


@pytest.mark.parametrize("flags", [(), ("--overwrite",), ("--resume",)])
@pytest.mark.parametrize("role", ["catalog", "--members", "--extinction-map", "--isochrones", "--config", "link"])
def test_an_output_is_never_an_input(cli, field, isochrone_file, tmp_path, role, flags):
    field.write(catalog := tmp_path / "field.fits")
    path = tmp_path / {"--isochrones": "distributions.ecsv", "--config": "config.toml"}.get(role, "members.fits")
    if role == "--extinction-map":
        table = fits.BinTableHDU(Table({"AV": [0.1] * 12}), fits.Header({"ORDERING": "RING", "COORDSYS": "G"}))
        table.writeto(path)
    elif role == "--config":
        path.write_text("seed = 1  # my own comment\n")
    else:
        shutil.copy(isochrone_file if role == "--isochrones" else catalog, path)
    (link := tmp_path / "link.fits").symlink_to(path)
    arguments = {"catalog": [path], "link": [link]}.get(role, [catalog, role, path])
    before = contents(tmp_path)
    status, _, err = cli("fit", *arguments, "--out", tmp_path, *QUICK, *flags)
    assert status == 2 and "this command reads" in err and "--overwrite" not in err
    assert contents(tmp_path) == before


def test_saving_does_not_replace_the_catalogue(field, tmp_path):
    field.write(tmp_path / "sources.fits")
    fitted = miectorch.fit(tmp_path / "sources.fits", method="laplace", report=False)
    with pytest.raises(InputError, match="replace the catalogue"):
        fitted.save(tmp_path, overwrite=True)


def test_a_run_may_be_refitted_from_its_own_sources_and_settings(cli, field, tmp_path):
    miectorch.fit(field, method="laplace", report=False, out=tmp_path)
    own = tmp_path / "sources.fits", "--config", tmp_path / "config.toml"
    assert cli("fit", *own, "--out", tmp_path, "--seed", 5, "--overwrite")[0] == 0
    assert miectorch.load(tmp_path).config.seed == 5


@pytest.mark.parametrize("name", ["members.fits", "sources.fits", "mass_function.ecsv", "distributions.ecsv"])
def test_no_table_replaces_a_file_of_any_run(cli, run, run_folder, catalog_file, tmp_path, name):
    (tmp_path / "alias").symlink_to(run)
    before = contents(run)
    commands = [
        ("inspect", catalog_file),
        ("classify", run_folder, catalog_file),
        ("simulate", "map", "--overwrite"),
        ("download", "10 10", "--radius", 1, "--overwrite", "--service", "unused"),
    ]
    for command in commands:
        for folder in (run, tmp_path / "alias"):
            status, _, err = cli(*command, "--out", folder / name)
            assert status == 2 and "replace a file of the run" in err
    assert contents(run) == before


def test_any_other_table_may_be_replaced(cli, run, catalog_file, tmp_path):
    (tmp_path / "summary.json").write_text("{}")
    for path in (run / "read.fits", run / "distributions_2024_paper.ecsv", tmp_path / "members.fits"):
        path.write_text("old")
        assert cli("inspect", catalog_file, "--out", path)[0] == 0 and path.stat().st_size > 1000


def test_a_table_does_not_replace_the_map_or_the_truth(cli, run_folder, catalog_file, tmp_path):
    MAPS["map0"].write(dust := tmp_path / "map.fits")
    (truth := tmp_path / "quality.ecsv").write_text("true_member\n1\n")
    before = contents(tmp_path)
    assert cli("inspect", catalog_file, "--extinction-map", dust, "--out", dust)[0] == 2
    assert cli("classify", run_folder, catalog_file, "--extinction-map", dust, "--out", dust)[0] == 2
    assert "this command reads" in cli("evaluate", run_folder, "--truth", truth, "--out", tmp_path)[2]
    assert contents(tmp_path) == before


@pytest.mark.parametrize("finished", [True, False])
@pytest.mark.parametrize("changed", ["isochrones", "extinction_map", "members"])
def test_resume_notices_a_changed_file(simulation, isochrone_file, region, tmp_path, monkeypatch, changed, finished):
    path, catalog = tmp_path / ("input.fits" if changed == "extinction_map" else "input.ecsv"), region.catalog
    if changed == "isochrones":
        shutil.copy(isochrone_file, path)
    elif changed == "members":
        catalog[np.asarray(region.truth["true_member"], bool)][[catalog.colnames[0]]].write(path)
    else:
        MAPS["map2"].write(path)
        catalog = simulation.catalog
    settings = {"method": "laplace", "report": False, "out": tmp_path / "run", "resume": True}

    def stop(*_):
        raise KeyboardInterrupt

    if finished:
        miectorch.fit(catalog, **settings, **{changed: path})
        moved = shutil.copy(path, path.with_stem("moved"))
        assert miectorch.fit(catalog, **settings, **{changed: moved}).summary["files"]
    else:
        monkeypatch.setattr("miectorch.inference.draws.populations.draw", stop)
        with pytest.raises(KeyboardInterrupt):
            miectorch.fit(catalog, **settings, **{changed: path})
    with open(path, "ab") as file:  # the file reads as before, so only its hash can tell
        file.write(bytes(2880) if changed == "extinction_map" else b"\n")
    with pytest.raises(InputError, match=r"this changed: the (isochrones|extinction map|member list)\."):
        miectorch.fit(catalog, **settings, **{changed: path})


@pytest.mark.parametrize("command", ["export", "simulate"])
def test_a_full_disk_leaves_the_old_files_whole(cli, run, tmp_path, monkeypatch, command):
    first = ("export", run) if command == "export" else ("simulate", "region", "--systems", 20, "--field", 20)
    second = ("export", cases.DATA / "run-format-2") if command == "export" else (*first, "--seed", 1)
    assert cli(*first, "--out", tmp_path / "out")[0] == 0
    before, synced = contents(tmp_path / "out"), []

    def full(descriptor):
        synced.append(descriptor)
        if len(synced) > 1:
            raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    status, _, err = cli(*second, "--out", tmp_path / "out", "--overwrite")
    assert status == 1 and "No space" in err and contents(tmp_path / "out") == before


@pytest.mark.parametrize(
    ("command", "kind", "cause"),
    [
        ("report", "survey", "holds a survey"),
        ("report", "absent", "does not exist"),
        ("export", "absent", "does not exist"),
        ("export", "file", "is a file"),
    ],
)
def test_what_is_no_run_is_not_sent_to_resume(cli, tmp_path, command, kind, cause):
    (tmp_path / "survey" / ".fields").mkdir(parents=True)
    (tmp_path / "file").write_text("")
    status, _, err = cli(command, tmp_path / kind, *(["--out", tmp_path / "out"] if command == "export" else []))
    assert status == 2 and cause in err and "--resume" not in err
