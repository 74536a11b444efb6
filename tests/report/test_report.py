import shutil
import time
from dataclasses import replace

import cases
import numpy as np
from browsing import browser_page
from matplotlib.figure import Figure

import miectorch
from miectorch import report
from miectorch.report.page import plates
from miectorch.report.style import MAX_POINTS
from miectorch.run.drawing import drawing_report
from miectorch.support.helper import Helper

HOSTILE = "<img src=x onerror=\"document.title='run'\">$\\frac{$"


def test_the_page_loads_offline_and_text_stays_text(tmp_path):
    run = miectorch.load(cases.DATA / "run-format-1")
    features = replace(run.model.features, color=("$\\frac{$", "RP"))
    summary = run.summary | {"catalog": HOSTILE, "warnings": [HOSTILE], "columns": {"id": HOSTILE}, "notes": [HOSTILE]}
    path = report.write_report(
        replace(
            run,
            summary=summary,
            catalog=replace(run.catalog, features=features),
            model=replace(run.model, features=features),
            config=run.config.updated(members=HOSTILE),
        ),
        tmp_path,
    )
    assert len(list(tmp_path.glob("figures/*.png"))) == len(list(tmp_path.glob("figures/*.pdf"))) == 8
    shutil.rmtree(tmp_path / "figures")
    with browser_page(path) as (page, problems):
        widths, text = page.evaluate("[...document.images].map(image => image.naturalWidth)"), page.inner_text("body")
    assert not problems
    assert len(widths) == 8 and min(widths) > 300 and text.count(HOSTILE) == 4
    assert text.startswith(f"{run.summary['n_members']} members") and all(
        word in text for word in ("Distance", "Expected TPR", "Converged")
    )


def test_figures_stay_small_and_magnitudes_increase_downward(result):
    rows = np.arange(200_000) % len(result.catalog)
    large = replace(result, catalog=result.catalog.take(rows), members=result.members[rows])
    for draw in (report.proper_motions, report.sky, report.color_magnitude):
        ax = Figure().add_subplot()
        draw(ax, large)
        assert max(len(line.get_xdata()) for line in ax.lines) <= 2 * MAX_POINTS and "[" in ax.get_xlabel()
    assert ax.yaxis_inverted()


def test_figures_are_the_same_with_a_helper_and_when_it_dies(result, tmp_path):
    for name in ("alone", "helped", "bereft"):
        (folder := tmp_path / name).mkdir()
        helper = None if name == "alone" else Helper()
        with drawing_report(result, folder, helper):
            deadline = time.monotonic() + 120
            while helper and not (folder / "figures" / "field.png").exists():  # the last, so the helper's first
                assert time.monotonic() < deadline
                time.sleep(0.02)
            if name == "bereft":
                helper.process.kill()
        assert sorted(path.name for path in folder.iterdir()) == ["figures", "report.html"]
        assert {path.stem for path in folder.glob("figures/*.pdf")} == {plate.name for plate in plates(result)}
    assert len({path.read_bytes() for path in tmp_path.glob("*/report.html")}) == 1
