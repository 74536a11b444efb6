import runpy
import sys

import cases
import pytest
from launching import ROOT, run, torchrun


@pytest.mark.parametrize(
    ("name", "printed"),
    [
        ("fit_table", "Rates(tpr="),
        ("train_sequence", "3.2: 12."),
        ("own_pyro_model", "16, -39"),
        ("differentiate_probability", "dp/d(G)"),
        pytest.param("own_term", "Amplitude: 0.3 mag, by nuts", marks=pytest.mark.slow),
        pytest.param("own_part", "Members turn in 3 days", marks=pytest.mark.slow),
        ("open_in_arviz", "r_hat"),
    ],
)
def test_example(name, printed, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", [name, str(cases.DATA / "run-format-1")])
    runpy.run_path(str(ROOT / "examples" / f"{name}.py"))
    assert printed in capsys.readouterr().out


def test_torchrun_example():
    assert run(*torchrun(2)[0], ROOT / "examples" / "fit_on_ranks.py").count("converged> on 2 ranks") == 1
