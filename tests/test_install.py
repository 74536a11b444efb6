"""Builds and installs the package away from the checkout."""

import json
import os
import re
import shlex
import shutil
import subprocess
import sys

import pytest
from gaia_like import gaia_field
from launching import BLOCK, ROOT
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

pytestmark = pytest.mark.slow


def call(*command, **options):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, **options)
    assert done.returncode == 0, (done.stdout + done.stderr)[-3000:]
    return done.stdout


def test_the_pins_suit_the_ordinary_torch():
    """A CPU build does not ask for Triton, so this reads the usual wheel's metadata, without installing it."""
    pins = dict(line.split("==") for line in (ROOT / "constraints.txt").read_text().splitlines() if "==" in line)
    report = call(
        sys.executable,
        "-m",
        "pip",
        "install",
        "--dry-run",
        "--ignore-installed",
        "--no-deps",
        "--quiet",
        "--report",
        "-",
        f"torch==={pins['torch']}",
    )
    needs = [Requirement(each) for each in json.loads(report)["install"][0]["metadata"]["requires_dist"]]
    pinned = {canonicalize_name(name): version for name, version in pins.items()}
    assert "triton" in {each.name for each in needs}
    assert [str(each) for each in needs if each.name in pinned and pinned[each.name] not in each.specifier] == []


@pytest.fixture
def source(tmp_path):
    junk = shutil.ignore_patterns(".*", "build", "dist", "runs", "*.so", "*.egg-info", "__pycache__")
    return shutil.copytree(ROOT, tmp_path / "source", ignore=junk)


def run_tutorials(python, folder):
    for name in ("tutorial", "tutorial-region", "tutorial-old", "tutorial-list", "survey", "tutorial-torch"):
        lines = ["import subprocess"]
        for excuse, language, code in BLOCK.findall((ROOT / "docs" / f"{name}.md").read_text()):
            if language == "python" and not excuse:
                lines.append(code)
            elif not excuse:
                commands = (shlex.split(line, comments=True) for line in code.splitlines())
                lines += [f"subprocess.run({[str(python), '-m', *each]}, check=True)" for each in commands]
        call(python, "-c", "\n".join(lines), cwd=folder)


@pytest.mark.parametrize("origin", os.environ.get("MIECTORCH_INSTALL_FROM", "wheel").split(","))
def test_demo_in_a_clean_environment(origin, source, tmp_path):
    target = f"git+{ROOT.as_uri()}"
    if origin != "git":
        call(
            sys.executable, "-m", "build", *["--sdist"] * (origin == "sdist"), source
        )  # the wheel is built from the sdist
        target = next(source.glob("dist/*.whl" if origin == "wheel" else "dist/*.tar.gz"))
    call(sys.executable, "-m", "venv", tmp_path / "venv")
    python = tmp_path / "venv" / "bin" / "python"
    call(
        python,
        "-m",
        "pip",
        "install",
        "--no-compile",
        "--constraint",
        ROOT / "constraints.txt",
        "torch==2.13.0",
        f"miectorch[isochrones] @ {target if origin == 'git' else target.as_uri()}",
    )
    assert "Against the truth: TPR" in call(
        python.with_name("miectorch"), "demo", "--out", "demo", "--device", "cpu", "--method", "laplace", cwd=tmp_path
    )
    assert json.loads((tmp_path / "demo" / "summary.json").read_text())["backend"] == "cpu-kernel"
    gaia_field(members=50, field=250)[0].write(tmp_path / "gaia.vot", format="votable")
    command = re.search(r"^miectorch (fit .*?) +#", (ROOT / "README.md").read_text(), re.MULTILINE)[1]
    assert "log age" in call(python.with_name("miectorch"), *command.split(), cwd=tmp_path)
    assert next((tmp_path / "venv").rglob("miectorch/py.typed"), None)
    if os.environ.get("MIECTORCH_INSTALL_FROM"):  # `make test` runs them too, but from the checkout
        run_tutorials(python, tmp_path)
    # From a checkout, the source folder shadows the installed package, but must still find its kernel.
    assert "baseline" in call(
        python, "-c", "from miectorch.kernels.cpu import instruction_sets; print(instruction_sets())", cwd=source
    )


def install_with(compiler, source, target):
    call(
        sys.executable,
        "-m",
        "pip",
        "install",
        "--no-deps",
        "--target",
        target,
        source,
        env=os.environ | {"CC": compiler, "CXX": compiler},
    )
    return sorted(path.name.split(".")[0] for path in target.rglob("*.so"))


def test_installs_without_a_compiler(source, tmp_path):
    assert (
        install_with("false", source, tmp_path / "target") == []
        and (tmp_path / "target/miectorch/kernels/cpu/library.py").exists()
    )


@pytest.mark.skipif(not shutil.which("clang++"), reason="needs clang")
def test_the_kernel_built_by_clang_passes_its_tests(source, tmp_path):
    assert "_baseline" in install_with("clang++", source, tmp_path / "target")
    code = "import sys, pytest, miectorch.kernels.cpu as cpu; assert 'target' in cpu.__file__; sys.exit(pytest.main(sys.argv[1:]))"
    assert " passed" in call(
        sys.executable, "-c", code, "-q", source / "tests/kernels/test_cpu.py", cwd=tmp_path / "target"
    )
