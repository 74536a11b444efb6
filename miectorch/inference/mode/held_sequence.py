"""A population whose spline is held as it was fitted, while an isochrone decides its membership.

The two densities are mixed, and the kernels know only the spline. With that fixed, the mixture is an offset for each source.
"""

from dataclasses import dataclass, replace

import numpy as np

from ...likelihood.population.model import Model
from ...likelihood.priors import Prior
from ...likelihood.priors.blocks import Fixed
from ..sampling.laplace import Laplace

_BLOCKS = ("class_weights", "color_", "coefficients", "dispersion", "shared_scatter", "av_scatter", "av_shares")
PARAMETERS = ("binary_fraction", "off_sequence_fraction")  # of the summary


@dataclass(frozen=True)
class HeldSequence:
    """The `prior` in which the spline is free, and `draws` [draws, parameters] on it, which needed so many `color_nodes`."""

    prior: Prior
    draws: np.ndarray
    color_nodes: int

    def _is_free(self) -> np.ndarray:
        parts = self.prior.parts
        sizes = [part.stop - part.start for part in parts.values()]
        return np.repeat([not name.startswith(_BLOCKS) for name in parts], sizes)

    def hold(self, model: Model, laplace: Laplace) -> tuple[Model, Laplace]:
        """With the spline at the mean of the draws, and the Gaussian of the other parameters."""
        values = self.prior.constrain(self.draws.mean(0))
        is_free = self._is_free()
        fixed = {name: Fixed(value) for name, value in values.items() if name.startswith(_BLOCKS)}
        precision = np.linalg.inv(laplace.root @ laplace.root.T)[np.ix_(is_free, is_free)]
        rest = Laplace(laplace.mode[is_free], np.linalg.inv(np.linalg.cholesky(precision)).T)
        return replace(model, prior=Prior(self.prior.blocks | fixed)), rest

    def release(self, model: Model, draws: np.ndarray) -> tuple[Model, np.ndarray]:
        """The other parameters' `draws` [chains, draws, parameters], each beside one of the spline."""
        joined = np.resize(self.draws, (*draws.shape[:2], self.draws.shape[-1]))
        joined[..., self._is_free()] = draws
        structure = replace(model.structure, color_nodes=max(model.structure.color_nodes, self.color_nodes))
        return replace(model, prior=self.prior, structure=structure), joined
