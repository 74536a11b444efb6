"""The three radial profiles, and a centre that hides its faint stars."""

from dataclasses import replace

import pytest
import torch

import miectorch
from miectorch.likelihood import RadialProfile
from miectorch.simulate import Cluster, region_catalog

QUICK = {"method": "laplace", "threads": 1}
KING = Cluster(1500, 8.5, 500, radius=0.7, dispersion=0.5, av=0.2, disc_fraction=0, scatter=0.02, tidal_radius=7)


def population(cluster, radius, **settings):
    table = region_catalog([cluster], 500, radius, limit=19.5).catalog
    return miectorch.fit(table, photometry=False, **QUICK | settings).summary["populations"][0]


@pytest.mark.parametrize("kind", ["plummer", "king", "eff"])
def test_the_density_has_halved_at_the_core_radius(kind):
    module = RadialProfile(
        kind, {"log_radius": [0.3], "segregation": [0.2], "log_extent": [1.0], "log_steepness": [0.4]}
    )
    middle, there = module.density(torch.zeros(1), torch.cat([torch.zeros(1), module.core_radius()]))[0].tolist()
    assert there == pytest.approx(middle / 2, rel=1e-5)


def test_the_evidence_finds_kings_profile_and_the_user_may_overrule_it():
    found = population(KING, 1.3)
    assert found["profile"] == "king" and "limit" not in found["parameters"]["tidal_radius"]
    assert found["parameters"]["tidal_radius"]["median"] == pytest.approx(7, rel=0.2)
    assert found["parameters"]["core_radius"]["median"] == pytest.approx(0.64, rel=0.15)
    forced = population(KING, 1.3, profile="eff")
    assert forced["profile"] == "eff" and "tidal_radius" not in forced["parameters"]
    assert forced["parameters"]["profile_slope"]["low"] > 2  # the slope of a King profile without an end


def test_a_tidal_radius_beyond_the_footprint_is_a_lower_limit():
    tidal = population(replace(KING, tidal_radius=14), 0.5, profile="king")["parameters"]["tidal_radius"]
    assert tidal["limit"] == "lower" and tidal["low"] < 14


def test_plummers_profile_is_the_case_of_a_slope_of_four():
    slope = population(replace(KING, tidal_radius=0), 0.35, profile="eff")["parameters"]["profile_slope"]
    assert slope["median"] == pytest.approx(4, abs=0.7)


@pytest.mark.parametrize("crowding", [0, 3])
def test_a_crowded_centre_does_not_pass_for_segregation_and_the_masses_agree(isochrone_file, crowding):
    table = region_catalog(
        [replace(KING, systems=5000, distance=1000)], 9000, 0.4, limit=19.5, crowding=crowding
    ).catalog
    found = miectorch.fit(table, isochrones=isochrone_file, isochrone_membership=False, **QUICK).summary["populations"][
        0
    ]
    medians = {name: each["median"] for name, each in found["parameters"].items()}
    assert any("brighter at the centre" in note for note in found["notes"]) == bool(crowding)
    assert abs(medians["mass_segregation"]) < 0.12 and medians["core_radius"] == pytest.approx(0.64, rel=0.2)
    assert medians["jacobi_mass"] <= medians["total_mass"]
