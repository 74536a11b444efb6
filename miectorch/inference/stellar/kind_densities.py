"""The density of each kind of star beside an isochrone, at a population's distance and behind its dust."""

import numpy as np
import torch
from scipy.special import log_expit
from torch import Tensor

from ...backends.compiled_stellar import av_nodes
from ...backends.template_sample import rough_terms
from ...likelihood.photometry.stellar import AV_FLOOR, LOGISTIC_BLUR, Stars
from ...likelihood.priors import Values
from ...stars.allowances import IsochroneFamily

_SCATTER = 0.04, 0.14  # mag in each band, and in all together
_LEAST_SHARE = 1e-5  # of the detected stars
_NOTHING = 1e-30


class KindDensities:
    """At these `values`. `limits` and `spans` are as in `StellarPhotometry`."""

    def __init__(self, family: IsochroneFamily, values: Values, limits: np.ndarray, spans: np.ndarray) -> None:
        self._family = family
        self._limits = limits
        self._shift = values["modulus_shift"]
        log_weights, means, variances = av_nodes(values)
        self._av = np.exp(log_weights) @ means
        self._av_variance = np.exp(log_weights) @ (variances + (means - self._av) ** 2)
        self._low, self._span = spans.mean(0)
        self.rows = np.vstack([kind.rows for kind in family.kinds])
        self._weights = np.concatenate([kind.weights for kind in family.kinds]) + _NOTHING
        self.owners = np.repeat(np.eye(len(family.kinds)), [len(kind.rows) for kind in family.kinds], 0)
        self._ratios = family.reddening(self.rows[:, 1], np.array(family.typical_av))

        plain = family.templates
        single = family.templates.paired == 0
        usual = np.exp(plain.log_weights + plain.weight_basis @ family.usual_abundance)[single]
        self._on_isochrone = usual @ self._detected(plain.magnitudes[single], plain.reddening[single]) + _NOTHING
        detected = (self._weights * self._detected(self.rows[:, 2:], self._ratios)) @ self.owners
        self.usual_shares = (detected / self._on_isochrone).clip(_LEAST_SHARE)
        """Of each kind: the stars that would be detected, for each one on the isochrone."""

    def _detected(self, magnitudes: np.ndarray, ratios: np.ndarray) -> np.ndarray:
        limited = np.isfinite(self._limits[:, 0])
        limit, width = self._limits[limited].T
        ratios = ratios[:, limited]
        light = magnitudes[:, limited] + self._shift + (self._low + self._span * self._av) * ratios
        blur = (self._span**2 * self._av_variance * ratios**2 + _SCATTER[1] ** 2) * LOGISTIC_BLUR
        log_share = log_expit((limit - light) / np.sqrt(width**2 + blur)).sum(1)
        taper = self._family.templates.taper
        if taper:
            log_share += taper.log_weight(*(torch.from_numpy(each[:, taper.band]) for each in (light, blur))).numpy()
        return np.exp(log_share)

    def usual_masses(self) -> np.ndarray:
        """Of each kind: the mass of all its stars, seen or not, for each detected star on the isochrone."""
        return (self._weights * 10 ** self.rows[:, 0]) @ self.owners / self._on_isochrone

    def log_terms(self, stars: Stars) -> Tensor:
        """Each rough model star's part of its kind's density among the detected stars, [stars, model stars]."""
        tensor = stars.covariance.new_tensor
        span = stars.av_span[:, None]
        scatter = _SCATTER[0] ** 2 * np.eye(len(self._family.bands)) + _SCATTER[1] ** 2
        terms, _ = rough_terms(
            stars,
            tensor(scatter),
            tensor(self.rows[:, 2:] + self._shift),
            tensor(self._ratios),
            stars.av_low[:, None] + span * self._av,
            span**2 * self._av_variance + AV_FLOOR**2,
            tensor(np.vstack([kind.spread for kind in self._family.kinds])),
        )
        return terms + tensor(np.log(self._weights / (self.owners @ self.usual_shares) / self._on_isochrone))

    def added_to(self, stars: Stars) -> Stars:
        """`stars` with a column for each kind, after that of the outliers."""
        sizes = [len(kind.rows) for kind in self._family.kinds]
        columns = [each.logsumexp(1) for each in self.log_terms(stars).split(sizes, 1)]
        return stars._replace(log_outlier=torch.stack([stars.log_outlier, *columns], 1))
