"""Gives the astrometric Gaussians the labels that the prior prefers.

The likelihood does not care which Gaussian is which, but the prior does. Chains that start under poor labels spend
their draws wandering towards better ones.
"""

from itertools import permutations

import numpy as np

from ..cluster.prior import Prior
from ..cluster.structure import mixture_names
from ..sampling.laplace import Laplace

_MAX_COMPONENTS = 5  # more have too many orders to try


def relabel(prior: Prior, laplace: Laplace) -> Laplace:
    """`laplace` at the order of components with the highest prior density. Its `root` is then only a rough scale."""
    mode, (values, height, _) = laplace.mode, prior.forward(laplace.mode)
    for mixture in mixture_names(values):
        values, names = prior.constrain(mode), [f"{mixture}_{part}" for part in ("weights", "sigmas", "correlations")]
        count = len(values[names[0]])
        for order in permutations(range(count)) if count <= _MAX_COMPONENTS else ():
            with np.errstate(all="ignore"):  # a width beyond its new label's limit gives NaN, and loses
                candidate = prior.unconstrain(values | {name: values[name][list(order)] for name in names})
                density = prior.forward(candidate)[1]
            if density > height + 0.01:
                mode, height = candidate, density
    if mode is laplace.mode:
        return laplace
    return Laplace(mode, np.diag(np.minimum(np.linalg.norm(laplace.root, axis=1), 0.1)))
