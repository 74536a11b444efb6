"""A catalogue's sources as the stellar likelihood takes them."""

from dataclasses import dataclass

import numpy as np
import torch

from ...catalog import Catalog
from ...catalog.catalog import color_bands
from ...likelihood import log_normal
from ...likelihood.photometry.stellar import Stars
from ...likelihood.population.model import Model
from ...stars.kinds.bad_photometry import USUAL_SHARE, p_spoilt
from ..structure.distances import Depth, SpaceDepth

_UNKNOWN = 10.0  # mag: the error of two bands together, when only their difference is given
# Crowding and nebulosity brighten BP and RP together, by more than dust does against G. With no other band to check
# it, that difference would set A_V, so it gets this error in mag.
_FLUX_EXCESS = 0.3
_OUTLIER_SPREAD = (0.5, 3.0)  # mag in each band, and in all together


@dataclass(frozen=True)
class Placed:
    """Sources with their distance modulus and its error, each [sources]."""

    catalog: Catalog
    modulus: np.ndarray
    modulus_error: np.ndarray

    @classmethod
    def at(cls, catalog: Catalog, model: Model, depth: Depth | SpaceDepth | None, distance: float) -> "Placed":
        """As members of the population of this `model`: each at its own distance, or without a `depth` all at one."""
        mean = np.full(len(catalog), distance)
        spread = np.zeros(len(catalog))
        if depth:
            mean, spread = depth.within(catalog, model)
        return cls(catalog, 5 * np.log10(mean / 10), 5 / np.log(10) * spread / mean)

    def log_color_only(self) -> np.ndarray:
        """What turns the density of `magnitudes` into that of the data, where two bands stand for a colour alone."""
        is_alone = not set(color_bands(self.catalog)) & set(self.catalog.bands)
        return np.log(np.sqrt(2 * np.pi) * _UNKNOWN) * (is_alone & np.isfinite(self.catalog.data["color"]))

    def take(self, rows: np.ndarray | slice) -> "Placed":
        """Those at `rows`."""
        return Placed(self.catalog.take(rows), self.modulus[rows], self.modulus_error[rows])


def magnitudes(catalog: Catalog, bands: tuple[str, ...], spoilt: float = USUAL_SHARE) -> tuple[np.ndarray, np.ndarray]:
    """[sources, bands] and their covariance. A ready-made colour stands in for those of its bands that are absent.

    BP and RP are left out where they likely hold other light, as they do in the share `spoilt` of the sources.
    """
    absent = np.full(len(catalog), np.nan)
    values, errors = (
        np.transpose([catalog.data.get(band + suffix, absent) for band in bands]) for suffix in ("", "_error")
    )
    if {"BP", "RP"} <= set(bands):
        values[np.ix_(p_spoilt(catalog, spoilt) > 0.5, np.isin(bands, ("BP", "RP")))] = np.nan
    together, pair = np.zeros_like(values), color_bands(catalog)
    if pair and set(pair) <= set(bands) and not set(pair) <= set(catalog.bands):
        blue, red = map(bands.index, pair)
        color = catalog.data["color"]
        error = catalog.data["color_error"]
        if pair[0] in catalog.bands:
            values[:, red] = values[:, blue] - color
            errors[:, red] = error
        else:
            if pair[1] not in catalog.bands:
                others = np.ma.masked_invalid(values).mean(1).filled(np.nan)
                values[:, red] = others + 0 * color
                errors[:, red] = 0
                together[:, [blue, red]] = _UNKNOWN
            values[:, blue] = values[:, red] + color
            errors[:, blue] = error
    if set(bands) == {"BP", "G", "RP"} <= set(catalog.bands):
        both = np.isfinite(values[:, [bands.index("BP"), bands.index("RP")]]).all(1)
        together = np.maximum(together, _FLUX_EXCESS * np.outer(both, np.array(bands) != "G"))
    covariance = (
        np.nan_to_num(errors)[:, :, None] ** 2 * np.eye(len(bands)) + together[:, :, None] * together[:, None, :]
    )
    return values, covariance


def as_stars(placed: Placed, bands: tuple[str, ...], mapped: bool, middle: np.ndarray, spoilt: float) -> Stars:
    """Float64 tensors. If `mapped`, A_V scales with av_max. Outliers scatter widely about the magnitudes `middle`."""
    catalog = placed.catalog
    values, covariance = magnitudes(placed.catalog, bands, spoilt)
    light = torch.from_numpy(values - placed.modulus[:, None])
    errors = torch.from_numpy(covariance + placed.modulus_error[:, None, None] ** 2)
    wide = errors + _OUTLIER_SPREAD[0] ** 2 * torch.eye(len(bands)) + _OUTLIER_SPREAD[1] ** 2
    span = catalog.av_max - catalog.av_min if mapped else np.ones(len(catalog))
    return Stars(
        light, errors, torch.tensor(catalog.av_min), torch.tensor(span), log_normal(light, torch.tensor(middle), wide)
    )
