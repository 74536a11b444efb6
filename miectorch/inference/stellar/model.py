"""A population's fitted stellar model."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ..._support.isolation import PROCESS_SETTINGS
from ..._support.memo import RowMemo
from ...backends.compiled_stellar import stellar_likelihood
from ...backends.selfcheck import check_stars
from ...backends.stellar import StellarLikelihood
from ...likelihood.photometry.stellar import Picks, Stars, StellarPhotometry
from ...likelihood.priors import GaussianPrior, Prior, Values, sample_prior
from ...stars.allowances import IsochroneFamily
from ...stars.anchors import Anchors
from ...stars.dust.gaia import MAX_AV
from ...stars.kinds.bad_photometry import USUAL_SHARE
from ...stars.several_ages import SeveralAges
from ...stars.templates import Family
from .kind_densities import KindDensities
from .observations import Placed, as_stars

DRAWS = 200
_CHECKED_PICKS = 16
_LIMIT_ERROR = 0.12  # mag; a limit read from the counts is uncertain by about this


@dataclass(frozen=True)
class StellarModel:
    """`draws` [draws, parameters] are on the prior's flat vector, and the first is the mode.

    `limits` and `spans` are as in `StellarPhotometry`, and `mapped` and `middle` as in `as_stars`.
    """

    family: Family | IsochroneFamily
    prior: GaussianPrior
    draws: np.ndarray
    limits: dict[str, tuple[float, ...]]
    modulus: float
    spans: np.ndarray
    mapped: bool
    middle: np.ndarray
    zero_point: str = ""  # how it was fixed, in words
    zero_point_error: float = 0.0  # mag of A_V, shared by all members
    locus_error: float = 0.0  # mag of A_V that the locus is off by from one kind of star to the next
    anchors: Anchors | None = None  # with isochrones
    spoilt: float = USUAL_SHARE  # the share of the members whose BP and RP hold other light

    @property
    def has_ages(self) -> bool:
        """Whether it rests on isochrones."""
        return self.family.log_age is not None

    @property
    def has_spread(self) -> bool:
        """Whether the members' ages are seen to differ."""
        return isinstance(self.family, SeveralAges)

    def values(self, draw: int = 0) -> Values:
        """The parameters at one of the draws."""
        return self.prior.constrain(self.draws[draw])

    def _absolute_limits(self) -> np.ndarray:
        return np.array([self.limits.get(band, (np.inf, 1)) for band in self.family.bands]) - [self.modulus, 0]

    def module(self, draw: int = 0, shift: float = 0.0) -> StellarPhotometry:
        """The likelihood at one of the draws, with the magnitude limits fainter by `shift`."""
        limits = self._absolute_limits() + [shift, 0]
        return StellarPhotometry(self.family.templates, self.values(draw), limits, self.spans)

    def likelihood(self, device: str = "cpu") -> StellarLikelihood:
        """The quickest equal of `module` on that device."""
        return stellar_likelihood(self.family.templates, self.values(), self._absolute_limits(), self.spans, device)

    @cached_property
    def templates_at_mode(self) -> tuple[np.ndarray, np.ndarray]:
        """Their magnitudes [templates, bands] and log weights."""
        return self.likelihood().magnitudes(self.values())

    @cached_property
    def detected_at_mode(self) -> list[np.ndarray]:
        """The share that is detected, [templates, spans, nodes]: at the limits, and one sigma brighter and fainter."""
        likelihood, values = self.likelihood(), self.values()
        return [likelihood.detected(values, shift) for shift in (0, -_LIMIT_ERROR, _LIMIT_ERROR)]

    @cached_property
    def known_densities(self) -> RowMemo:
        """Of the sources for which membership has asked."""
        return RowMemo()

    def typical_av(self) -> float:
        """About the mean A_V, without what the survey's limit does to it."""
        low, span = self.spans.mean(0)
        return float(min(low + span * np.exp(self.values()["av_log_scale"][0]), MAX_AV))

    @torch.no_grad()
    def single_stars(self, corrected: bool = True) -> np.ndarray:
        """The apparent, dust-free magnitudes along the sequence, [templates, bands]: as fitted, or as published."""
        return self.module().model_stars(corrected)[0].numpy()[self.family.on_sequence] + self.modulus

    @property
    def kinds(self) -> list[str]:
        """The names of the classes that follow the outliers'."""
        return [kind.name for kind in self.family.kinds] if isinstance(self.family, IsochroneFamily) else []

    def kind_densities(self, values: Values) -> KindDensities:
        """Of those, at the `values`."""
        assert isinstance(self.family, IsochroneFamily)
        return KindDensities(self.family, values, self._absolute_limits(), self.spans)

    def with_kinds(self, stars: Stars) -> Stars:
        """`stars` with the density of each of the `kinds` at the mode. Those are broad, and stay as they are in a climb."""
        return self.kind_densities(self.values()).added_to(stars) if self.kinds else stars

    def stars(self, placed: Placed) -> Stars:
        """The likelihood's data."""
        return self.with_kinds(as_stars(placed, self.family.bands, self.mapped, self.middle, self.spoilt))

    def pyro_model(self, stars: Stars, weights: Tensor, picks: Picks | None = None) -> None:
        """The prior, and the likelihood of `stars`, each to the power of its membership, as a factor."""
        import pyro

        values = sample_prior(Prior(dict(self.prior.blocks)))
        pyro.factor("stars", weights @ torch.func.functional_call(self.module(), values, (stars, picks)))
        if self.anchors:
            pyro.factor("anchors", -0.5 * torch.cat(self.anchors.residuals(values)).square().sum())

    @torch.enable_grad()
    def check_kernels(self, placed: Placed) -> None:
        """Raises KernelMismatchError unless `likelihood` gives these stars the factor and gradient of `pyro_model`."""
        import pyro

        stars, values = self.stars(placed), self.values()
        sampled = self.likelihood().sample(stars, values, _CHECKED_PICKS)
        terms, scores = sampled.scores(values)
        leaves = {name: torch.tensor(value, requires_grad=True) for name, value in values.items()}
        picks = Picks(sampled.picks.index, sampled.picks.log_weight.double(), sampled.picks.reddening.double())
        with PROCESS_SETTINGS, pyro.validation_enabled(False):
            traced = pyro.poutine.trace(pyro.condition(self.pyro_model, leaves))
            trace = traced.get_trace(stars, torch.ones(len(terms), dtype=torch.float64), picks)
            total = torch.as_tensor(trace.log_prob_sum(lambda name, _: name == "stars"))
        gradients = torch.autograd.grad(total, list(leaves.values()), materialize_grads=True)
        check_stars(terms, scores, total.item(), torch.cat(gradients).numpy())
