"""Convergence, judged on quantities that do not depend on how mixture components are labelled."""

from dataclasses import dataclass

import numpy as np
import torch
from pyro.ops.stats import effective_sample_size, split_gelman_rubin
from scipy.special import logsumexp, ndtri
from scipy.stats import rankdata

from .prior import Values
from .structure import Structure, mixture_names

_UNLABELLED = (
    "membership_weights",
    "prior_effects",
    "class_weights",
    "coefficients",
    "dispersion",
    "shared_scatter",
    "av_shares",
)


class LabelFree:
    """Fractions, means, splines and dispersions, and the mixtures' densities at points set by `reference`."""

    def __init__(self, structure: Structure, reference: Values) -> None:
        self._structure, tables = structure, structure.tables(reference)
        sigma = np.exp(np.exp(tables.log_component_weights[0]) @ np.log(np.einsum("kii->ki", tables.covariances)) / 2)
        directions = np.vstack([np.eye(len(sigma)), np.ones(len(sigma)) / np.sqrt(len(sigma))])
        self._offsets = np.vstack([0 * sigma, *(reach * directions * sigma for reach in (1.5, 3))])
        self._nodes = np.exp(tables.log_node_weights).cumsum().searchsorted(np.linspace(0.05, 0.95, 10))

    def __call__(self, values: Values) -> dict[str, np.ndarray]:
        """The quantities at one draw, by name."""
        tables, names = self._structure.tables(values), mixture_names(values)
        found = {
            name: values[name].ravel() for name in (*_UNLABELLED, *(f"{name}_mean" for name in names)) if name in values
        }
        square = np.einsum("pi,kij,pj->pk", self._offsets, np.linalg.inv(tables.covariances), self._offsets)
        gaussians = -0.5 * (square + np.linalg.slogdet(tables.covariances)[1])
        for name, log_weights in zip(names, tables.log_component_weights):
            found[f"{name}_density"] = logsumexp(gaussians + log_weights, 1)
        if len(self._structure.knots):
            found["color_density"] = tables.log_node_weights[self._nodes]
        return found


@dataclass(frozen=True)
class Diagnostics:
    """The worst rank-normalised split R-hat and bulk effective sample size, and the quantity that mixes slowest."""

    max_rhat: float
    min_ess: float
    slowest: str


def diagnose(quantities: dict[str, np.ndarray]) -> Diagnostics:
    """`quantities` are [chains, draws, size] each."""
    names = [name for name, values in quantities.items() for _ in range(values.shape[-1])]
    values = np.concatenate(list(quantities.values()), -1)
    chains, draws, size = values.shape
    ranks = rankdata(values.reshape(-1, size), axis=0)
    normal = torch.from_numpy(ndtri((ranks - 3 / 8) / (len(ranks) + 1 / 4)).reshape(values.shape))
    rhat = split_gelman_rubin(normal).nan_to_num(1e3).numpy()
    ess = effective_sample_size(normal[:, : draws // 2 * 2].reshape(2 * chains, draws // 2, size)).nan_to_num(0).numpy()
    most = chains * draws * np.log10(chains * draws)  # anticorrelated draws make the estimate unstable, even negative
    ess = np.where(ess < 0, most, ess.clip(max=most))
    return Diagnostics(float(rhat.max()), float(ess.min()), names[ess.argmin()])
