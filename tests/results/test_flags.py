"""Every warning's code has a case that raises it, and a row in the manual."""

import re
from dataclasses import replace
from types import SimpleNamespace

import cases
import numpy as np
import pytest
from astropy.table import Table
from gaia_like import gaia_field
from launching import ROOT

import miectorch
from miectorch._support import sky
from miectorch._support.collective import ONE_PROCESS
from miectorch._support.flags import CODES
from miectorch.catalog.coverage.footprint import Footprint
from miectorch.inference.ages import checks
from miectorch.inference.sampling.grid import GridPosterior
from miectorch.likelihood.priors import GaussianPrior, normal
from miectorch.results import warnings
from miectorch.results.stages.later import _about_isochrones
from miectorch.results.stages.predictive import check_against_data
from miectorch.search.records import CandidateRecord
from miectorch.simulate import Cluster, region_catalog, toy_isochrones
from miectorch.stars.isochrones import Isochrones

QUICK = {"method": "laplace", "threads": 1, "measure_extinction": False}
CASES = {}


def raises(*codes):
    def register(function):
        CASES[function] = codes
        return function

    return register


def fitted(table, **settings):
    return [flag["code"] for flag in miectorch.fit(table, **QUICK | settings).summary["flags"]]


def codes(flags):
    return [flag.code for flag in flags]


@raises("catalog_values", "cut_off", "photometry_unused", "fewer_populations", "uncalibrated", "field_at_limit")
def a_careless_download(_):
    table, member = gaia_field(members=100, field=1900)
    table["source_id"][-200:], table["bp_rp"][member], table["av_max"] = 1, np.nan, np.linspace(0, 1, 2000)
    settings = {"populations": 2, "field_extinction": False, "field_components": 1}
    return fitted(table, gaia_release="dr3", gaia_corrections=False, **settings)


@raises("too_many_populations")
def more_groups_than_are_fitted(request):
    request.getfixturevalue("monkeypatch").setattr("miectorch.search.census.proposal.MAX_POPULATIONS", 1)
    clusters = [Cluster(80, av=0.3), Cluster(60, velocity=(-9, 4, 0), av=0.3)]
    return fitted(region_catalog(clusters, 300, limit=19).catalog, populations="auto", photometry=False)


@raises("blend")
def two_groups_in_one_list(_):
    clusters = [
        Cluster(size, radius=0.8, dispersion=0.4, av=0.3, offset=(side, 0)) for size, side in ((150, -0.7), (100, 0.7))
    ]
    return fitted(region_catalog(clusters, 0, 2, limit=19).catalog, photometry=False)


@raises("larger_candidate", "few_members")
def a_small_group_beside_a_large_one(_):
    table = Table(np.concatenate([gaia_field(field=500)[0], gaia_field(5, 11, 0, 4.0, (25, 22))[0]]))
    return fitted(table, center=(25, 22), photometry=False)


@raises("central_candidate")
def a_smaller_cluster_in_the_middle(_):
    clusters = [Cluster(400, av=0.3, radius=0.7, offset=(0.7, 0)), Cluster(70, 7.5, 500, (-15, 4, 5), 0.7, 0.4, 0.3)]
    table = region_catalog(clusters, 500, 1.2, seed=1, limit=19).catalog
    return fitted(table, photometry=False)


@raises("not_a_cluster")
def the_fields_own_peak(_):
    table = gaia_field(members=0, field=600)[0]
    return fitted(table["pmra", "pmdec"], center=(np.median(table["pmra"]), np.median(table["pmdec"])))


@raises("sparse_field", "not_concentrated")
def a_moving_group_with_hardly_a_field(_):
    table = gaia_field(members=300, field=30)[0]
    table["ra"], table["dec"] = np.random.default_rng(0).uniform(10, 12, (2, len(table)))
    return fitted(table, members_only=False, photometry=False)


@raises("dispersion_at_limit")
def a_cluster_hotter_than_is_allowed(_):
    return fitted(gaia_field(field=400)[0], photometry=False, velocity_dispersion=0.1)


@raises("overflows_footprint")
def a_cone_that_is_too_small(_):
    return fitted(region_catalog([Cluster(6000, radius=3, av=0.3)], 300, 0.25, limit=19).catalog, photometry=False)


