"""Climbs a stellar model on isochrones to its mode, on one sample of its templates."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import replace

import numpy as np
from torch import Tensor

from ...likelihood.photometry.stellar import Stars
from ...likelihood.priors import GaussianPrior, Normal, Values, normal
from ...stars.allowances import IsochroneFamily
from ..sampling.scoring import Point, ascend, information
from ..stellar.model import StellarModel

STALE = 12.0  # nats of gain, after which a sample of the templates no longer serves
SETTLED = 1.5  # nats that a climb may leave
_ENOUGH, _STEPS = 0.15, 10  # nats that a step must promise, and the most steps
# The likelihood is nearly linear in these powers of the exponential of a parameter. Where the data push one towards
# zero, that adds a curvature which the scores' scatter does not show.
_POWERS = {
    "disc_logit": 1,
    "odd_logits": 1,
    "av_log_scale": 1,
    "log_scatter": 2,
    "log_shared_scatter": 2,
    "age_log_spread": 2,
    "av_log_width": 2,
}
_KIND_SIGMA = 0.8  # of the log of a kind's share, about the usual one
_NUDGE = 1e-6


def on_family(model: StellarModel, family: IsochroneFamily, values: Values, **own: Normal) -> StellarModel:
    """`model` with this `family` and its prior, of which `own` blocks replace some. It starts at the `values`."""
    assert model.anchors is not None
    blocks = family.prior(model.mapped, model.anchors.modulus).blocks | own
    values = {name: block.mean for name, block in blocks.items()} | values
    values["abundance"] = np.append(values["abundance"], [0])[: len(blocks["abundance"].mean)]
    model = replace(model, family=family)
    odd = blocks["odd_logits"]
    usual = np.log(model.kind_densities(values).usual_shares)
    blocks["odd_logits"] = normal([*odd.mean, *usual], [*np.sqrt(odd.covariance.diagonal()), *0 * usual + _KIND_SIGMA])
    before = values["odd_logits"][2:] if len(values["odd_logits"]) > 2 else usual
    values["odd_logits"] = np.append(values["odd_logits"][:2], before.clip(usual - _KIND_SIGMA, usual + _KIND_SIGMA))
    prior = GaussianPrior(blocks)
    return replace(model, prior=prior, draws=prior.unconstrain(values)[None])


class Climb:
    """The posterior of `stars` with these `weights`. Each has so many `picks` of the templates, at the model's mode."""

    def __init__(self, model: StellarModel, stars: Stars, weights: Tensor, picks: int) -> None:
        self.model = model
        self._weights = weights.cpu().numpy()
        self._stars = model.likelihood(str(weights.device)).sample(model.with_kinds(stars), model.values(), picks)
        self._powers = np.concatenate(
            [np.full(part.stop - part.start, _POWERS.get(name, 0)) for name, part in model.prior.parts.items()]
        )

    def _anchored(self, free: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The anchors' residuals, and their derivatives by the flat vector."""
        prior, anchors = self.model.prior, self.model.anchors
        assert anchors is not None
        values = prior.constrain(free)
        here = np.concatenate(anchors.residuals(values))
        slopes = np.zeros((len(here), len(free)))
        for name in {"modulus_shift", "metallicity", "log_shared_scatter", "av_log_scale"} & set(values):
            nudged = np.concatenate(anchors.residuals(values | {name: values[name] + _NUDGE}))
            slopes[:, prior.parts[name].start] = (nudged - here) / _NUDGE
        return here, slopes @ prior.root

    def at(self, free: np.ndarray) -> Point:
        """The log density and its derivatives."""
        weights = self._weights
        sigmas = self.model.prior.root.diagonal()
        terms, scores = self._stars.scores(self.model.prior.constrain(free))
        scores *= sigmas
        residuals, slopes = self._anchored(free)
        value = float(weights @ terms) - 0.5 * (free @ free + residuals @ residuals)
        bend = (-self._powers * sigmas * (weights @ scores)).clip(0)
        matrix = information(scores, weights) + np.diag(1 + bend) + slopes.T @ slopes
        gradient = weights @ scores - free - residuals @ slopes
        return Point(free, value if np.isfinite(matrix).all() else -np.inf, gradient, matrix)

    def mask(self, names: Collection[str]) -> np.ndarray:
        """Of the flat vector's entries that belong to these parameters."""
        parts = self.model.prior.parts
        return np.repeat([name in names for name in parts], [part.stop - part.start for part in parts.values()])

    def ascend(self, start: np.ndarray, held: Collection[str] = ()) -> tuple[Point, float, float]:
        """The best point, what another step promises, and what was gained. The `held` parameters stay at the `start`."""
        moves, heights = ~self.mask(held), []

        def evaluate(free: np.ndarray) -> Point:
            point = self.at(free)
            heights.append(point.value)
            matrix = np.where(np.outer(moves, moves), point.information, np.eye(len(free)))
            return point._replace(gradient=point.gradient * moves, information=matrix)

        point, promise = ascend(evaluate, start, _ENOUGH, _STEPS)
        return point, promise, point.value - heights[0]
