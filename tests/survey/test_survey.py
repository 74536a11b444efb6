"""Whole surveys: every engine gives what `fit` does, and one field never costs another."""

import csv
import json
import shutil
import signal
import time

import numpy as np
import psutil
import pytest
from astropy.table import Table
from browsing import browser_page
from gaia_like import gaia_field
from launching import finish, run, start, torchrun

import miectorch
from miectorch.results.run.protection import RECORDS

HOSTILE = '=1+1 <img src=x onerror="document.title=1">#?'
SETTINGS, FLAGS = {"method": "laplace", "report": False}, ("--method", "laplace", "--no-report")


@pytest.fixture(scope="module")
def fields(tmp_path_factory):
    folder = tmp_path_factory.mktemp("fields")
    for seed, members in enumerate((60, 50, 0)):
        gaia_field(seed, members, 250)[0].write(folder / f"{seed}.fits")
    (folder / "bad.csv").write_text("ra,dec\n1,2\n")
    names, catalogs = ["one", HOSTILE, "empty", "bad"], ["0.fits", "1.fits", "2.fits", "bad.csv"]
    Table({"name": names, "catalog": catalogs, "report": ["", "yes", "", ""]}).write(folder / "fields.csv")
    return folder / "fields.csv"


@pytest.fixture(scope="module")
def surveyed(fields, tmp_path_factory):
    folder = tmp_path_factory.mktemp("survey")
    miectorch.fit_survey(fields, out=folder, workers=2, **SETTINGS)
    return folder


def without_seconds(folder):
    with open(folder / "clusters.ecsv") as file:
        return [row | {"seconds": ""} for row in csv.DictReader(line for line in file if line[0] != "#")]


def fitted_at(folder):
    return {path.stem: path.stat().st_mtime_ns for path in (folder / RECORDS).glob("*.json")}


def test_each_field_is_what_fit_writes(fields, surveyed, tmp_path):
    alone = miectorch.fit(fields.with_name("0.fits"), out=tmp_path, **SETTINGS)
    assert {path.name for path in tmp_path.iterdir()} == {path.name for path in (surveyed / "one").iterdir()}
    for name in ("members.fits", "model.json", "config.toml", "distributions.ecsv"):
        assert (tmp_path / name).read_bytes() == (surveyed / "one" / name).read_bytes(), name
    table, members = Table.read(surveyed / "clusters.ecsv"), Table.read(surveyed / "members.fits")
    assert list(table["outcome"]) == ["ok", "ok", "no_cluster", "bad_input"] and "pmra" in table["message"][3]
    distance = alone.summary["parameters"]["distance"]
    assert [table[f"distance{end}"][0] for end in ("", "_low", "_high")] == [distance[key] for key in ("median", "low", "high")]  # fmt: skip
    assert table["distance"].unit == "pc" and table["distance"].mask[2:].all() and table["name"][1] == f"'{HOSTILE}"
    np.testing.assert_array_equal(members["id"][members["name"] == "one"], alone.members["id"][alone.members["member"]])
    assert len(members) == table["n_members"].sum() and not (tmp_path / "report.html").exists()


def test_the_overview_sorts_and_links_offline(surveyed):
    with browser_page(surveyed / "index.html") as (page, problems):

        def names():
            return page.locator("tbody td:first-child").all_inner_texts()

        assert names() == ["empty", "bad", "one", HOSTILE]
        page.get_by_role("button", name="Members").click()
        assert names() == [HOSTILE, "one", "empty", "bad"]
        page.get_by_role("button", name="Members").click()
        assert names()[:2] == ["one", HOSTILE] and "survey" in page.title()
        assert page.evaluate("document.images.length > 1 && [...document.images].every(each => each.naturalWidth)")
        page.get_by_role("link").click()
        assert "members" in page.inner_text("body") and page.url.endswith("/report.html") and not problems


