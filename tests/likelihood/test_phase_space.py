"""A population in six dimensions, against stars drawn in space, quadrature, and the compiled kernel."""

from dataclasses import replace
from functools import partial

import cases
import numpy as np
import pyro.distributions as dist
import pytest
import torch
from astropy import units as u
from astropy.coordinates import CartesianDifferential, CartesianRepresentation, SkyCoord

import miectorch
from miectorch._support import sky
from miectorch.backends import Engine
from miectorch.backends.parts import with_parts
from miectorch.backends.plain import TorchClusterKernel
from miectorch.catalog.coverage.footprint import Footprint
from miectorch.kernels.cpu import CpuClusterKernel, instruction_sets
from miectorch.likelihood import Part, PhaseSpace
from miectorch.likelihood.phase_space.frame import Frame, astrometry_of, space_values
from miectorch.simulate import Cluster, region_catalog, synthetic_catalog

QUICK = {"method": "laplace", "threads": 1, "measure_extinction": False}
CENTER, DISTANCE, RADIUS, VELOCITY, DISPERSION, EXPANSION = sky.direction(60, 30), 100, 3, (12, -20, 25), 0.5, 0.1


@pytest.fixture(scope="module")
def simulated():
    return region_catalog([Cluster(200, av=0.3, expansion=0.1)], 500, 1.5, seed=1, limit=19)


@pytest.fixture(scope="module")
def fitted(simulated):
    return miectorch.fit(simulated.catalog, **QUICK)


def frame_of_a_cone(radius):
    points = np.random.default_rng(0).uniform(-radius, radius, (20_000, 2))
    footprint = Footprint(sky.from_offsets(points[np.hypot(*points.T) < radius], CENTER))
    nodes, areas = footprint.quadrature(np.zeros(2), 1.0)
    offsets = sky.from_offsets(nodes, footprint.middle) @ sky.local_axes(CENTER).T - [0, 0, 1]
    return Frame(CENTER, np.c_[offsets, areas * np.radians(1) ** 2], 1.0, 1.0, 10.0, 1, 0.15, (), 0.75)


def true_values(frame, halo_logit=-30.0):
    values = {f"space_{name}": prior.mean.numpy() for name, prior in frame.part.priors().items()}
    rate = 1000 / 4.74047 / DISTANCE
    return values | {
        "space_log_radius": np.log([np.degrees(RADIUS / DISTANCE) - 0.1]),
        "space_halo_logit": np.array([halo_logit]),
        "space_radial_velocity": np.array([float(VELOCITY[2])]),
        "space_gradient": np.array([EXPANSION, 0, 0, 0]),
        "astrometry_mean": np.array([rate * VELOCITY[0], rate * VELOCITY[1], 1000 / DISTANCE]),
        "astrometry_weights": np.ones(1),
        "astrometry_sigmas": np.array([[rate * DISPERSION, rate * DISPERSION, 1e-3]]),
        "astrometry_correlations": np.zeros((1, 3)),
    }


def stars_in_space(count):
    """A Plummer sphere that expands, as astropy sees it, with errors of 0.3 mas and mas/yr."""
    rng, axes = np.random.default_rng(1), sky.local_axes(CENTER)
    places = RADIUS * rng.normal(size=(count, 3)) / np.sqrt(rng.chisquare(2, (count, 1)))
    velocities = rng.normal(VELOCITY, DISPERSION, (count, 3)) + EXPANSION * places
    moving = CartesianDifferential((velocities @ axes).T * u.km / u.s)
    seen = SkyCoord(CartesianRepresentation(((places + [0, 0, DISTANCE]) @ axes).T * u.pc, differentials=moving))
    true = {"pmra": seen.pm_ra_cosdec.value, "pmdec": seen.pm_dec.value, "parallax": 1000 / seen.distance.pc}
    table = {"ra": seen.ra.deg, "dec": seen.dec.deg} | {name: rng.normal(each, 0.3) for name, each in true.items()}
    catalog = miectorch.read_catalog(
        table | {f"{name}_error": np.full(count, 0.3) for name in true}, gaia_corrections=False
    )
    inside = sky.separations(catalog.directions, CENTER) < 15
    return catalog.take(inside), seen.distance.pc[inside]


