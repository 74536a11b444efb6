import json
import signal
import time

import numpy as np
import pytest
from gaia_like import gaia_field
from launching import finish, start

import miectorch
from miectorch import InputError
from miectorch.inference.mode.finder import ModeFinder
from miectorch.inference.sampling import checkpoints as checkpoint
from miectorch.results.run.manifest import CHECKPOINTS


def test_a_killed_fit_resumes_to_the_same_draws(tmp_path):
    gaia_field(members=50, field=200)[0].write(tmp_path / "field.fits")
    folder, sampling = tmp_path / "run", tmp_path / "run" / CHECKPOINTS / "sampling.json"

    def rounds():
        return json.loads(sampling.read_text())["state"]["rounds"] if sampling.exists() else 0

    stops = [
        (signal.SIGKILL, sampling.with_name("start.json").exists),
        (signal.SIGKILL, lambda: rounds() >= 1),
        (signal.SIGTERM, lambda: rounds() >= 3),
        (signal.SIGKILL, lambda: rounds() >= 4),
    ]
    for number, reached in stops:
        process = start(
            "-m",
            "miectorch",
            "fit",
            tmp_path / "field.fits",
            "--out",
            folder,
            "--resume",
            "--max-draws",
            120,
            "--threads",
            1,
        )
        while not reached():
            assert process.poll() is None, process.stderr.read()
            time.sleep(0.005)
        process.send_signal(number)
        status, _, err = finish(process)
        assert status == (-9 if number == signal.SIGKILL else 1) and "Traceback" not in err
        assert number == signal.SIGKILL or "--resume" in err
    sampling.with_name(".partial-sampling.json").write_text('{"half": ')
    resumed = miectorch.fit(tmp_path / "field.fits", out=folder, resume=True, max_draws=120, threads=1)
    whole = miectorch.fit(tmp_path / "field.fits", max_draws=120, threads=2)
    for name, draws in whole.posterior.items():
        np.testing.assert_array_equal(resumed.posterior[name], draws)
    assert not (folder / CHECKPOINTS).exists()
    assert (
        miectorch.fit(tmp_path / "field.fits", out=folder, resume=True, max_draws=120).summary["n_members"]
        == whole.summary["n_members"]
    )


def test_a_full_disk_keeps_the_checkpoints_and_changes_are_refused(tmp_path, monkeypatch):
    table, options = gaia_field(members=50, field=200)[0], {"out": tmp_path, "method": "laplace", "threads": 1}
    write = checkpoint.write_text

    def until_full(path, text):
        with monkeypatch.context() as patch:
            if path.name == "mode.json":
                patch.setattr("os.fsync", lambda _: open("/dev/full", "wb", 0).write(b"0"))  # noqa: SIM115
            write(path, text)

    monkeypatch.setattr(checkpoint, "write_text", until_full)
    with pytest.raises(OSError):
        miectorch.fit(table, **options)
    assert sorted(path.name for path in (tmp_path / CHECKPOINTS).iterdir()) == [
        "census.json",
        "field.json",
        "start.json",
    ]
    for changed, settings, cause in (
        (table, {}, "unfinished run"),
        (table, {"resume": True, "seed": 1}, r"seed \(0 before, 1 now\)"),
        (table[1:], {"resume": True}, "the catalogue"),
    ):
        with pytest.raises(InputError, match=cause):
            miectorch.fit(changed, **options, **settings)
    monkeypatch.undo()
    (tmp_path / CHECKPOINTS / "field.json").write_text('{"inputs": {')
    monkeypatch.setattr(ModeFinder, "first_draft", None)  # the intact stage must not be repeated
    assert miectorch.fit(table, resume=True, **options).summary["n_members"] > 40
