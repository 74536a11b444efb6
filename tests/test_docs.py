import re
import shlex
from dataclasses import fields

import pytest
from gaia_like import gaia_field
from launching import BLOCK, ROOT, run, torchrun

import miectorch
from miectorch.cli.settings import flag

FIRST = [ROOT / "docs" / "tutorial.md"]  # later pages use its run
PAGES = [*FIRST, ROOT / "README.md", *sorted(set(ROOT.glob("docs/*.md")) - set(FIRST))]


def test_commands_and_snippets_run(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    gaia_field(members=50, field=250)[0].write("gaia.vot", format="votable")
    count = 0
    for page in PAGES:
        names = {}
        for excuse, language, code in BLOCK.findall(page.read_text()):
            count += not excuse
            if language == "python" and not excuse:
                exec(code, names)
            elif language == "toml":
                (tmp_path / "settings.toml").write_text(code)
            elif not excuse:
                for program, *arguments in (shlex.split(line, comments=True) for line in code.splitlines()):
                    if program == "torchrun":  # on loopback, in place of --standalone
                        run(*torchrun(2)[0], *arguments[arguments.index("-m") :])
                    else:
                        status, _, err = cli(*arguments)
                        assert (program, status) == ("miectorch", 0), f"{page.name}: {err}"
    assert count >= 12


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!https)([^)#]+)#?([^)]*)\)", page.read_text()):
        assert (page.parent / target).exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", (page.parent / target).read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", each).lower().replace(" ", "-") for each in headings]


def test_every_setting_is_documented_as_its_help_says():
    text = (ROOT / "docs" / "settings.md").read_text()
    for spec in fields(miectorch.Config):
        assert re.search(rf"`{spec.name}` \| `{flag(spec.name)}` \|.*{re.escape(spec.metadata['help'])}", text), (
            spec.name
        )


def test_the_files_that_the_architecture_names_exist():
    names = re.findall(r"`(\w[\w/]*(?:\.py|\.h|/))`", (ROOT / "docs/architecture.md").read_text())
    folders = ROOT / "miectorch", ROOT / "kernels", ROOT / "tests", ROOT / "experiments"
    paths = [f"/{path.relative_to(ROOT)}{'/' * path.is_dir()}" for each in folders for path in (each, *each.rglob("*"))]
    assert len(names) > 30 and [name for name in names if not any(each.endswith(f"/{name}") for each in paths)] == []
