"""The posterior's mode, and the Gaussian that approximates it there."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize

LogDensity = Callable[[np.ndarray], tuple[float, np.ndarray]]
_FRAME_INERTIA = 40.0  # imaginary draws that agree with the old frame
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


def curvature(density: LogDensity, at: Laplace, central: bool = False) -> tuple[Laplace, float]:
    """A new `root` from differences of the gradient along the old one, and the least curvature found."""
    step = 0.25 if central else 0.05  # in sigmas, well above the noise of a float32 gradient
    here = density(at.mode)[1]
    changes = [
        (density(at.mode - shift)[1] - density(at.mode + shift)[1]) / 2
        if central
        else here - density(at.mode + shift)[1]
        for shift in step * at.root.T
    ]
    whitened, inverse = np.array(changes) @ at.root / step, np.linalg.inv(at.root)
    values, vectors = np.linalg.eigh(inverse.T @ (whitened + whitened.T) @ inverse / 2)
    return Laplace(at.mode, vectors / np.sqrt(np.maximum(np.abs(values), _FLATTEST))), float(values[0])


def climb(density: LogDensity, start: Laplace, steps: int) -> tuple[Laplace, float]:
    """L-BFGS in whitened coordinates. Returns the new mode, and the log density gained."""
    height = density(start.mode)[0]

    def loss(z: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = density(start.mode + start.root @ z)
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
