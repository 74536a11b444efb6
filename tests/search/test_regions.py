"""Whole associations: their populations, complexes and warnings, and what a catalogue may lack."""

import numpy as np
import pytest
from sklearn.metrics import adjusted_rand_score

import miectorch
from miectorch.inference.sampling.checkpoints import Checkpoints
from miectorch.likelihood.phase_space.reach import within_reach
from miectorch.search.census import proposal
from miectorch.simulate import Cluster, association, association_catalog, region_catalog

QUICK = {"method": "laplace", "threads": 1, "measure_extinction": False, "photometry": False}


@pytest.fixture(scope="module")
def region():
    return association_catalog(4, 1200, 6, seed=2)


@pytest.fixture(scope="module")
def census(region):
    return miectorch.fit(region.catalog, populations="auto", **QUICK)


def agreement(result, truth):
    return adjusted_rand_score(truth["true_population"], result.members["population"] * result.members["member"])


def codes(result):
    return [each["code"] for each in result.summary["flags"]]


def test_the_simulated_groups_fit_the_cone_and_the_younger_are_dustier():
    groups = sorted(association(12, 300, 8, seed=1), key=lambda each: each.log_age)
    assert len(groups) == 12 and max(np.hypot(*each.offset) for each in groups) < 8
    assert (np.diff([each.av for each in groups]) <= 0).all()
    with pytest.raises(miectorch.InputError, match="cannot hold"):
        association(40, 100, 0.1)


def test_every_group_gets_a_population(region, census):
    assert len(census.populations) == 4 and agreement(census, region.truth) > 0.97 and not codes(census)


@pytest.mark.parametrize("lacking", ["field", "errors", "parallax", "places"])
def test_a_catalogue_may_lack(lacking, region):
    table, truth = region
    if lacking == "field":
        table, truth = (each[truth["true_member"] == 1] for each in region)
    dropped = {"errors": "_error", "parallax": ("parallax", "parallax_error"), "places": ("ra", "dec")}.get(lacking, ())
    table = table[[name for name in table.colnames if not name.endswith(dropped) or name in ("pmra", "pmdec")]]
    assert agreement(miectorch.fit(table, populations="auto", **QUICK), truth) > (0.6 if lacking == "places" else 0.9)


def test_no_member_is_out_of_reach_and_most_of_the_field_is(region, census):
    for number, population in enumerate(census.populations, 1):
        rows = within_reach(population.model.structure.frame, population.parameters(), census.catalog)
        own = np.bincount(
            region.truth["true_population"][census.members["member"] & (census.members["population"] == number)]
        )
        assert np.isin(np.flatnonzero(region.truth["true_population"] == own.argmax()), rows).all()
        assert np.mean(np.isin(np.flatnonzero(region.truth["true_member"] == 0), rows)) < 0.2


def test_the_cap_is_a_warning(region, monkeypatch):
    monkeypatch.setattr(proposal, "MAX_POPULATIONS", 2)
    result = miectorch.fit(region.catalog, populations="auto", **QUICK)
    assert len(result.populations) == 2 and "too_many_populations" in codes(result)


@pytest.mark.parametrize("stage", ["census", "field"])
def test_a_killed_census_resumes(stage, region, census, tmp_path, monkeypatch):
    save = Checkpoints.save

    def save_and_die(self, name, state):
        state = save(self, name, state)
        if name == stage:
            raise KeyboardInterrupt
        return state

    options = QUICK | {"populations": "auto", "out": tmp_path, "report": False}
    monkeypatch.setattr(Checkpoints, "save", save_and_die)
    with pytest.raises(KeyboardInterrupt):
        miectorch.fit(region.catalog, **options)
    monkeypatch.setattr(proposal, "take_census", None)
    resumed = miectorch.fit(region.catalog, resume=True, **options)
    np.testing.assert_array_equal(resumed.members["p_population"], census.members["p_population"])


NEAR = [
    Cluster(250, radius=1, dispersion=0.4, av=0.3, offset=(-0.8, 0)),
    Cluster(180, 7, 402, (9, -10, 14), 1, 0.4, 0.3, offset=(0.8, 0)),
]
FAR = Cluster(100, 8, 300, (-8, 4, 0), 1, 0.4, 0.3, offset=(0, 1))


def test_populations_that_touch_share_a_complex():
    result = miectorch.fit(region_catalog([*NEAR, FAR], 600, 2, limit=19).catalog, populations="auto", **QUICK)
    assert [each["complex"] for each in result.summary["populations"]] == [1, 1, 2]


def test_a_blend_gets_a_warning_and_a_neighbour_a_note():
    blend = miectorch.fit(region_catalog(NEAR, 0, 2, limit=19).catalog, **QUICK)
    assert len(blend.populations) == 1 and "blend" in codes(blend)
    beside = miectorch.fit(region_catalog([Cluster(250, av=0.3), FAR], 600, 2, limit=19).catalog, **QUICK)
    assert not codes(beside) and any("1 more group" in note for note in beside.summary["notes"])


def test_no_population_gathers_the_discs_of_its_neighbours():
    groups = association(4, 200, 6, seed=2)
    groups = [
        Cluster(**vars(each) | {"systems": size, "disc_fraction": 0.3})
        for each, size in zip(groups, (500, 400, 300, 60))
    ]
    table, truth = region_catalog(groups, 800, 6, seed=1, limit=19)
    result = miectorch.fit(table, populations="auto", **QUICK | {"photometry": True})
    has_disc = truth["true_disc"] == 1
    assert adjusted_rand_score(truth["true_population"][has_disc], result.members["population"][has_disc]) > 0.9
