"""Space motion against astropy and a known truth."""

import numpy as np
import pytest
from astropy import units as u
from astropy.coordinates import CartesianDifferential, SkyCoord, SphericalCosLatDifferential

import miectorch
from miectorch.likelihood.phase_space.motion import SpaceMotion
from miectorch.simulate import Cluster, region_catalog

QUICK = {"method": "laplace", "threads": 1, "bands": ["G"], "color": "BP-RP", "measure_extinction": False}
NEAR = Cluster(350, 8.8, 50, (22, -7, 38), 3.5, 0.4, av=0.01, disc_fraction=0, scatter=0.02)


@pytest.mark.parametrize("center", [(0.2, 10), (359.9, -40), (120, 89.5), (250, -90)])
def test_expected_motions_agree_with_astropy(center):
    ra, dec = np.array([359.5, 0.5, 0, 77, 180, 300]), np.array([12, 8, 90, -90, 88, -87])
    speeds = np.array([20.0, -7, 35])
    rates = {"pm_ra_cosdec": speeds[0] / 4.74047 * u.mas / u.yr, "pm_dec": speeds[1] / 4.74047 * u.mas / u.yr}
    middle = SkyCoord(*center * u.deg, distance=1 * u.kpc, radial_velocity=speeds[2] * u.km / u.s, **rates)
    velocity = CartesianDifferential(middle.velocity.d_xyz[:, None] * np.ones(6))
    stars = SkyCoord(ra * u.deg, dec * u.deg, 1 * u.kpc).data
    expected = velocity.represent_as(SphericalCosLatDifferential, stars)
    motion = SpaceMotion(SkyCoord(*center, unit="deg").cartesian.xyz.value, 1.0, 0.0, speeds, 1.0, 0.0)
    found = motion.expected(miectorch.read_catalog({"ra": ra, "dec": dec, "pmra": ra, "pmdec": ra}))
    across = [each.to_value(u.mas / u.yr, u.dimensionless_angles()) for each in (expected.d_lon_coslat, expected.d_lat)]
    np.testing.assert_allclose(found.T, [*across, expected.d_distance.to_value(u.km / u.s)], atol=1e-4)


@pytest.fixture(scope="module")
def near():
    return region_catalog([NEAR], 1200, 18, (0.5, 20), seed=1, limit=19)


def test_a_nearby_cluster_its_convergent_point_and_its_distances(near):
    result = miectorch.fit(near.catalog, radial_velocity=False, **QUICK)
    members, found, member = result.members, result.summary["parameters"], near.truth["true_member"] == 1
    assert (members["member"] != member).sum() <= 5
    assert found["radial_velocity"]["median"] == pytest.approx(38, abs=1.5) and found["radial_velocity"]["std"] < 1
    assert found["velocity_dispersion"]["median"] == pytest.approx(0.4, rel=0.2)
    pulls = ((members["distance"] - near.truth["true_distance"]) / members["distance_std"])[member & members["member"]]
    assert (
        np.mean(np.abs(pulls) < 1.645) > 0.85 and pulls.std() > 0.7
    )  # the errors allow for outliers, which these lack
    assert miectorch.fit(near.catalog, space_motion=False, **QUICK).model.motion is None


def test_distances_beat_the_parallaxes(region, region_result):
    member = (region.truth["true_member"] == 1) & region_result.members["member"]
    off = (region_result.members["distance"] - region.truth["true_distance"])[member]
    assert np.median(np.abs(off)) < 0.2 * np.median(
        np.abs(1000 / region.catalog["parallax"] - region.truth["true_distance"])[member]
    )
    assert np.mean(np.abs(off) < 1.645 * region_result.members["distance_std"][member]) > 0.8


def test_radial_velocities_reject_strangers_and_allow_for_young_stars(near):
    table, rng = near.catalog.copy(), np.random.default_rng(0)
    member = np.flatnonzero(near.truth["true_member"] & np.isfinite(table["radial_velocity"]))
    table["radial_velocity"][member] += rng.normal(0, 5, len(member))
    result = miectorch.fit(table, **QUICK)
    assert (
        result.model.motion.radial.scatter == pytest.approx(5, rel=0.3)
        and result.members["member"][member].mean() > 0.98
    )
    table["radial_velocity"] += 70
    ratios = [
        result.model.motion.log_velocity_ratio(miectorch.read_catalog(each))[member] for each in (near.catalog, table)
    ]
    assert np.median(ratios[0]) > 1 and np.median(ratios[1]) < -2


def test_offsets_on_the_sky_give_no_space_motion_and_say_so():
    table = region_catalog([Cluster(150, av=0.3)], 300, limit=19).catalog
    table["_x"], table["_y"] = table["ra"] - 60, table["dec"] - 30
    result = miectorch.fit(table[[name for name in table.colnames if name not in ("ra", "dec")]], **QUICK)
    assert result.model.motion is None and "no space motion" in result.summary["notes"][-1]
    assert np.nanmedian(result.members["distance"]) == pytest.approx(400, rel=0.02)
