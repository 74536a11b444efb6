"""The posterior's mode, and the Gaussian that approximates it there."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize

LogDensity = Callable[[np.ndarray], tuple[float, np.ndarray]]
_FRAME_INERTIA = 40.0  # imaginary draws that agree with the old frame
_SKEW_STEPS, _REACH, _MAX_SHIFT = 2, 0.5, 0.5  # the last two in sigmas
_MAX_WIDENING = 1.7  # of the Gaussian at the mode; beside the mode the density may be flat, yet fall off further out
_FLATTEST = 0.3  # no direction is taken as much wider than the prior, whose curvature is about 1


@dataclass(frozen=True)
class Laplace:
    """N(mode, root root^T) on the flat vector."""

    mode: np.ndarray
    root: np.ndarray

    def draws(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """[count, parameters], in mirrored pairs, which halves the noise in their means."""
        half = rng.standard_normal((-(-count // 2), len(self.mode)))
        return self.mode + np.stack([half, -half], 1).reshape(-1, len(self.mode))[:count] @ self.root.T


def _from_changes(at: Laplace, changes: np.ndarray) -> tuple[Laplace, float]:
    """From the fall of the gradient per sigma along each column of the root: the new root, and the least curvature."""
    whitened, inverse = changes @ at.root, np.linalg.inv(at.root)
    values, vectors = np.linalg.eigh(inverse.T @ (whitened + whitened.T) @ inverse / 2)
    return Laplace(at.mode, vectors / np.sqrt(np.maximum(np.abs(values), _FLATTEST))), float(values[0])


def _gradients(density: LogDensity, at: Laplace, step: float) -> np.ndarray:
    return np.array([density(at.mode + shift)[1] for shift in step * at.root.T])


def curvature(density: LogDensity, at: Laplace, central: bool = False) -> tuple[Laplace, float]:
    """A new `root` from differences of the gradient along the old one, and the least curvature found."""
    # The steps are in sigmas, and well above the noise of a float32 gradient.
    if central:
        return _from_changes(at, (_gradients(density, at, -0.25) - _gradients(density, at, 0.25)) / 0.5)
    return curvature_at_once(lambda points: np.array([density(point)[1] for point in points]), at)


def curvature_at_once(gradients: Callable[[np.ndarray], np.ndarray], at: Laplace) -> tuple[Laplace, float]:
    """`curvature`, from a function that takes all of the points together."""
    found = gradients(np.vstack([at.mode, at.mode + 0.05 * at.root.T]))
    return _from_changes(at, (found[0] - found[1:]) / 0.05)


def off_the_saddle(density: LogDensity, at: Laplace) -> Laplace:
    """One sigma to the higher side. `at` is from `curvature`, whose first direction is that of the least curvature."""
    sides = [at.mode + sign * at.root[:, 0] for sign in (-1, 1)]
    return Laplace(max(sides, key=lambda side: density(side)[0]), at.root)


def allow_for_skew(density: LogDensity, at: Laplace) -> Laplace:
    """Moves the Gaussian from the mode to where the gradient averages zero over it, and measures the curvature there.

    At the mode a scatter is too small and a share near zero too large, which would make other intervals too narrow.
    """
    first = at.root
    for _ in range(_SKEW_STEPS):
        here, behind, ahead = density(at.mode)[1], *(_gradients(density, at, step) for step in (-_REACH, _REACH))
        average = here + (behind + ahead - 2 * here).sum(0) / (2 * _REACH**2)
        root = _from_changes(at, (behind - ahead) / (2 * _REACH))[0].root
        axes, widths, _ = np.linalg.svd(np.linalg.solve(first, root))
        root = first @ (axes * widths.clip(max=_MAX_WIDENING)) @ axes.T
        at = Laplace(at.mode + root @ (average @ root).clip(-_MAX_SHIFT, _MAX_SHIFT), root)
    return at


def climb(density: LogDensity, start: Laplace, steps: int) -> tuple[Laplace, float]:
    """L-BFGS in whitened coordinates. Returns the new mode, and the log density gained."""
    height, slope = density(start.mode)
    slope = slope.copy()

    def loss(z: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = density(start.mode + start.root @ z) if z.any() else (height, slope)
        return min(height - value, 1e10), -gradient @ start.root

    options = {"maxiter": steps, "maxcor": 40, "gtol": 0.01, "ftol": 0.0, "maxls": 8}
    found = minimize(loss, np.zeros(len(start.mode)), jac=True, method="L-BFGS-B", options=options)
    if not found.fun < 0:
        return start, 0.0
    return Laplace(start.mode + start.root @ found.x, start.root), -float(found.fun)


def adapt_frame(frame: Laplace, draws: np.ndarray, gradients: np.ndarray) -> Laplace:
    """The Gaussian that best matches warm-up `draws` and their `gradients`, each [draws, parameters].

    The covariance is the geometric mean of the draws' and the inverse of the gradients'. That is exact for a
    Gaussian even from few draws, and a fair compromise for a curved posterior. The old frame fills the gaps.
    """
    spread = np.linalg.solve(frame.root, (draws - draws.mean(0)).T)
    pull = frame.root.T @ (gradients - gradients.mean(0)).T
    inertia = _FRAME_INERTIA * np.eye(len(spread))
    factor = np.linalg.cholesky(pull @ pull.T + inertia)
    values, vectors = np.linalg.eigh(factor.T @ (spread @ spread.T + inertia) @ factor)
    return Laplace(frame.mode, frame.root @ np.linalg.solve(factor.T, vectors * values**0.25))
