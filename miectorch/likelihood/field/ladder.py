"""Chooses the size of each field mixture by BIC, growing it by splitting components."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np
from scipy.special import expit, logsumexp

from ..._support.collective import ONE_PROCESS, Collective
from ..._support.progress import Progress
from ...kernels.interface import FieldData, FieldParameters
from .em import DEPTH_PRIOR, Problem, converge
from .groups import ProjectedKernel, Views

if TYPE_CHECKING:  # a back end is an argument
    from ...backends import Engine

TOLERANCE = 1e-5  # in log-likelihood per source and step
_PAYS_BACK = 300  # EM steps; a rung that gains too slowly to earn its cost in so many has gone far enough
_HURRIED = 30_000  # sources, from which that applies; in a smaller field it saves little, and can lose members
_POLISHED = 400_000  # sources; more would change no probability
_SORTED = 50_000  # sources that are put in order together; with more, each is fetched from afar
_GROWTH = 0.35
_MANY_OUTLIERS = 0.02, 30  # a share of the sources, and a count
_DRAFT_SAMPLE = 15_000
BIC_SAMPLE = 200_000


def center_and_scale(values: np.ndarray, collective: Collective = ONE_PROCESS) -> tuple[np.ndarray, np.ndarray]:
    """The median of each column, and half its central 68% range."""
    seen = (column[~np.isnan(column)] for column in values.T)
    samples = [collective.join(column[collective.sample(len(column), BIC_SAMPLE)]) for column in seen]
    low, center, high = np.transpose([np.percentile(each, [16, 50, 84]) for each in samples])
    return center, np.maximum((high - low) / 2, 1e-2)


def _problem(
    data: FieldData, rows: np.ndarray, reddening: np.ndarray, scale: np.ndarray, engine: Engine, views: Views | None
) -> Problem:
    """On the sources in the mask `rows`."""

    # Neighbours in a vector then need the same components, and the E-step can skip the rest.
    def in_order(piece: np.ndarray, _: Engine) -> np.ndarray:
        return piece[np.argsort(np.nanmean(data.values.take(piece, 0), 1).astype(np.float32), kind="stable")]

    pieces = np.array_split(np.flatnonzero(rows), np.count_nonzero(rows) // _SORTED + 1)
    order = np.concatenate(engine.map(in_order, pieces))
    data = data.take(order)
    reddened = bool(reddening.any() and engine.collective.any(data.av_max))
    total = engine.collective.sum(data.weight.sum())
    kernel = ProjectedKernel(data, views.take(order), engine) if views else engine.field_mixture(data, reddening)
    return Problem(kernel, float(total), scale, reddened, engine.collective)


def _split(field: FieldParameters, count: int, scale: np.ndarray, rng: np.random.Generator) -> FieldParameters:
    """Splits `count` of the heavier components into a narrow and a wide half, apart along a random long axis."""
    chosen = np.argsort(-(field.weights**0.25) * rng.uniform(0.3, 1, len(field.weights)))[:count]
    weights = field.weights.copy()
    means = field.means.copy()
    covariances = field.covariances.copy()
    values, vectors = np.linalg.eigh(covariances[chosen] / np.outer(scale, scale))
    direction = rng.normal(size=values.shape) * values**0.25
    direction /= np.linalg.norm(direction, axis=1, keepdims=True)
    step = 0.55 * np.einsum("kij,kj->ki", vectors, direction * np.sqrt(values)) * scale
    weights[chosen] /= 2
    means[chosen] += step
    covariances[chosen] = 0.75 * (covariances[chosen] - step[:, :, None] * step[:, None, :])
    halves = (
        weights[chosen],
        means[chosen] - 2 * step,
        covariances[chosen] * 5 / 3,
        field.depths[chosen],
        field.depth_variances[chosen],
    )
    kept = weights, means, covariances, field.depths, field.depth_variances
    return FieldParameters._make([*map(np.concatenate, zip(kept, halves)), field.uniform_weight])


def keep_components(field: FieldParameters, kept: np.ndarray) -> FieldParameters:
    """`field` with the Gaussians in the mask `kept`, and always the heaviest."""
    kept = kept | (field.weights == field.weights.max())
    field = FieldParameters._make([*(part[kept] for part in field[:-1]), field.uniform_weight])
    return field._replace(weights=field.weights * (1 - field.uniform_weight) / field.weights.sum())


def _prune(field: FieldParameters, total: float) -> FieldParameters:
    """Drops the components that hold too few sources to have a covariance."""
    return keep_components(field, field.weights * total > field.means.shape[1] + 1)


def bic(log_likelihood: float, components: int, features: int, sources: float, reddened: bool = False) -> float:
    """-2 log L + parameters x log(sources), for Gaussians and one uniform component."""
    return -2 * log_likelihood + components * (1 + features * (features + 3) / 2 + 2 * reddened) * math.log(
        max(sources, 2)
    )


def _climb(
    field: FieldParameters,
    problem: Problem,
    most: int,
    patience: int,
    hurried: bool,
    rng: np.random.Generator,
    progress: Progress,
) -> FieldParameters:
    """Grows `field` until BIC has failed `patience` times to improve, or once clearly, and returns the best."""
    best = field
    lowest = math.inf
    failures = 0
    best_height = -math.inf
    while True:
        size = len(field.weights)
        cost = _GROWTH * bic(0, size, len(problem.scale), problem.total, problem.reddened) / 2
        field, log_likelihood = converge(field, problem, max(TOLERANCE, hurried * cost / _PAYS_BACK / problem.total))
        score = bic(log_likelihood, size, len(problem.scale), problem.total, problem.reddened)
        progress.advance(status=f"{size} components")
        if score < lowest - 1:
            best = field
            lowest = score
            failures = 0
            best_height = log_likelihood
        else:  # among many sources, a step that earns under half its cost is no accident
            failures += 1 + (problem.total > 2 * _DRAFT_SAMPLE and score - lowest > 2 * (log_likelihood - best_height))
        if failures >= patience or size >= most:
            return _prune(best, problem.total)
        field = _prune(field, problem.total)
        field = _split(field, min(math.ceil(_GROWTH * len(field.weights)), most - size), problem.scale, rng)


def _with_outliers_gathered(
    field: FieldParameters, problem: Problem, sample: FieldData, reddening: np.ndarray, engine: Engine
) -> FieldParameters:
    """With a Gaussian on the sources that the uniform component holds, if BIC prefers that.

    No split reaches a kind of star that lies far from all others, such as white dwarfs, and a population would gather them.
    """
    if field.uniform_weight < max(_MANY_OUTLIERS[0], _MANY_OUTLIERS[1] / problem.total):
        return field
    gaussians = logsumexp(engine.apart.field_mixture(sample, reddening).log_terms(field), 1)
    weights = sample.weight * expit(np.log(field.uniform_weight) + sample.log_uniform - gaussians)
    weights = weights * np.isfinite(sample.values).all(1)
    if weights.sum() < _MANY_OUTLIERS[1] / 2:
        return field
    values = np.nan_to_num(sample.values)
    share = field.uniform_weight / 2
    covariance = np.atleast_2d(np.cov(values.T, aweights=weights)) + np.diag(problem.scale / 20) ** 2
    born = share, np.average(values, 0, weights), covariance, 0.0, 0.0
    grown = FieldParameters._make([*(np.concatenate([part, [new]]) for part, new in zip(field, born)), share])
    tried = [converge(each, problem, TOLERANCE) for each in (field, grown)]
    sizes = len(problem.scale), problem.total, problem.reddened
    return min(tried, key=lambda each: bic(each[1], len(each[0].weights), *sizes))[0]


def fit_mixture(
    data: FieldData,
    reddening: np.ndarray,
    engine: Engine,
    most: int = 40,
    sample: int | None = None,
    start: FieldParameters | None = None,
    draft: bool = False,
    views: Views | None = None,
    is_hurried: bool = False,
) -> FieldParameters:
    """One mixture of up to `most` Gaussians: sized by BIC on a `sample` of the sources, then polished on more.

    With `start`, only polishes that. A `draft` stops after a small sample. With `views`, it fits moving groups.
    If it `is_hurried`, it leaves each size as soon as it would among many sources.
    """
    rng, collective = np.random.default_rng(0), engine.collective
    center, scale = center_and_scale(data.values, collective)
    usable = (data.weight > 1e-3) & ~np.isnan(data.values).all(1)
    count = collective.sum(usable.sum())
    if not count:  # all are members: a broad Gaussian gives outliers somewhere to go
        data = FieldData(center[None], np.diag(scale**2)[None], np.zeros(1), np.full(1, -30.0), np.ones(1))
        usable = np.ones(1, bool)
        count = collective.size
        views = views and views.take(np.zeros(1, int))
    units = np.insert(scale, 2, scale[:2].mean()) if views else scale
    rows = collective.span(len(usable))[1]
    sizes = (_DRAFT_SAMPLE, _DRAFT_SAMPLE if draft else sample or BIC_SAMPLE)
    if start is None:
        samples = [
            usable & collective.sample(len(usable), size * rows / count)
            for size in sorted({min(size, sample or size, count) for size in sizes})
        ]
        depth = DEPTH_PRIOR[0] * reddening.any()
        first = FieldData(*map(collective.join, data.take(samples[0])))
        mean = center - depth * np.median(first.av_max) * reddening
        field = FieldParameters(
            np.array([0.99]), mean[None], np.diag(scale**2)[None], np.array([depth]), np.zeros(1), 0.01
        )
        engine.check_field(first, field, reddening)
        if views:
            field = field._replace(means=np.insert(mean, 2, 0)[None], covariances=np.diag(units**2)[None])
        with Progress("Field", "mixtures") as progress:
            for chosen in samples:
                problem = _problem(data, chosen, reddening, units, engine, views)
                patience = 2 if chosen is samples[-1] and not draft else 1
                field = _climb(field, problem, most, patience, is_hurried or count > _HURRIED, rng, progress)
        if not views and len(field.weights) < most:
            field = _with_outliers_gathered(field, problem, first, reddening, engine)
        if draft:
            return field
    if start is not None or count > sizes[-1]:
        usable &= collective.sample(len(usable), max(_POLISHED, sample or 0) * rows / count)
        problem = _problem(data, usable, reddening, units, engine, views)
    return _prune(
        converge(field if start is None else start, problem, TOLERANCE, 40 if start is None else 6)[0], problem.total
    )
