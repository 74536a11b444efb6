"""The field's dependence on the place and on the astrometry, against known areas and quadrature."""

from dataclasses import replace

import numpy as np
import pytest
from astropy.table import vstack

import miectorch
from miectorch._support.collective import ONE_PROCESS
from miectorch.backends import Engine
from miectorch.catalog.coverage.footprint import Footprint
from miectorch.likelihood.field.fitting import fit_field
from miectorch.likelihood.field.motions import fit_motions
from miectorch.likelihood.field.patches import Patches
from miectorch.simulate import region_catalog


def field_of(table):
    catalog = miectorch.read_catalog(table, color="BP-RP", bands=["G"])
    return catalog, fit_field(
        catalog, np.zeros(len(catalog)), catalog.config, Engine(), footprint=Footprint(catalog.directions)
    )


def test_the_whole_sky_has_its_area():
    vectors = np.random.default_rng(0).normal(size=(20_000, 3))
    patches = Patches.over(Footprint(vectors / np.linalg.norm(vectors, axis=1, keepdims=True)), 20_000)
    assert patches.is_wide and patches.areas.sum() == pytest.approx(4 * np.pi, rel=0.02)


def test_merged_cones_keep_their_own_areas_densities_and_cuts():
    near, far = (region_catalog([], 12_000, 1, (ra, 0), seed=ra).catalog for ra in (60, 75))
    near, far = near[near["parallax"] > 1.2], far[(far["parallax"] > 0.5) & (far["parallax"] < 1.5)]
    table = vstack([near, far])
    table["id"] = np.arange(len(table))
    catalog, field = field_of(table)
    places, cone = field.places, np.pi * np.radians(1) ** 2
    patch = places.patches.index(catalog)
    assert places.patches.areas.sum() == pytest.approx(2 * cone, rel=0.15)
    for rows, part, limits in ((patch[: len(near)], near, (1.2, None)), (patch[len(near) :], far, (0.5, 1.5))):
        assert np.median(places.densities[rows]) == pytest.approx(len(part) / len(table) / cone, rel=0.15)
        low, high = np.median(places.parallax_limits[rows], 0)
        assert low == pytest.approx(limits[0], abs=0.05) and (limits[1] is None or high == pytest.approx(1.5, abs=0.05))


def test_a_deep_fields_photometry_is_normalised_and_follows_the_parallax():
    catalog, field = field_of(region_catalog([], 6000, 1, seed=1).catalog)
    light = field.photometry
    color, magnitude = (np.linspace(low, high, 150) for low, high in zip(light.low, light.high[:2]))
    grid = [each.ravel() for each in np.meshgrid(color, magnitude)]
    for parallax in (1.0, 2.5):
        star = catalog.take(np.zeros(len(grid[0]), int))
        values = {"parallax": parallax, "parallax_error": 0.02, "color_error": 0.03, "G_error": 0.05}
        data = {name: np.full(len(star), value) for name, value in values.items()} | dict(zip(("color", "G"), grid))
        star, unseen = replace(star, data=star.data | data), dict.fromkeys(("color", "G"), np.nan * grid[0])
        both, moving = (
            sum(field.log_density(each, Engine())) for each in (star, replace(star, data=star.data | unseen))
        )
        density = np.exp(both - moving)
        assert density.sum() * np.diff(color)[0] * np.diff(magnitude)[0] == pytest.approx(1, abs=0.1)
        alike = (np.abs(catalog.data["parallax"] / parallax - 1) < 0.15) & (np.abs(catalog.data["color"] - 1.5) < 0.2)
        mean = np.average(grid[1], weights=density * (np.abs(grid[0] - 1.5) < 0.2))
        assert mean == pytest.approx(catalog.data["G"][alike].mean(), abs=0.6)


def test_the_components_motions_are_freed_of_their_errors():
    rng, true = np.random.default_rng(0), np.array([[-3, 2, 1.0], [8, -9, 100]])
    kind, errors = rng.integers(2, size=20_000), rng.uniform(0.1, 1.5, 20_000)
    scales = np.sqrt((true[kind, 2] + errors**2) * 4 / rng.chisquare(4, 20_000))
    motions = true[kind, :2] + scales[:, None] * rng.normal(size=(20_000, 2))
    found = fit_motions(motions, errors[:, None, None] ** 2 * np.eye(2), np.eye(2)[kind], ONE_PROCESS)
    np.testing.assert_allclose(found, true, rtol=0.15)
