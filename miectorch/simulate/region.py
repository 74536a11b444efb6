"""A Gaia and 2MASS download of a star-forming region, from toy stars that have masses, ages, places and velocities.

Unlike `dance_catalog`, it does not follow the membership model.
"""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from astropy import units
from astropy.table import Table, vstack
from scipy.special import expit

from .._support.sky import local_axes, to_galactic
from ..catalog.catalog import unit_of
from ..catalog.gaia.release import RELEASE_COLUMN
from ..errors import InputError
from ..stars.dust.gaia import BANDS as GAIA_BANDS
from ..stars.dust.gaia import gaia_ratio
from .dance import Simulation
from .orbits import king_places, set_free, tail_stars
from .toy_stars import BANDS, is_toy_giant, toy_magnitudes, toy_white_dwarfs, turn_off_mass

Stars = dict[str, np.ndarray]
KINDS = ("dwarf", "giant", "straggler", "white_dwarf")
"""What the column `true_kind` counts, from 0."""
_LEAVING_FOR = 200.0  # Myr; stars that left a cluster before that are lost among the field
_CROWDED = 0.08  # of the region's radius, within which crowding has half of its effect
_NEBULA, _NEBULA_COLOR = (17.5, 1.0), 0.6  # its light in a star's BP, as a magnitude and a scatter; and its BP-RP
_INFRARED_RATIOS = (0.28, 0.18, 0.117, 0.05, 0.03)
_EXCESS = np.array([0.04, 0.1, 0.02, 0.2, 0.5, 1.0, 1.7, 2.5])  # a disc's, per mag in K
_DEPTHS = np.array([23.5, 20.5, 20.0, 16.4, 15.6, 15.0, 15.5, 15.0])  # the magnitudes whose errors are 0.1
_FLOORS = np.array([0.003, 0.004, 0.004, 0.02, 0.025, 0.02, 0.025, 0.025])


@dataclass(frozen=True)
class Cluster:
    """One population of `region_catalog`. Its `systems` are born between 0.1 and 10 solar masses.

    >>> old = Cluster(systems=300, log_age=9.0, av=0.2, disc_fraction=0)
    >>> catalog, truth = region_catalog([old], field=100)
    """

    systems: int = 600
    log_age: float = 6.5
    distance: float = 400.0  # pc
    velocity: tuple[float, float, float] = (8.0, -11.0, 14.0)  # east, north and away, km/s
    radius: float = 1.5  # pc, Plummer's
    dispersion: float = 1.0  # km/s
    av: float = 2.5  # the median, mag; it spreads by half of that
    disc_fraction: float = 0.4
    binary_fraction: float = 0.35
    scatter: float = 0.12  # mag, in all bands together
    mass_slope: float = -2.3  # of dN/dm above 0.5 solar masses; -1.3 below
    offset: tuple[float, float] = (0.0, 0.0)  # east and north, deg
    expansion: float = dataclasses.field(default=0.0, repr=False)  # km/s/pc
    rotation: float = dataclasses.field(default=0.0, repr=False)  # km/s/pc, from north through east
    age_spread: float = dataclasses.field(default=0.0, repr=False)  # dex
    stragglers: float = dataclasses.field(default=0.0, repr=False)  # the share of the systems that are blue stragglers
    white_dwarfs: bool = dataclasses.field(default=False, repr=False)  # whether the dead stars shine as such
    nebulosity: float = dataclasses.field(default=0.0, repr=False)  # the share whose BP and RP hold a nebula's light
    tidal_radius: float = dataclasses.field(default=0.0, repr=False)  # pc; with one, `radius` is that of King's core
    tail_fraction: float = dataclasses.field(default=0.0, repr=False)  # the share that has left into tidal tails
    expanded_for: float = dataclasses.field(default=0.0, repr=False)  # Myr since it had its `radius` and was set free


