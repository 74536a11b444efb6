"""A population's likely members, made ready for a stellar model."""

from __future__ import annotations

import numpy as np
import torch

from ...catalog.columns.bands import WAVELENGTHS, extinction_ratio, follows_gaia_law, gaia_law_scale
from ...config import Config
from ...likelihood.photometry.stellar import Stars, Taper
from ...likelihood.priors import GaussianPrior
from ...stars.kinds.bad_photometry import spoilt_share
from ...stars.templates import DISC_BANDS_FROM, Family
from .model import StellarModel
from .observations import Placed, magnitudes

_BRIGHT = 40  # stars that every sample holds: the turn-off and the giants are few, and tell the age
_BRIGHT_RANGE = 2.5  # mag below the brightest member, within which a catalogue may have lost some
_LIKELY = 0.3  # of the highest weight
_VARYING_MAP = 0.15  # av_max must vary by this share of its mean among the members to fix the zero point


class Sample:
    """Sources with their membership `weights`. `blank` is a model that knows their bands, limits and dust map."""

    def __init__(
        self, placed: Placed, weights: np.ndarray, bands: tuple[str, ...], config: Config, limits: dict, device: str
    ) -> None:
        self.placed = placed
        self.weights = weights
        self.device = device
        catalog = placed.catalog
        ratios = [0 if follows_gaia_law(band, config) else extinction_ratio(band, config) or 1e-9 for band in bands]
        scales = np.array([1 if ratio else gaia_law_scale(band, config.rv) for band, ratio in zip(bands, ratios)])
        discs = config.discs and max(WAVELENGTHS.get(band, 0) for band in bands) > DISC_BANDS_FROM and len(bands) > 2
        spoilt = spoilt_share(catalog, weights)
        light = np.ma.masked_invalid(magnitudes(catalog, bands, spoilt)[0] - placed.modulus[:, None])
        has_photometry = light.count(1) > 0
        likely = has_photometry & (weights >= np.quantile(weights[has_photometry], 0.5))
        brightness = light[likely].mean(1)
        middle = np.ma.median(light[likely] - brightness[:, None], 0).filled(0) + np.ma.median(brightness)
        self.brightest = light[weights > 0.5 * weights.max()].min(0).filled(-np.inf)
        offsets = (light - middle).mean(1).filled(99)
        order = np.argsort(np.where(weights > 0.5 * weights.max(), offsets, 99), kind="stable")
        self._bright_rows = order[:_BRIGHT]
        self._order = np.argsort(offsets, kind="stable")
        self.bright_end = middle + min(offsets[order[0]] + _BRIGHT_RANGE, offsets[order[: _BRIGHT // 2]].max())
        span = (catalog.av_max - catalog.av_min)[likely]
        self.varying = bool(catalog.has_extinction and span.std() > _VARYING_MAP * span.mean())
        self.dust_free = catalog.has_extinction and not catalog.av_max.any()
        mapped = bool(self.dust_free or self.varying)
        typical = np.quantile(span, [0.1, 0.3, 0.5, 0.7, 0.9]) if mapped else np.ones(1)
        spans = np.c_[np.full(len(typical), np.median(catalog.av_min)), typical]
        family = Family(bands, np.array(ratios), np.zeros(0), np.zeros(0), None, 1.0, bool(discs), law_scales=scales)
        modulus = float(np.median(placed.modulus[likely]))
        self.blank = StellarModel(
            family, GaussianPrior({}), np.zeros(0), limits, modulus, spans, mapped, middle, spoilt=spoilt
        )

    def _as_data(self, rows: np.ndarray, weights: np.ndarray) -> tuple[Stars, torch.Tensor]:
        stars = Stars(*(column.to(self.device) for column in self.blank.stars(self.placed.take(rows))))
        return stars, torch.from_numpy(weights).to(self.device)

    @property
    def limited_band(self) -> str | None:
        """The first of the bands that have a limit."""
        return next((band for band in self.blank.family.bands if band in self.blank.limits), None)

    def brightest_data(self, most: int, brightest: float = -np.inf) -> tuple[Stars, torch.Tensor, dict]:
        """About the `most` brightest members below that magnitude, and the limits of a survey that had seen only those."""
        limits = self.blank.limits
        rows = np.flatnonzero(self.weights > _LIKELY * self.weights.max())
        band = self.limited_band
        if band:
            light = np.nan_to_num(self.placed.catalog.data[band], nan=np.inf)
            rows = rows[light[rows] > brightest]
            if np.isfinite(light[rows]).sum() > most:
                rows = rows[np.argsort(light[rows], kind="stable")[:most]]
                limits = {band: (light[rows[-1]], 0.0)}
        return *self._as_data(rows[:most], self.weights[rows[:most]]), limits

    def taper(self, whole: int, rest: int) -> Taper | None:
        """Lets the `whole` brightest members count in full, and all others together as `rest` stars at most."""
        if not self.limited_band or self.weights.sum() <= whole + rest:
            return None
        light = np.nan_to_num(self.placed.catalog.data[self.limited_band] - self.blank.modulus, nan=np.inf)
        edge = np.quantile(light, whole / self.weights.sum(), weights=self.weights, method="inverted_cdf")
        return Taper(0, float(edge), rest / (self.weights.sum() - whole)) if np.isfinite(edge) else None

    def data(self, most: int, taper: Taper | None = None) -> tuple[Stars, torch.Tensor]:
        """About `most` stars, even in brightness. An unlikely one is taken with a chance in proportion, and counts for more."""
        weights = self.weights
        if taper and self.limited_band:
            light = np.nan_to_num(self.placed.catalog.data[self.limited_band] - self.blank.modulus, nan=np.inf)
            weights = weights * taper.log_weight(torch.from_numpy(light)).exp().numpy() / max(taper.share, 1)
        chance = np.minimum(weights * most / weights.sum(), 2 * self.weights).clip(max=1)
        chance[self._bright_rows] = 1
        rows = self._order[np.diff(np.floor(0.5 + chance[self._order].cumsum()), prepend=0) > 0]
        return self._as_data(rows, weights[rows] / chance[rows])
