"""How deep a catalogue goes."""

import numpy as np
from scipy.optimize import minimize
from scipy.special import log_expit, logsumexp

from ..catalog import Catalog
from ..catalog.columns.bands import require_band
from ..config import Config

_RANGE = 3.0  # mag at the faint end in which the counts are taken to be a power law, but for the edge
_GIVEN_WIDTH = 0.15  # mag; the edge of a limit that the user gives


def half_complete(magnitudes: np.ndarray) -> tuple[float, float]:
    """The place and width (mag) of a logistic edge on power-law counts, by maximum likelihood."""
    faintest = np.quantile(magnitudes, 0.995)
    counts, edges = np.histogram(magnitudes, np.linspace(faintest - _RANGE, faintest + 1, 161))
    middles = (edges[1:] + edges[:-1]) / 2 - faintest

    def loss(free: np.ndarray) -> float:
        density = free[0] * middles + log_expit((free[1] - middles) / np.exp(free[2]))
        return -float(counts @ (density - logsumexp(density)))

    best = minimize(loss, [0.4, -0.3, -2], method="L-BFGS-B", bounds=[(-0.5, 1.5), (-2, 0.5), (-4, -0.5)]).x
    return float(faintest + best[1]), float(np.exp(best[2]))


def magnitude_limits(catalog: Catalog, config: Config) -> dict[str, tuple[float, float]]:
    """By band: the user's limits, or else that of the band that most sources have, which selected them."""
    if config.magnitude_limits:
        return {
            require_band(band, catalog.bands): (limit, _GIVEN_WIDTH) for band, limit in config.magnitude_limits.items()
        }
    seen = {band: catalog.data[band][np.isfinite(catalog.data[band])] for band in catalog.bands}
    band = max(seen, key=lambda each: len(seen[each]) + (each == "G"), default=None)
    return {band: half_complete(seen[band])} if band and len(seen[band]) else {}