def _systems(rng: np.random.Generator, count: int, cluster: Cluster, log_age: float | np.ndarray) -> Stars:
    grid = np.geomspace(0.1, 10, 1000)
    shares = grid * (grid / 0.5) ** np.where(grid < 0.5, -1.3, cluster.mass_slope)
    mass = rng.choice(grid, count, p=shares / shares.sum())
    ratio = rng.uniform(0.1, 1, count) * (rng.random(count) < cluster.binary_fraction)
    companion = 10 ** (-0.4 * toy_magnitudes(mass * ratio.clip(0.01), log_age)) * (ratio > 0)[:, None]
    light = -2.5 * np.log10(10 ** (-0.4 * toy_magnitudes(mass, log_age)) + companion)
    disc = rng.random(count) < cluster.disc_fraction
    light += rng.normal(0, cluster.scatter, (count, 1)) - np.outer(disc * rng.lognormal(-1, 0.55, count), _EXCESS)
    stars = {"mass": mass, "mass_ratio": ratio, "disc": disc, "light": light, "log_age": log_age + 0 * mass}
    return stars | {"kind": KINDS.index("giant") * is_toy_giant(mass, log_age), "nebula": np.full(count, np.inf)}


def _add_odd_stars(rng: np.random.Generator, stars: Stars, cluster: Cluster) -> None:
    """Turns some of the `stars` into the other kinds that the `cluster` has."""
    count = len(stars["mass"])
    is_dead = np.isnan(stars["light"][:, 0])
    if cluster.white_dwarfs:
        stars["light"][is_dead] = toy_white_dwarfs(stars["mass"][is_dead], stars["log_age"][is_dead])
        stars["kind"][is_dead] = KINDS.index("white_dwarf")
        stars["mass_ratio"][is_dead] = 0
    if cluster.stragglers:
        rows = np.flatnonzero((rng.random(count) < cluster.stragglers) & ~is_dead)
        heavier = rng.uniform(1.2, 1.9, len(rows))
        stars["mass"][rows] = turn_off_mass(cluster.log_age) * heavier
        since_merger = cluster.log_age + np.log10(rng.uniform(0.1, 0.9, len(rows)) * heavier**-2.5)
        stars["light"][rows] = toy_magnitudes(stars["mass"][rows], since_merger)
        stars["kind"][rows] = KINDS.index("straggler")
        stars["mass_ratio"][rows] = 0
    if cluster.nebulosity:
        stars["nebula"] = np.where(rng.random(count) < cluster.nebulosity, rng.normal(*_NEBULA, count), np.inf)


def _on_orbits(rng: np.random.Generator, stars: Stars, cluster: Cluster, axes: np.ndarray) -> None:
    """Lets the `stars` drift in the Galaxy's tide, as far as the `cluster` has set them free."""
    turn = np.kron(np.eye(2), axes @ to_galactic().T)
    center = np.r_[cluster.distance * np.array([*np.radians(cluster.offset), 1]), cluster.velocity] @ turn
    states = np.c_[stars["position"], stars["velocity"]] @ turn
    if cluster.expanded_for:
        states = set_free(center, states - center, np.full(len(states), cluster.expanded_for))
    stars["tail"] = rng.random(len(states)) < cluster.tail_fraction
    times = rng.uniform(0, min(10 ** (cluster.log_age - 6), _LEAVING_FOR), stars["tail"].sum())
    states[stars["tail"]] = tail_stars(rng, center, 1.37 * np.cbrt(stars["mass"][~stars["tail"]].sum()), times)
    stars["position"], stars["velocity"] = np.split(states @ turn.T, 2, 1)


def _members(rng: np.random.Generator, cluster: Cluster, axes: np.ndarray) -> Stars:
    count = cluster.systems
    places = cluster.radius * rng.normal(size=(count, 3)) / np.sqrt(rng.chisquare(2, (count, 1)).clip(0.15))
    if cluster.tidal_radius:
        places = king_places(rng, count, cluster.radius, cluster.tidal_radius)
    flow = cluster.expansion * places + cluster.rotation * places[:, [1, 0, 2]] * [1, -1, 0]
    log_age = rng.normal(cluster.log_age, cluster.age_spread, count) if cluster.age_spread else cluster.log_age
    stars = _systems(rng, count, cluster, log_age)
    _add_odd_stars(rng, stars, cluster)
    stars |= {
        "position": places + cluster.distance * np.array([*np.radians(cluster.offset), 1]),
        "velocity": rng.normal(cluster.velocity, cluster.dispersion, (count, 3)) + flow,
        "av": cluster.av * rng.lognormal(0, 0.45, count),
    }
    if cluster.tail_fraction or cluster.expanded_for:
        _on_orbits(rng, stars, cluster, axes)
    return stars


