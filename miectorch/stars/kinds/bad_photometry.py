"""Nebulosity and neighbours add light to Gaia's BP and RP, and not to G. RP is then brighter than G and BP-RP imply."""

import numpy as np
from scipy.special import expit, log_ndtr, logit

from ...catalog import Catalog
from ..dust import gaia
from ..isochrones.dwarfs import less_g

USUAL_SHARE = 0.02
_CLEAN, _CLEAN_SIGMA = 0.025, 0.03  # mag: that surplus in a star without other light, whatever its colour and dust
_SPOILT = 0.25  # mag: the mean of the further surplus, which is exponential
_BY_BP = 0.35  # the share of BP's error that reaches the surplus
_PRIOR_STARS, _ROUNDS = 20.0, 15


def _log_ratio(catalog: Catalog) -> np.ndarray:
    """Of each source's likelihood with other light, over that without. NaN if it lacks one of the bands."""
    if not set(gaia.BANDS) <= set(catalog.bands):
        return np.full(len(catalog), np.nan)
    g, blue, red = (catalog.data[band] for band in gaia.BANDS)
    errors = [catalog.data[f"{band}_error"] * share for band, share in zip(gaia.BANDS, (1, _BY_BP, 1))]
    sigma = np.sqrt(_CLEAN_SIGMA**2 + np.square(errors).sum(0))
    surplus = (g + less_g("RP", blue - red) - red - _CLEAN) / sigma
    width = sigma / _SPOILT
    return np.log(np.sqrt(2 * np.pi) * width) + (surplus - width) ** 2 / 2 + log_ndtr(surplus - width)


def p_spoilt(catalog: Catalog, share: float) -> np.ndarray:
    """The probability that a source's BP and RP hold other light, if that `share` of the members' do. 0 if unknown."""
    return np.nan_to_num(expit(logit(share) + _log_ratio(catalog)))


def spoilt_share(catalog: Catalog, weights: np.ndarray) -> float:
    """Among members of these `weights`, by EM."""
    log_ratio, share = _log_ratio(catalog), USUAL_SHARE
    log_ratio, weights = log_ratio[np.isfinite(log_ratio)], weights[np.isfinite(log_ratio)]
    for _ in range(_ROUNDS):
        share = (weights @ expit(logit(share) + log_ratio) + _PRIOR_STARS * USUAL_SHARE) / (
            weights.sum() + _PRIOR_STARS
        )
    return float(share)
