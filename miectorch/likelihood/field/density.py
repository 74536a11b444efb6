"""A fitted field: its two mixtures, and how they depend on each other and on the place."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from ...catalog import Catalog
from ...catalog.catalog import in_pieces
from .dust import FieldDust
from .groups import projected, turned
from .mixture import CHUNK, GPU_CHUNK, Mixture, field_data
from .places import Places

if TYPE_CHECKING:  # a back end is an argument
    from ...backends import Engine

Pair = tuple[np.ndarray, np.ndarray]  # of the astrometry and of the photometry

_TELLING_ERROR, _LEAST_TRUST = 0.25, 0.02  # mas, or as a share of a parallax above 1 mas


def _trust_in_parallax(catalog: Catalog) -> np.ndarray:
    """The weight of the photometry given the parallax, beside the coupled one. That is better for a poor parallax."""
    error = np.sqrt(catalog.astrometry_covariance[:, 2, 2]) / catalog.astrometry[:, 2].clip(1)
    trust = np.nan_to_num(1 / (1 + (error / _TELLING_ERROR) ** 4))
    return np.where(trust > _LEAST_TRUST, trust.clip(max=1 - _LEAST_TRUST), 0)


@dataclass(frozen=True)
class Field:
    """The field's astrometry, and its photometry given the astrometry.

    `coupling[j, k]` multiplies the weight of photometric component k for a source of astrometric component j. The
    uniform components come last. None means independence. With `places`, these hold on average over the sky.
    """

    astrometry: Mixture
    photometry: Mixture | None
    coupling: np.ndarray | None = None
    dependence: float = 0.0  # what coupling gained the draft of this field, in nats per source
    places: Places | None = None

    @property
    def dust(self) -> FieldDust | None:
        """What the field's own colours show of its dust, where there is no map."""
        return self.photometry.dust if self.photometry else None

    @property
    def strongly_coupled(self) -> bool:
        """Whether the photometry follows the astrometry as it does in real fields, where the gain is ten times this."""
        return self.dependence > 0.03

    def in_patch(self, patch: int) -> Field:
        """The field there. Patch -1 is the average."""
        if self.places is None or patch < 0:
            return replace(self, places=None)
        places, mixture = self.places, self.astrometry
        own = projected(places.groups, places.patches.projections[patch]) if places.groups else mixture.parameters
        weights = mixture.weights * places.astrometry_ratios[patch]
        own = own._replace(weights=weights[:-1] / weights.sum(), uniform_weight=weights[-1] / weights.sum())
        low, high = np.c_[np.array([mixture.low, mixture.high])[:, :2], places.parallax_limits[patch]]
        coupling = None
        if self.photometry:
            coupling = np.ones((len(weights), 1)) if self.coupling is None else self.coupling
            coupling = coupling * places.photometry_ratios[patch]
            coupling /= coupling @ self.photometry.weights[:, None]
        return Field(replace(mixture, parameters=own, low=low, high=high), self.photometry, coupling)

    def plain(self) -> Field:
        """On average over the sky, and with a photometry that depends on the astrometry only through the coupling."""
        return replace(self, photometry=self.photometry and self.photometry.without_parallax(), places=None)

    def _of_astrometry(self, catalog: Catalog, patch: np.ndarray, engine: Engine) -> tuple[np.ndarray, ...]:
        """Of sources in the order of their `patch`: the log density, the shares, and the photometric weights' factors."""
        data = field_data(catalog, "astrometry", self.astrometry.low, self.astrometry.high)
        found = []
        if self.places and self.places.groups:
            turns = np.where(patch[:, None, None] >= 0, self.places.patches.turns(catalog, patch), np.eye(3))
            data = turned(data, turns)
        for rows in np.split(np.arange(len(patch)), np.flatnonzero(np.diff(patch)) + 1):
            index = patch[rows].max(initial=-1)
            local = self.in_patch(index)
            own = data.take(rows)
            own = own._replace(
                log_uniform=~np.isnan(own.values) @ -np.log(local.astrometry.high - local.astrometry.low)
            )
            log_density, shares = local.astrometry.shares(own, engine)
            if self.places and index >= 0:
                log_density = log_density + np.log(self.places.densities[index])
            size = len(self.photometry.weights) if self.photometry else 1
            factors = np.ones((len(rows), size)) if local.coupling is None else shares @ local.coupling
            found.append((log_density, shares, factors))
        return tuple(map(np.concatenate, zip(*found)))

    def _evaluate(self, catalog: Catalog, patch: np.ndarray, engine: Engine, shares: bool) -> Pair:
        """`shares`, or else `log_density`."""
        log_astrometry, of_astrometry, factors = self._of_astrometry(catalog, patch, engine)
        light = self.photometry
        if light is None:
            return (of_astrometry, factors) if shares else (log_astrometry, np.zeros(len(catalog)))
        plain = light.without_parallax()
        data = field_data(catalog, "photometry", plain.low, plain.high, None, plain.dust)
        log_photometry, of_photometry = plain.shares(data, engine)
        if shares:
            return of_astrometry, of_photometry
        if self.places or self.coupling is not None:
            log_photometry = log_photometry + np.log((factors * of_photometry).sum(1))
        if light.motions is not None:
            # Members off the sequence shine as FieldP says, so that must not know the parallax: it would be a sequence.
            trust = _trust_in_parallax(catalog)
            rows = np.flatnonzero(trust)
            ratio = self._log_given_parallax(in_pieces(catalog, [rows])[0], patch[rows], engine) - log_photometry[rows]
            log_astrometry[rows] += np.logaddexp(np.log(trust[rows]) + ratio, np.log1p(-trust[rows]))
        return log_astrometry, log_photometry

    def _log_given_parallax(self, catalog: Catalog, patch: np.ndarray, engine: Engine) -> np.ndarray:
        """The log density of the photometry given the astrometry, by a mixture that knows the parallax."""
        light, places = self.photometry, self.places
        assert light is not None and places is not None
        log_joint, shares = light.shares(
            field_data(catalog, "photometry", light.low, light.high, None, light.dust), engine
        )
        expected, gating = light.gating(catalog.astrometry, catalog.astrometry_covariance)
        ratios = np.where(patch[:, None] >= 0, places.photometry_ratios[patch], 1)
        return log_joint + np.log((ratios * shares * gating).sum(1) / (ratios * expected).sum(1))

    def _by_patches(self, catalog: Catalog, engine: Engine, shares: bool) -> Pair:
        """In pieces, which bounds the memory and uses every thread."""
        patch = self.places.patches.index(catalog) if self.places else np.full(len(catalog), -1)
        order = np.argsort(patch, kind="stable")

        def of_piece(rows: np.ndarray, own: Engine) -> Pair:
            return self._evaluate(in_pieces(catalog, [rows])[0], patch[rows], own, shares)

        catalog = in_pieces(catalog, [slice(None)])[0]  # its fallback for av_max is then found only once
        size = CHUNK if engine.for_rows(len(patch)).device == "cpu" else GPU_CHUNK
        pieces = engine.map(of_piece, np.split(order, np.arange(size, len(patch), size)))
        restore = np.argsort(order)
        astrometry, photometry = (np.concatenate(each)[restore] for each in zip(*pieces))
        return astrometry, photometry

    def shares(self, catalog: Catalog, engine: Engine) -> Pair:
        """Each component's share of each source's density, [sources, components + 1], before any coupling."""
        return self._by_patches(catalog, engine, shares=True)

    def log_density(self, catalog: Catalog, engine: Engine) -> Pair:
        """log FieldA(x) and log FieldP(y | x), each [sources]. With `places`, x includes the place, per steradian.

        What the photometry owes to the parallax itself is in the first, which leaves their sum as it is.
        """
        sample = catalog.take(slice(None, None, len(catalog) // 200 + 1))
        for kind, mixture in (("astrometry", self.astrometry), ("photometry", self.photometry)):
            if mixture:  # a field that was loaded has not been through the fit's own check
                engine.check_field(
                    field_data(sample, kind, mixture.low, mixture.high, None, mixture.dust),
                    mixture.parameters,
                    mixture.reddening,
                )
        return self._by_patches(catalog, engine, shares=False)

    def outside(self, catalog: Catalog) -> np.ndarray:
        """Which sources lie beyond the range of the catalogue that was fitted, [sources]."""
        pairs = (catalog.astrometry, self.astrometry), (catalog.photometry, self.plain().photometry)
        return np.any([((values < box.low) | (values > box.high)).any(1) for values, box in pairs if box], 0)
