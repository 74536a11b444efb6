"""The spread of the members' ages. Variability, dust and companions get their chance to explain it at every node."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ...likelihood.priors import normal
from ...stars.allowances import IsochroneFamily
from ...stars.several_ages import BLUR, NODES, SeveralAges
from ..sampling.grid import GridPosterior, integrate
from ..stellar.model import StellarModel
from .climbing import SETTLED, Climb, on_family
from .dating import Dating
from .details import HELD

_SPREAD = "age_log_spread"
_SPREADS, _STEP = (0.005, 0.645), 0.08  # dex; the prior is even over these
# A spread is worth measuring if there are so many members, and their sequence is as wide as so many dex would make it.
_ENOUGH, _WIDE = 60, 0.12
_FADING = 1.7  # mag per dex of age, of a contracting star
_STARS, _PICKS = 1200, 256  # with fewer templates for each star, the evidence is noisy by several nats
_EFFECTIVE = 400  # stars; more share the errors of the models, and would find a spread in those
_FIXED = ("modulus_shift", "metallicity", _SPREAD)


@dataclass(frozen=True)
class SpreadNode:
    """The best fit at one spread. `model` has it as its only draw, and `climb` led there."""

    model: StellarModel
    climb: Climb
    log_evidence: float


def _solved(climb: Climb, start: np.ndarray, held: tuple[str, ...]) -> SpreadNode:
    model = climb.model
    point, promise, _ = climb.ascend(start, held)
    height = point.value + min(promise, SETTLED) + 0.5 * start[model.prior.parts[_SPREAD].start] ** 2  # less its prior
    evidence = height - 0.5 * np.linalg.slogdet(point.information)[1]
    return SpreadNode(replace(model, draws=point.free[None]), climb, evidence)


def _on_one_isochrone(first: SpreadNode) -> GridPosterior[SpreadNode]:
    """With magnitudes that are linear in the age. That is quick, but gives too little of a wide spread."""

    def solve(spread: float, guess: SpreadNode) -> SpreadNode:
        start = first.model.prior.unconstrain(guess.model.values() | {_SPREAD: np.log([spread])})
        return _solved(first.climb, start, (*HELD, _SPREAD))

    return integrate(solve, [(float(np.exp(first.model.values()[_SPREAD][0])), first)], _SPREADS, _STEP)


def _on_several(first: SpreadNode, dating: Dating, start: float) -> GridPosterior[SpreadNode]:
    model = first.model
    stars, weights = dating.sample.data(_STARS)

    def at(log_age: float) -> IsochroneFamily:
        return replace(dating.family(log_age, model.values(), model.typical_av()), taper=(), fits_mass_ratios=True)

    def solve(spread: float, guess: SpreadNode) -> SpreadNode:
        log_ages = ((model.family.log_age or 0) + spread * NODES).clip(*dating.age_range)
        blur = np.log([BLUR * spread])
        blocks = {"age_shift": model.prior.blocks["age_shift"], _SPREAD: normal(blur, 0.1)}
        own = on_family(
            model, SeveralAges.of(list(map(at, log_ages))), guess.model.values() | {_SPREAD: blur}, **blocks
        )
        node = _solved(Climb(own, stars, weights, _PICKS), own.draws[0], _FIXED)
        return replace(node, log_evidence=node.log_evidence * min(1, _EFFECTIVE / float(weights.sum())))

    return integrate(solve, [(start, first)], _SPREADS, _STEP)


def spread_of_ages(climb: Climb, dating: Dating) -> GridPosterior[SpreadNode]:
    """Its posterior, from the closer fit's last `climb`."""
    first = SpreadNode(climb.model, climb, -np.inf)
    values = climb.model.values()
    spread = np.exp(values[_SPREAD][0])
    scatter = np.exp(values["log_shared_scatter"][0])
    if np.hypot(spread, scatter / _FADING) > _WIDE and dating.sample.weights.sum() >= _ENOUGH:
        return _on_several(first, dating, spread)
    return _on_one_isochrone(first)