def test_the_truth_is_the_likeliest_and_each_stars_distance_is_right():
    frame, (catalog, distances) = frame_of_a_cone(15), stars_in_space(3000)
    values = true_values(frame)
    placed = frame.placement(catalog, values)
    assert np.mean(
        np.abs(DISTANCE * placed.distance - distances) < 1.645 * DISTANCE * placed.distance_std
    ) == pytest.approx(0.9, abs=0.04)
    steps = {
        "space_log_radius": [0.15],
        "space_center": [0.15, 0],
        "space_shape": [0, 0, 0.2, 0, 0],
        "space_radial_velocity": [2.0],
        "space_gradient": [0, 0.02, 0, 0],
        "astrometry_mean": [0, 0, 0.06],
    }
    for name, step in steps.items():
        for sign in (-1, 1):
            moved = frame.placement(catalog, values | {name: values[name] + sign * np.array(step)})
            assert moved.log_density.sum() < placed.log_density.sum(), (name, sign)


def test_the_density_is_normalised_over_the_footprint_and_the_astrometry():
    frame, star = frame_of_a_cone(6), stars_in_space(50)[0].take([0])
    values = true_values(frame, 0.0) | {
        "space_shape": np.array([0.5, -0.3, 0.2, 0.3, 0]),
        "space_center": np.array([0.5, 0.3]),
    }
    axis = np.arange(-6, 6, 0.05) + 0.025
    points = np.stack(np.meshgrid(axis, axis), -1).reshape(-1, 2)
    surfaces = np.exp(frame.log_surfaces(sky.from_offsets(points[np.hypot(*points.T) < 6], CENTER), values))
    np.testing.assert_allclose(surfaces.sum(1) * np.radians(0.05) ** 2, 0.5, rtol=0.02)

    # Without a proper motion, only the parallax is left to integrate over.
    parallaxes = np.arange(-20, 40, 0.02)
    many, absent = star.take(np.zeros(len(parallaxes), int)), np.nan * parallaxes
    many = replace(many, data=many.data | {"pmra": absent, "pmdec": absent, "parallax": parallaxes})
    expected = np.exp(frame.log_surfaces(star.directions, values))[:, 0] @ [1, frame.halo_trust]
    assert 0.02 * np.exp(frame.placement(many, values).log_density).sum() == pytest.approx(expected, rel=1e-3)


def test_parameters_may_have_a_leading_axis(fitted):
    frame, draws = fitted.model.structure.frame, {name: each[0, :3] for name, each in fitted.posterior.items()}
    data = frame.data(fitted.catalog.take(slice(40)))
    together = frame.part(data, astrometry_of(draws), **space_values(draws))
    for index in range(3):
        one = {name: each[index] for name, each in draws.items()}
        torch.testing.assert_close(together[index], frame.part(data, astrometry_of(one), **space_values(one)))


@pytest.mark.parametrize("build", instruction_sets())
@pytest.mark.parametrize("seed", range(3))
def test_the_kernel_matches_the_module(fitted, build, seed):
    model, rng = fitted.model, np.random.default_rng(seed)
    catalog = fitted.catalog.take(np.argsort(-fitted.members["p_member"])[seed:300:5])
    for names in (("ra", "dec"), ("parallax",), ("pmra", "pmdec")):
        gaps = np.where(rng.random(len(catalog)) < 0.1, np.nan, 0)
        catalog = replace(catalog, data=catalog.data | {name: catalog.data[name] + gaps for name in names})
    values = fitted.parameters(seed)
    for name in ("shape", "halo_shape", "halo_offset", "halo_logit", "gradient", "depth_gradient"):
        values[f"space_{name}"] = values[f"space_{name}"] + rng.normal(0, 0.3, values[f"space_{name}"].shape)
    structure = replace(model.structure, frame=replace(model.structure.frame, halo_trust=1 - 0.2 * seed))
    windows = np.tile([0, model.structure.color_nodes], (len(catalog), 2))
    arguments = model.sources(catalog, Engine()), windows, structure.reddening, structure.binary_offset
    kernel = with_parts(partial(CpuClusterKernel, instruction_set=build), structure.parts, knows_space=True)(*arguments)
    twin = with_parts(TorchClusterKernel, structure.parts)(*arguments)
    assert isinstance(kernel, CpuClusterKernel)
    cases.assert_cluster_kernels_agree(kernel, twin, structure.tables(values))