@raises("mode_unsettled", "chains_unmixed", "divergences", "coarse_color_grid", "rough_shortcuts")
def samplers_that_fail(_):
    rough = SimpleNamespace(acceptable=False, probability=0.2, log_density=9.0)
    mixing = SimpleNamespace(max_rhat=1.4, min_ess=5, slowest="pmra")
    common = {"draws": np.zeros((2, 8, 1)), "statistics": {"diverging": np.ones((2, 8))}, "converged": False}
    runs = [SimpleNamespace(diagnostics=each, shortcuts={"color_grid": rough, "windows": rough}, **common) for each in (None, mixing)]  # fmt: skip
    return [code for each in runs for code in codes(warnings.sampler_warnings(miectorch.Config(), each))]


@raises("low_significance", "members_lost", "far_from_start")
def a_population_that_went_astray(request):
    result = request.getfixturevalue("result")
    estimate = SimpleNamespace(significance=2, seed_size=5000, asked=np.array([200.0, 200]), model=result.model)
    population = result.populations[0]
    return codes(
        warnings.population_warnings(result.catalog, estimate, population, result.members["member"], ONE_PROCESS)
    )


@raises("poor_motion_fit", "poor_sky_fit", "off_sequence")
def a_fit_that_is_held_against_other_data(request):
    result = request.getfixturevalue("region_result")
    p, data = np.asarray(result.members["p_member"]), result.catalog.data
    moved = {"pmra": data["pmra"] + 0.7, "dec": data["dec"] + 0.2, "color": data["color"] + 0.6}
    other, footprint = (
        replace(result, catalog=replace(result.catalog, data=data | moved)),
        Footprint(result.catalog.directions),
    )
    assert not check_against_data(result, result.populations[0], p, footprint)
    return codes(check_against_data(other, result.populations[0], p, footprint))


@raises("one_or_two")
def two_groups_that_barely_earn_their_keep(request):
    request.getfixturevalue("monkeypatch").setattr(
        "miectorch.inference.mode.ensemble.Ensemble._for_two", lambda *_: 1.1
    )
    request.getfixturevalue("monkeypatch").setattr("miectorch.inference.mode.finder._MAY_BE_ONE", -1)
    request.getfixturevalue("monkeypatch").setattr("miectorch.search.census.proposal.kin_of", lambda *_: [0, 0])
    clusters = [Cluster(200, radius=0.8, dispersion=0.4, av=0.3, offset=(side, 0)) for side in (-0.7, 0.7)]
    summary = miectorch.fit(
        region_catalog(clusters, 0, 2, limit=19).catalog, populations="auto", photometry=False, **QUICK
    ).summary
    assert re.search(r"at RA .* and .* at RA .* fitted as two", str(summary["warnings"]))
    return [flag["code"] for flag in summary["flags"]]


@raises("negative_parallax")
def members_with_a_negative_parallax(request):
    table, member = gaia_field(field=400)
    table["parallax"][member] -= np.median(table["parallax"][member]) + 0.3
    table["source_id",][member].write(path := request.getfixturevalue("tmp_path") / "ids.csv")
    return fitted(table, photometry=False, members=path)


@raises("few_radial_velocities")
def a_wide_cluster_without_radial_velocities(_):
    near = Cluster(300, 8.8, 50, (25, -6, 39), 3, 0.3, 0.01)
    return fitted(region_catalog([near], 0, 30, limit=19).catalog, photometry=False, radial_velocity=False)


@raises("slow_backend")
def no_compiled_kernel(request):
    request.getfixturevalue("monkeypatch").setattr("miectorch.kernels.cpu.instruction_sets", tuple)
    return fitted(gaia_field(members=40, field=150)[0], photometry=False)


@raises("no_age", "coarse_isochrones", "metallicity_unused", "distance_conflict", "limit_too_bright", "limit_unmodeled")
def ages_with_every_wrong_option(request):
    path = request.getfixturevalue("tmp_path") / "coarse.csv"
    toy_isochrones(np.array([6.0, 7.0]))["log_age", "mass", "G", "BP", "RP"].write(path)
    settings = {"metallicity": 0.2, "distance": 900, "magnitude_limits": {"G": 4, "J": 16}, "threads": 1}
    summary = miectorch.ages(request.getfixturevalue("region_result"), path, **settings).summary
    return [flag["code"] for flag in summary["flags"]]


@raises("other_passbands")
def isochrones_in_ab_magnitudes(request):
    table, path = toy_isochrones(), request.getfixturevalue("tmp_path") / "ab.ecsv"
    table.meta = {"comments": ["Photometric system: all ABmags"]}
    table.write(path)
    catalog = request.getfixturevalue("region_result").catalog
    return codes(_about_isochrones(Isochrones.read(path, catalog.bands), catalog, catalog.config))


