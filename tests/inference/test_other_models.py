"""Ages from models that are short, wrong or at odds with each other."""

import cases
import numpy as np
import pytest

import miectorch
from miectorch.simulate import Cluster, region_catalog, toy_isochrones
from miectorch.stars.calibration import corrections
from miectorch.stars.isochrones import Isochrones
from miectorch.stars.templates import COLOR_NODES

QUICK = {"method": "laplace", "threads": 1, "isochrone_membership": False}


def written(table, path):
    table.write(path)
    return path


def members(log_age, limit, systems=400):
    cluster = Cluster(systems, log_age, 400, av=0.2, disc_fraction=0, scatter=0.02)
    return region_catalog([cluster], 0, limit=limit).catalog


@pytest.fixture
def short(tmp_path):
    table = toy_isochrones()
    return written(table[table["mass"] < 1.3], tmp_path / "short.csv")


def test_stars_beyond_a_grid_do_not_drag_the_age_to_where_it_ends(short):
    summary = miectorch.fit(members(7.6, 20.5), isochrones=short, **QUICK).summary
    age = summary["parameters"]["log_age"]
    assert age["low"] < 7.6 < age["high"] < 8.3 and age["systematic"] > 0.12


def test_a_short_grid_without_faint_stars_gives_no_age_and_says_why(short):
    summary = miectorch.fit(members(8.4, 14), isochrones=short, **QUICK).summary
    assert "log_age" not in summary["parameters"] and "below the turn-off" in str(summary["warnings"])


def test_a_short_grid_dates_a_cluster_whose_turn_off_it_has(short):
    summary = miectorch.fit(members(9.8, 19), isochrones=short, **QUICK).summary
    assert summary["parameters"]["log_age"]["median"] == pytest.approx(9.8, abs=0.08)


def test_a_globular_cluster_may_be_far_poorer_than_the_disc(tmp_path):
    grid = written(cases.isochrones_of_metallicities(np.arange(-2, 0.4, 0.4), true=-1.3), tmp_path / "grid.csv")
    found = miectorch.fit(members(9.95, 19, 900), isochrones=grid, av_max=0.3, **QUICK).summary["parameters"]
    assert found["metallicity"]["median"] == pytest.approx(-1.3, abs=0.3) and found["metallicity"]["std"] > 0.1


def test_models_whose_cool_dwarfs_are_too_blue_get_a_correction_of_that_size(isochrone_file, tmp_path):
    table = toy_isochrones()
    table["BP"] -= 0.4 * (table["BP"] - table["RP"] - 1.5).clip(0, 1)
    grids = [Isochrones.read(path, ["BP", "RP"]) for path in (isochrone_file, written(table, tmp_path / "blue.csv"))]
    assert grids[0].bands == ("BP", "RP")
    (right, right_sigma), (blue, blue_sigma) = (corrections(each, False)[:, COLOR_NODES.index(2.3)] for each in grids)
    assert abs(right[0] - right[1]) < 0.05
    assert blue[0] - blue[1] == pytest.approx(0.4, abs=0.1) and blue_sigma[0] > right_sigma[0]


def test_the_intervals_cover_every_family_that_is_compared(region_result, isochrone_file, cli, tmp_path):
    table = toy_isochrones()
    table["log_age"] += 0.4
    region_result.save(tmp_path / "run")
    grids = "--isochrones", isochrone_file, "--compare-isochrones", written(table, tmp_path / "slow.csv")
    assert cli("ages", tmp_path / "run", *grids, "--out", tmp_path / "both", "--threads", 1)[0] == 0
    population = miectorch.load(tmp_path / "both").summary["populations"][0]
    age, (own, slow) = (
        population["parameters"]["log_age"],
        (each["log_age"] for each in population["by_models"].values()),
    )
    assert slow["median"] - own["median"] == pytest.approx(0.4, abs=0.1)
    assert [age[key] for key in ("low", "median", "high")] == pytest.approx(
        [own["low"], own["median"], slow["high"]], abs=0.01
    )
    assert "slow.csv" in (tmp_path / "both/report.html").read_text()
    assert (tmp_path / "both/figures/ages_by_models.png").exists()
    assert cli("export", tmp_path / "both", "--out", tmp_path / "paper")[0] == 0
    assert "We also dated the members" in (tmp_path / "paper/methods.tex").read_text()
