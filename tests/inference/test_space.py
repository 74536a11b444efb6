"""Structure and internal motion, against the simulator's truth, astropy and quadrature."""

import numpy as np
import pytest
import torch
from astropy import units as u
from astropy.coordinates import SkyCoord
from scipy.optimize import brentq

import miectorch
from miectorch.inference.structure import galaxy
from miectorch.inference.structure.sky_profile import radius_with_halo
from miectorch.likelihood import SkyProfile
from miectorch.simulate import Cluster, region_catalog

QUICK = {"method": "laplace", "threads": 1, "photometry": False}
PLAIN = Cluster(700, 8.0, 250, radius=2.0, dispersion=0.4, av=0.2, disc_fraction=0)


def within(parameter, true, sigmas=3):
    return abs(parameter["median"] - true) < sigmas * parameter["std"]


@pytest.fixture(scope="module")
def flowing():
    """It expands by 0.1 and turns by -0.05 km/s/pc, from north through east."""
    table, truth = region_catalog([PLAIN], 500, 2.5, (60, 0), seed=1, limit=19)
    member, rate = truth["true_member"] == 1, 1000 / 4.74047
    east, north = np.radians(table["ra"] - 60), np.radians(table["dec"])
    table["pmra"] += member * rate * np.array(0.1 * east - 0.05 * north)
    table["pmdec"] += member * rate * np.array(0.1 * north + 0.05 * east)
    return miectorch.fit(table, **QUICK)


def test_size_flow_and_dispersion(flowing):
    found = flowing.summary["parameters"]
    assert found["expansion"]["median"] == pytest.approx(0.1, abs=0.025)
    assert found["rotation"]["median"] == pytest.approx(-0.05, abs=0.02)
    assert found["velocity_dispersion"]["median"] == pytest.approx(0.4, rel=0.15)
    assert found["half_number_radius"]["median"] == pytest.approx(PLAIN.radius, rel=0.12)
    assert (flowing.members["p_core"] <= flowing.members["p_member"]).all()


def test_the_place_and_velocity_in_the_galaxy_are_astropys(flowing):
    found, rates = flowing.summary["parameters"], np.array(PLAIN.velocity[:2]) / 4.74047 / 0.25 * u.mas / u.yr
    true = SkyCoord(60 * u.deg, 0 * u.deg, 250 * u.pc, pm_ra_cosdec=rates[0], pm_dec=rates[1], radial_velocity=14 * u.km / u.s).galactic  # fmt: skip
    assert [found[name]["median"] for name in "xyz"] == pytest.approx(true.cartesian.xyz.value, abs=1)
    assert [found[name]["median"] for name in "uvw"] == pytest.approx(true.velocity.d_xyz.value, abs=0.4)
    assert within(found["glat"], true.b.deg, 4)


def test_a_cluster_is_told_from_its_association():
    wide = Cluster(500, 7.0, 400, radius=40, dispersion=0.6, av=0.3)
    compact = Cluster(200, 7.0, 400, radius=0.5, dispersion=0.6, av=0.3)
    table, truth = region_catalog([compact, *[wide] * 12], 400, 1.5, seed=2, limit=19)
    result = miectorch.fit(table, **QUICK)
    core, population = result.members["p_core"] > 0.5, result.summary["populations"][0]
    assert core[truth["true_population"] == 1].mean() > 0.85 and core[truth["true_population"] > 1].mean() < 0.15
    assert population["n_core"] < 0.8 * population["n_members"]
    assert population["parameters"]["half_number_radius"]["median"] == pytest.approx(0.6, rel=0.3)


def test_the_profile_is_normalised_and_has_half_within_its_radius():
    axis = np.linspace(-40, 40, 801)
    points = np.stack(np.meshgrid(axis, axis), -1).reshape(-1, 2)
    start = {"center": [0.3, 0], "log_radius": [0.0], "stretch": [0.4, -0.2], "core_logit": [0.0], "segregation": [0.0]}
    module = SkyProfile(start, points, np.full(len(points), 0.01))
    assert module.share_inside(torch.zeros(1).double()).item() == pytest.approx(1, abs=0.002)
    inner = points[np.hypot(*points.T) < 1]
    round_one = SkyProfile(start | {"center": [0, 0], "stretch": [0, 0]}, inner, np.full(len(inner), 0.01))
    assert round_one.share_inside(torch.zeros(1).double()).item() == pytest.approx(0.5, abs=0.015)


def test_a_halo_moves_the_half_number_radius():
    expected = brentq(lambda r: r**2 / (4 + r**2) + 0.4 * r**2 / 81 - 0.7, 0, 9)
    assert radius_with_halo(np.full(2, 2.0), np.array([0.4, 0]), np.array([9.0, 0])) == pytest.approx([expected, 2])


def test_the_jacobi_radius_solves_its_equation():
    found = galaxy.tidal_limit(np.array([800.0, 5]), np.array([3.0, 9]), {})
    expected = brentq(lambda r: r - 1.37 * (800 * r**3 / (r**2 + 9) ** 1.5) ** (1 / 3), 1, 50)
    assert found["jacobi_radius"] == pytest.approx([expected, 0])
