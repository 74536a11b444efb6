from pathlib import Path

import numpy as np
from launching import finish, run, start, torchrun

import miectorch

SCRIPT = Path(__file__).with_name("on_ranks.py")


def test_one_two_and_three_ranks_agree(tmp_path):
    for ranks in (1, 2, 3):
        run(*torchrun(ranks)[0], SCRIPT, tmp_path / f"{ranks}.npz", *["sample"] * (ranks < 3))
    alone, *shared = (dict(np.load(tmp_path / f"{ranks}.npz")) for ranks in (1, 2, 3))
    assert [each.pop("ranks") for each in (alone, *shared)] == [1, 2, 3]
    for found in shared:
        for name, values in found.items():
            tolerance = 0.05 if name.startswith("p-") else 1e-5 * np.abs(alone[name]).max()
            np.testing.assert_allclose(values, alone[name], rtol=0, atol=tolerance, err_msg=name)


def test_two_nodes_write_one_run(catalog_file, result, tmp_path):
    nodes = [
        start(*node, "-m", "miectorch", "fit", catalog_file, "--out", tmp_path, "--method", "laplace", "--threads", 1)
        for node in torchrun(1, nodes=2)
    ]
    (status, out, err), (other_status, other_out, other_err) = map(finish, nodes)
    assert status == other_status == 0, err + other_err
    assert "members among" in out and "Cluster:" in err and other_out == "" and "Cluster:" not in other_err
    shared = miectorch.load(tmp_path)
    assert shared.summary["ranks"] == 2 and (shared.members["member"] != result.members["member"]).sum() <= 2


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
