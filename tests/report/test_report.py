import os
import shutil
import signal
import time
from dataclasses import replace

import cases
import numpy as np
import pytest
from browsing import browser_page
from matplotlib.figure import Figure

import miectorch
from miectorch import report
from miectorch._support.processes import Helper, answer
from miectorch.report.page import plates
from miectorch.report.style import MAX_POINTS
from miectorch.results.run.drawing import drawing_report
from miectorch.simulate import Cluster, region_catalog, toy_isochrones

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
        helpers = [] if name == "alone" else [Helper()]
        pids = [answer(each.submit(os.getpid)) for each in helpers]
        with drawing_report(result, folder, helpers):
            deadline = time.monotonic() + 120
            while helpers and not (folder / "figures" / "field.png").exists():  # the last, so the helper's first
                assert time.monotonic() < deadline
                time.sleep(0.02)
            if name == "bereft":
                os.kill(pids[0], signal.SIGKILL)
        assert sorted(path.name for path in folder.iterdir()) == ["figures", "report.html"]
        assert {path.stem for path in folder.glob("figures/*.pdf")} == {plate.name for plate in plates(result)}
    assert len({path.read_bytes() for path in tmp_path.glob("*/report.html")}) == 1


def test_an_error_in_a_helpers_figure_surfaces(result, tmp_path):
    helper = Helper()
    answer(helper.submit(exec, "import miectorch.report.page as page; page.figure_file = lambda *_, **__: 1 / 0", {}))
    with pytest.raises(ZeroDivisionError), drawing_report(result, tmp_path, [helper]):
        answer(helper.submit(int))  # so it has had its turn


def test_a_region_begins_with_its_maps_and_each_population_is_a_click_away(tmp_path):
    toy_isochrones().write(tmp_path / "toy.ecsv")
    groups = [
        Cluster(120, age, 300, (speed, -10, 5), av=0.3, offset=(0.1 * speed, 0)) for age, speed in ((6.6, 4), (7.4, -4))
    ]
    options = {"populations": "auto", "method": "laplace", "threads": 1, "isochrones": tmp_path / "toy.ecsv"}
    run = miectorch.fit(region_catalog(groups, 300, limit=19).catalog, **options)
    flags = [{"code": "few_members", "population": number, "message": HOSTILE} for number in (None, 2)]
    path = report.write_report(replace(run, summary=run.summary | {"flags": flags}), tmp_path)
    with browser_page(path) as (page, problems):
        captions = page.locator("figcaption small:visible").all_inner_texts()
        assert captions[:2] == ["figures/groups_on_sky.pdf", "figures/groups_in_plane.pdf"]
        assert page.locator("table.groups tr").count() == 3 and page.inner_text("body").count(HOSTILE) == 1
        assert not page.locator("#population-2 img").is_visible()
        page.click('table a[href="#population-2"]')
        assert page.locator("#population-2 img").is_visible() and page.inner_text("body").count(HOSTILE) == 2
    assert not problems and (tmp_path / "figures/population_2.pdf").exists()
    report.groups_in_galaxy(ax := Figure().add_subplot(), run)
    for label, population in zip(ax.texts, run.summary["populations"], strict=True):
        assert label.get_position() == pytest.approx([population["parameters"][name]["median"] for name in "xy"], abs=1)
