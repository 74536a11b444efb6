"""Fits tails by EM, beside the other parts of the mixture, which keep their shapes and may change their sizes."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from scipy.special import ndtri

from ...likelihood.phase_space.orbits.states import States
from ...likelihood.priors import GaussianPrior
from ..sampling.laplace import Laplace, climb
from .odds import Tails

_ROUNDS, _STEPS, _CLIMB = 6, 40, 8  # of the shape; of the weights in each; and of L-BFGS in each
_SETTLED = 1.0  # nats
_FADING = 200.0  # Myr, over which the tails are expected to thin by a factor of e
_HAS_A_SAY = 0.02  # the share of a source that a Gaussian must have to be shaped by it
_SHAPE_COST = 1.5  # nats for each parameter of the shape
_POINTS = 128  # that measure how much of a Gaussian the catalogue covers


class Rest(NamedTuple):
    """The other parts, with the field first: their posterior `odds` [parts, sources], and their `prior` odds [parts].

    The catalogue has a `total` of sources. Those that are not among these belong to the first part.
    """

    odds: np.ndarray
    prior: np.ndarray
    total: int


class TailShares(NamedTuple):
    """The `scales` of the `Rest`'s parts, the Gaussians' `weights`, and their shares of each source."""

    scales: np.ndarray
    weights: np.ndarray
    of_sources: np.ndarray
    log_evidence: float


def shares(rest: Rest, odds: np.ndarray, prior: np.ndarray, usual: np.ndarray) -> TailShares:
    """Of Gaussians with these `odds` [Gaussians, sources] and `prior` odds at a weight of 1.

    Each weight has an exponential prior, about a common multiple of the `usual` one.
    """
    outside = rest.total - odds.shape[1]
    scales = np.ones(len(rest.prior))
    weights = usual
    for _ in range(_STEPS):
        inverse = 1 / (scales @ rest.odds + weights @ odds)
        counts = scales * (rest.odds @ inverse)
        own = weights * (odds @ inverse)
        counts[0] += outside
        scales = (counts + 1e-6) / rest.total / rest.prior
        mean = usual * (own.sum() + 1) / (rest.total * prior @ usual + 1e-300)
        weights = (own + 1) / (rest.total * prior + 1 / mean)
    density = scales @ rest.odds + weights @ odds
    value = np.log(density).sum() + outside * np.log(scales[0])
    value -= rest.total * np.log(scales @ rest.prior + weights @ prior)
    occam = np.log(weights / mean) - weights / mean + 1 - 0.5 * np.log1p(own)
    return TailShares(scales, weights, weights[:, None] * odds / density, float(value + occam.sum()))


def without_tails(rest: Rest) -> float:
    """The log evidence."""
    return shares(rest, rest.odds[:0], np.zeros(0), np.zeros(0)).log_evidence


class TailFit:
    """Of the sources with these `states`, whose `offsets` are those of `Tails.log_offsets`.

    `member_odds` are the population's prior odds, and `covers` says which places [..., 3] the catalogue could hold.
    """

    def __init__(
        self,
        prior: GaussianPrior,
        states: States,
        offsets: np.ndarray,
        member_odds: float,
        covers: Callable[[np.ndarray], np.ndarray],
    ) -> None:
        self.prior = prior
        self.states = states
        self.offsets = offsets
        self.member_odds = member_odds
        self.covers = covers
        self._recent: deque[tuple[Tails, np.ndarray]] = deque(maxlen=3)

    def log_odds(self, tails: Tails) -> np.ndarray:
        """Of each Gaussian at a weight of 1, [Gaussians, sources]. Those of the last few tails are remembered."""
        for known, found in self._recent:
            if known is tails:
                return found
        self._recent.append((tails, tails.log_components(self.states) + self.offsets))
        return self._recent[-1][1]

    def shares(self, tails: Tails, rest: Rest, kept: np.ndarray | slice = slice(None)) -> TailShares:
        """Of the `kept` Gaussians of these `tails`."""
        odds = np.zeros((len(tails.covered), rest.odds.shape[1]))
        odds[:, : len(self.offsets)] = np.exp(self.log_odds(tails).clip(max=300))
        return shares(rest, odds[kept], self.member_odds * tails.covered[kept], usual_weights(tails.times)[kept])

    def _reshaped(self, tails: Tails, found: TailShares) -> Tails:
        components, rows = np.nonzero(found.of_sources > _HAS_A_SAY)
        states = self.states.take(rows)
        weights = torch.tensor(found.of_sources[components, rows])
        mean = torch.tensor(self.prior.mean)
        root = torch.tensor(self.prior.root)

        @torch.enable_grad()
        def density(free: np.ndarray) -> tuple[float, np.ndarray]:
            point = torch.tensor(free, requires_grad=True)
            joined = mean + root @ point
            values = {name: joined[part] for name, part in self.prior.parts.items()}
            terms = torch.func.functional_call(tails.module, values, (states, torch.tensor(components)))
            value = terms @ weights - point.square().sum() / 2
            return value.item(), torch.autograd.grad(value, point)[0].numpy()

        start = Laplace(self.prior.unconstrain(tails.shape), np.eye(len(mean)) / np.sqrt(1 + float(weights.sum()) / 4))
        return with_cover(
            replace(tails, shape=self.prior.constrain(climb(density, start, _CLIMB)[0].mode)), self.covers
        )

    def log_evidence(self, tails: Tails, found: TailShares) -> float:
        """With the cost of their shape."""
        free = self.prior.unconstrain(tails.shape)
        return float(found.log_evidence - free @ free / 2 - _SHAPE_COST * len(free))

    def best(self, tails: Tails, rest: Rest, found: TailShares) -> tuple[Tails, TailShares]:
        """From `tails` with these shares."""
        for _ in range(_ROUNDS):
            moved = self._reshaped(tails, found)
            then = self.shares(moved, rest)
            gain = self.log_evidence(moved, then) - self.log_evidence(tails, found)
            if gain > 0:
                tails, found = moved, then
            if not gain > _SETTLED:
                break
        return tails, found


def usual_weights(times: np.ndarray) -> np.ndarray:
    """Of the Gaussians between these `times`. They sum to at most 1."""
    return np.tile(-np.diff(np.exp(-times / _FADING)) / 2, 2)


@torch.no_grad()
def with_cover(tails: Tails, covers: Callable[[np.ndarray], np.ndarray]) -> Tails:
    """`tails`, with the share of each Gaussian that lies where the catalogue `covers`."""
    from scipy.stats import qmc  # it is slow to import, and most fits never come here

    means, covariances = (each.numpy() for each in tails.module.gaussians())
    steps = ndtri(qmc.Halton(3, scramble=False).random(_POINTS + 1)[1:])
    places = means[:, None, :3] + steps @ np.linalg.cholesky(covariances[:, :3, :3]).mT
    return replace(tails, covered=(covers(places).sum(1) + 0.5) / (_POINTS + 0.5))