def test_the_module_the_run_folder_and_a_synthetic_catalogue_agree_with_the_fit(fitted, tmp_path):
    with torch.no_grad():
        assert (
            np.abs(fitted.module().probability(**fitted.tensors()).numpy() - fitted.members["p_member"]).mean() < 0.003
        )
    replace(fitted, config=fitted.config.updated(report=False)).save(tmp_path)
    run = miectorch.load(tmp_path)
    np.testing.assert_allclose(run.classify(fitted.catalog)["p_member"], fitted.members["p_member"], atol=1e-4)
    drawn, truth = synthetic_catalog(run)
    rates = miectorch.evaluate(run.classify(drawn)["p_member"], truth["true_member"])
    assert rates.tpr > 95 and rates.cr < 5


def test_nuts_samples_the_size_and_the_flow(simulated):
    summary = miectorch.fit(simulated.catalog, photometry=False, **QUICK | {"method": "nuts"}).summary
    assert summary["converged"]
    for name, true in {"half_number_angle": np.degrees(1.5 / 400), "expansion": 0.1, "velocity_dispersion": 1}.items():
        found = summary["parameters"][name]
        assert found["method"] == "nuts" and abs(found["median"] - true) < 3.5 * found["std"]


@pytest.mark.slow
def test_a_new_parameter_needs_only_its_parts_own_file(simulated, monkeypatch):
    priors, forward = PhaseSpace.priors, PhaseSpace.forward

    def with_an_offset(self, data, tables, velocity_offset, **parameters):
        return forward(self, data, tables, **parameters) - (velocity_offset - 0.7).square()

    offset = torch.distributions.Normal(torch.zeros(1).double(), 1.0)
    monkeypatch.setattr(PhaseSpace, "priors", lambda self: priors(self) | {"velocity_offset": offset})
    monkeypatch.setattr(PhaseSpace, "forward", with_an_offset)
    result = miectorch.fit(simulated.catalog, photometry=False, **QUICK)
    assert result.posterior["space_velocity_offset"].mean() == pytest.approx(0.7, abs=0.02)


class Lithium(Part):
    columns = ("lithium",)

    def priors(self):
        return {"mean": dist.Normal(0.0, 2.0)}

    def forward(self, data, tables, mean):
        return dist.Normal(mean, 0.5).log_prob(data["lithium"])

    def log_field(self, data):
        return dist.Normal(0.0, 0.5).log_prob(data["lithium"])


def test_a_users_part_reads_a_column_with_gaps(simulated):
    table, is_member = simulated.catalog.copy(), simulated.truth["true_member"] == 1
    table["lithium"] = np.random.default_rng(0).normal(2.0 * is_member, 0.5)
    table["lithium"][::4] = np.nan
    miectorch.register_term("lithium", Lithium())
    result = miectorch.fit(table, terms=["lithium"], photometry=False, **QUICK)
    found, measured = result.summary["parameters"]["lithium_mean"], table["lithium"][is_member]
    assert found["median"] == pytest.approx(np.nanmean(measured), abs=0.02)
    assert found["std"] == pytest.approx(0.5 / np.sqrt(np.isfinite(measured).sum()), rel=0.2)
    with pytest.raises(miectorch.InputError, match="lithium"):
        miectorch.fit(simulated.catalog, terms=["lithium"], **QUICK)


def test_the_core_cannot_become_a_needle():
    space = PhaseSpace(np.zeros((1, 4)), 1.0, 1.0, 1.0)
    found = space.core_shape({"shape": torch.tensor([9.0, 0.5, 2.0, 0, 0])})
    np.testing.assert_allclose(found, [1.5, 0.5, 2, 0, 0], atol=1e-3)
