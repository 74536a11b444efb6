"""Synthetic catalogues drawn from a fitted run, with the real catalogue's errors and gaps."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import torch
from astropy.table import Table

from ..catalog import Catalog
from ..catalog.columns.vocabulary import CORRELATIONS
from ..catalog.gaia.release import RELEASE_COLUMN
from ..likelihood.phase_space.frame import Frame, astrometry_of, space_values
from ..likelihood.phase_space.six_dimensions import DEPTH_VARIANCES, DEPTH_WEIGHTS, OUTLIER_WIDTH, OUTLIERS
from ..likelihood.priors import Values
from ..likelihood.priors.terms import SPACE
from .dance import Simulation

if TYPE_CHECKING:
    from ..inference.population import FittedPopulation
    from ..likelihood.field.density import Field
    from ..likelihood.field.mixture import Mixture
    from ..results import Fit

_MAGNITUDE_BINS = 12


def _choose(rng: np.random.Generator, weights: np.ndarray) -> np.ndarray:
    """One index for each row of `weights`."""
    running = weights.cumsum(1)
    return (running < rng.random((len(weights), 1)) * running[:, -1:]).sum(1)


def _noise(rng: np.random.Generator, covariances: np.ndarray) -> np.ndarray:
    roots = np.linalg.cholesky(
        covariances * (1 + 1e-6 * np.eye(covariances.shape[-1])) + 1e-14 * np.eye(covariances.shape[-1])
    )
    return (roots @ rng.standard_normal((*covariances.shape[:-1], 1)))[..., 0]


def _from_mixture(
    rng: np.random.Generator, mixture: "Mixture", component: np.ndarray, av_max: np.ndarray
) -> np.ndarray:
    p = mixture.parameters
    values = rng.uniform(mixture.low, mixture.high, (len(component), len(mixture.low)))
    pending = np.flatnonzero(component < len(p.weights))
    for _ in range(20):  # the Gaussians are truncated to the box
        if not len(pending):
            break
        k = component[pending]
        av = av_max[pending] * rng.normal(p.depths[k], np.sqrt(p.depth_variances[k]))
        values[pending] = p.means[k] + av[:, None] * mixture.reddening + _noise(rng, p.covariances[k])
        pending = pending[((values[pending] < mixture.low) | (values[pending] > mixture.high)).any(1)]
    return values


def _even_field(rng: np.random.Generator, field: "Field", av_max: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    count = len(av_max)
    component = rng.choice(len(field.astrometry.weights), count, p=field.astrometry.weights)
    astrometry = _from_mixture(rng, field.astrometry, component, av_max)
    if field.photometry is None:
        return astrometry, np.full((count, 1), np.nan)
    light = field.photometry
    factors = np.ones((count, 1)) if field.coupling is None else field.coupling[component]
    if light.motions is None:
        return astrometry, _from_mixture(rng, light, _choose(rng, factors * light.weights), av_max)
    component = _choose(rng, light.gating(astrometry, np.zeros((count, 3, 3)))[0])
    drawn = _from_mixture(rng, light, component, av_max)
    # A draw is one at the star's own parallax once it has moved there along its Gaussian's regression.
    covariances = light.parameters.covariances
    slopes = np.pad(covariances[:, :, -1] / covariances[:, -1:, -1], ((0, 1), (0, 0)))[component]
    return astrometry, (drawn + slopes * (astrometry[:, 2:] - drawn[:, -1:])).clip(light.low, light.high)[:, :-1]


def _field(rng: np.random.Generator, field: "Field", sites: Catalog) -> tuple[np.ndarray, np.ndarray]:
    """The astrometry and the photometry of field stars at these `sites`."""
    av_max = field.dust.at(sites) if field.dust else sites.av_max
    places = field.places
    if places is None:
        return _even_field(rng, field, av_max)
    patch = places.patches.index(sites)
    astrometry = np.zeros((len(sites), 3))
    light = np.zeros((len(sites), len(sites.features.reddening)))
    for index in np.unique(patch):
        rows = patch == index
        astrometry[rows], light[rows] = _even_field(rng, field.in_patch(index), av_max[rows])
    if places.groups:
        astrometry = (astrometry[:, None] @ places.patches.turns(sites, patch))[:, 0]
    return astrometry, light


@torch.no_grad()
def _in_space(rng: np.random.Generator, frame: Frame, values: Values, sites: Catalog) -> np.ndarray:
    """The astrometry of members of a phase space at these `sites`, [sources, 3]."""
    part = frame.part
    own = space_values(values)
    tables = astrometry_of(values)
    rows = np.arange(len(sites))
    data = frame.column_tensors(sites)
    lines = part.sightlines(torch.stack([data[f"offset_{axis}"] for axis in "xyz"], -1), own)
    profile = _choose(rng, part.log_places(lines, own).softmax(0).numpy().T)
    component = _choose(rng, part.log_weights(tables, own).exp().numpy()[profile])
    width = np.where(rng.random(len(rows)) < OUTLIERS, OUTLIER_WIDTH, 1)
    variance = lines.variance.numpy()[profile, rows] * rng.choice(DEPTH_VARIANCES, len(rows), p=DEPTH_WEIGHTS)
    further = rng.normal(lines.shift.numpy()[profile, rows], width * np.sqrt(variance))
    mean, slope = (each.numpy() for each in part.expected(data, tables, own))
    return mean + further[:, None] * slope + width[:, None] * _noise(rng, tables.covariances.numpy()[component])


def _cluster(
    rng: np.random.Generator, population: "FittedPopulation", sites: Catalog
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Astrometry, reddened photometry, class (0 single, 1 binary, 2 off the sequence) and A_V."""
    structure = population.model.structure
    count = len(sites)
    tables = replace(structure, color_nodes=4000 if len(structure.knots) else 1).tables(population.parameters())

    def pick(log_weights: np.ndarray) -> np.ndarray:
        return rng.choice(len(log_weights), count, p=np.exp(log_weights))

    kind = pick(tables.log_class_weights)
    box = pick(tables.log_av_shares)
    edges = structure.av_edges(sites)
    component = _choose(rng, np.exp(tables.log_component_weights)[(kind == 1) * 1])
    av = rng.uniform(*(edges[np.arange(count), box + step] for step in (0, 1)))
    light = (
        tables.track[pick(tables.log_node_weights)]
        + (kind == 1)[:, None] * structure.binary_offset
        + av[:, None] * structure.reddening
    )
    light += rng.multivariate_normal(0 * structure.reddening, tables.scatter, count)
    if structure.frame:
        return _in_space(rng, structure.frame, population.parameters(), sites), light, kind, av
    astrometry = tables.means[component] + _noise(rng, tables.covariances[component])
    motion = population.model.motion
    if motion:
        astrometry[:, :2] += motion.perspective(motion.expected(sites)[:, :2], astrometry[:, 2:])
    return astrometry, light, kind, av


