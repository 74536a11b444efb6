"""A population's velocity in space: what it does to each source's proper motion, and to its radial velocity.

Each proper motion is moved to what it would be at the population's centre and distance. That is a shear, with a
Jacobian of 1, so the kernels take the moved data as they are.
"""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize
from scipy.special import expit

from ..._support import sky
from ..._support.densities import log_normal, log_student
from ...catalog import Catalog
from ...catalog.comoving import KM_S_PER_AU_YR, POINT_WIDTH
from ...config import Config
from ..population.robust import HAS_A_SAY, center_and_sigma, quantiles

_PARALLAX_SYSTEMATICS = POINT_WIDTH[1]  # a depth below this is Gaia's error, and moves no proper motion
_RADIAL_PRIOR = 50.0  # km/s: the spread of clusters' radial velocities
_MIN_VELOCITIES = 5  # members with a radial velocity; fewer cannot show how it scatters
_SURE = 0.7  # of the highest weight; many doubtful members would give a small population its neighbour's velocity
_TAIL_FREEDOM, _BINARY_SPREAD = 3.0, 15.0  # Student's t, and km/s: the orbits of unresolved binaries
_FIELD_SPREAD = 30.0  # km/s, until the field has enough radial velocities of its own


@dataclass(frozen=True)
class RadialVelocities:
    """Members scatter by `scatter` and `inflation` times their errors, and a share `tail` far more. All in km/s."""

    scatter: float
    inflation: float
    tail: float
    field_center: float
    field_spread: float

    def log_member(self, residual: np.ndarray, error: np.ndarray) -> np.ndarray:
        """The members' density about the expected velocity."""
        core = np.hypot(self.scatter, self.inflation * error)
        return np.logaddexp(
            np.log1p(-self.tail) + log_normal(residual, core),
            np.log(self.tail) + log_student(residual, _TAIL_FREEDOM, np.hypot(core, _BINARY_SPREAD)),
        )

    def log_field(self, velocity: np.ndarray, error: np.ndarray) -> np.ndarray:
        """The field's density."""
        return log_student(velocity - self.field_center, _TAIL_FREEDOM + 1, np.hypot(self.field_spread, error))


def _fit_radial(
    velocity: np.ndarray, error: np.ndarray, weights: np.ndarray, field: tuple[float, float]
) -> tuple[RadialVelocities, float, float]:
    """The members' scatter, and their mean with its error. `velocity` is free of perspective."""

    def unpack(free: np.ndarray) -> RadialVelocities:
        return RadialVelocities(np.exp(free[1]), 1 + np.exp(free[2]), 0.03 + 0.6 * expit(free[3]), *field)

    def loss(free: np.ndarray) -> float:
        return 0.5 * (((free - start)[1:] / 1.5) ** 2).sum() - weights @ unpack(free).log_member(
            velocity - free[0], error
        )

    start = np.array([quantiles(velocity, weights / np.hypot(error, 1), 0.5), 0.3, -1.5, -1.5])
    best = minimize(loss, start, method="L-BFGS-B").x
    step = np.array([0.1, 0, 0, 0])
    curvature = (loss(best + step) + loss(best - step) - 2 * loss(best)) / step[0] ** 2
    return unpack(best), float(best[0]), float(max(curvature, _RADIAL_PRIOR**-2) ** -0.5)


def field_velocities(velocity: np.ndarray, weights: np.ndarray) -> tuple[float, float]:
    """The middle and the width of the radial velocities of field stars with these `weights`."""
    center, spread = center_and_sigma(velocity, weights + 1e-9)
    trust = weights.sum() / (weights.sum() + 20)
    return center, float(np.hypot(trust**0.5 * max(0.85 * spread, _BINARY_SPREAD), (1 - trust) ** 0.5 * _FIELD_SPREAD))


@dataclass(frozen=True)
class SpaceMotion:
    """`velocity` is (east, north, away) in km/s at the unit vector `center`, and `parallax` and `depth` are in mas."""

    center: np.ndarray
    parallax: float
    depth: float
    velocity: np.ndarray
    radial_error: float  # km/s
    center_error: float  # deg
    radial: RadialVelocities | None = None

    @property
    def coupling(self) -> float:
        """The share of a member's offset in parallax that is real, and so scales its proper motion."""
        return self.depth**2 / (self.depth**2 + _PARALLAX_SYSTEMATICS**2)

    def projections(self, catalog: Catalog) -> np.ndarray:
        """From the centre's axes to each source's own, [sources, 3, 3]. Without a position they are the same."""
        vectors = sky.directions(catalog) if sky.frame_of(catalog) == "icrs" else np.full((len(catalog), 3), np.nan)
        axes = sky.local_axes(np.where(np.isnan(vectors), self.center, vectors))
        return axes @ sky.local_axes(self.center).T

    def expected(self, catalog: Catalog) -> np.ndarray:
        """pmra and pmdec per mas of parallax, and the radial velocity (km/s), [sources, 3]."""
        return self.projections(catalog) @ self.velocity / [KM_S_PER_AU_YR, KM_S_PER_AU_YR, 1]

    def perspective(self, rates: np.ndarray, parallax: np.ndarray) -> np.ndarray:
        """What place and distance add to the proper motions, from the `expected` rates and `parallax` [sources, 1]."""
        across = self.parallax * (rates - self.velocity[:2] / KM_S_PER_AU_YR)
        return across + self.coupling * np.nan_to_num(parallax - self.parallax) * rates

    def at_center(self, catalog: Catalog) -> tuple[np.ndarray, np.ndarray]:
        """The astrometry [sources, 3] and its covariance, as they would be at the centre."""
        rates = self.expected(catalog)[:, :2]
        astrometry = catalog.astrometry.copy()
        astrometry[:, :2] -= self.perspective(rates, astrometry[:, 2:])
        shear = np.tile(np.eye(3), (len(catalog), 1, 1))
        shear[:, :2, 2] = -self.coupling * rates
        covariance = catalog.astrometry_covariance.copy()
        covariance[np.isnan(astrometry[:, 2]), 2, 2] = self.depth**2  # a missing parallax is anywhere in the depth
        seen = ~np.isnan(astrometry)
        return astrometry, shear @ covariance @ shear.swapaxes(1, 2) * (seen[:, :, None] & seen[:, None, :])

    def log_velocity_ratio(self, catalog: Catalog) -> np.ndarray:
        """How much likelier each radial velocity is in the population than in the field; 0 where it is missing."""
        ratio = np.zeros(len(catalog))
        if self.radial is not None and "radial_velocity" in catalog.data:
            rows = np.flatnonzero(np.isfinite(catalog.data["radial_velocity"]))
            velocity, error = (catalog.data[name][rows] for name in ("radial_velocity", "radial_velocity_error"))
            residual = velocity - self.expected(catalog.take(rows))[:, 2]
            ratio[rows] = self.radial.log_member(residual, error) - self.radial.log_field(velocity, error)
        return ratio