def test_dask_gives_the_same_table(fields, surveyed, tmp_path):
    from distributed import Client, LocalCluster

    options = {"n_workers": 1, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(**options) as cluster, Client(cluster) as client:
        miectorch.fit_survey(fields, out=tmp_path, executor=client.get_executor(), **SETTINGS)
    assert without_seconds(tmp_path) == without_seconds(surveyed)


@pytest.mark.slow
def test_ranks_give_the_same_table(fields, surveyed, tmp_path):
    script = f"import miectorch; print(len(miectorch.fit_survey({str(fields)!r}, out={str(tmp_path / 'out')!r}, **{SETTINGS})))"
    (tmp_path / "script.py").write_text(script)
    assert run(*torchrun(2)[0], tmp_path / "script.py").count("4") == 2
    assert without_seconds(tmp_path / "out") == without_seconds(surveyed)


def test_resume_fits_only_what_is_missing_failed_or_changed(cli, fields, surveyed, tmp_path):
    folder, copied = shutil.copytree(surveyed, tmp_path / "out"), shutil.copytree(fields.parent, tmp_path / "fields")
    status, _, err = cli("survey", copied / fields.name, "--out", folder, *FLAGS)
    assert status == 2 and "--resume" in err
    before = fitted_at(folder)
    (folder / "one" / "members.fits").write_bytes(b"")
    shutil.copy(copied / "0.fits", copied / "2.fits")
    status, out, _ = cli("survey", copied / fields.name, "--out", folder, "--resume", "--workers", 1, *FLAGS)
    assert status == 1 and "3 ok, 1 bad_input" in out
    assert [name for name, moment in fitted_at(folder).items() if moment == before[name]] == [HOSTILE]


def test_a_slow_field_times_out_alone(fields, tmp_path):
    catalogs = [str(fields.with_name(name)) for name in ("0.fits", "bad.csv")]
    table = {"name": ["slow", "next"], "catalog": catalogs}
    found = miectorch.fit_survey(table, out=tmp_path, workers=1, timeout=3, chains=200)
    assert list(found["outcome"]) == ["timeout", "bad_input"] and "--timeout" in found["message"][0]


def wait_until(condition):
    deadline = time.monotonic() + 200
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)


def alive(process):
    try:
        return process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def test_a_killed_worker_and_a_killed_survey_resume_to_the_same_table(cli, fields, surveyed, tmp_path):
    command = "survey", fields, "--out", tmp_path, "--resume", "--workers", 1, *FLAGS
    for number in (signal.SIGKILL, signal.SIGINT):
        # A suite that runs in the background ignores SIGINT, and would pass that on.
        process = start("-m", "miectorch", *command, preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL))
        if number == signal.SIGKILL:
            wait_until((tmp_path / "one" / ".lock").exists)
            (worker,) = [each for each in psutil.Process(process.pid).children() if "popen_loky" in str(each.cmdline())]
            worker.kill()
            wait_until((tmp_path / "clusters.ecsv").exists)
            assert [(row["outcome"], "killed" in row["message"]) for row in without_seconds(tmp_path)] == [
                ("failed", True)
            ]
        wait_until((tmp_path / (HOSTILE if number == signal.SIGKILL else "one") / ".lock").exists)
        wait_until(psutil.Process(process.pid).children)
        status, _, err = cli(*command)
        assert status == 2 and "Another miectorch process" in err
        children = psutil.Process(process.pid).children(recursive=True)
        process.send_signal(number)
        status, _, err = finish(process)
        assert number == signal.SIGKILL or (status == 1 and "--resume" in err and "Traceback" not in err)
        wait_until(lambda: not any(map(alive, children)))
    assert cli(*command)[0] == 1 and without_seconds(tmp_path) == without_seconds(surveyed)
    assert json.loads((tmp_path / "one/summary.json").read_text())["n_members"] > 40


def test_a_second_fit_in_one_folder_is_refused(fields, tmp_path):
    process = start("-m", "miectorch", "fit", fields.with_name("0.fits"), "--out", tmp_path, "--chains", 200)
    wait_until((tmp_path / "checkpoints.partial").exists)
    with pytest.raises(miectorch.InputError, match="Another miectorch process"):
        miectorch.fit(fields.with_name("0.fits"), out=tmp_path, resume=True, chains=200)
    process.kill()
    finish(process)
