from pathlib import Path

import numpy as np
import pytest
from astropy.table import Table
from gaia_like import gaia_field
from launching import finish, run, start, torchrun

import miectorch
from miectorch._support.ranks import Ranks
from miectorch.catalog import write_table
from miectorch.inference.mode.finder import ModeFinder
from miectorch.simulate import Cluster, region_catalog, toy_isochrones

SCRIPT = Path(__file__).with_name("on_ranks.py")


@pytest.fixture
def folder(tmp_path):
    table = gaia_field(members=60, field=240)[0]
    table["av_max"] = np.linspace(-0.1, 0.2, len(table)).clip(0)  # the first of three ranks sees no dust
    table["source_id"] = [f"star {row}" if row > 250 else str(row) for row in range(len(table))]
    for suffix in ("fits", "parquet", "h5", "csv"):
        write_table(table, tmp_path / f"whole.{suffix}")
    for number, rows in enumerate((slice(40), slice(40, 220), slice(220, None))):
        write_table(table[rows], tmp_path / f"part-{number}.fits")
    miectorch.fit(tmp_path / "whole.fits", method="laplace", threads=1, out=tmp_path / "run")
    clusters = [Cluster(90, av=0.3), Cluster(50, velocity=(-5, 2, 0), av=0.3)]
    region_catalog(clusters, 150, limit=19).catalog.write(tmp_path / "pair.fits")
    toy_isochrones().write(tmp_path / "toy.ecsv")
    return tmp_path


def test_ranks_with_different_settings_or_catalogues_are_refused(tmp_path):
    printed = run(*torchrun(2)[0], SCRIPT, "differ", tmp_path)
    assert printed.count("different inputs: seed") == 2 and printed.count("different inputs: the catalogue") == 4


@pytest.mark.slow
def test_one_two_and_three_ranks_agree(folder):
    for ranks in (1, 2, 3):
        run(*torchrun(ranks)[0], SCRIPT, folder)
    alone, *shared = (dict(np.load(folder / f"{ranks}.npz")) for ranks in (1, 2, 3))
    assert [each.pop("ranks") for each in (alone, *shared)] == [1, 2, 3]
    assert alone["repeated"] == 40
    np.testing.assert_allclose(alone["posterior"], alone["posterior-dealt"], atol=1e-3)
    saved = miectorch.load(folder / "run").members
    for ranks, found in enumerate(shared, 2):
        assert found.pop("ids").tolist() == saved["id"].tolist()
        for name, values in found.items():
            np.testing.assert_allclose(values, alone[name], atol=0.05 if name[:2] == "p-" else 0.01, err_msg=name)
        classified = Table.read(folder / f"classified-{ranks}.fits")
        assert classified["id"].astype(str).tolist() == saved["id"].tolist()
        np.testing.assert_allclose(classified["p_member"], saved["p_member"], atol=1e-4)

    one, two = (miectorch.load(folder / f"pair-{ranks}") for ranks in (1, 2))
    assert one.members.colnames == two.members.colnames and one.catalog.fingerprint() == two.catalog.fingerprint()
    np.testing.assert_allclose(two.members["p_population"], one.members["p_population"], atol=0.05)
    sure = one.members["p_member"] > 0.9
    # The extinctions are near zero, where a ratio says nothing.
    assert np.nanmedian(np.abs((two.members["av"] - one.members["av"]) / one.members["av_std"])[sure]) < 0.25
    for name in ("mass", "distance"):
        assert np.nanmedian(np.abs(two.members[name] / one.members[name] - 1)[sure]) < 0.05
    for first, second in zip(*(each.summary["populations"] for each in (one, two)), strict=True):
        for name in ("log_age", "velocity_east", "av"):
            expected = first["parameters"][name]
            assert abs(second["parameters"][name]["median"] - expected["median"]) < expected["std"]


def test_a_sample_is_even_and_the_same_on_any_ranks(monkeypatch):
    whole = Ranks().sample(10_000, 700)
    assert abs(whole.sum() - 700) <= 2 and all(abs(whole[start::7].sum() - 100) <= 4 for start in range(7))
    assert (Ranks().sample(10_000, 2000) >= whole).all()
    monkeypatch.setattr(Ranks, "span", lambda *_: (3000, 10_000))
    assert (Ranks().sample(2500, 700) == whole[3000:5500]).all()


def test_a_run_resumes_on_other_ranks_and_classifies_there(catalog_file, result, tmp_path, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(ModeFinder, "settle", interrupt)
    with pytest.raises(KeyboardInterrupt):
        miectorch.fit(catalog_file, method="laplace", out=tmp_path / "run")
    arguments = "-m", "miectorch", "fit", catalog_file, "--out", tmp_path / "run", "--method", "laplace", "--resume"
    nodes = [start(*node, *arguments, "--threads", 1) for node in torchrun(1, nodes=2)]
    (status, out, err), (other_status, other_out, other_err) = map(finish, nodes)
    assert status == other_status == 0, err + other_err
    assert "members among" in out and "stage field" in err and other_out == "" and "stage" not in other_err
    shared = miectorch.load(tmp_path / "run")
    assert shared.summary["ranks"] == 2 and (shared.members["member"] != result.members["member"]).sum() <= 2

    table = Table.read(catalog_file)
    table.remove_column("id")
    table["pmdec_error"][-1] = -1
    table.write(tmp_path / "numbered.fits")
    arguments = "classify", tmp_path / "run", tmp_path / "numbered.fits", "--out", tmp_path / "members.csv"
    status, out, err = finish(start(*torchrun(2)[0], "-m", "miectorch", *arguments))
    assert status == 0 and f"among {len(table):,} sources" in out and f"(first: row {len(table):,})" in err, err
    classified = Table.read(tmp_path / "members.csv")
    assert classified["id"].tolist() == list(range(len(table)))
    np.testing.assert_allclose(classified["p_member"][:-1], shared.members["p_member"][:-1], atol=1e-4)


def test_when_a_rank_dies_every_node_fails():
    nodes = [start(*node, SCRIPT, "die") for node in torchrun(1, nodes=2)]
    assert finish(nodes[1])[0] != 0
    assert finish(nodes[0], timeout=60)[0] != 0


def test_any_ranks_error_reaches_the_user_once(cli, tmp_path, monkeypatch):
    errors = []
    for rank, name in enumerate(("first.csv", "first.csv", "second.csv")):
        monkeypatch.setenv("LOCAL_RANK", str(rank))
        monkeypatch.setenv("TORCHELASTIC_ERROR_FILE", str(tmp_path / str(rank) / "error.json"))
        errors.append(cli("inspect", tmp_path / name)[2])
    assert "first.csv" in errors[0] and errors[1] == "" and "second.csv" in errors[2]
