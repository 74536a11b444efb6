"""A fitted field, and the fast path for its truncated density."""

from dataclasses import dataclass

import numpy as np
import torch
from scipy.special import ndtr

from ..catalog import Catalog
from ..engine import Engine
from ..kernels.interface import FieldData, FieldParameters
from ..likelihood import FieldMixture, log_box_mass

CHUNK = 50_000
_MATTERS = 1e-5  # a component with less of a source's density than this is not truncated
_ROUGH_ENOUGH = 1e-3  # the error in a source's log density that one component's bounds may leave
_LATTICE_POINTS = 32


def field_data(
    catalog: Catalog, kind: str, low: np.ndarray, high: np.ndarray, weight: np.ndarray | None = None
) -> FieldData:
    """The `astrometry` or `photometry` of a catalogue, with the uniform density in the box from `low` to `high`."""
    values = getattr(catalog, kind)
    weight = np.ones(len(values)) if weight is None else weight
    return FieldData(
        values, getattr(catalog, f"{kind}_covariance"), catalog.av_max, ~np.isnan(values) @ -np.log(high - low), weight
    )


@dataclass(frozen=True)
class Mixture:
    """Gaussians and a uniform component in the box from `low` to `high`. `reddening` is zero if dust is ignored."""

    parameters: FieldParameters
    low: np.ndarray
    high: np.ndarray
    reddening: np.ndarray

    @property
    def weights(self) -> np.ndarray:
        """Of each Gaussian, then of the uniform component."""
        return np.append(self.parameters.weights, self.parameters.uniform_weight)

    def module(self) -> FieldMixture:
        """The same density as a float64 torch module."""
        p = self.parameters
        box = self.low, self.high
        return FieldMixture(
            p.weights,
            p.means,
            p.covariances,
            *box,
            p.uniform_weight,
            self.reddening,
            p.depths,
            np.sqrt(p.depth_variances),
        )

    def shares(self, data: FieldData, engine: Engine) -> tuple[np.ndarray, np.ndarray]:
        """The log density [sources], and each component's share of it [sources, components + 1], with truncation."""
        gaussians = engine.field_mixture(data, self.reddening).log_terms(self.parameters)
        terms = np.c_[gaussians, np.log(max(self.parameters.uniform_weight, 1e-300)) + data.log_uniform]
        top = terms.max(1)
        shares = np.exp(terms - top[:, None])
        rows, components = np.nonzero(shares[:, :-1] > _MATTERS)
        importance = shares[rows, components] / shares.sum(1)[rows]
        shares[rows, components] /= self._mass_inside(data, rows, components, importance)
        total = shares.sum(1)
        return top + np.log(total), shares / total[:, None]

    def _mass_inside(
        self, data: FieldData, rows: np.ndarray, components: np.ndarray, importance: np.ndarray
    ) -> np.ndarray:
        """P_k for pairs of source and component: from bounds where these are close, and by Genz's method elsewhere."""
        p, seen = self.parameters, ~np.isnan(data.values)[rows]
        shift = data.av_max[rows, None] * self.reddening
        mean, spread = (
            p.means[components] + p.depths[components, None] * shift,
            p.depth_variances[components, None] * shift,
        )
        sigma = np.sqrt(
            np.einsum("kii->ki", p.covariances)[components]
            + np.einsum("sii->si", data.covariance)[rows]
            + spread * shift
        )
        outside = np.zeros_like(mean)
        for distance in ((mean - self.low) / sigma, (self.high - mean) / sigma):
            near = seen & (distance < 4)
            outside[near] += ndtr(-distance[near])
        most, least = (1 - outside.max(1, initial=0)).clip(1e-12), (1 - outside.sum(1)).clip(1e-12)
        mass = (most + least) / 2
        loose = np.flatnonzero(importance * (most / least - 1) > 2 * _ROUGH_ENOUGH)
        for part in np.array_split(loose, len(loose) // 4096 + 1):
            covariance = (
                p.covariances[components[part]]
                + data.covariance[rows[part]]
                + spread[part, :, None] * shift[part, None, :]
            )
            box = [torch.from_numpy(each) for each in (mean[part], covariance, self.low, self.high, seen[part])]
            mass[part] = log_box_mass(box[0], box[1], box[2], box[3], box[4], _LATTICE_POINTS).exp().numpy()
        return mass


@dataclass(frozen=True)
class Field:
    """The field's astrometry, and its photometry given the astrometry.

    `coupling[j, k]` multiplies the weight of photometric component k for a source of astrometric component j. The
    uniform components come last. None means independence.
    """

    astrometry: Mixture
    photometry: Mixture | None
    coupling: np.ndarray | None = None
    dependence: float = 0.0  # what coupling gained the draft of this field, in nats per source

    @property
    def strongly_coupled(self) -> bool:
        """Whether the photometry follows the astrometry as it does in real fields, where the gain is ten times this."""
        return self.dependence > 0.03

    def shares(self, catalog: Catalog, engine: Engine) -> tuple[list[np.ndarray], list[np.ndarray]]:
        """The log densities of astrometry and photometry apart, and their components' shares as `coupling` has them."""
        densities, shares = [], []
        for kind, mixture in (("astrometry", self.astrometry), ("photometry", self.photometry)):
            if mixture is None:
                density, share = np.zeros(len(catalog)), np.ones((len(catalog), 1))
            else:
                density, share = mixture.shares(field_data(catalog, kind, mixture.low, mixture.high), engine)
            densities.append(density)
            shares.append(share)
        return densities, shares

    def log_density(self, catalog: Catalog, engine: Engine) -> tuple[np.ndarray, np.ndarray]:
        """log FieldA(x) and log FieldP(y | x), each [sources]."""
        pieces = []
        for start in range(0, max(len(catalog), 1), CHUNK):
            (astrometry, photometry), (moving, shining) = self.shares(catalog.take(slice(start, start + CHUNK)), engine)
            if self.coupling is not None:
                photometry = photometry + np.log((moving @ self.coupling * shining).sum(1))
            pieces.append((astrometry, photometry))
        astrometry, photometry = map(np.concatenate, zip(*pieces))
        return astrometry, photometry

    def outside(self, catalog: Catalog) -> np.ndarray:
        """Which sources lie beyond the range of the catalogue that was fitted, [sources]."""
        pairs = (catalog.astrometry, self.astrometry), (catalog.photometry, self.photometry)
        return np.any([((values < box.low) | (values > box.high)).any(1) for values, box in pairs if box], 0)
