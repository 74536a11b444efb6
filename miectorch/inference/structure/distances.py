"""Each member's distance, from its parallax, its proper motion and the population's depth along that line of sight."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import logsumexp, softmax

from ..._support import sky
from ..._support.densities import log_student
from ...catalog import Catalog
from ...likelihood.phase_space.galactic import DEPTH, likely_parallaxes
from ...likelihood.population.model import Model
from ...likelihood.population.robust import quantiles
from ...likelihood.priors import Values
from ..tails.odds import Tails

_PLUMMER_FREEDOM = 4.0  # along a line of sight, a Plummer sphere is Student's t with this many degrees of freedom
_ERROR_FREEDOM = 12.0  # Gaia's errors have tails: a few per cent of them are several times too small
_STEPS = np.linspace(-2.6, 2.6, 21)  # sinh of these, in sigmas, reaches far into both tails
# Depth over width on the sky, and its prior in the log. Parallaxes seldom resolve a depth, so none much less is tried.
_STRETCHES, _STRETCH_SIGMA = np.geomspace(0.9, 25, 25), 0.6
_USUAL_RADIUS = 2.0  # pc, for a catalogue without positions
_FITTED, _CHUNK = 1000, 20_000  # sources


@dataclass(frozen=True)
class Depth:
    """A Plummer sphere of `radius` (pc) at `distance` (pc), stretched along the line of sight."""

    distance: float
    distance_error: float  # only older runs have it here; now it is in `scale_error`
    radius: float
    stretch: float
    center: np.ndarray  # a unit vector; empty without positions
    frame: str
    dispersion: float  # of the proper motions, mas/yr
    scale: float = 1.0  # the population's best distance over `distance`, which is that of its parallaxes
    scale_error: float = 0.0  # relative, and shared by all members
    zero_point_share: float = 1.0  # of its variance; the rest moves only the members whose parallaxes say little

    def _prior(self, catalog: Catalog) -> tuple[np.ndarray, np.ndarray]:
        """The middle and the scale (pc) along each source's line of sight."""
        angle = np.full(len(catalog), np.nan)
        if len(self.center) and sky.frame_of(catalog) == self.frame:
            angle = np.radians(sky.separations(sky.directions(catalog), self.center)).clip(max=1)
        angle = np.where(np.isnan(angle), self.radius / self.distance, angle)
        width = self.stretch * np.hypot(self.radius, self.distance * np.sin(angle)) / np.sqrt(_PLUMMER_FREEDOM)
        return self.distance * np.cos(angle), np.hypot(width, self.distance_error)

    def from_parallaxes(self, catalog: Catalog) -> tuple[np.ndarray, np.ndarray]:
        """Roughly each member's distance and its error (pc), without its proper motion."""
        middle, scale = self._prior(catalog)
        parallax, error = (catalog.data[name] for name in ("parallax", "parallax_error"))
        width = 1000 * np.sqrt(2) * scale / middle**2  # Student's t has twice the variance of its scale
        real = np.nan_to_num(width**2 / (width**2 + error**2))
        distance = 1000 / (1000 / middle + real * np.nan_to_num(parallax - 1000 / middle)).clip(200 / middle)
        return distance, np.sqrt(1 - real) * np.sqrt(2) * scale

    def _measured(self, catalog: Catalog, model: Model) -> tuple[np.ndarray, np.ndarray]:
        """The parallax that each source's own astrometry gives, and its error. With a space motion, speed counts."""
        slopes = np.tile([0.0, 0.0, 1.0], (len(catalog), 1))
        seen = np.isfinite(catalog.astrometry) & [bool(model.motion), bool(model.motion), True]
        if model.motion:
            slopes[:, :2] = model.motion.expected(catalog)[:, :2]
        covariance = catalog.astrometry_covariance + np.diag([self.dispersion**2] * 2 + [0])
        precision = np.linalg.inv(np.where(seen[:, :, None] & seen[:, None, :], covariance, np.eye(3)))
        values = np.where(seen, catalog.astrometry, 0)
        slopes = slopes * seen
        weight = np.einsum("si,sij,sj->s", slopes, precision, slopes) + 1e-8
        parallax = np.einsum("si,sij,sj->s", slopes, precision, values) / weight
        rest = values - parallax[:, None] * slopes
        misfit = (_ERROR_FREEDOM + np.einsum("si,sij,sj->s", rest, precision, rest)) / (
            _ERROR_FREEDOM + seen.sum(1) - 1
        )
        return parallax, np.sqrt(misfit / weight)

    def _grid(self, catalog: Catalog, measured: tuple[np.ndarray, np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        """Distances [sources, points] that resolve both the prior and the measurement, and the log mass at each."""
        (middle, scale), (parallax, error) = (
            [each[:, None] for each in pair] for pair in (self._prior(catalog), measured)
        )
        points = np.hstack([middle + scale * np.sinh(_STEPS), 1000 / (parallax + error * np.sinh(_STEPS)).clip(1e-6)])
        points = np.sort(points.clip(middle / 5, 5 * middle), 1)
        height = log_student(points - middle, _PLUMMER_FREEDOM, scale)
        height += log_student(1000 / points - parallax, _ERROR_FREEDOM, error)
        return points, height + np.log(np.minimum(np.gradient(points, axis=1), 6 * scale) + 1e-300)

    def distances(self, catalog: Catalog, model: Model) -> tuple[np.ndarray, np.ndarray]:
        """Each source's posterior mean distance and its standard deviation (pc), given membership."""
        mean, spread = self.within(catalog, model)
        return _rescaled(self, mean, spread, np.sqrt(2) * self._prior(catalog)[1])

    def within(self, catalog: Catalog, model: Model) -> tuple[np.ndarray, np.ndarray]:
        """The same, if the population is exactly at `distance`."""
        moments = [np.zeros((2, 0))]
        for start in range(0, len(catalog), _CHUNK):
            part = catalog.take(slice(start, start + _CHUNK))
            points, mass = self._grid(part, self._measured(part, model))
            mean = (softmax(mass, 1) * points).sum(1)
            moments.append(np.array([mean, np.sqrt((softmax(mass, 1) * (points - mean[:, None]) ** 2).sum(1))]))
        mean, spread = np.hstack(moments)
        return mean, spread


@dataclass(frozen=True)
class SpaceDepth:
    """The same for a population in six dimensions, whose phase space gives the distances at its typical `values`."""

    distance: float
    values: Values
    scale: float = 1.0
    scale_error: float = 0.0
    zero_point_share: float = 1.0

    def _moments(self, catalog: Catalog, model: Model) -> np.ndarray:
        assert model.structure.frame is not None
        found = model.structure.frame.placement(catalog, self.values)
        moments = np.array([found.distance, found.distance_std, found.prior_std])
        tails = model.tails
        if isinstance(tails, Tails):
            parallax, error = likely_parallaxes(catalog, tails.parallax)
            ratio = tails.parallax / parallax
            shares = tails.shares(model, catalog)
            in_tails = np.array([ratio, ratio * error / parallax, np.full(len(catalog), DEPTH / self.distance)])
            moments += shares * np.nan_to_num(in_tails - moments)
        return self.distance * moments

    def distances(self, catalog: Catalog, model: Model) -> tuple[np.ndarray, np.ndarray]:
        """Each source's posterior mean distance and its standard deviation (pc), given membership."""
        return _rescaled(self, *self._moments(catalog, model))

    def within(self, catalog: Catalog, model: Model) -> tuple[np.ndarray, np.ndarray]:
        """The same, if the population is exactly at `distance`."""
        mean, spread, _ = self._moments(catalog, model)
        return mean, spread


def _rescaled(
    depth: Depth | SpaceDepth, mean: np.ndarray, spread: np.ndarray, prior_spread: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Distances about the parallaxes' own, moved to the population's best distance and given its error."""
    from_prior = np.square(spread / prior_spread).clip(max=1)
    shared = depth.zero_point_share
    scale = 1 + (depth.scale - 1) * (shared + (1 - shared) * from_prior)
    error = depth.scale_error * np.sqrt(shared + (1 - shared) * from_prior**2)
    return scale * mean, scale * np.hypot(spread, error * mean)


def fit_depth(catalog: Catalog, weights: np.ndarray, model: Model, draws: Values) -> Depth:
    """For a population that has a distance and no phase space, from members of the given `weights`."""
    rows = np.flatnonzero(weights > 0.5 * weights.max())
    members = catalog.take(rows[:: len(rows) // _FITTED + 1])
    distance = float(np.median(draws["distance"]))
    vectors = sky.directions(members)
    center = np.zeros(0)
    radius = _USUAL_RADIUS
    vectors = vectors[np.isfinite(vectors[:, 0])]
    if len(vectors) >= 5:
        center = sky.central_direction(vectors, np.ones(len(vectors)))
        radius = (
            distance * float(np.radians(quantiles(sky.separations(vectors, center), np.ones(len(vectors)), 0.5))) + 1e-3
        )
    variances = (draws["astrometry_weights"][..., None] * draws["astrometry_sigmas"][..., :2] ** 2).sum(-2)
    motion = float(np.median(np.sqrt(variances.mean(-1))))
    depth = Depth(distance, 0.0, radius, 1.0, center, sky.frame_of(catalog), motion)
    measured = depth._measured(members, model)
    scores = [logsumexp(replace(depth, stretch=each)._grid(members, measured)[1], 1).sum() for each in _STRETCHES]
    chances = softmax(scores - 0.5 * (np.log(_STRETCHES) / _STRETCH_SIGMA) ** 2)
    return replace(depth, stretch=float(np.exp(chances @ np.log(_STRETCHES))))
