import pytest
from astropy.table import Table
from gaia_like import gaia_field
from launching import ROOT, finish, run, start

NAMES = sorted(path.stem for path in (ROOT / "experiments" / "configs").iterdir())


@pytest.mark.slow
@pytest.mark.parametrize("name", NAMES)
def test_quick_size(name, tmp_path):
    command = [ROOT / "experiments" / f"{name}.py", "--quick", "--out", tmp_path / "out"]
    if name == "real_reddened":
        gaia_field(members=100, field=500, parallax=4, motion=(-25, 20))[0].write(tmp_path / "field.fits")
        command += ["--catalog", tmp_path / "field.fits"]
    first = run(*command)
    assert all(len(Table.read(path)) for path in (tmp_path / "out").glob("*.ecsv")) and "| --- |" in first
    if name == "detection":  # the harness is the same for all
        assert finish(start(*command)) == (0, first, "")
        assert finish(start(*command, "--seed", 2))[0] == 2
