"""Other coordinates for the scatters, in which NUTS mixes several times faster.

The data often fix only the sum of two variances. In their logarithms that ridge is an L, in whose arms a chain sticks.
"""

from dataclasses import replace

import numpy as np

from ..cluster import Model
from ..cluster.prior import Gamma, Prior, RaisedGamma, StraightGamma
from ..sampling.laplace import Laplace

_NAME = "dispersion"


def straightened(model: Model, laplace: Laplace) -> tuple[Model, Laplace]:
    """The same posterior, and the same Gaussian at its mode, on a flat vector that is nearly linear in the scatters."""
    block = model.prior.blocks.get(_NAME)
    if not isinstance(block, (Gamma, RaisedGamma)):
        return model, laplace
    values, part = model.prior.constrain(laplace.mode), model.prior.parts[_NAME]
    floor = block.floor if isinstance(block, RaisedGamma) else 0 * block.scale
    prior = Prior(model.prior.blocks | {_NAME: StraightGamma(floor, block.scale, values[_NAME] - floor)})
    mode = laplace.mode.copy()
    mode[part] = prior.unconstrain(values)[part]  # both coordinates have about the same slope there
    return replace(model, prior=prior), replace(laplace, mode=mode)


def restored(draws: np.ndarray, sampled: Prior, original: Prior) -> np.ndarray:
    """`draws` [..., parameters] of the `sampled` prior, on the flat vector of the `original`."""
    if sampled is original:
        return draws
    part, draws = original.parts[_NAME], draws.copy()
    for draw in draws.reshape(-1, draws.shape[-1]):
        draw[part] = original.blocks[_NAME].unconstrain(sampled.blocks[_NAME].forward(draw[part])[0])
    return draws
