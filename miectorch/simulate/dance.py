"""A catalogue like DANCe's Pleiades: ground-based proper motions, iYJHK photometry, and i mostly missing."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from astropy.table import Table
from scipy.interpolate import CubicSpline
from scipy.special import expit

from ..catalog.catalog import unit_of
from ..catalog.columns.bands import WAVELENGTHS
from ..errors import InputError
from ..stars.dust.cardelli import cardelli
from .maps import HALF_WIDTH, SKY_CENTER, SKY_SCALE, GaussianMap, as_map

BANDS = ("i", "Y", "J", "H", "K")
COLOR_RANGE = (0.8, 8.0)
_LIMIT = 100.0  # mas/yr
_DEPTHS = np.array([23.2, 20.7, 19.9, 19.3, 19.0])  # the magnitudes whose errors are 0.1
_LOSSES = np.array([0.0, 0.19, 0.07, 0.075, 0.05])  # the shares missing at random

# A smooth dwarf sequence at the Pleiades: Y, J, H and K against i-K.
sequence = CubicSpline(
    [0.8, 3.2, 5.2, 8.0],
    [[8.1, 7.9, 7.7, 7.65], [13.55, 13.0, 12.4, 12.15], [16.85, 16.0, 15.35, 14.9], [21.7, 20.4, 19.1, 18.2]],
)


class Simulation(NamedTuple):
    """A catalogue that `fit` reads, and its truth: `id`, `true_member`, `true_binary`, `true_av` and unreddened values.

    >>> catalog, truth = dance_catalog(100)
    >>> len(catalog) == len(truth)
    True
    """

    catalog: Table
    truth: Table


@dataclass(frozen=True)
class Population:
    """The true parameters of `dance_catalog`. Motions are in mas/yr and scatters in mag.

    >>> Population(member_fraction=0.1).binary_fraction
    0.14
    """

    member_fraction: float = 0.02
    binary_fraction: float = 0.14
    motion: tuple[float, float] = (16.13, -39.03)
    motion_weights: tuple[float, ...] = (0.43, 0.46, 0.11)
    motion_sigmas: tuple[float, ...] = (1.7, 4.5, 12.5)
    dispersion: tuple[float, ...] = (0.1, 0.035, 0.025, 0.025, 0.025)  # of i-K, Y, J, H, K
    member_colors_observed: float = 0.7
    field_colors_observed: float = 0.024
    rough: bool = False  # break the model as a real cloud does: a noisy map, R_V = 4.5, foreground stars, unequal pairs


def _colors(
    rng: np.random.Generator, count: int, weights: list[float], means: list[float], sigmas: list[float]
) -> np.ndarray:
    colors = np.full(count, np.nan)
    while (pending := np.flatnonzero(~((colors > COLOR_RANGE[0]) & (colors < COLOR_RANGE[1])))).size:
        pick = rng.choice(len(weights), len(pending), p=weights)
        colors[pending] = rng.normal(np.take(means, pick), np.take(sigmas, pick))
    return colors


def _field_features(rng: np.random.Generator, count: int) -> np.ndarray:
    """Dwarfs that grow in number with distance until the survey's depth cuts them off, and some red galaxies."""
    stars = np.zeros((0, 5))
    while len(stars) < count:
        color = _colors(rng, 3 * count, [0.93, 0.07], [2.85, 4.0], [0.85, 1.1])
        behind = 7.4 - rng.exponential(2.0, 3 * count)
        drawn = np.c_[color, sequence(color) + behind[:, None]] + rng.normal(
            0, [0.12, 0.05, 0.045, 0.04, 0.04], (3 * count, 5)
        )
        stars = np.vstack([stars, drawn[(behind > -1.8) & (rng.random(3 * count) < expit((17 - drawn[:, 4]) / 0.6))]])
    galaxies = rng.normal(17.7, 1.0, (count, 1)) * [0, 1, 1, 1, 1] + rng.normal(
        [3.9, 2.2, 1.6, 0.8, 0], [0.7, 0.3, 0.2, 0.15, 0.1], (count, 5)
    )
    return np.where(rng.random((count, 1)) < 0.15, galaxies, stars[:count])


