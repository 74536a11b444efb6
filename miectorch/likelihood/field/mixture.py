"""One of the field's mixtures, and the fast path for its truncated density."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, TypeVar, cast

import numpy as np
import torch

from ...catalog import Catalog
from ...catalog.catalog import in_chunks
from ...kernels.cpu import CpuFieldKernel
from ...kernels.interface import FieldData, FieldParameters
from .. import FieldMixture, log_box_mass
from ..gaussian import FAR_WALL
from .dust import FieldDust
from .motions import motion_densities

if TYPE_CHECKING:  # a back end is an argument
    from ...backends import Engine
    from ...backends.plain import TorchFieldKernel

Done = TypeVar("Done")
CHUNK, GPU_CHUNK = 12_500, 500_000  # sources: a CPU is quickest on pieces that stay in its cache
_PAIRS_ON_DEVICE = 2**18
_MATTERS = 1e-5  # a component with less of a source's density than this is not truncated
_ROUGH_ENOUGH = 1e-3  # the error in a source's log density that one component's bounds may leave
_RESOLVED = 1e-3  # a smaller mass is lost in the rounding of those beyond the walls
_LATTICE_POINTS = 32
_NOTHING = -600.0  # nats below the largest term; exp is slow beyond


def field_data(
    catalog: Catalog,
    kind: str,
    low: np.ndarray,
    high: np.ndarray,
    weight: np.ndarray | None = None,
    dust: FieldDust | None = None,
) -> FieldData:
    """The `astrometry` or `photometry` of a catalogue, with the uniform density in the box from `low` to `high`.

    If the box has one more feature than the photometry, that is the parallax.
    """
    values = getattr(catalog, kind)
    covariance = getattr(catalog, f"{kind}_covariance")
    if len(low) > values.shape[1]:
        values = np.c_[values, catalog.astrometry[:, 2]]
        covariance = np.pad(covariance, ((0, 0), (0, 1), (0, 1)))
        covariance[:, -1, -1] = catalog.astrometry_covariance[:, 2, 2]
    weight = np.ones(len(values)) if weight is None else weight
    av_max = dust.at(catalog) if dust else catalog.av_max
    return FieldData(values, covariance, av_max, ~np.isnan(values) @ -np.log(high - low), weight)


def by_chunks(work: Callable[[Catalog, Engine], Done], catalog: Catalog, engine: Engine) -> list[Done]:
    """`work` on consecutive pieces of `catalog`, which bounds its memory and lets it use every thread."""
    return engine.map(work, in_chunks(catalog, CHUNK))


@dataclass(frozen=True)
class Mixture:
    """Gaussians and a uniform component in the box from `low` to `high`. `reddening` is zero if dust is ignored."""

    parameters: FieldParameters
    low: np.ndarray
    high: np.ndarray
    reddening: np.ndarray
    dust: FieldDust | None = None  # stands in for av_max
    # A photometry with `motions` has the parallax as its last feature, and its density is taken given the astrometry.
    motions: np.ndarray | None = None

    @property
    def weights(self) -> np.ndarray:
        """Of each Gaussian, then of the uniform component."""
        return np.append(self.parameters.weights, self.parameters.uniform_weight)

    def without_parallax(self) -> Mixture:
        """The photometry of stars at any distance."""
        if self.motions is None:
            return self
        p = self.parameters
        own = p._replace(means=p.means[:, :-1], covariances=p.covariances[:, :-1, :-1])
        return Mixture(own, self.low[:-1], self.high[:-1], self.reddening[:-1], self.dust)

    def gating(self, astrometry: np.ndarray, covariance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each component's share by the astrometry alone, and what turns its term in `shares` into one given that.

        Both are [sources, components + 1].
        """
        assert self.motions is not None
        p, parallax = self.parameters, astrometry[:, 2:]
        variances = p.covariances[:, -1, -1] + covariance[:, 2:, 2]
        squares = (np.square(parallax - p.means[:, -1]) / variances).clip(max=-_NOTHING)
        uniform = np.full(len(parallax), 1 / (self.high - self.low)[-1])
        by_parallax = np.where(
            np.isnan(parallax), 1, np.c_[np.exp(-squares / 2) / np.sqrt(2 * np.pi * variances), uniform]
        )
        factors = motion_densities(self.motions, astrometry, covariance)
        terms = self.weights * by_parallax * factors
        total = terms.sum(1, keepdims=True)
        return terms / total, factors / total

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
        kernel = engine.field_mixture(data, self.reddening)
        uniform = np.log(max(self.parameters.uniform_weight, 1e-300)) + data.log_uniform
        if not isinstance(kernel, CpuFieldKernel):
            return self._shares_on_device(
                data, cast("TorchFieldKernel", kernel).terms_on_device(self.parameters), uniform
            )
        # A sum over the components then adds long rows.
        terms = np.vstack([kernel.log_terms(self.parameters).T, uniform])
        top = terms.max(0)
        shares = np.exp((terms - top).clip(_NOTHING))
        pairs = np.flatnonzero(shares[:-1] > _MATTERS)
        components, rows = np.divmod(pairs, len(top))
        beyond = kernel.beyond_walls(self.parameters, np.array([self.low, self.high]), FAR_WALL, rows, components)
        own = shares.take(pairs)
        importance = own / shares.sum(0)[rows]
        shares.put(pairs, own / self._mass_inside(data, rows, components, importance, beyond))
        total = shares.sum(0)
        return top + np.log(total), (shares / total).T

    def _shares_on_device(
        self, data: FieldData, terms: torch.Tensor, uniform: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """`shares`, from the Gaussians' untruncated `terms` [sources, components] and wherever those are."""
        tensor = partial(torch.tensor, dtype=torch.float64, device=terms.device)
        field = FieldParameters._make(map(tensor, self.parameters))
        low, high, reddening = map(tensor, (self.low, self.high, self.reddening))
        noise = tensor(data.covariance)
        av_max = tensor(data.av_max)
        seen = ~tensor(data.values).isnan()
        terms = torch.cat([terms.double(), tensor(uniform)[:, None]], 1)
        for pairs in (terms.softmax(1)[:, :-1] > _MATTERS).nonzero().split(_PAIRS_ON_DEVICE):
            rows, components = pairs.T
            shift = av_max[rows, None] * reddening
            mean = field.means[components] + field.depths[components, None] * shift
            spread = field.depth_variances[components, None, None] * shift[:, :, None] * shift[:, None]
            covariance = field.covariances[components] + noise[rows] + spread
            terms[rows, components] -= log_box_mass(mean, covariance, low, high, seen[rows], _LATTICE_POINTS)
        return terms.logsumexp(1).cpu().numpy(), terms.softmax(1).cpu().numpy()

    def _mass_inside(
        self, data: FieldData, rows: np.ndarray, components: np.ndarray, importance: np.ndarray, beyond: np.ndarray
    ) -> np.ndarray:
        """P_k for pairs of source and component: from bounds where these are close, and by Genz's method elsewhere."""
        p = self.parameters
        largest, total = beyond
        most = (1 - largest).clip(1e-12)
        least = (1 - total).clip(1e-12)
        mass = (most + least) / 2
        loose = np.flatnonzero((importance * (most / least - 1) > 2 * _ROUGH_ENOUGH) | (most < _RESOLVED))
        for start in range(0, len(loose), 4096):
            part = loose[start : start + 4096]
            covariance = p.covariances[components[part]] + data.covariance[rows[part]]
            shift = np.outer(data.av_max[rows[part]], self.reddening)
            covariance += p.depth_variances[components[part], None, None] * shift[:, :, None] * shift[:, None]
            mean = p.means[components[part]] + p.depths[components[part], None] * shift
            seen = ~np.isnan(data.values[rows[part]])
            box = [torch.from_numpy(each) for each in (mean, covariance, self.low, self.high, seen)]
            mass[part] = log_box_mass(box[0], box[1], box[2], box[3], box[4], _LATTICE_POINTS).exp().numpy()
        return mass
