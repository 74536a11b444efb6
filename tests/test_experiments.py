import gzip
import io

import numpy as np
import pytest
from astropy.table import Table
from gaia_like import gaia_field
from launching import ROOT, finish, run, start, torchrun

from miectorch.simulate import Cluster, region_catalog, toy_isochrones

NAMES = sorted(path.stem for path in (ROOT / "experiments" / "configs").iterdir() if path.stem != "train_correction")


def published_field(folder):
    """One simulated cluster, laid out as the scripts for real data expect."""
    table, truth = region_catalog([Cluster(60, av=0.5)], 150)
    (folder / "cut").mkdir()
    table["id", "ra", "dec", "pmra", "pmdec", "parallax", "G", "BP", "RP"].write(
        text := io.StringIO(), format="ascii.csv"
    )
    (folder / "cut/one.csv.gz").write_bytes(gzip.compress(text.getvalue().encode()))
    Table({"young": truth["true_member"]}).write(folder / "cut/one.labels.csv")
    toy_isochrones().write(folder / "parsec.dat", format="ascii.csv")
    values = {f"{author}_{name}": [value] for author in ("dias", "cantat", "hunt", "cavallo") for name, value in (("log_age", 6.5), ("av", 0.5))}  # fmt: skip
    Table({"set": ["cut"], "name": ["one"]} | values).write(folder / "published.csv")


@pytest.mark.slow
@pytest.mark.parametrize("name", NAMES)
def test_quick_size(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    command = [ROOT / "experiments" / f"{name}.py", "--quick", "--out", tmp_path / "out"]
    if name == "real_reddened":
        gaia_field(members=100, field=500, parallax=4, motion=(-25, 20))[0].write(tmp_path / "field.fits")
        command += ["--catalog", tmp_path / "field.fits"]
    if name in ("real_members", "real_survey"):
        published_field(tmp_path)
        command += ["--catalog", tmp_path]
    first = run(*command)
    tables = [Table.read(path) for path in (tmp_path / "out").glob("*.ecsv")]
    assert tables and all(map(len, tables)) and "| --- |" in first
    if name == "detection":  # the harness is the same for all
        assert finish(start(*command)) == (0, first, "")
        assert finish(start(*command, "--seed", 2))[0] == 2


@pytest.mark.slow
def test_two_ranks_learn_the_planted_correction_and_resume(tmp_path):
    command = ROOT / "experiments/train_correction.py", "--quick", "--out", tmp_path
    first = run(*torchrun(2)[0], *command)
    correction, (unseen,) = (Table.read(tmp_path / f"{name}.ecsv") for name in ("correction", "unseen"))
    assert np.abs(correction["learnt"] - correction["planted"])[1:-1].max() < 0.025
    assert unseen["log_density_after"] > unseen["log_density_before"] + 0.3
    written = (tmp_path / "checkpoint.pt").stat().st_mtime_ns
    assert run(*torchrun(2)[0], *command) == first and (tmp_path / "checkpoint.pt").stat().st_mtime_ns == written
