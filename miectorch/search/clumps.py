"""Gaussian mixtures of points, and the peaks that their components form."""

import warnings
from dataclasses import dataclass

import numpy as np
from scipy.special import logsumexp, softmax
from sklearn.exceptions import ConvergenceWarning
from sklearn.mixture import GaussianMixture

_SAMPLE = 2000  # points; enough to place a few Gaussians


def fit_gaussians(points: np.ndarray, size: int, **options: float) -> GaussianMixture:
    """scikit-learn's fit, from a fixed seed. A rough fit serves every use here, so it does not warn."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        return GaussianMixture(size, init_params="k-means++", random_state=0, **options).fit(points)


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
        fits = [fit_gaussians(sample, size, n_init=2, tol=2e-3, reg_covar=floor) for size in range(least, most + 1)]
        best = min(fits, key=lambda each: each.bic(sample))
        return cls(best.weights_, best.means_, best.covariances_)

    def _log_terms(self, points: np.ndarray) -> np.ndarray:
        roots = np.linalg.cholesky(self.covariances)
        squares = [(((points - mean) @ np.linalg.inv(root).T) ** 2).sum(1) for mean, root in zip(self.means, roots)]
        return np.log(self.weights) - np.log(np.einsum("kii->ki", roots)).sum(1) - 0.5 * np.transpose(squares)

    def log_density(self, points: np.ndarray) -> np.ndarray:
        """Up to a constant, [points]."""
        return logsumexp(self._log_terms(points), 1)

    def shares(self, points: np.ndarray) -> np.ndarray:
        """Each component's share of each point, [points, components]."""
        return softmax(self._log_terms(points), 1)

    def peaks(self, dip: float) -> np.ndarray:
        """Each component's peak. Two are apart if the density between them falls below `dip` times the lower one's."""
        heights, owner = self.log_density(self.means), np.arange(len(self.means))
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