def _field(rng: np.random.Generator, count: int, radius: float, cloud: Cluster) -> Stars:
    distance = rng.gamma(3, max(cloud.distance, 60), count)
    cosine = rng.uniform(np.cos(np.radians(radius)), 1, count)
    turn = rng.uniform(0, 2 * np.pi, count)
    direction = np.c_[np.sqrt(1 - cosine**2)[:, None] * np.c_[np.cos(turn), np.sin(turn)], cosine]
    stars = _systems(rng, count, Cluster(disc_fraction=0, scatter=0.2), np.log10(rng.uniform(3e8, 1e10, count)))
    return stars | {
        "position": distance[:, None] * direction,
        "velocity": rng.normal([5, -12, 8], [32, 22, 26], (count, 3)),
        "av": distance / 2000 + cloud.av * rng.lognormal(0, 0.45, count) * (distance > cloud.distance),
    }


def _observe(
    rng: np.random.Generator, stars: Stars, axes: np.ndarray, radius: float, limit: float, crowding: float = 0.0
) -> Table:
    """The detected stars: catalogue columns, then `true_` ones."""
    from astropy.coordinates import (  # slow, and no fit needs it
        CartesianDifferential,
        CartesianRepresentation,
        SkyCoord,
    )

    velocity = CartesianDifferential((stars["velocity"] @ axes).T * units.km / units.s)
    sky = SkyCoord(CartesianRepresentation((stars["position"] @ axes).T * units.pc, differentials=velocity))
    count = len(stars["mass"])
    av = stars["av"]
    distance = sky.distance.pc
    clear = stars["light"] + 5 * np.log10(distance / 10)[:, None]
    ratios = [gaia_ratio(band, clear[:, 1] - clear[:, 2], av) for band in GAIA_BANDS] + [
        0 * av + each for each in _INFRARED_RATIOS
    ]
    light = np.nan_to_num(clear + av[:, None] * np.transpose(ratios), nan=30).clip(max=30)
    is_spoilt = stars["nebula"] < light[:, 1] + 1.5
    for index, fainter in ((1, 0.0), (2, -_NEBULA_COLOR)):
        light[:, index] -= 2.5 * np.log10(1 + 10 ** (0.4 * (light[:, index] - stars["nebula"] - fainter)))
    columns = {"ra": sky.ra.deg, "dec": sky.dec.deg}
    error = np.hypot(0.015, 0.1 * 10 ** (0.25 * (light[:, 0] - 17.5)))
    speed_error = np.where(light[:, 0] < 14.5, np.hypot(0.5, 10 ** (0.3 * (light[:, 0] - 12))), np.nan)
    errors = np.hypot(_FLOORS, 0.1 * 10 ** (0.35 * (light - _DEPTHS)))
    errors[rng.random(errors.shape) > expit((_DEPTHS + 0.7 - light) / 0.2)] = np.nan
    for name, true, sigma in (
        ("pmra", sky.pm_ra_cosdec.value, error),
        ("pmdec", sky.pm_dec.value, error),
        ("parallax", 1000 / distance, error),
        ("radial_velocity", sky.radial_velocity.value, speed_error),
        *zip(BANDS, light.T, errors.T),
    ):
        columns |= {name: true + sigma * rng.normal(size=count), f"{name}_error": sigma}
    columns |= {"true_av": av, "true_distance": distance, "true_G": clear[:, 0]}
    columns |= {f"true_{name}": stars[name] for name in ("mass", "mass_ratio", "disc", "kind", "log_age")}
    columns["true_bad_photometry"], columns["true_tail"] = is_spoilt, stars.get("tail", np.zeros(count, bool))
    angle = np.degrees(np.arccos((stars["position"][:, 2] / distance).clip(-1, 1)))
    own_limit = limit - crowding / (1 + (angle / (_CROWDED * radius)) ** 2)
    inside = stars["position"][:, 2] > distance * np.cos(np.radians(radius))
    return Table(columns)[inside & (rng.random(count) < expit((own_limit - light[:, 0]) / 0.15))]