def _brightness(catalog: Catalog) -> tuple[int, np.ndarray]:
    """The best-observed band, and each source's magnitude in it: from its other bands if need be."""
    light, band = catalog.photometry, catalog.reference_band
    magnitude = light[:, band].copy()
    for other in light.T[1:]:
        if np.isfinite(other - light[:, band]).any():
            magnitude = np.where(np.isnan(magnitude), other - np.nanmedian(other - light[:, band]), magnitude)
    return band, magnitude


def _donors(rng: np.random.Generator, catalog: Catalog, weights: np.ndarray, light: np.ndarray) -> np.ndarray:
    """For each row of `light`, a real source of like magnitude, drawn by `weights` (its chance of the same class)."""
    donors = rng.choice(len(catalog), len(light), p=weights / weights.sum())
    if catalog.features.color:
        band, magnitude = _brightness(catalog)
        known = np.isfinite(magnitude)
        edges = np.quantile(
            magnitude[known],
            np.arange(1, _MAGNITUDE_BINS) / _MAGNITUDE_BINS,
            weights=weights[known],
            method="inverted_cdf",
        )
        real = np.where(known, edges.searchsorted(magnitude), -1)
        wanted = np.where(known[donors], edges.searchsorted(light[:, band]), -1)
        for index in np.intersect1d(real, wanted):
            pool = np.flatnonzero(real == index)
            rows = wanted == index
            donors[rows] = rng.choice(pool, rows.sum(), p=weights[pool] / weights[pool].sum())
    return donors


