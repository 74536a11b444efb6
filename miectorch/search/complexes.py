"""Splits an overdensity that holds several groups, as a star-forming complex does, into its peaks."""

from dataclasses import replace

import numpy as np
from sklearn.mixture import GaussianMixture

from .overdensities import Overdensity

_MIN_GROUP = 30
_DIP = 0.8  # two peaks are apart if the density between them falls below this share of the lower one
_MAX_COMPONENTS = 5


def _peak_of_each_component(mixture: GaussianMixture) -> np.ndarray:
    means, heights = mixture.means_, mixture.score_samples(mixture.means_)
    peaks: list[int] = []
    owner = np.arange(len(means))
    for component in np.argsort(-heights):
        paths = {peak: mixture.score_samples(np.linspace(means[component], means[peak], 20)) for peak in peaks}
        joined = [peak for peak, path in paths.items() if path.min() > heights[component] + np.log(_DIP)]
        if joined:
            owner[component] = min(joined, key=lambda peak: np.hypot(*(means[peak] - means[component])[:2]))
        else:
            peaks.append(component)
    return owner


def split_complex(astrometry: np.ndarray, peak: Overdensity) -> list[Overdensity]:
    """The groups within `peak`, each knowing the others as its rivals; or `peak` alone."""
    rows = peak.ball[np.isfinite(astrometry[peak.ball]).all(1)]
    if len(rows) < 3 * _MIN_GROUP:
        return [peak]
    values = astrometry[rows]
    sample = values[:: len(values) // 2000 + 1]
    sizes = range(1, _MAX_COMPONENTS + 1)
    mixtures = [
        GaussianMixture(size, init_params="k-means++", n_init=2, tol=2e-3, reg_covar=1e-4, random_state=0).fit(sample)
        for size in sizes
    ]
    mixture = min(mixtures, key=lambda each: each.bic(sample))
    labels = _peak_of_each_component(mixture)[mixture.predict(values)]
    groups = []
    for label in np.unique(labels):
        own = rows[labels == label]
        center = astrometry[own, :2].mean(0)
        radius = 2 * float(np.sqrt(np.mean((astrometry[own, :2] - center) ** 2)))
        # The field inside the ball also forms components, but no denser ones than the ball as a whole.
        if (
            len(own) >= _MIN_GROUP
            and len(own) / radius**2 > 0.5 * len(rows) / peak.radius**2
            and radius < 0.85 * peak.radius
        ):
            share = len(own) / len(rows)
            shell = peak.shell[: int(len(peak.shell) * (radius / peak.radius) ** 2)]
            groups.append(
                replace(
                    peak,
                    center=center,
                    radius=radius,
                    ball=own,
                    shell=shell,
                    significance=share * peak.significance,
                    rivals=rows[labels != label],
                )
            )
    return groups if len(groups) > 1 else [peak]
