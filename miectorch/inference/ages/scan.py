"""A coarse look at every age, extinction and distance, which finds each solution that is worth a climb.

In one colour, a young cluster without dust mimics an older one behind it, so no climb may choose between them alone.
"""

from __future__ import annotations

from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch
from scipy.ndimage import maximum_filter
from torch import Tensor

from ...backends.compiled_stellar import summed_exponentials
from ...likelihood.gaussian import whitener
from ...likelihood.photometry.stellar import LOGISTIC_BLUR, Stars
from ...stars.allowances import IsochroneFamily, log_age_prior
from ...stars.anchors import Anchors
from ...stars.calibration import corrections
from ...stars.isochrones import Isochrones
from ...stars.templates import Family
from ..stellar.model import StellarModel

_AGE_STEP = 0.125  # dex
_COARSENESS = 3.5  # times the finest step between templates
_AV = np.array([0.05, 0.3, 0.6, 0.95, 1.35, 1.8, 2.3, 2.9, 3.6, 4.4, 5.3, 6.4, 7.8, 9.6, 12.0, 15.0])  # mag
_AV_SPREAD = 0.2, 0.12  # mag, and share of the mean: wide enough to span the steps
_SCATTER = 0.035, 0.17  # mag in each band and in all together, for the same reason
_DISC_VARIANCE = 0.1  # of the excess in K, mag^2
_MODULI, _MODULUS_REACH = np.arange(2.0, 18.0, 0.35), 3.0  # mag; and the sigmas of the parallax within which they count
_LOG_OUTLIERS = -3.0
_EXPONENTS = -60.0, 30.0  # a term is held within these, which keeps float32 sums normal and finite
_MOST_STARTS, _APART = 3, 0.4  # and the dex in age within which a climb finds the other start by itself
_WORTH = 6.0, 0.15  # nats, and nats for each star: the scan is rough, so a solution this far behind still gets a climb


class AgeGuess(NamedTuple):
    """A solution of the scan."""

    log_age: float
    av: float
    modulus_shift: float
    score: float


class Region(NamedTuple):
    """What is scanned: a `layer` of the isochrones from the `youngest` log age on, for stars below the `brightest` magnitude."""

    layer: int
    youngest: float
    brightest: float
    dust_free: bool


def _shifts(anchors: Anchors) -> np.ndarray:
    """The distance moduli that the parallax allows, less that of the stars' places."""
    shifts = _MODULI - anchors.modulus
    allowed = shifts[np.abs(anchors.residuals({"modulus_shift": shifts})[0]) < _MODULUS_REACH]
    if len(allowed) > 1 or anchors.parallax <= 0:
        return allowed if len(allowed) else shifts[-1:]
    return np.array([10 - 5 * np.log10(anchors.parallax) - anchors.modulus])


class _Coarse(NamedTuple):
    """The templates of one age behind each extinction, with the prior's mass function."""

    log_age: float
    light: np.ndarray  # [extinctions, templates, bands]
    log_weights: np.ndarray
    features: np.ndarray  # [extinctions, templates, features]
    excess: np.ndarray


@lru_cache(maxsize=8)  # they do not depend on the cluster, so a survey's worker makes them once
def _coarse_models(
    isochrones: Isochrones, layer: int, ratios: tuple, scales: tuple, discs: bool, av: tuple
) -> list[_Coarse]:
    found = []
    dust = np.array(av)[:, None]
    first, second = np.triu_indices(len(ratios))
    for age, rows in isochrones.layers[layer].every(_AGE_STEP):
        family = IsochroneFamily(
            isochrones.bands, np.array(ratios), rows, 0 * rows, age, 1.0, discs, _COARSENESS, np.array(scales)
        )
        plain = family.templates
        log_weights = plain.log_weights + plain.weight_basis @ family.usual_abundance - 0.6 * plain.paired
        corrected = plain.magnitudes + plain.color_basis @ corrections(isochrones, False)[0]
        light = corrected + dust[..., None] * family.reddening(family.color, dust)
        ones = np.ones_like(light[..., :1])
        features = np.concatenate(
            [light[..., first] * light[..., second], light, ones, ones * log_weights[:, None]], -1
        )
        found.append(_Coarse(age, light, log_weights, features.astype(np.float32), plain.excess))
    return found


def _dust_scatter(family: Family, av: np.ndarray) -> np.ndarray:
    """One sigma of the extinction about each step, [extinctions, bands]."""
    return family.reddening(np.ones(1), av) * np.hypot(_AV_SPREAD[0], _AV_SPREAD[1] * av)[:, None]