def _motions(rng: np.random.Generator, member: np.ndarray, errors: np.ndarray, population: Population) -> np.ndarray:
    """The field is a skewed fan: faster populations are wider, and lie further towards the solar antapex."""
    motion = np.full((len(member), 2), np.inf)
    while (pending := np.flatnonzero(np.abs(motion).max(1) > _LIMIT)).size:
        width = np.exp(rng.normal(2.45, 0.68, (len(pending), 1))).clip(3.8)
        field = np.minimum(width, 22) * [0.7, -1.3] + width * rng.standard_normal((len(pending), 2))
        sigma = rng.choice(population.motion_sigmas, (len(pending), 1), p=population.motion_weights)
        cluster = population.motion + sigma * rng.standard_normal((len(pending), 2))
        motion[pending] = np.where(member[pending, None], cluster, field) + errors[pending] * rng.standard_normal(
            (len(pending), 2)
        )
    return motion


def dance_catalog(
    sources: int = 100_000, dust: str | GaussianMap = "map2", seed: int = 0, population: Population | None = None
) -> Simulation:
    """Members are extincted uniformly up to the map's av_max, the field by all of it. A seed's stars are the same under every map.

    >>> len(dance_catalog(100, dust="map1").catalog)
    100
    """
    rng = np.random.default_rng(seed)
    population = population or Population()
    if sources < 1 or not (0 <= population.member_fraction <= 1 and 0 <= population.binary_fraction <= 1):
        raise InputError("A simulation needs at least one source, and fractions from 0 to 1.")
    member = rng.permutation(sources) < rng.binomial(sources, population.member_fraction)
    binary = member & (rng.random(sources) < population.binary_fraction)
    color = _colors(rng, sources, [0.12, 0.14, 0.66, 0.08], [1.4, 2.4, 3.45, 5.5], [0.35, 0.35, 0.38, 0.7])
    brighter = 0.75 * binary
    if population.rough:
        brighter = brighter * (1 - 0.8 * rng.random(sources) ** 2) + rng.normal(0, 0.12, sources)
    cluster = np.c_[color, sequence(color) - brighter[:, None]] + rng.normal(0, population.dispersion, (sources, 5))
    features = np.where(member[:, None], cluster, _field_features(rng, sources))
    true = np.c_[features[:, 0] + features[:, 4], features[:, 1:]]

    x, y = rng.uniform(-HALF_WIDTH, HALF_WIDTH, (2, sources))
    av_max = as_map(dust)(x, y).round(4)
    av = av_max * np.where(member, rng.random(sources), 1)
    if population.rough:
        av *= rng.lognormal(0, 0.25, sources) * (member | (rng.random(sources) > 0.2))
    law = cardelli(np.array([WAVELENGTHS[band] for band in BANDS], float), 4.5 if population.rough else 3.1)
    errors = np.hypot(0.04, 0.1 * 10 ** (0.3 * (true - _DEPTHS))).clip(max=0.5) * rng.lognormal(0, 0.2, (sources, 5))
    seen = true + av[:, None] * law + errors * rng.standard_normal((sources, 5))
    lost = rng.random((sources, 5)) < _LOSSES
    lost[:, 0] = lost[:, 4] | (
        rng.random(sources) > np.where(member, population.member_colors_observed, population.field_colors_observed)
    )
    lost[:, 1] |= rng.random(sources) < expit((12.3 - true[:, 1]) / 0.3)  # Y saturates
    motion_errors = (
        (np.hypot(0.9, 6 * 10 ** (0.22 * (true[:, 4:] - 17.5))) * rng.lognormal(0, 0.4, (sources, 1)))
        .clip(max=25)
        .repeat(2, 1)
    )
    motion = _motions(rng, member, motion_errors, population)

    columns = {"ra": SKY_CENTER[0] + SKY_SCALE * x, "dec": SKY_CENTER[1] + SKY_SCALE * y}
    for name, values, sigmas in zip(
        ("pmra", "pmdec", *BANDS),
        np.c_[motion, np.where(lost, np.nan, seen)].T,
        np.c_[motion_errors, np.where(lost, np.nan, errors)].T,
    ):
        columns |= {name: values, f"{name}_error": sigmas}
    columns = {name: values.round(5) for name, values in (columns | {"av_max": av_max}).items()}
    catalog = Table({"id": np.arange(sources)} | columns, units={name: unit_of(name) for name in columns})
    truth = {"id": catalog["id"], "true_member": member.astype(int), "true_binary": binary.astype(int), "true_av": av}
    truth |= {"true_color": np.where(member, color, features[:, 0])} | {
        f"true_{band}": true[:, index] for index, band in enumerate(BANDS)
    }
    return Simulation(catalog, Table(truth))
