import shutil
import time
from dataclasses import replace

import cases
import numpy as np
from browsing import browser_page
from matplotlib.figure import Figure

import miectorch
from miectorch import report
from miectorch.report.style import MAX_POINTS, figure_file
from miectorch.support.rendering import Renderer, wrapped_degrees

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


def test_figures_are_the_same_with_a_helper_and_when_it_dies(tmp_path):
    for name, threads in (("alone", 1), ("helped", 2), ("bereft", 2)):
        with Renderer(threads) as renderer:
            if name == "bereft":
                renderer._helper.process.kill()
            with figure_file(tmp_path / name, save=renderer.save) as (ax,):
                ax.plot([350, 370], [0, 1])
                ax.xaxis.set_major_formatter(wrapped_degrees)
            deadline = time.monotonic() + 120
            while name == "helped" and not renderer._rendered:
                assert time.monotonic() < deadline
                time.sleep(0.05)
    assert len({path.read_bytes() for path in tmp_path.glob("*.png")}) == 1 and len(list(tmp_path.iterdir())) == 6
