"""The cluster's population distributions, free of extinction and of measurement errors."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np
import torch
from astropy.table import Table, vstack
from scipy.ndimage import gaussian_filter1d
from scipy.special import ndtr

from ..._support.isolation import PROCESS_SETTINGS
from ...kernels.interface import AnyTables
from ...likelihood.population.model import Model
from ...likelihood.population.structure import Structure
from ...likelihood.priors import Values
from ...likelihood.priors.blocks import Fixed

INTERVAL = (0.05, 0.95)
POINTS, _NODES, _FEW_NODES = 400, 2000, 50


def prior_draws(model: Model, count: int, seed: int = 0) -> list[Values]:
    """`count` draws from the prior."""
    blocks = model.prior.blocks
    fixed = {name: block.value for name, block in blocks.items() if isinstance(block, Fixed)}
    with PROCESS_SETTINGS, torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(seed)
        free = {name: each.sample((count,)).numpy() for name, each in model.prior.distributions.items()}
        return [fixed | {name: each[draw] for name, each in free.items()} for draw in range(count)]


def _with_depth(structure: Structure, draws: list[Values]) -> list[AnyTables]:
    """The tables at the `draws`. The parallaxes of a population in six dimensions also spread by its depth."""
    tables = structure.each_tables(draws)
    if structure.frame is None:
        return tables
    depths = structure.frame.depth({name: np.array([values[name] for values in draws]) for name in draws[0]})
    return [
        each._replace(covariances=each.covariances + np.diag([0, 0, depth**2])) for each, depth in zip(tables, depths)
    ]


def _motion(tables: AnyTables, axis: int, edges: np.ndarray) -> np.ndarray:
    binaries = np.exp(tables.log_class_weights[1])
    weights = np.array([1 - binaries, binaries]) @ np.exp(tables.log_component_weights)
    return np.diff(
        ndtr((edges[:, None] - tables.means[:, axis]) / np.sqrt(tables.covariances[:, axis, axis])) @ weights
    )


def _light(tables: AnyTables, feature: int, offset: float, edges: np.ndarray) -> np.ndarray:
    """Mass per bin of the true colour, or of a magnitude with its intrinsic scatter and the binaries' `offset`."""
    classes = np.exp(tables.log_class_weights[:2] - np.logaddexp(*tables.log_class_weights[:2]))
    places = (tables.track[:, feature] + np.array([[0], [offset]]) - edges[0]) / (edges[1] - edges[0]) - 0.5
    inside = (places >= 0) & (places <= len(edges) - 2)
    mass = (classes[:, None] * np.exp(tables.log_node_weights))[inside]
    places = places[inside]
    below = places.astype(int)
    upper = mass * (places - below)  # each node is shared between the two nearest bins
    binned = np.bincount(below, mass - upper, len(edges)) + np.bincount(below + 1, upper, len(edges))
    sigma = np.sqrt(tables.scatter[feature, feature]) / (edges[1] - edges[0]) if feature else 0
    return gaussian_filter1d(binned[:-1].astype(float), max(sigma, 1.0), mode="constant")


def distance_modulus(parallax: np.ndarray) -> np.ndarray:
    """m - M at `parallax` (mas); NaN unless that is positive."""
    return 10 - 5 * np.log10(np.where(parallax > 0, parallax, np.nan))


def _edges(model: Model, posterior: list[AnyTables]) -> dict[str, np.ndarray]:
    limits = {}
    for axis, name in enumerate(model.features.astrometry):
        reach = 4 * np.median([np.sqrt(tables.covariances[:, axis, axis]).max() for tables in posterior])
        center = np.median([tables.means[0, axis] for tables in posterior])
        limits[name] = center - reach, center + reach
    for feature, name in enumerate(model.features.photometry):
        track = np.array([tables.track[:, feature] for tables in posterior])
        margin = 0.3 + 4 * np.sqrt(posterior[0].scatter[feature, feature]) if feature else 0.1
        limits[name] = track.min() - margin + model.structure.binary_offset[feature], track.max() + margin
    return {name: np.linspace(low, high, POINTS + 1) for name, (low, high) in limits.items()}


def density_draws(
    model: Model,
    posterior: list[Values],
    draws: list[Values],
    given: dict[str, np.ndarray] | None = None,
    known: Collection[str] = (),
) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """For each feature, a grid that spans the `posterior` [points], and the density at each of `draws` [draws, points].

    `given` has the edges of any grid that is already chosen, and the `known` photometric features get no densities. With
    a parallax, `absolute_BAND` is each band less the distance modulus of the draw's mean parallax.
    """
    are_all_known = set(model.features.photometry) <= set(known)
    structure = replace(model.structure, color_nodes=_FEW_NODES if are_all_known else _NODES)
    tables = _with_depth(structure, draws)
    edges = _edges(model, tables if draws is posterior else _with_depth(structure, posterior)) | (given or {})
    masses = {
        name: [_motion(each, axis, edges[name]) for each in tables]
        for axis, name in enumerate(model.features.astrometry)
    }
    for feature, name in enumerate(model.features.photometry):
        wanted = [] if name in known else tables
        masses[name] = [_light(each, feature, structure.binary_offset[feature], edges[name]) for each in wanted]
    if "parallax" in masses and min(values["astrometry_mean"][2] for values in posterior) > 0:
        usual = np.median(distance_modulus(np.array([values["astrometry_mean"][2] for values in posterior])))
        moduli = np.nan_to_num(distance_modulus(np.array([each.means[0, 2] for each in tables])), nan=usual)
        for feature, band in enumerate(model.features.bands, 1):
            edges[f"absolute_{band}"] = own = edges[band] - usual
            masses[f"absolute_{band}"] = [
                _light(each, feature, structure.binary_offset[feature], own + modulus)
                for each, modulus in zip([] if f"absolute_{band}" in known else tables, moduli)
            ]
    return {
        name: ((edges[name][1:] + edges[name][:-1]) / 2, np.reshape(mass, (-1, POINTS)) / np.diff(edges[name]))
        for name, mass in masses.items()
    }


def distribution_table(
    densities: dict[str, tuple[np.ndarray, np.ndarray]], completeness: dict[str, np.ndarray]
) -> Table:
    """Columns feature, value, density (the mean over draws), low and high (their central 90%), and completeness."""
    parts = []
    for name, (grid, draws) in densities.items():
        low, high = np.quantile(draws, INTERVAL, axis=0)
        parts.append(
            Table({"feature": [name] * len(grid), "value": grid, "density": draws.mean(0), "low": low, "high": high})
        )
        parts[-1]["completeness"] = completeness.get(name, np.nan)
    table = vstack(parts)
    table[
        "completeness"
    ].description = "the share of such stars that the catalogue holds; the density is not corrected for it"
    table["value"].description = "mas/yr for pmra and pmdec, mas for parallax, mag otherwise"
    table["density"].description = "per unit of value"
    return table
