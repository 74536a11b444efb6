"""An isochrone as the photometry of a population's members.

A member's magnitudes have the density g Isochrone + (1 - g) Spline. The share g follows the magnitude, so the spline takes
over wherever the stellar models miss the stars.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.special import expit, log_expit

from ..._support.memo import row_keys
from ...backends import Engine
from ...backends.shortcuts.windows import Scanner
from ...catalog import Catalog
from ...kernels.interface import PartSources
from ...likelihood.population.model import Model
from ...likelihood.priors import Values
from ...stars.kinds.bad_photometry import p_spoilt
from ...stars.templates import hats
from ..structure.distances import Depth, SpaceDepth
from .model import StellarModel
from .observations import Placed

# Log odds by the astrometry. No photometry makes a member of a source with less than the first, and those with less than
# the second have no say in the isochrone's share.
_REACH, _REACH_OF_SHARES = -7.0, -3.5
_PICKS, _CHUNK = 96, 2000  # templates for each source, and sources at a time
_USUAL_SHARE, _PRIOR_STARS, _SHARE_LIMITS = 0.85, 10.0, (0.05, 0.95)
_ROUNDS = 20  # of EM


def as_features(catalog: Catalog, bands: tuple[str, ...], spoilt: float) -> Catalog:
    """With no magnitudes but membership's features, and of those only what a model in these `bands` can speak to."""
    features = catalog.features
    is_spoilt = p_spoilt(catalog, spoilt) > 0.5
    unused = {band + end for band in set(catalog.bands) - set(features.bands) for end in ("", "_error")}
    data = {name: values for name, values in catalog.data.items() if name not in unused}
    for name, values in zip(features.photometry, catalog.photometry.T):
        own = set(features.color) if name == "color" else {name}
        is_hidden = (is_spoilt & bool(own & {"BP", "RP"})) | (not own <= set(bands))
        data[name] = np.where(is_hidden, np.nan, values)
        data.setdefault(f"{name}_error", np.full(len(catalog), np.nan))
    for band in set(features.color) & set(features.bands):  # the colour gives its other band only beside this one
        data["color"] = np.where(np.isnan(data[band]), np.nan, data["color"])
    return replace(catalog, data=data)


class _Compared(NamedTuple):
    """Of the sources at `rows`."""

    rows: np.ndarray
    log_odds: np.ndarray  # of membership, by the spline
    log_ratio: np.ndarray  # of the isochrone's density over the spline's
    magnitude: np.ndarray


@dataclass(frozen=True)
class IsochroneMembership:
    """`stars` was fitted to the members' features, at the distances that `depth` gives, or else all at `distance`.

    The spline is that of the membership parameters `values`. The isochrone has these `shares` at the `magnitudes`, in `band`.
    """

    stars: StellarModel
    depth: Depth | SpaceDepth | None
    distance: float
    spoilt: float
    values: Values
    band: str
    magnitudes: np.ndarray
    shares: np.ndarray

    @property
    def age(self) -> float:
        """In Myr."""
        return 10 ** ((self.stars.family.log_age or 0) - 6)

    def _log_isochrone(self, model: Model, own: Catalog) -> np.ndarray:
        """Of the features, as `as_features` leaves them."""
        stars = self.stars
        placed = Placed.at(own, model, self.depth, self.distance)

        def log_densities(rows: np.ndarray) -> np.ndarray:
            likelihood, values = stars.likelihood(), stars.values()
            chunks = (stars.stars(placed.take(each)) for each in np.array_split(rows, len(rows) // _CHUNK + 1))
            return np.concatenate(
                [likelihood.sample(each, values, _PICKS).posterior(values).log_density for each in chunks]
            )

        # Every later stage asks again for much the same sources.
        columns = [values for values in own.data.values() if values.dtype.kind == "f"]
        places = placed.modulus.astype(np.float32), placed.modulus_error.astype(np.float32)
        found = stars.known_densities(row_keys([*columns, own.av_max, *places]), log_densities)
        # The stellar likelihood leaves out each star's chance of being detected, on which no parameter bears.
        detected = (log_expit((limit - own.data[band]) / width) for band, (limit, width) in stars.limits.items())
        return found + sum(map(np.nan_to_num, detected)) + placed.log_color_only()

    def _compared(
        self, model: Model, catalog: Catalog, sources: PartSources, engine: Engine, reach: float
    ) -> _Compared:
        tables = model.structure.tables(self.values)
        log_astrometry = Scanner(sources, model.structure, engine)(tables).log_astrometry
        by_astrometry = tables.cell_logits[sources.cell] + log_astrometry - sources.log_field_astrometry
        rows = np.flatnonzero((by_astrometry > reach) & np.isfinite(sources.photometry).any(1))
        if not len(rows):
            return _Compared(rows, *np.zeros((3, 0)))
        near = replace(catalog.take(rows), av_max_default=catalog.av_max_fallback)
        sources = sources.take(rows)
        log_odds = Scanner(sources, model.structure, engine, exact=True)(tables).log_odds
        own = as_features(near, self.stars.family.bands, self.spoilt)
        log_density = self._log_isochrone(model, own)
        # Given the features that the isochrone knows, the others are as in the field.
        hidden = np.flatnonzero((np.isnan(own.photometry) > np.isnan(near.photometry)).any(1))
        if len(hidden):
            whole, part = (sum(model.field.log_density(each.take(hidden), engine)) for each in (near, own))
            log_density[hidden] += whole - part
        log_spline = log_odds - by_astrometry[rows] + sources.log_field_photometry
        return _Compared(rows, log_odds, np.nan_to_num(log_density - log_spline), own.data[self.band])

    def _basis(self, magnitude: np.ndarray) -> np.ndarray:
        return hats(np.nan_to_num(magnitude, nan=self.magnitudes[-1]), tuple(self.magnitudes))

    def _gains(self, compared: _Compared, shares: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The log of the whole density over the spline's, and the isochrone's part of that."""
        share = self._basis(compared.magnitude) @ shares
        by_isochrone = np.log(share) + compared.log_ratio
        return np.logaddexp(np.log1p(-share), by_isochrone), by_isochrone

    def log_gain(self, model: Model, catalog: Catalog, sources: PartSources, engine: Engine) -> np.ndarray:
        """What the isochrone adds to each source's log odds. `sources` are the `model`'s without it."""
        compared = self._compared(model, catalog, sources, engine, _REACH)
        gain = np.zeros(len(catalog))
        gain[compared.rows] = self._gains(compared, self.shares)[0]
        return gain

    def with_shares(self, model: Model, catalog: Catalog, sources: PartSources, engine: Engine) -> IsochroneMembership:
        """Fitted by EM to these sources, which are one share of all."""
        compared = self._compared(model, catalog, sources, engine, _REACH_OF_SHARES)
        basis = self._basis(compared.magnitude)
        shares = np.full(len(self.magnitudes), _USUAL_SHARE)
        for _ in range(_ROUNDS):
            gain, by_isochrone = self._gains(compared, shares)
            p = expit(compared.log_odds + gain)
            own, members = engine.collective.sum(np.array([p * np.exp(by_isochrone - gain), p]) @ basis)
            shares = ((own + _PRIOR_STARS * _USUAL_SHARE) / (members + _PRIOR_STARS)).clip(*_SHARE_LIMITS)
        return replace(self, shares=shares)