def replicated_members(population: "FittedPopulation", members: Catalog, p: np.ndarray, count: int) -> Catalog:
    """So many stars of the `population`, at the places of real `members` with the probabilities `p`, and with their errors."""
    rng = np.random.default_rng(0)
    sites = replace(members.take(rng.choice(len(p), count, p=p / p.sum())), av_max_default=members.av_max_fallback)
    astrometry, light, kind, _ = _cluster(rng, population, sites)
    light[kind == 2] = sites.photometry[kind == 2]  # off the sequence, the model says nothing of its own
    like = members.take(_donors(rng, members, p, light))
    inflation = np.ones(1)
    frame = population.model.structure.frame
    if frame:
        inflation = np.exp(frame.error_range * np.tanh(population.parameters()[f"{SPACE}_inflation"]))
    astrometry += inflation * _noise(rng, sites.astrometry_covariance) + 0 * sites.astrometry
    light += _noise(rng, like.photometry_covariance) + 0 * like.photometry
    measured = zip((*members.features.astrometry, *members.features.photometry), np.c_[astrometry, light].T)
    return replace(sites, data=sites.data | dict(measured))


def synthetic_catalog(result: "Fit", seed: int = 0, sources: int | None = None, extinction: bool = True) -> Simulation:
    """As many sources as the real catalogue, or `sources`, from the fitted field and populations. It has no radial velocities.

    Each takes its position and limits on A_V from a real source of its class, and its errors and missing values from
    one of its class and magnitude bin. Without `extinction` there is no dust, as in the paper's first strategy.

    >>> len(synthetic_catalog(result, sources=200).catalog)
    200
    """
    rng = np.random.default_rng(seed)
    real = result.catalog
    p = np.asarray(result.members["p_member"]).clip(1e-12, 1 - 1e-12)
    count = sources or len(real)
    member = rng.random(count) < p.mean()
    rows = np.where(member, *(rng.choice(len(real), count, p=weights / weights.sum()) for weights in (p, 1 - p)))
    data = {"id": np.arange(count)} | {
        name: real.data[name][rows] for name in ("ra", "dec", "sky_x", "sky_y") if name in real.data
    }
    if extinction:
        data |= {name: getattr(real, name)[rows] for name in ("av_min", "av_max") if name in real.data}
    sites = Catalog(data, real.features)

    astrometry, light = _field(rng, result.model.field, sites)
    kind = np.zeros(count, int)
    av = np.full(count, np.nan)
    donors = np.zeros(count, int)
    shares = np.asarray(result.members["p_population"])[rows] + 1e-30
    number = member * (1 + _choose(rng, shares) if len(result.populations) > 1 else 1)
    for index, population in enumerate(result.populations, 1):
        own = number == index
        astrometry[own], on_sequence, kind[own], av[own] = _cluster(rng, population, sites.take(own))
        light[own & (kind < 2)] = on_sequence[kind[own] < 2]
    for chosen, weights in ((member, p), (~member, 1 - p)):
        donors[chosen] = _donors(rng, real, weights, light[chosen])
    like = real.take(donors)
    for group, true in (("astrometry", astrometry), ("photometry", light)):
        seen = np.where(
            np.isnan(getattr(like, group)), np.nan, true + _noise(rng, getattr(like, f"{group}_covariance"))
        )
        for name, values in zip(getattr(real.features, group), seen.T):
            data |= {name: values, f"{name}_error": like.data[f"{name}_error"]}
    data |= {name: like.data[name] for name in CORRELATIONS if name in like.data}
    data |= {RELEASE_COLUMN: np.zeros(count, int)} if real.gaia_release or RELEASE_COLUMN in real.data else {}
    truth = Table(
        {"id": data["id"], "true_member": member.astype(int), "true_binary": (kind == 1).astype(int), "true_av": av}
    )
    truth["true_population"] = number
    return Simulation(Catalog(data, real.features).to_table(name_color=True), truth)
