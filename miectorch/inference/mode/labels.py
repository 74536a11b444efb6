"""Gives the astrometric Gaussians the labels that the prior prefers.

The likelihood does not care which Gaussian is which, but the prior does. Chains that start under poor labels spend
their draws wandering towards better ones.
"""

from itertools import permutations

import numpy as np

from ...backends import Engine
from ...backends.posterior import Background
from ...likelihood.population.model import Model
from ...likelihood.priors.terms import SPACE
from ...likelihood.tables import mixture_names
from ..sampling.laplace import Laplace

_MAX_COMPONENTS = 5  # more have too many orders to try


def relabel(model: Model, laplace: Laplace, engine: Engine) -> Laplace:
    """`laplace` at the order of components with the highest prior density. Its `root` is then only a rough scale."""
    prior = model.prior
    log_prior = Background(model.structure, model.prior, engine)
    mode = laplace.mode
    height = log_prior(laplace.mode)[0]
    for mixture in mixture_names(prior.blocks):
        values = prior.constrain(mode)
        names = [f"{mixture}_{part}" for part in ("weights", "sigmas", "correlations")]
        names += [name for name in values if name == f"{SPACE}_halo_weights"]
        count = len(values[names[0]])
        for order in permutations(range(count)) if count <= _MAX_COMPONENTS else ():
            candidate = prior.unconstrain(values | {name: values[name][list(order)] for name in names})
            density = log_prior(candidate)[0]  # a width beyond its new label's limit loses
            if density > height + 0.01:
                mode, height = candidate, density
    if mode is laplace.mode:
        return laplace
    return Laplace(mode, np.diag(np.minimum(np.linalg.norm(laplace.root, axis=1), 0.1)))
