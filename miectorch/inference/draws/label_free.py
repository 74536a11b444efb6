"""The quantities on which convergence is judged. They stay the same when a mixture's components trade places."""

import numpy as np
from scipy.special import logsumexp

from ...likelihood.population.structure import Structure
from ...likelihood.priors import Values
from ...likelihood.tables import mixture_names

LABELLED = ("astrometry_weights", "astrometry_sigmas", "astrometry_correlations", "halo_weights", "color_weights", "color_means", "color_sigmas")  # fmt: skip


class LabelFree:
    """Fractions, means, splines and dispersions, and the mixtures' densities at points set by `reference`."""

    def __init__(self, structure: Structure, reference: Values) -> None:
        self._structure = structure
        tables = structure.tables(reference)
        sigma = np.exp(np.exp(tables.log_component_weights[0]) @ np.log(np.einsum("kii->ki", tables.covariances)) / 2)
        directions = np.vstack([np.eye(len(sigma)), np.ones(len(sigma)) / np.sqrt(len(sigma))])
        self._offsets = np.vstack([0 * sigma, *(reach * directions * sigma for reach in (1.5, 3))])
        self._nodes = np.exp(tables.log_node_weights).cumsum().searchsorted(np.linspace(0.05, 0.95, 10))

    def __call__(self, draws: list[Values]) -> Values:
        """The quantities by name, each [draws, entries]."""
        names = [name for name in draws[0] if not name.endswith(LABELLED)]
        each = self._structure.each_tables(draws)
        found = {name: np.array([values[name].ravel() for values in draws]) for name in names}
        covariances = np.array([tables.covariances for tables in each])
        square = np.einsum("pi,dkij,pj->dpk", self._offsets, np.linalg.inv(covariances), self._offsets)
        gaussians = -0.5 * (square + np.linalg.slogdet(covariances)[1][:, None])
        for row, name in enumerate(mixture_names(draws[0])):
            log_weights = np.array([tables.log_component_weights[row] for tables in each])
            found[f"{name}_density"] = logsumexp(gaussians + log_weights[:, None], -1)
        if len(self._structure.knots):
            found["color_density"] = np.array([tables.log_node_weights[self._nodes] for tables in each])
        return found
