"""Other coordinates for the scatters, in which NUTS mixes several times faster.

The data often fix only the sum of two variances. In their logarithms that ridge is an L, in whose arms a chain sticks.
"""

from dataclasses import replace

from ...likelihood.population.model import Model
from ...likelihood.priors import Prior
from ...likelihood.priors.blocks import Gamma, LinearGamma, RaisedGamma
from ..sampling.laplace import Laplace

_NAME = "dispersion"


def with_linear_scatters(model: Model, laplace: Laplace) -> tuple[Model, Laplace]:
    """The same posterior, and the same Gaussian at its mode, on a flat vector that is nearly linear in the scatters."""
    block = model.prior.blocks.get(_NAME)
    if not isinstance(block, (Gamma, RaisedGamma)):
        return model, laplace
    values = model.prior.constrain(laplace.mode)
    part = model.prior.parts[_NAME]
    floor = block.floor if isinstance(block, RaisedGamma) else 0 * block.scale
    prior = Prior(model.prior.blocks | {_NAME: LinearGamma(floor, block.scale, values[_NAME] - floor)})
    mode = laplace.mode.copy()
    mode[part] = prior.unconstrain(values)[part]  # both coordinates have about the same slope there
    return replace(model, prior=prior), replace(laplace, mode=mode)
