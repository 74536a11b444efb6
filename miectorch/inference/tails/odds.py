"""A population's tails, and the odds that they give each source."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from scipy.special import expit, logsumexp

from ..._support import sky
from ...backends import Engine
from ...backends.shortcuts.windows import Scanner
from ...catalog import Catalog
from ...likelihood.phase_space.frame import astrometry_of, space_values
from ...likelihood.phase_space.galactic import is_complete, likely_parallaxes, states_of
from ...likelihood.phase_space.orbits.states import States, least_squares
from ...likelihood.phase_space.orbits.tails import TidalTails
from ...likelihood.phase_space.six_dimensions import KM_S_PER_AU_YR, Placement
from ...likelihood.population.model import Model
from ...likelihood.priors import Values

_SIGMAS = 4.0  # of a source's errors
# How far the tails can reach, on the axes of Hill's equations: pc, and more for each pc along the orbit; and km/s.
_REACH, _OPENING, _SPEED = np.array([70.0, 450.0, 55.0]), np.array([0.35, 0, 0]), 9.0
_SHARPNESS = 6  # of the cluster's edge, as a power of the radius
_CHUNK = 5000  # sources
_FAR = 40.0  # a chi-square, beyond which a source is none of a Gaussian's
_NO_FIELD = -30.0  # a log density of the field's astrometry with which every source is within the isochrone's reach


@dataclass(frozen=True)
class Tails:
    """The arguments of `TidalTails`, with the population's own `values` at which they were fitted.

    A Gaussian holds its `weights` times the population's other members, and the catalogue covers the share `covered` of it.
    """

    shape: Values
    state: np.ndarray
    times: np.ndarray
    weights: np.ndarray
    covered: np.ndarray
    values: Values
    significance: float = 0.0

    @cached_property
    def module(self) -> TidalTails:
        """The torch module."""
        return TidalTails(self.shape, self.state, self.times)

    @property
    def parallax(self) -> float:
        """Of the cluster, in mas."""
        return float(self.values["astrometry_mean"][2])

    @property
    def ratio(self) -> float:
        """Of the tails' stars in the catalogue to the other members."""
        return float(self.weights @ self.covered)

    def rows(self, catalog: Catalog) -> np.ndarray:
        """Of the sources that may be in the tails, by a quick and generous test."""
        rows = np.flatnonzero(is_complete(catalog))
        if not len(rows):
            return rows
        parallax, error = (each[rows] for each in likely_parallaxes(catalog, self.parallax))
        distance = 1000 / parallax
        drift = self.module.drift
        vagueness = _SIGMAS * error / parallax
        axes = drift.axes[:3, :3].numpy() @ sky.to_galactic()
        towards = catalog.directions[rows] @ axes.T
        place, velocity = self.state.reshape(2, 3) @ sky.to_galactic()
        offsets = distance[:, None] * towards - axes @ place
        allowed = _REACH + _OPENING * np.abs(offsets[:, 1:2]) + (vagueness * distance)[:, None] * np.abs(towards)
        is_near = (np.abs(offsets) < allowed).all(1)
        rows, parallax, vagueness, along = (each[is_near] for each in (rows, parallax, vagueness, offsets[:, 1]))

        expected = velocity - np.outer(drift.omega * along, axes[0])  # the orbit curves
        expected = (sky.local_axes(catalog.directions[rows])[:, :2] @ expected[..., None])[..., 0]
        speed = KM_S_PER_AU_YR / parallax
        variance = catalog.astrometry_covariance[rows][:, [0, 1], [0, 1]]
        allowed = _SPEED + vagueness * np.hypot(*expected.T) + _SIGMAS * speed * np.sqrt(variance.max(1, initial=0))
        return rows[np.hypot(*(speed[:, None] * catalog.astrometry[rows, :2] - expected).T) < allowed]

    def states(self, model: Model, catalog: Catalog) -> States:
        """Of sources that are among the `rows`."""
        assert model.structure.frame is not None
        return states_of(catalog, model.structure.frame, self.parallax)

    @torch.no_grad()
    def log_components(self, states: States) -> np.ndarray:
        """[Gaussians, sources], without their weights."""
        gaussians = self.module.gaussians()
        found = np.full((len(self.weights), len(states.values)), -np.inf)
        for start in range(0, found.shape[1], _CHUNK):
            own = states.take(slice(start, start + _CHUNK))
            components, rows = (least_squares(own, *gaussians) < _FAR).nonzero().T
            found[components.numpy(), start + rows.numpy()] = self.module(own.take(rows), components).numpy()
        return found

    def log_density(self, model: Model, catalog: Catalog) -> np.ndarray:
        """Of each source's place and motion, on the scale of the `PhaseSpace`'s."""
        found = np.full(len(catalog), -np.inf)
        rows = self.rows(catalog)
        if len(rows):
            found[rows] = logsumexp(
                self.log_components(self.states(model, catalog.take(rows))), 0, self.weights[:, None]
            )
        return found

    def beyond_the_tide(self, catalog: Catalog, placement: Placement) -> np.ndarray:
        """How surely each source, at the distance of this `placement`, lies beyond the radius at which stars leave."""
        places = (
            catalog.directions @ sky.to_galactic().T * np.asarray(placement.distance)[:, None] * 1000 / self.parallax
        )
        radii = np.nan_to_num(np.linalg.norm(places - self.state[:3], axis=1)) / np.exp(self.shape["log_radius"])
        return 1 - 1 / (1 + radii**_SHARPNESS)

    def shares(self, model: Model, catalog: Catalog) -> np.ndarray:
        """The probability that each source is in the tails if it is a member, by its place and motion.

        The cluster's own profile has no end, so its stars beyond the tide count too.
        """
        assert model.structure.frame is not None
        frame, values = model.structure.frame, self.values
        with torch.no_grad():
            rest = frame.part(frame.data(catalog), astrometry_of(values), **space_values(values)).numpy()
        in_rest = expit(rest - self.log_density(model, catalog))
        return 1 - in_rest * (1 - self.beyond_the_tide(catalog, frame.placement(catalog, values)))

    def _at_the_cluster(self, model: Model, catalog: Catalog) -> Catalog:
        """The same stars, as they would be seen in the middle of the cluster."""
        assert model.structure.frame is not None
        fainter = 5 * np.log10(likely_parallaxes(catalog, self.parallax)[0] / self.parallax)
        center = model.structure.frame.center
        fixed = dict(
            zip(
                ("ra", "dec", "pmra", "pmdec", "parallax"),
                np.r_[sky.angles(center, center), self.values["astrometry_mean"]],
            )
        )
        data = catalog.data | {band: catalog.data[band] + fainter for band in catalog.bands}
        data |= {
            name: np.full(len(catalog), value)
            for name, value in (fixed | {"radial_velocity": np.nan}).items()
            if name in data
        }
        return replace(catalog, data=data)

    def log_offsets(self, model: Model, catalog: Catalog, log_field: np.ndarray, engine: Engine) -> np.ndarray:
        """What turns `log_density` into log odds: the prior, the photometry and the field, whose `log_field` is [2, sources]."""
        structure = model.structure
        moved = self._at_the_cluster(model, catalog)
        assert structure.frame is not None
        sources = replace(model, tails=None).sources(moved, engine, (np.full(len(moved), _NO_FIELD), log_field[1]))
        terms = Scanner(sources, structure, engine, exact=True)(structure.tables(self.values))
        with torch.no_grad():
            radial = structure.frame.part.log_field(structure.frame.column_tensors(catalog)).numpy()
        return terms.log_odds - terms.log_astrometry + _NO_FIELD - log_field[0] - radial

    def log_odds(self, model: Model, catalog: Catalog, log_field: np.ndarray, engine: Engine) -> np.ndarray:
        """Of each source being in the tails, against the field."""
        found = self.log_density(model, catalog)
        rows = np.flatnonzero(np.isfinite(found))
        if len(rows):
            own = replace(catalog.take(rows), av_max_default=catalog.av_max_fallback)
            found[rows] += self.log_offsets(model, own, log_field[:, rows], engine)
        return found

    def log_prior_odds(self, model: Model) -> np.ndarray:
        """Of each of the prior's cells."""
        return model.structure.cell_logits(self.values) + np.log(self.ratio)
