"""Hill's equations against galpy's orbits, and tails and traceback ages against simulated orbits."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy.stats import multivariate_normal

import miectorch
from miectorch._support import sky
from miectorch.likelihood import HillDrift, States
from miectorch.likelihood.phase_space.orbits import states as seen
from miectorch.simulate import Cluster, region_catalog

QUICK = {"method": "laplace", "threads": 1, "measure_extinction": False}
OLD = Cluster(700, 8.7, 150, (-25, -12, 20), 2.5, 0.35, 0.02, 0, scatter=0.02, tail_fraction=0.45)
YOUNG = Cluster(400, 7.0, 160, (-8, -16, 2), 1.0, 0.5, 0.1, 0, scatter=0.05, expanded_for=9)


def by_galpy(states, time):
    """Heliocentric places and inertial velocities after `time` Myr, on the axes that the first star then has."""
    orbit, potential = pytest.importorskip("galpy.orbit"), pytest.importorskip("galpy.potential")
    radius, speed = 8200.0, 228.5
    (x, y, z), (u, v, w) = states[:, :3].T / radius, states[:, 3:].T / speed
    far, angle = np.hypot(1 + x, y), np.arctan2(y, 1 + x)
    outward, along = u * np.cos(angle) + (1 + v) * np.sin(angle), (1 + v) * np.cos(angle) - u * np.sin(angle)
    moved, end = orbit.Orbit(np.c_[far, outward, along, z, w, angle]), time * 1.0227 * speed / radius
    moved.integrate(np.linspace(0, end, 50), potential.MWPotential2014, method="dop853", numcores=1, progressbar=False)
    found = np.array([getattr(moved, name)(end) for name in ("x", "y", "z", "vx", "vy", "vz")]).reshape(2, 3, -1)
    cos, sin = np.cos(turned := moved.phi(end)[0]), np.sin(turned)
    found = np.array([[cos, sin, 0], [-sin, cos, 0], [0, 0, 1]]) @ (found - found[..., :1])
    return (found * np.array([radius, speed])[:, None, None]).reshape(6, -1).T


@pytest.mark.parametrize(
    ("time", "peculiar", "tolerance"), [(20, 0, 0.05), (100, 0, 0.05), (400, 0, 0.06), (20, 20, 0.05), (100, 20, 0.15)]
)
def test_hills_equations_against_an_orbit_integrator(time, peculiar, tolerance):
    offsets = np.random.default_rng(0).normal(0, np.repeat([8, 0.4], 3), (12, 6))
    offsets[0] = 0
    expected = by_galpy(offsets + [0, 0, 0, peculiar, 0, 0], time)
    found = offsets @ HillDrift([0.0, 0, 0])(torch.tensor(float(time)).double()).numpy().T * [-1, 1, 1, -1, 1, 1]
    assert np.linalg.norm((found - expected)[:, :3]) < tolerance * np.linalg.norm(expected[:, :3])


def test_a_gaussian_seen_from_the_sun_against_quadrature(monkeypatch):
    monkeypatch.setattr(seen, "OUTLIERS", 1e-12)
    rng, axes = np.random.default_rng(1), sky.local_axes(sky.direction(40, 25))
    root = rng.normal(size=(6, 6)) * np.repeat([6, 0.3], 3)[:, None]
    mean, covariance = np.r_[205 * axes[2] + 4 * axes[0], 20, -12, 5], root @ root.T
    astrometry, errors = np.r_[axes[:2] @ mean[3:] / 4.74047 * 5 + 0.3, 5.0], np.array([0.08, 0.06, 0.07])
    distances, terms = np.linspace(180, 220, 400), []
    for distance in distances:
        to_data = np.block([[np.eye(3), np.zeros((3, 3))], [np.zeros((2, 3)), axes[:2] * 1000 / 4.74047 / distance]])
        gaussian = multivariate_normal(
            to_data @ mean, to_data @ covariance @ to_data.T + np.diag([0, 0, 0, *errors[:2] ** 2])
        )
        parallax = multivariate_normal(1000 / distance, errors[2] ** 2).pdf(astrometry[2])
        terms.append(distance**2 * parallax * gaussian.pdf(np.r_[distance * axes[2], astrometry[:2]]))
    given = axes, astrometry, np.diag(errors**2), np.full(2, np.nan), np.array(5.0)
    states, gaussian = States.of(*(torch.tensor(each)[None] for each in given)), (mean[None], covariance[None])
    found = seen.log_states(states, *map(torch.tensor, gaussian)).item()
    assert found == pytest.approx(np.log(np.trapezoid(terms, distances)), abs=0.08)
    assert 0 <= seen.least_squares(states, *map(torch.tensor, gaussian)).item() < 10


@pytest.fixture(scope="module")
def tailed():
    table, truth = region_catalog([OLD], 2500, 35, seed=1, limit=19)
    return miectorch.fit(table, **QUICK), truth


def test_tails_are_found_and_kept_out_of_the_radius(tailed):
    result, truth = tailed
    members, found, tail = result.members, result.summary["parameters"], truth["true_tail"] == 1
    assert members["member"][tail].mean() > 0.85 and truth["true_member"][members["member"]].mean() > 0.95
    assert np.mean((members["p_tail"] > 0.5)[tail]) > 0.8 and (members["p_tail"] <= members["p_member"]).all()
    assert found["tail_fraction"]["median"] == pytest.approx(tail.sum() / truth["true_member"].sum(), abs=0.07)
    assert found["half_number_radius"]["median"] == pytest.approx(OLD.radius, rel=0.2)
    assert (
        found["velocity_dispersion"]["median"] == pytest.approx(OLD.dispersion, rel=0.2)
        and "traceback_age" not in found
    )
    radius = np.linalg.norm([members[axis][tail] for axis in "xyz"], axis=0)
    assert np.nanmedian(np.abs(radius / truth["true_distance"][tail] - 1)) < 0.02


def test_a_saved_run_and_the_module_know_the_tails(tailed, tmp_path):
    result = tailed[0]
    result.save(tmp_path)
    again = miectorch.load(tmp_path).classify(result.catalog)
    for name in ("p_member", "p_tail"):
        np.testing.assert_allclose(again[name], result.members[name], atol=0.02)
    some = result.catalog.take(slice(400))
    with torch.no_grad():
        p = result.module().probability(**result.tensors(some)).numpy()
    assert np.abs(p - result.members["p_member"][:400]).mean() < 0.005 and (tmp_path / "figures/tails.png").exists()


@pytest.mark.parametrize(("cluster", "tails"), [(replace(OLD, tail_fraction=0, radius=6), True), (OLD, False)])
def test_no_tails_without_evidence_or_when_they_are_off(cluster, tails):
    result = miectorch.fit(
        region_catalog([cluster], 1500, 35, limit=18).catalog, tails=tails, photometry=False, **QUICK
    )
    assert "tail_fraction" not in result.summary["parameters"] and not result.members["p_tail"].any()


def test_the_traceback_age_with_and_without_radial_velocities():
    table = region_catalog([YOUNG], 300, 12, limit=19).catalog
    ages = [
        miectorch.fit(table, radial_velocity=each, photometry=False, **QUICK).summary["parameters"].get("traceback_age")
        for each in (True, False)
    ]
    assert ages[0]["median"] == pytest.approx(9, abs=1) and ages[0]["low"] < 9 < ages[0]["high"]
    assert ages[1] is None or (ages[1]["low"] < 9 < ages[1]["high"] and ages[1]["std"] > ages[0]["std"])


def test_a_cluster_that_does_not_expand_has_no_traceback_age():
    table = region_catalog([replace(YOUNG, expanded_for=0)], 300, 12, limit=19).catalog
    assert "traceback_age" not in miectorch.fit(table, photometry=False, **QUICK).summary["parameters"]
