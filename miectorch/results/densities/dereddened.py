"""Distributions from the members' own dereddened magnitudes, and the completeness beside any distribution."""

import numpy as np
from astropy.table import Table
from scipy.ndimage import gaussian_filter1d
from scipy.special import expit

from ...catalog import Catalog
from ...catalog.coverage.limits import Limits
from ...inference.population import FittedPopulation
from ...inference.stellar.population import completeness_at
from ..membership import likely_rows
from .distributions import POINTS, distance_modulus

Densities = dict[str, tuple[np.ndarray, np.ndarray]]


def member_densities(
    catalog: Catalog, members: Table, population: FittedPopulation, number: int, count: int
) -> Densities:
    """For each photometric feature, a grid and `count` smoothed densities. Each has its own draw of every member's
    weight and A_V, and of the zero point."""
    assert population.stars is not None
    rng = np.random.default_rng(0)
    rows = likely_rows(members, number)
    features = catalog.features
    weights = np.asarray(members["p_member"])[rows] * rng.exponential(size=(count, len(rows)))
    shared = rng.normal(0, population.stars.zero_point_error, (count // 2 + 1, 1))
    shifts = (
        np.asarray(members["av_std"])[rows] * rng.normal(size=weights.shape)
        + np.hstack([shared, -shared]).reshape(-1, 1)[:count]
    )
    densities = {}
    for name, ratio in zip(features.photometry, features.reddening):
        values = np.asarray(members[f"{name}_dereddened"], float)[rows]
        seen = np.isfinite(values)
        if seen.sum() < 5:
            continue
        width = 0.6 * np.ptp(np.quantile(values[seen], [0.25, 0.75])) * seen.sum() ** -0.3 + 0.01
        margin = 4 * width + 2 * ratio * shifts.std()
        edges = np.linspace(values[seen].min() - margin, values[seen].max() + margin, POINTS + 1)
        counts = np.array(
            [
                np.histogram(values[seen] + ratio * shift[seen], edges, weights=own[seen])[0]
                for shift, own in zip(shifts, weights)
            ]
        )
        smooth = gaussian_filter1d(counts, width / (edges[1] - edges[0]), mode="constant")
        densities[name] = (edges[1:] + edges[:-1]) / 2, smooth / smooth.sum(1, keepdims=True) / np.diff(edges)
        if name != "color" and "distance" in population.posterior:
            grid, draws = densities[name]
            densities[f"absolute_{name}"] = grid - np.median(distance_modulus(population.posterior["parallax"])), draws
    return densities


def completeness(
    catalog: Catalog, members: Table, population: FittedPopulation, number: int, limits: Limits, densities: Densities
) -> dict[str, np.ndarray]:
    """On the grid of each photometric feature, the share of the stars that the survey would have detected."""
    features = catalog.features
    stars = population.stars
    structure = population.model.structure
    rows = likely_rows(members, number)
    found = {}
    limited = [(features.photometry.index(band), *limit) for band, limit in limits.items() if band in features.bands]
    for index, name in enumerate(features.photometry):
        grid = densities[name][0]
        own = features.color if name == "color" else (name,)
        if stars and stars.has_ages and set(own) <= set(stars.family.bands):
            weights = sum(sign * (np.array(stars.family.bands) == band) for band, sign in zip(own, (1.0, -1.0)))
            found[name] = completeness_at(stars, np.asarray(weights), grid)
        elif limited and len(rows):
            av = np.quantile(np.nan_to_num(np.asarray(members["av"], float)[rows]), np.linspace(0.02, 0.98, 25))
            track = structure.tables(population.parameters()).track
            if stars and not catalog.av_max.any():  # that sequence was fitted to reddened stars
                track = track - np.median(av) * structure.reddening
            rising = np.maximum.accumulate(track[:, index])
            shares = np.ones((len(grid), len(av)))
            for column, limit, width in limited:
                # Beyond the ends of the sequence, the other bands keep their offset from this one.
                there = grid + np.interp(grid, rising, track[:, column] - track[:, index])
                shares *= expit((limit - there[:, None] - av * features.reddening[column]) / width)
            found[name] = shares.mean(1)
        if name in found and f"absolute_{name}" in densities:
            found[f"absolute_{name}"] = found[name]
    return found
