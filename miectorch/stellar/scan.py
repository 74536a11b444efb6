"""A coarse look at every age, extinction and distance, which finds each solution that is worth a climb.

In one colour, a young cluster without dust mimics an older one behind it, so no climb may choose between them alone.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from scipy.ndimage import maximum_filter

from ..likelihood.gaussian import whitener
from ..likelihood.stellar import Stars
from .allowances import IsochroneFamily, log_age_prior
from .anchors import Anchors
from .model import StellarModel

AGE_STEP = 0.125  # dex
COARSENESS = 3.5  # times the finest step between templates
_AV = np.array([0.05, 0.3, 0.6, 0.95, 1.35, 1.8, 2.3, 2.9, 3.6, 4.4, 5.3, 6.4, 7.8, 9.6, 12.0, 15.0])  # mag
_AV_SPREAD = 0.2, 0.12  # mag, and share of the mean: wide enough to span the steps
_SCATTER = 0.035, 0.17  # mag in each band and in all together, for the same reason
_DISC_VARIANCE = 0.1  # of the excess in K, mag^2
_MODULI, _MODULUS_REACH = np.arange(2.0, 18.0, 0.35), 3.0  # mag; and the sigmas of the parallax within which they count
_LOG_OUTLIERS = -3.0
_MOST_STARTS, _APART = 3, 0.4  # and the dex in age within which a climb finds the other start by itself
_WORTH = 6.0, 0.15  # nats, and nats for each star: the scan is rough, so a solution this far behind still gets a climb


class Start(NamedTuple):
    """A solution of the scan."""

    log_age: float
    av: float
    modulus_shift: float


def _shifts(anchors: Anchors) -> np.ndarray:
    """The distance moduli that the parallax allows, less that of the stars' places."""
    shifts = _MODULI - anchors.modulus
    allowed = shifts[np.abs(anchors.residuals({"modulus_shift": shifts})[0]) < _MODULUS_REACH]
    if len(allowed) > 1 or anchors.parallax <= 0:
        return allowed if len(allowed) else shifts[-1:]
    return np.array([10 - 5 * np.log10(anchors.parallax) - anchors.modulus])


def _star_features(stars: Stars, family: IsochroneFamily, av: np.ndarray, shifts: np.ndarray) -> torch.Tensor:
    """[extinctions, shifts x stars, features], whose product with a template's features is its log density."""
    bands, excess = len(family.bands), family.templates.excess
    along = family.reddening(np.ones(1), av) * np.hypot(_AV_SPREAD[0], _AV_SPREAD[1] * av)[:, None]
    scatter = _SCATTER[0] ** 2 * np.eye(bands) + _SCATTER[1] ** 2 + _DISC_VARIANCE * np.outer(excess, excess)
    covariance = stars.covariance + stars.covariance.new_tensor(scatter + along[:, :, None] * along[:, None])[:, None]
    inverse, log_norm = whitener(covariance, ~stars.magnitudes.isnan().expand(len(av), -1, -1))
    precision = (inverse.mT @ inverse)[:, None].expand(-1, len(shifts), -1, -1, -1)
    light = stars.magnitudes.nan_to_num() - covariance.new_tensor(shifts)[:, None, None]
    pulled = (precision @ light[..., None])[..., 0]
    constant = log_norm[:, None] - 0.5 * (pulled * light).sum(-1)
    parts = -0.5 * precision.flatten(-2), pulled, constant[..., None], torch.ones_like(constant[..., None])
    return torch.cat(parts, -1).flatten(1, 2).float()


def _scores(
    blank: StellarModel,
    families: list[IsochroneFamily],
    stars: Stars,
    weights: torch.Tensor,
    av: np.ndarray,
    shifts: np.ndarray,
) -> np.ndarray:
    """The log likelihood, [ages, extinctions, shifts], with the prior's mass function."""
    features, scores = _star_features(stars, families[0], av, shifts), []
    limit, width = np.transpose([blank.limits.get(band, (np.inf, 1.0)) for band in blank.family.bands])
    limited, tensor = np.isfinite(limit), features.new_tensor
    margins = tensor(limit[limited] - blank.modulus - shifts[:, None, None])
    for family in families:
        plain = family.templates
        log_weights = tensor(plain.log_weights + plain.weight_basis @ family.usual_abundance - 0.6 * plain.paired)
        light = tensor(plain.magnitudes + av[:, None, None] * family.reddening(family.color, av[:, None]))
        edge = (margins - light[:, None][..., limited]) / tensor(np.hypot(width[limited], _SCATTER[1]))
        log_total = (log_weights + torch.nn.functional.logsigmoid(edge).sum(-1)).logsumexp(-1)  # [extinctions, shifts]
        ones = torch.ones_like(light[..., :1])
        own = torch.cat(
            [(light[..., None] * light[..., None, :]).flatten(-2), light, ones, ones * log_weights[:, None]], -1
        )
        explained = (features @ own.mT).clamp(-60, 30).exp().sum(-1).log().view(len(av), len(shifts), -1)
        # A template far beyond the limit must not stand in for a star that was seen.
        explained = explained - log_total.clamp(min=-25)[..., None]
        scores.append(torch.logaddexp(explained, stars.log_outlier.float() + _LOG_OUTLIERS) @ weights.float())
    return torch.stack(scores).double().cpu().numpy()


@torch.no_grad()
def find_starts(
    blank: StellarModel, families: list[IsochroneFamily], stars: Stars, weights: torch.Tensor, dust_free: bool
) -> list[Start]:
    """The best few solutions, which lie apart in age. `families` are coarse ones at rising ages."""
    assert blank.anchors is not None
    av, shifts = np.zeros(1) if dust_free else _AV, _shifts(blank.anchors)
    ages = np.array([family.log_age for family in families], float)
    scores = _scores(blank, families, stars, weights, av, shifts) + log_age_prior(ages)[:, None, None]
    scores -= 0.5 * blank.anchors.residuals({"modulus_shift": shifts})[0] ** 2
    peaks = np.argwhere(scores == maximum_filter(scores, 3, mode="nearest"))
    starts: list[Start] = []
    for age, dust, shift in sorted(map(tuple, peaks), key=lambda peak: -scores[peak]):
        worth = scores[age, dust, shift] > scores.max() - _WORTH[0] - _WORTH[1] * float(weights.sum())
        if worth and len(starts) < _MOST_STARTS and all(abs(ages[age] - each.log_age) > _APART for each in starts):
            starts.append(Start(ages[age], av[dust], shifts[shift]))
    return starts