def _spurious(rng: np.random.Generator, count: int, axes: np.ndarray, radius: float, limit: float) -> Table:
    """Distant giants behind dust, whose solutions a neighbour has spoilt: they seem near, and their errors do not tell.

    They are three times as dense at the region's east edge as at its west, as if the Galaxy's plane lay there.
    """
    tried = 8 * count
    stars = _field(rng, tried, radius, Cluster(distance=2500, av=0))
    direction = stars["position"] / np.linalg.norm(stars["position"], axis=1, keepdims=True)
    stars["position"], stars["av"] = direction * rng.normal(8000, 1000, (tried, 1)), rng.uniform(3, 7, tried)
    stars["light"] = toy_magnitudes(rng.uniform(0.75, 0.95, tried), 9.5) - rng.uniform(3, 7, (tried, 1))
    stars["velocity"] = rng.normal([-120, -200, 0], 110, (tried, 3))
    crowding = 0.5 + 0.25 * direction[:, 0] / np.sin(np.radians(radius))
    is_kept = rng.random(tried) < crowding
    table = _observe(rng, {name: each[is_kept] for name, each in stars.items()}, axes, radius, limit)
    table = table[table["G"] > limit - 3][:count]
    for name in ("pmra", "pmdec", "parallax"):
        table[f"{name}_error"] = np.hypot(table[f"{name}_error"], rng.uniform(0.5, 1.5, len(table)))
    for name in ("pmra", "pmdec"):
        table[name] += 5 * rng.standard_t(3, len(table))
    table["parallax"] = 4 + rng.exponential(1.8, len(table))
    return table


def region_catalog(
    clusters: Sequence[Cluster] = (Cluster(),),
    field: int = 4000,
    radius: float = 1.0,
    center: tuple[float, float] = (60.0, 30.0),
    seed: int = 0,
    wise: bool = False,
    limit: float = 20.5,
    spurious: int = 0,
    crowding: float = 0.0,
) -> Simulation:
    """The `clusters` and `field` stars within `radius` (deg) of `center` (ra, dec), half complete at G = `limit`.

    The first cluster's cloud also dims the field behind it. With `wise`, the catalogue has W1 and W2. It has up to
    `spurious` more field stars with wrong astrometry, as a download of nearby stars has towards the Galactic centre.
    In the middle, the limit is brighter by `crowding` mag.

    >>> print((region_catalog([Cluster(50)], field=100).truth["true_member"] == 0).sum())
    100
    """
    if min(field, spurious) < 0 or not 0 < radius <= 60 or not (clusters or field):
        raise InputError("A region needs some stars, and a radius between 0 and 60 degrees.")
    rng = np.random.default_rng(seed)
    cloud = clusters[0] if clusters else Cluster(av=0.5)
    ra, dec = np.radians(center)
    axes = local_axes(np.array([np.cos(dec) * np.cos(ra), np.cos(dec) * np.sin(ra), np.sin(dec)]))
    stars = _observe(rng, _field(rng, 12 * field + 1, radius, cloud), axes, radius, limit, crowding)[:field]
    parts = [stars, *(_observe(rng, _members(rng, each, axes), axes, radius, limit, crowding) for each in clusters)]
    if spurious:
        parts[0] = vstack([stars, _spurious(rng, spurious, axes, radius, limit)])
    population = np.repeat(np.arange(len(parts)), list(map(len, parts)))
    order = rng.permutation(len(population))
    columns = {name: np.concatenate([part[name] for part in parts])[order] for name in stars.colnames}
    truth = {
        "id": np.arange(len(order)),
        "true_member": (population[order] > 0) * 1,
        "true_population": population[order],
    }
    truth |= {name: columns.pop(name) * 1 for name in list(columns) if name.startswith("true_")}
    truth["true_binary"] = (truth["true_mass_ratio"] > 0.6) * truth["true_member"]
    columns = {name: values.round(6) for name, values in columns.items() if wise or not name.startswith("W")}
    columns[RELEASE_COLUMN] = np.zeros(len(order), int)
    return Simulation(
        Table({"id": truth["id"]} | columns, units={name: unit_of(name) for name in columns}), Table(truth)
    )
