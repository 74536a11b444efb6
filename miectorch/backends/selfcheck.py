"""Compares a kernel with the torch modules on a sample of the user's own sources."""

from collections.abc import Callable

import numpy as np

from ..kernels.interface import AnySources, AnyTables, ClusterKernel, FieldData, FieldKernel, FieldParameters
from ..likelihood.parts import Parts
from .parts import with_parts
from .plain import TorchClusterKernel, TorchFieldKernel

SAMPLE = 64
TOLERANCE = 0.02


class KernelMismatchError(RuntimeError):
    """A kernel disagrees with its specification."""


def _spread(rows: np.ndarray, count: int) -> np.ndarray:
    return rows[:: max(len(rows) // count, 1)][:count]


def _compare(name: str, found: np.ndarray, expected: np.ndarray, scale: float) -> None:
    error = np.abs(np.asarray(found) - expected).max(initial=0)
    if not error <= TOLERANCE * scale:
        raise KernelMismatchError(f"its {name} is off by {error:.3g}")


def check_cluster(
    build: Callable[..., ClusterKernel],
    sources: AnySources,
    tables: AnyTables,
    reddening: np.ndarray,
    offset: np.ndarray,
    parts: Parts,
) -> None:
    """Raises KernelMismatchError unless the kernel that `build` makes gives the modules' odds and gradient."""
    # Half of the sample moves with the cluster: field stars alone would give no gradient to compare.
    nearest = np.argsort(np.abs(sources.astrometry - tables.means[0])[:, :2].sum(1))[: SAMPLE // 2]
    sample = sources.take(np.union1d(nearest, _spread(np.arange(len(sources.cell)), SAMPLE // 2)))
    arguments = sample, np.tile([0, len(tables.track)], (len(sample.cell), 2)), reddening, offset
    kernel = build(*arguments)
    twin = with_parts(TorchClusterKernel, parts)(*arguments)
    odds = [np.maximum(each.per_source(tables).log_odds, -20) for each in (kernel, twin)]
    _compare("log odds", odds[0], odds[1], 1)
    for name, found, expected in zip(tables._fields, *(each.value_and_gradient(tables)[1] for each in (kernel, twin))):
        _compare(f"gradient by {name}", found, expected, 1 + np.abs(expected).max())


def check_field(
    build: Callable[..., FieldKernel], data: FieldData, field: FieldParameters, reddening: np.ndarray
) -> None:
    """Raises KernelMismatchError unless the kernel that `build` makes gives the modules' densities and E-step."""
    sample = data.take(_spread(np.arange(len(data.values)), SAMPLE))
    kernels = [make(sample, reddening) for make in (build, TorchFieldKernel)]
    terms = [each.log_terms(field) for each in kernels]
    floor = terms[1].max(1, keepdims=True) - 20  # a term far below a source's largest adds nothing to it
    ours, theirs = (np.maximum(each, floor) for each in terms)
    weight = 4 / (24 - (theirs - floor))  # in a thin Gaussian, float32's error grows with the distance
    _compare("log terms", weight * ours, weight * theirs, 1 + np.abs(floor).max() / 1000)
    found, expected = (each.statistics(field) for each in kernels)
    for name, ours, theirs in zip(found._fields, found, expected):
        _compare(f"E-step's {name}", ours, theirs, 1 + np.abs(theirs).max())


def check_density(found: np.ndarray, expected: np.ndarray) -> None:
    """Raises KernelMismatchError unless two densities agree. Each is [points, gradient and then log density]."""
    if np.isfinite(expected).all():
        _compare("gradient", found[:, :-1], expected[:, :-1], (1 + np.abs(expected[:, :-1]).max()) / 10)
        steps = np.diff(found[:, -1]), np.diff(expected[:, -1])
        _compare("log density", steps[0], steps[1], 1 + np.abs(steps[1]).max())


def check_stars(terms: np.ndarray, scores: np.ndarray, total: float, gradient: np.ndarray) -> None:
    """Raises KernelMismatchError unless the stars' log densities and scores add up to this `total` and `gradient`."""
    _compare("log density", terms.sum(), np.array(total), 1 + np.abs(terms).sum() / 100)
    sizes = 1 + np.abs(scores).sum(0)
    _compare("gradient", scores.sum(0) / sizes, gradient / sizes, 1)
