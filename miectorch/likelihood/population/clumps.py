"""Gaussian mixtures of points, and the peaks that their components form."""

from dataclasses import dataclass

import numpy as np
from scipy.special import softmax

_SAMPLE = 2000  # points; enough to place a few Gaussians
_MAX_STEPS = 100  # a rough fit serves every use here


def _far_apart(points: np.ndarray, size: int, rng: np.random.RandomState) -> np.ndarray:
    """`size` of the points, by greedy k-means++ (Arthur and Vassilvitskii 2007)."""
    chosen = [rng.choice(len(points), p=np.full(len(points), 1 / len(points)))]
    nearest = ((points - points[chosen[0]]) ** 2).sum(1)
    while len(chosen) < size:
        tried = nearest.cumsum().searchsorted(nearest.sum() * rng.uniform(size=2 + int(np.log(size))))
        tried = tried.clip(max=len(points) - 1)
        distances = np.minimum(nearest, ((points - points[tried, None]) ** 2).sum(2))
        best = distances.sum(1).argmin()
        chosen, nearest = [*chosen, tried[best]], distances[best]
    return points[chosen]


def _expectation_maximization(points: np.ndarray, means: np.ndarray, floor: float, tolerance: float) -> "Clumps":
    """Both steps are one product with the points' monomials, which is several times quicker than scikit-learn's."""
    count, size = points.shape
    center = points.mean(0)
    extended = np.c_[points - center, np.ones(count)].T
    monomials = (extended[:, None] * extended).reshape(-1, count)
    ridge = floor * np.eye(size)
    weights, means, covariances = np.full(len(means), 1 / count), means - center, np.array([ridge] * len(means))
    height = -np.inf
    for _ in range(_MAX_STEPS):
        inverse = np.linalg.inv(np.linalg.cholesky(covariances))
        whiten = np.concatenate([inverse, -inverse @ means[..., None]], 2)
        terms = (-0.5 * whiten.swapaxes(1, 2) @ whiten).reshape(len(means), -1) @ monomials
        terms += (np.log(weights) + np.log(np.einsum("kii->ki", inverse)).sum(1))[:, None]
        top = terms.max(0)
        shares = np.exp((terms - top).clip(-600))
        total = shares.sum(0)
        sums = (shares / total @ monomials.T).reshape(-1, size + 1, size + 1)
        counts = sums[:, -1, -1] + 1e-15
        weights = counts / counts.sum()
        means = sums[:, -1, :-1] / counts[:, None]
        covariances = sums[:, :-1, :-1] / counts[:, None, None] - means[:, :, None] * means[:, None] + ridge
        before = height
        height = np.mean(top + np.log(total))
        if abs(height - before) < tolerance:
            break
    return Clumps(weights, means + center, covariances)


def fit_gaussians(points: np.ndarray, size: int, floor: float, tolerance: float = 1e-3, tries: int = 1) -> "Clumps":
    """The best of `tries` mixtures, from a fixed seed. `floor` is added to every variance."""
    rng = np.random.RandomState(0)
    fits = [_expectation_maximization(points, _far_apart(points, size, rng), floor, tolerance) for _ in range(tries)]
    return fits[0] if tries == 1 else max(fits, key=lambda each: each.log_density(points).sum())


@dataclass(frozen=True)
class Clumps:
    """weights [components], means [components, n] and covariances [components, n, n]."""

    weights: np.ndarray
    means: np.ndarray
    covariances: np.ndarray

    @classmethod
    def fit(cls, points: np.ndarray, most: int, floor: float, least: int = 1) -> "Clumps":
        """From `least` to `most` Gaussians, as BIC asks, each with a variance of at least `floor`."""
        sample = points[:: len(points) // _SAMPLE + 1]
        cost = np.log(len(sample)) * (points.shape[1] + 1) * (points.shape[1] + 2) / 2  # of one more Gaussian
        fits = (fit_gaussians(sample, size, floor, 2e-3, tries=2) for size in range(least, most + 1))
        return min(fits, key=lambda each: cost * len(each.weights) - 2 * each.log_density(sample).sum())

    def _log_terms(self, points: np.ndarray) -> np.ndarray:
        roots = np.linalg.cholesky(self.covariances)
        squares = [((np.linalg.inv(root) @ (points - mean).T) ** 2).sum(0) for mean, root in zip(self.means, roots)]
        return np.log(self.weights) - np.log(np.einsum("kii->ki", roots)).sum(1) - 0.5 * np.transpose(squares)

    def log_density(self, points: np.ndarray) -> np.ndarray:
        """Up to a constant, [points]."""
        terms = self._log_terms(points)
        top = terms.max(1)
        return top + np.log(np.exp(terms - top[:, None]).sum(1))

    def shares(self, points: np.ndarray) -> np.ndarray:
        """Each component's share of each point, [points, components]."""
        return softmax(self._log_terms(points), 1)

    def peaks(self, dip: float) -> np.ndarray:
        """Each component's peak. Two are apart if the density between them falls below `dip` times the lower one's."""
        heights = self.log_density(self.means)
        owner = np.arange(len(self.means))
        peaks: list[int] = []
        for component in np.argsort(-heights):
            paths = {peak: self.log_density(np.linspace(self.means[component], self.means[peak], 20)) for peak in peaks}
            joined = [peak for peak, path in paths.items() if path.min() > heights[component] + np.log(dip)]
            if joined:
                owner[component] = min(
                    joined, key=lambda peak: np.hypot(*(self.means[peak] - self.means[component])[:2])
                )
            else:
                peaks.append(component)
        return owner