def _solve_velocity(
    members: Catalog, weights: np.ndarray, motion: SpaceMotion, radial: tuple[float, float]
) -> tuple[np.ndarray, float]:
    """Robust least squares on the proper motions, with a prior on the radial velocity. Also returns that one's error."""
    noise = np.einsum("sii->si", members.astrometry_covariance)
    shrink = motion.coupling * motion.depth**2 / (motion.depth**2 + noise[:, 2] + 1e-12)
    parallax = motion.parallax + shrink * np.nan_to_num(members.astrometry[:, 2] - motion.parallax)
    design = motion.projections(members)[:, :2] * (parallax / KM_S_PER_AU_YR)[:, None, None]
    seen = members.astrometry[:, :2]
    velocity = motion.velocity
    prior = np.diag([1e-9, 1e-9, radial[1] ** -2])
    for _ in range(12):
        residual = seen - design @ velocity
        variance = noise[:, :2] + center_and_sigma(residual.ravel(), weights.repeat(2))[1] ** 2 + 1e-12
        trust = weights[:, None] / variance / (0.8 + (residual**2 / variance).sum(1, keepdims=True) / 6)
        precision = np.einsum("si,sij,sik->jk", trust, design, design) + prior
        velocity = np.linalg.solve(precision, np.einsum("si,sij->j", trust * seen, design) + prior[2] * radial[0])
    return velocity, float(np.sqrt(np.linalg.inv(precision)[2, 2]))


def why_no_space_motion(catalog: Catalog, config: Config) -> str | None:
    """What the catalogue lacks for a space motion that the settings ask for."""
    if config.space_motion and "parallax" not in catalog.features.astrometry:
        return "Without a parallax there is no space motion, so each population has one proper motion."
    if config.space_motion and sky.frame_of(catalog) != "icrs":
        return "Without ra and dec there is no space motion, so each population has one proper motion."
    return None


def fit_motion(catalog: Catalog, weights: np.ndarray, config: Config) -> SpaceMotion | None:
    """From members of the given `weights`. None if it is off, or if they have no positions or no distance."""
    if not config.space_motion or why_no_space_motion(catalog, config):
        return None
    rows = np.flatnonzero(weights > HAS_A_SAY)
    rows = rows[
        np.isfinite(catalog.astrometry[rows]).all(1) & np.isfinite(catalog.data["ra"][rows] + catalog.data["dec"][rows])
    ]
    if len(rows) < 5:
        return None
    members, own = catalog.take(rows), weights[rows]
    vectors = sky.directions(members)
    errors = members.data["parallax_error"]
    precise = own * (errors <= quantiles(errors, own, 0.5))
    parallax, spread = center_and_sigma(members.astrometry[:, 2], precise)
    if not parallax > _PARALLAX_SYSTEMATICS:
        return None
    center = sky.central_direction(vectors, own)
    radius = float(quantiles(sky.separations(vectors, center), own, 0.5))
    # A spread of parallaxes far beyond the population's size on the sky is error, not depth.
    depth = min(
        np.sqrt(max(spread**2 - quantiles(errors, precise, 0.5) ** 2, spread**2 / 9)), 3 * parallax * np.radians(radius)
    )
    across = [KM_S_PER_AU_YR * quantiles(values, own, 0.5) / parallax for values in members.astrometry[:, :2].T]
    motion = SpaceMotion(
        center, parallax, float(depth), np.array([*across, 0]), _RADIAL_PRIOR, radius / own.sum() ** 0.5
    )

    radial, prior = None, (0.0, _RADIAL_PRIOR)
    velocities = catalog.data.get("radial_velocity", np.full(len(catalog), np.nan))
    measured = np.isfinite(velocities[rows]) & (own > _SURE * own.max())
    if config.radial_velocity and own[measured].sum() >= _MIN_VELOCITIES:
        rough = _solve_velocity(members, own, motion, prior)[0]
        projection = motion.projections(members)[measured, 2]
        known = np.isfinite(velocities)
        level = (velocities[rows][measured] - projection[:, :2] @ rough[:2]) / projection[:, 2].clip(0.2)
        field = field_velocities(velocities[known], 1 - weights[known])
        radial, mean, error = _fit_radial(level, members.data["radial_velocity_error"][measured], own[measured], field)
        prior = mean, error
    velocity, error = _solve_velocity(members, own, motion, prior)
    return SpaceMotion(center, parallax, motion.depth, velocity, error, motion.center_error, radial)
