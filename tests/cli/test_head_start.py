import json

import launching
import pytest

from miectorch._support.processes import available_threads

pytestmark = pytest.mark.skipif(available_threads() < 2, reason="a helper needs a second core")


def command(*arguments):
    return launching.finish(launching.start("-m", "miectorch", "fit", *arguments))


def test_a_fit_with_helpers_says_and_writes_what_one_process_does(catalog_file, tmp_path):
    said, digests = [], []
    for threads in (1, 2):
        flags = "--populations", "auto", "--max-draws", 40, "--threads", threads, "--overwrite"
        status, out, err = command(catalog_file, "--out", tmp_path, *flags)
        assert status == 0 and "Cluster: --center" in err
        said.append([line for line in (err + out).splitlines() if not line.startswith(("NUTS:", "Field: ", "Mode:"))])
        files = json.loads((tmp_path / "summary.json").read_text())["files"]
        digests.append([files["members.fits"], [path.read_bytes() for path in sorted(tmp_path.glob("figures/*.png"))]])
    assert said[0] == said[1] and digests[0] == digests[1]


def test_the_helpers_refusals_arrive_with_their_status(simulation, tmp_path):
    status, _, err = command(tmp_path / "absent.csv", "--out", tmp_path / "run")
    assert status == 2 and "absent.csv" in err and "Traceback" not in err
    simulation.catalog[simulation.truth["true_member"] == 0].write(tmp_path / "empty.csv")
    status, _, err = command(tmp_path / "empty.csv", "--out", tmp_path / "run")
    assert status == 3 and err.index("Read ") < err.index("No cluster found") and "Traceback" not in err
