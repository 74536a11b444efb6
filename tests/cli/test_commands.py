import json

import numpy as np
import pytest
from astropy.table import Table
from gaia_like import gaia_field
from launching import run

import miectorch
from miectorch.cli.parser import build_parser
from miectorch.cli.settings import config_from


def test_inspect_writes_what_was_read_without_torch(catalog_file, simulation, tmp_path):
    code = f"import sys; from miectorch.cli import main; main(['inspect', '{catalog_file}', '--out', '{tmp_path}/t.csv']); print('torch' in sys.modules)"
    out, table = run("-c", code), Table.read(tmp_path / "t.csv")
    assert out.endswith("False\n") and "1,200 rows" in out and "Colour i-K" in out
    assert table.colnames[:12] == [
        "id",
        "ra",
        "dec",
        "pmra",
        "pmra_error",
        "pmdec",
        "pmdec_error",
        "color",
        "color_error",
        "av_max",
        "i",
        "i_error",
    ]
    np.testing.assert_allclose(table["color"], simulation.catalog["i"] - simulation.catalog["K"])


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("ra,dec\n1,2\n", "no proper motions"),
        ("pmra,pmdec\n1,2\n", "Too few rows"),
        ("pmra,pmdec\n" + "1,\n" * 50, "missing in every row"),
    ],
)
def test_inspect_warns_where_fit_refuses(text, cause, cli, tmp_path):
    (tmp_path / "t.csv").write_text(text)
    for command, expected in ((["inspect"], 0), (["fit", "--out", tmp_path / "run"], 2)):
        status, _, err = cli(*command, tmp_path / "t.csv")
        assert status == expected and cause in err
    assert not (tmp_path / "run").exists()


def test_bad_input_exits_2_and_touches_nothing(cli, catalog_file, run_folder, tmp_path):
    (tmp_path / "c.toml").write_text("metod = 'laplace'")
    before = catalog_file.read_bytes(), (run_folder / "members.fits").read_bytes()
    for arguments, cause in (
        (["fit", catalog_file, "--out", run_folder], "--overwrite"),
        (["fit", tmp_path / "absent.csv", "--out", run_folder, "--overwrite"], "absent.csv"),
        (["fit", catalog_file, "--out", tmp_path / "c.toml" / "run"], "Cannot write"),
        (["fit", catalog_file, "--out", tmp_path / "run", "--config", tmp_path / "c.toml"], "Did you mean 'method'"),
        (["fit", catalog_file, "--out", tmp_path / "run", "--members", tmp_path / "c.toml"], "match a source"),
        (["fit", catalog_file, "--out", tmp_path / "run", "--preset", "pleiades-dance", "--bands", "K"], "preset"),
        (["inspect", catalog_file, "--out", catalog_file], "replace the catalogue"),
        (["classify", run_folder, catalog_file, "--out", run_folder / "members.fits"], "replace a file of the run"),
        (["classify", run_folder, catalog_file, "--out", tmp_path / "t.xlsx"], "ends in one of"),
        (["evaluate", run_folder, "--truth", catalog_file, "--out", tmp_path / "e"], "--truth-column"),
        (["report", tmp_path], "not a finished run"),
    ):
        status, out, err = cli(*arguments)
        assert (status, out) == (2, "") and cause in err, arguments
    assert before == (catalog_file.read_bytes(), (run_folder / "members.fits").read_bytes())


def test_no_cluster_exits_3(cli, tmp_path):
    gaia_field(members=0)[0].write(tmp_path / "field.csv")
    status, _, err = cli("fit", tmp_path / "field.csv", "--out", tmp_path / "run")
    assert status == 3 and "No cluster found" in err and not any((tmp_path / "run").iterdir())


def test_flags_override_the_file_and_take_negative_numbers(tmp_path):
    (tmp_path / "c.toml").write_text("seed = 3\nrv = 4\nmembers = 'ids.txt'\n[columns]\npmra = 'a'")
    flags = f"fit x --out y --config {tmp_path}/c.toml --center -10.97 -2e-1 --knots -0.2,1.5 --rv 5 --no-sky --av-max 2.5 --column pmdec=b"
    expected = miectorch.Config(
        seed=3,
        rv=5,
        center=(-10.97, -0.2),
        knots=(-0.2, 1.5),
        sky=False,
        av_max=2.5,
        columns={"pmra": "a", "pmdec": "b"},
    )
    assert config_from(build_parser().parse_args(flags.split())) == expected


def test_thorough_applies_over_a_saved_config(run_folder):
    flags = f"fit x --out y --config {run_folder}/config.toml --thorough"
    assert config_from(build_parser().parse_args(flags.split())).resolved().chains == 4


def test_evaluate_and_compare(cli, run_folder, result, simulation, tmp_path):
    simulation.truth[::-1].write(tmp_path / "truth.csv")
    assert cli("evaluate", run_folder, "--truth", tmp_path / "truth.csv", "--out", tmp_path / "known")[0] == 0
    quality, expected, binaries = (
        Table.read(tmp_path / "known" / f"{name}.ecsv") for name in ("quality", "expected", "binaries")
    )
    assert list(quality["strategy"]) == [
        "first",
        "second",
        *(f"bin {index}" for index in range(1, len(quality) - 2)),
        "third",
    ]
    second = quality[1]
    assert (second["tpr"], second["cr"], second["acc"]) == miectorch.evaluate(
        result.members["p_member"], simulation.truth["true_member"], second["threshold"]
    )
    assert expected["tpr"][0] == pytest.approx(result.summary["expected_tpr"], abs=7) and binaries["acc"][1] > 85
    assert (
        r"\begin{tabular}" in (tmp_path / "known" / "quality.tex").read_text()
        and (tmp_path / "known" / "calibration.pdf").exists()
    )
    assert cli("evaluate", run_folder, "--against", run_folder, "--out", tmp_path / "same")[0] == 0
    assert json.loads((tmp_path / "same" / "comparison.json").read_text()) == {
        "common": result.summary["n_members"],
        "gained": 0,
        "lost": 0,
        "discrepant_share": 0,
    }


@pytest.mark.parametrize(
    "command",
    [
        "",
        "fit",
        "inspect",
        "classify",
        "evaluate",
        "report",
        "demo",
        "simulate",
        "simulate dance",
        "simulate redden",
        "simulate from-run",
        "simulate map",
    ],
)
def test_help(command, cli, capsys):
    with pytest.raises(SystemExit) as stop:
        cli(*command.split(), "--help")
    assert stop.value.code == 0 and f"usage: miectorch {command}" in capsys.readouterr().out


@pytest.mark.parametrize("suffix", ["csv", "tsv", "txt", "ecsv", "vot", "parquet", "h5"])
def test_classify_writes_every_format(suffix, cli, run_folder, catalog_file, result, tmp_path):
    assert cli("classify", run_folder, catalog_file, "--out", path := tmp_path / f"members.{suffix}")[0] == 0
    table = Table.read(path, format="ascii" if suffix in ("tsv", "txt") else None)
    shares = table["p_population" if "p_population" in table.colnames else "p_population_1"]
    np.testing.assert_allclose(np.ravel(shares), result.members["p_member"], atol=1e-5)