def _star_features(stars: Stars, family: Family, excess: np.ndarray, av: np.ndarray, shifts: np.ndarray) -> Tensor:
    """[extinctions, features, shifts x stars], whose product with a template's features is its log density."""
    bands = len(family.bands)
    first, second = np.triu_indices(len(family.bands))
    along = _dust_scatter(family, av)
    scatter = _SCATTER[0] ** 2 * np.eye(bands) + _SCATTER[1] ** 2 + _DISC_VARIANCE * np.outer(excess, excess)
    covariance = stars.covariance + stars.covariance.new_tensor(scatter + along[:, :, None] * along[:, None])[:, None]
    inverse, log_norm = whitener(covariance, ~stars.magnitudes.isnan().expand(len(av), -1, -1))
    precision = inverse.mT @ inverse
    light = stars.magnitudes.nan_to_num() - covariance.new_tensor(shifts)[:, None, None]
    pulled = torch.einsum("asij,msj->amsi", precision, light)
    constant = (log_norm[:, None] - 0.5 * (pulled * light).sum(-1))[..., None]
    pairs = precision[..., first, second] * covariance.new_tensor(np.where(first == second, -0.5, -1.0))
    parts = pairs[:, None].expand(-1, len(shifts), -1, -1), pulled, constant, torch.ones_like(constant)
    return torch.cat(parts, -1).flatten(1, 2).mT.float().contiguous()


def _scores(
    blank: StellarModel,
    models: list[_Coarse],
    stars: Stars,
    weights: Tensor,
    av: np.ndarray,
    shifts: np.ndarray,
    brightest: float,
) -> np.ndarray:
    """The log likelihood, [ages, extinctions, shifts]."""
    features = _star_features(stars, blank.family, models[0].excess, av, shifts)
    limit, width = np.transpose([blank.limits.get(band, (np.inf, 1.0)) for band in blank.family.bands])
    limited, tensor = np.isfinite(limit), features.new_tensor
    margins = tensor(limit[limited] - blank.modulus - shifts[:, None])[..., None]
    # Whatever scatters a star must blur the limit too, or stars hidden behind much dust would be scattered back into view.
    blur = np.square(_dust_scatter(blank.family, av)[:, limited]) + _SCATTER[1] ** 2
    widths = tensor(np.sqrt(width[limited] ** 2 + blur * LOGISTIC_BLUR))[:, None, :, None]
    totals = []
    sums = []
    for model in models:
        light = tensor(model.light[..., limited]).mT[:, None]
        detected = ((margins - light) / widths).clamp(min=_EXPONENTS[0]).sigmoid().prod(-2)
        if np.isfinite(brightest):
            beyond = tensor(brightest - blank.modulus - shifts[:, None]) - light[:, :, 0]
            detected = detected * (-beyond / widths[:, :, 0]).clamp(min=_EXPONENTS[0]).sigmoid()
        totals.append(detected @ tensor(np.exp(model.log_weights)))
        sums.append(summed_exponentials(features, model.features, _EXPONENTS))
    # A template far beyond the limit must not stand in for a star that was seen.
    log_totals = torch.stack(totals).log().clamp(min=-25)
    explained = torch.stack(sums).log().unflatten(-1, (len(shifts), -1)) - log_totals[..., None]
    scores = torch.logaddexp(explained, stars.log_outlier.float() + _LOG_OUTLIERS) @ weights.float()
    return scores.double().cpu().numpy()


@torch.no_grad()
def find_starts(
    blank: StellarModel, isochrones: Isochrones, region: Region, stars: Stars, weights: Tensor
) -> list[AgeGuess]:
    """The best few solutions in that `region`, which lie apart in age."""
    assert blank.anchors is not None
    av = np.zeros(1) if region.dust_free else _AV
    shifts = _shifts(blank.anchors)
    family = blank.family
    models = _coarse_models(
        isochrones, region.layer, tuple(family.ratios), tuple(family.scales), family.discs, tuple(av)
    )
    models = [each for each in models if each.log_age >= region.youngest - _AGE_STEP]
    ages = np.array([model.log_age for model in models])
    scores = _scores(blank, models, stars, weights, av, shifts, region.brightest) + log_age_prior(ages)[:, None, None]
    scores -= 0.5 * blank.anchors.residuals({"modulus_shift": shifts})[0] ** 2
    peaks = np.argwhere(scores == maximum_filter(scores, 3, mode="nearest"))
    starts: list[AgeGuess] = []
    for age, dust, shift in sorted(map(tuple, peaks), key=lambda peak: -scores[peak]):
        worth = scores[age, dust, shift] > scores.max() - _WORTH[0] - _WORTH[1] * float(weights.sum())
        if worth and len(starts) < _MOST_STARTS and all(abs(ages[age] - each.log_age) > _APART for each in starts):
            starts.append(AgeGuess(ages[age], av[dust], shifts[shift], scores[age, dust, shift]))
    return starts
