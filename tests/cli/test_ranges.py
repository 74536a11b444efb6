"""Every number has a range, which the help and the manual state."""

import re
import shutil
from dataclasses import fields
from pathlib import Path

import cases
import pytest

import miectorch
from miectorch._support.settings import describe_range
from miectorch.cli.parser import build_parser
from miectorch.cli.settings import flag
from miectorch.results.run import manifest

NUMBERS = [spec for spec in fields(miectorch.Config) if re.search(r"\b(int|float)\b", str(spec.type))]


@pytest.mark.parametrize("spec", NUMBERS, ids=lambda spec: spec.name)
def test_each_setting_states_its_range_and_keeps_to_it(cli, tmp_path, spec):
    stated = describe_range(spec.metadata["range"])
    manual = (Path(__file__).parents[2] / "docs" / "settings.md").read_text()
    assert re.search(rf"`{spec.name}` \|.*{re.escape(stated)}", manual)
    fit = build_parser()._subparsers._group_actions[0].choices["fit"]
    assert stated in next(action.help for action in fit._actions if action.dest == spec.name)
    for number in ("1" + "0" * 300, "-1" + "0" * 300):
        value = {"center": [number] * 2, "target": [f"{number},0"]}.get(spec.name, [number])
        value = [f"G={number}"] if "dict" in str(spec.type) else value
        if spec.name == "target":  # on the command line it is text, which is checked as a place
            with pytest.raises(miectorch.InputError, match="range"):
                miectorch.Config(target=(float(number), 0))
        else:
            status, _, err = cli("fit", "absent.csv", "--out", tmp_path, flag(spec.name), *value)
            assert status == 2 and stated in err


@pytest.mark.parametrize(
    "command",
    [
        "simulate dance --sources 99999999999999",
        "simulate dance --cloud 1e300 0 0 1",
        "simulate region --av nan",
        "simulate region --field 99999999999999",
        "survey fields --timeout 1e300",
        "download 1 1 --radius 1 --timeout nan",
    ],
)
def test_a_commands_own_numbers(cli, tmp_path, command):
    status, _, err = cli(*command.split(), "--out", tmp_path / "out")
    assert status == 2 and "Its range is" in err


def test_a_run_whose_settings_are_now_out_of_range_opens(tmp_path):
    folder = shutil.copytree(cases.DATA / "run-format-2", tmp_path / "run")
    text = re.sub(r"(?m)^depth = .*\n", "", (folder / "config.toml").read_text())
    (folder / "config.toml").write_text(f"depth = 1e9\n{text}")
    assert manifest.is_whole(folder) and miectorch.load(folder).config.depth == 1e6