@raises("two_solutions", "age_only_bounded", "age_at_edge", "age_unsettled", "poor_isochrone_fit", "age_spread")
def posteriors_of_doubtful_shape(_):
    places, found = np.linspace(6, 10, 81), []
    values = {
        "odd_logits": np.zeros(2),
        "log_scatter": np.zeros(3),
        "discrepancy": np.zeros(3),
        "multiplicity_logit": [3.0],
    }
    model = SimpleNamespace(
        values=lambda: values, typical_av=lambda: 1.0, prior=GaussianPrior({"discrepancy": normal(np.zeros(3), 1)})
    )
    for heights in (-np.minimum((places - 6.5) ** 2, (places - 9) ** 2) * 50, 0 * places, -90 * (places - 6)):
        nodes = [SimpleNamespace(log_evidence=each, settled=False, model=model) for each in heights]
        found += codes(
            checks.about_fit(GridPosterior(places, nodes, 0.05, True), model, SimpleNamespace(age_range=(6, 10)))
        )
    return found


@raises("age_from_faint_stars")
def isochrones_that_end_below_the_turn_off(request):
    table, path = toy_isochrones(), request.getfixturevalue("tmp_path") / "light.csv"
    table[table["mass"] < 1.2].write(path)
    summary = miectorch.ages(request.getfixturevalue("region_result"), path, threads=1).summary
    assert summary["parameters"]["log_age"]["low"] < 6.5 < summary["parameters"]["log_age"]["high"] < 7
    return [flag["code"] for flag in summary["flags"]]


@raises("metallicity_at_edge")
def stars_that_are_poorer_in_metals_than_any_isochrone(request):
    path = request.getfixturevalue("tmp_path") / "rich.csv"
    cases.isochrones_of_metallicities([-0.2, 0.0, 0.2], true=-0.6).write(path)
    table = region_catalog([Cluster(500, 9.4, 700, av=0.1, disc_fraction=0, scatter=0.01)], 0, limit=19).catalog
    summary = miectorch.fit(table, isochrones=path, isochrone_membership=False, **QUICK | {"av_max": 0}).summary
    assert summary["parameters"]["metallicity"]["limit"] == "upper"
    return [flag["code"] for flag in summary["flags"]]


@raises("uncoded")
def a_warning_of_an_earlier_release(_):
    return [flag["code"] for flag in miectorch.load(cases.DATA / "run-format-2").summary["flags"]]


@raises("toy_models")
def the_demo(request):
    folder = request.getfixturevalue("tmp_path")
    small = region_catalog([Cluster(60)], 100)
    request.getfixturevalue("monkeypatch").setattr("miectorch.simulate.region_catalog", lambda *_, **__: small)
    assert request.getfixturevalue("cli")("demo", "--out", folder, "--method", "laplace", "--threads", 1)[0] == 0
    return [flag["code"] for flag in miectorch.load(folder).summary["flags"]]


@pytest.mark.parametrize("case", CASES, ids=lambda case: case.__name__)
def test_a_case_raises_its_codes(case, request):
    assert set(CASES[case]) <= set(case(request))


def test_every_code_has_a_case_and_a_row_in_the_manual():
    assert sorted(code for each in CASES.values() for code in each) == sorted(CODES)
    assert sorted(re.findall(r"(?m)^\| `(\w+)` \|", (ROOT / "docs/warnings.md").read_text())) == sorted(CODES)


@pytest.mark.parametrize(("pmra_offset", "expected"), [(0.1, []), (2.0, ["central_candidate"])])
def test_a_central_group_among_the_members_is_named_if_it_moves_apart(pmra_offset, expected):
    table, member = gaia_field(members=100, field=900)
    rng = np.random.default_rng(0)
    table["ra"], table["dec"] = np.where(member, rng.normal(11.5, 0.05, (2, 1000)), rng.uniform(10, 12, (2, 1000)))
    table["pmra"][member], table["pmdec"][member] = rng.normal(5, 0.2, (2, 100))
    catalog = miectorch.read_catalog(table, gaia_corrections=False)
    group = CandidateRecord(5 + pmra_offset, 5.0, 1.0, 0.5, 20.0, 0.1, sky.direction(11, 11), True, np.arange(20))
    assert codes(warnings._nearer_the_middle(catalog, [], [group], member, ONE_PROCESS)) == expected
