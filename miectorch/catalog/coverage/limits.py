"""How deep a catalogue goes."""

from collections.abc import Sequence

import numpy as np
from scipy.optimize import minimize
from scipy.special import expit, log_expit

from ..._support.flags import Flag
from ...config import Config
from .. import Catalog
from ..columns.bands import require_band

Limits = dict[str, tuple[float, float]]  # by band: where it is half complete, and the width of that edge, in mag
_NEARLY_ALL = 0.9  # of the sources; a band that has so many may stand in for the one that selected them
_BEYOND = 3.0  # widths of an edge, past which it lets through no star
_MOST = 0.5  # of the members
_RANGE = 3.0  # mag at the faint end in which the counts are taken to be a power law, but for the edge
_GIVEN_WIDTH = 0.15  # mag; the edge of a limit that the user gives


def half_complete(magnitudes: np.ndarray) -> tuple[float, float]:
    """The place and width (mag) of a logistic edge on power-law counts, by maximum likelihood."""
    faintest = np.quantile(magnitudes, 0.995)
    counts, edges = np.histogram(magnitudes, np.linspace(faintest - _RANGE, faintest + 1, 161))
    middles = (edges[1:] + edges[:-1]) / 2 - faintest

    def loss(free: np.ndarray) -> tuple[float, np.ndarray]:
        width = np.exp(free[2])
        inside = (free[1] - middles) / width
        density = free[0] * middles + log_expit(inside)
        density -= np.logaddexp.reduce(density)
        slopes = np.array([middles, expit(-inside) / width, -expit(-inside) * inside])
        return -float(counts @ density), slopes @ (counts.sum() * np.exp(density) - counts)

    best = minimize(loss, [0.4, -0.3, -2], method="L-BFGS-B", jac=True, bounds=[(-0.5, 1.5), (-2, 0.5), (-4, -0.5)]).x
    return float(faintest + best[1]), float(np.exp(best[2]))


def magnitude_limits(catalog: Catalog, config: Config, modelled: Sequence[str]) -> tuple[Limits, list[Flag]]:
    """In the `modelled` bands: the user's limits, or else that of the band that most sources have, which selected them."""
    given = {require_band(band, catalog.bands): limit for band, limit in config.magnitude_limits.items()}
    seen = {band: catalog.data[band][np.isfinite(catalog.data[band])] for band in catalog.bands}
    order = sorted((band for band in seen if len(seen[band])), key=lambda band: -len(seen[band]) - (band == "G"))
    limits = {band: (limit, _GIVEN_WIDTH) for band, limit in given.items() if band in modelled}
    limits = limits or {band: half_complete(seen[band]) for band in [each for each in order if each in modelled][:1]}
    lacking = [band for band in given if band not in modelled]
    if not given and order and max((len(seen[band]) for band in limits), default=0) < _NEARLY_ALL * len(seen[order[0]]):
        lacking = order[:1]
    text = (
        f"The catalogue's limit is in {', '.join(lacking)}, which the isochrones lack, so the completeness goes by "
        f"{', '.join(limits) or 'no band'}. The mass function may be off: give isochrones that have that band."
    )
    return limits, ([Flag("limit_unmodeled", text)] if lacking else [])


def within_limits(catalog: Catalog, limits: Limits, p_member: np.ndarray) -> tuple[np.ndarray, list[Flag]]:
    """A mask of the sources that a survey with the user's `limits` could have seen."""
    kept = np.ones(len(catalog), bool)
    flags = []
    for band, (limit, width) in limits.items():
        kept &= ~(catalog.data[band] > limit + _BEYOND * width)
        share = np.average(catalog.data[band] > limit, weights=p_member)
        if share > _MOST:
            text = (
                f"{share:.0%} of the members are fainter than --magnitude-limit {band}={limit:g}, and have no say in the age "
                "or the mass function. Give the magnitude at which the catalogue is half complete, or leave it out."
            )
            flags.append(Flag("limit_too_bright", text))
    return kept, flags
