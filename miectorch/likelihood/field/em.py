"""Expectation-maximisation for one mixture: extreme deconvolution, with a Newton step on the means, and SQUAREM."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._support.collective import ONE_PROCESS, Collective
from ...kernels import layout
from ...kernels.interface import FieldKernel, FieldParameters, FieldStatistics

DEPTH_PRIOR = (0.8, 0.5)  # mean and sigma; decides only where av_max hardly varies
MAX_DEPTH, MAX_DEPTH_SIGMA = 1.5, 0.6
_FLOOR = 0.15  # every component holds one imaginary source this many robust sigmas wide, so it cannot collapse
_THINNEST = 1e-6  # a covariance's least eigenvalue over its largest


@dataclass(frozen=True)
class Problem:
    """This share's sources in their kernel, the total weight of all shares, and each feature's robust sigma."""

    kernel: FieldKernel
    total: float
    scale: np.ndarray
    reddened: bool
    collective: Collective = ONE_PROCESS

    @cached_property
    def units(self) -> np.ndarray:
        """Of a covariance."""
        return np.outer(self.scale, self.scale)

    @cached_property
    def least_scatter(self) -> np.ndarray:
        """That of each component's imaginary source."""
        return np.diag((_FLOOR * self.scale) ** 2)

    @cached_property
    def damping(self) -> np.ndarray:
        """What is added to the information on the means and the depth."""
        return np.diag(np.append(self.scale**-2, DEPTH_PRIOR[1] ** -2))

    def statistics(self, field: FieldParameters) -> FieldStatistics:
        """The E-step over every share's sources."""
        if self.collective.size == 1:
            return self.kernel.statistics(field)
        own = tuple(map(np.asarray, self.kernel.statistics(field)))
        return FieldStatistics(*layout.unflatten(self.collective.sum(layout.flatten(own, np.float64)), own))


def _mean_steps(field: FieldParameters, sums: FieldStatistics, problem: Problem) -> tuple[np.ndarray, np.ndarray]:
    """Generalised least squares for means and depths. EM's own step crawls along a mostly missing feature."""
    information = sums.information + problem.damping
    score = sums.score[:, :-1, None]
    depth_step = 0 * field.depths
    if problem.reddened:
        whole = sums.score.copy()
        whole[:, -1] += (DEPTH_PRIOR[0] - field.depths) / DEPTH_PRIOR[1] ** 2
        depth_step = np.linalg.solve(information, whole[..., None])[:, -1, 0]
        depth_step = (field.depths + depth_step).clip(0, MAX_DEPTH) - field.depths
        score = score - information[:, :-1, -1:] * depth_step[:, None, None]
    return np.linalg.solve(information[:, :-1, :-1], score)[..., 0], depth_step


def _positive_definite(covariances: np.ndarray) -> np.ndarray:
    """The E-step is in float32, whose rounding can leave a very thin component just short of that."""
    values = np.linalg.eigvalsh(covariances)
    if values[:, 0].min() >= _THINNEST * values[:, -1].max():
        return (covariances + covariances.mT) / 2
    values, vectors = np.linalg.eigh(covariances)
    return (vectors * np.maximum(values, _THINNEST * values[:, -1:])[:, None, :]) @ vectors.mT


def maximize(field: FieldParameters, sums: FieldStatistics, problem: Problem) -> FieldParameters:
    """The M-step."""
    counts = (sums.counts + 1e-9)[:, None, None]
    mean_step, depth_step = _mean_steps(field, sums, problem)
    excess = sums.outer - sums.score[:, :, None] * sums.score[:, None, :] / counts - sums.information
    scatter = counts * field.covariances + field.covariances @ excess[:, :-1, :-1] @ field.covariances
    covariances = _positive_definite((scatter + problem.least_scatter) / (counts + 1) / problem.units) * problem.units
    variances = field.depth_variances + 0.5 * excess[:, -1, -1] / (sums.depth_curvature + 1e3)
    weights = sums.counts + 1e-3
    uniform = max(sums.uniform_count, 1.0)
    total = weights.sum() + uniform  # the uniform part is the outliers' floor
    return FieldParameters(
        weights / total,
        field.means + mean_step,
        covariances,
        field.depths + depth_step,
        variances.clip(0, MAX_DEPTH_SIGMA**2),
        uniform / total,
    )


def _free(field: FieldParameters, scale: np.ndarray) -> tuple[np.ndarray, ...]:
    """The parameters in a form that stays valid when extrapolated."""
    factors = np.linalg.cholesky(field.covariances) / scale[:, None]
    return (
        np.sqrt(np.append(field.weights, field.uniform_weight)),
        field.means / scale,
        factors,
        field.depths,
        field.depth_variances,
    )


def _extrapolate(steps: list[FieldParameters], scale: np.ndarray, reach: float) -> tuple[FieldParameters, float]:
    """SQUAREM (Varadhan and Roland's squared extrapolation) along two EM steps; also the step length used."""
    forms = [_free(field, scale) for field in steps]
    start, middle, end = (layout.flatten(form, np.float64) for form in forms)
    first, bend = middle - start, end - 2 * middle + start
    length = float(np.clip(np.sqrt(first @ first / (bend @ bend + 1e-300)), 1, reach))
    roots, means, factors, depths, variances = layout.unflatten(start + 2 * length * first + length**2 * bend, forms[0])
    weights = (roots**2 + 1e-12) / (roots**2 + 1e-12).sum()
    factors = factors * scale[:, None]
    covariances = factors @ factors.swapaxes(1, 2) + np.diag((1e-4 * scale) ** 2)
    return FieldParameters(
        weights[:-1], means * scale, covariances, depths.clip(0, MAX_DEPTH), variances.clip(0), weights[-1]
    ), length


def converge(
    field: FieldParameters, problem: Problem, tolerance: float, max_cycles: int = 150
) -> tuple[FieldParameters, float]:
    """Runs EM until a step gains less than `tolerance` per source. Returns the mixture and its log-likelihood."""
    statistics, reach = problem.statistics, 4.0
    sums, gains = statistics(field), []
    for _ in range(max_cycles):
        once = maximize(field, sums, problem)
        after_once = statistics(once)
        twice = maximize(once, after_once, problem)
        leap, length = _extrapolate([field, once, twice], problem.scale, reach)
        field = maximize(leap, statistics(leap), problem)
        before, sums = sums.log_likelihood, statistics(field)
        if sums.log_likelihood >= after_once.log_likelihood:
            reach *= 2 if length == reach else 1
        else:
            field = twice
            sums = statistics(twice)
            reach = max(length / 2, 2.0)
        gains.append(sums.log_likelihood - before)
        if len(gains) > 1 and abs(sum(gains[-2:])) < 6 * max(tolerance * problem.total, 0.003):  # six EM steps
            break
    return field, float(sums.log_likelihood)
