"""Every parameter block of a population, declared once: its name, its axes and how convergence is judged on it.

`design.py` gives each its prior for the data at hand, and the prior's kind fixes its transform.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from .prior import Values
from .structure import Structure, mixture_names


class Parameter(NamedTuple):
    """`axes` name its dimensions in posterior.nc. A `labelled` one changes when mixture components trade places."""

    axes: tuple[str, ...]
    labelled: bool = False


_ASTROMETRY = {
    "astrometry_mean": Parameter(("axis",)),
    "astrometry_weights": Parameter(("component",), labelled=True),
    "astrometry_sigmas": Parameter(("component", "axis"), labelled=True),
    "astrometry_correlations": Parameter(("component", "axis_pair"), labelled=True),
}
PARAMETERS = {
    "membership_weights": Parameter(("population",)),
    "prior_effects": Parameter(("effect",)),
    **_ASTROMETRY,
    **{f"binary_{name}": parameter for name, parameter in _ASTROMETRY.items()},
    "class_weights": Parameter(("class",)),
    "color_weights": Parameter(("color_component",), labelled=True),
    "color_means": Parameter(("color_component",), labelled=True),
    "color_sigmas": Parameter(("color_component",), labelled=True),
    "coefficients": Parameter(("band", "coefficient")),
    "dispersion": Parameter(("feature",)),
    "shared_scatter": Parameter(("scatter",)),
    "av_scatter": Parameter(("scatter",)),
    "av_shares": Parameter(("av_range",)),
}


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
        found = {name: value.ravel() for name, value in values.items() if not PARAMETERS[name].labelled}
        square = np.einsum("pi,kij,pj->pk", self._offsets, np.linalg.inv(tables.covariances), self._offsets)
        gaussians = -0.5 * (square + np.linalg.slogdet(tables.covariances)[1])
        for name, log_weights in zip(names, tables.log_component_weights):
            found[f"{name}_density"] = logsumexp(gaussians + log_weights, 1)
        if len(self._structure.knots):
            found["color_density"] = tables.log_node_weights[self._nodes]
        return found
