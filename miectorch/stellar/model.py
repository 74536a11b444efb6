"""A population's fitted stellar model, and what it says about each star."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np
import torch
from scipy.sparse import csr_array
from torch import Tensor

from ..dust.gaia import MAX_AV
from ..engine.compiled_stellar import av_nodes, stellar_likelihood
from ..engine.selfcheck import check_stars
from ..engine.stellar import SampledStars, StellarLikelihood
from ..likelihood.stellar import AV_FLOOR, Picks, Stars, StellarPhotometry
from ..priors import GaussianPrior, Prior, Values, sample_prior
from .allowances import IsochroneFamily
from .anchors import Anchors
from .observations import Placed, as_stars
from .templates import Family

DRAWS = 200
VISIBLE_RATIO = 0.6  # a companion shows in the photometry above this share of the primary's mass
_PICKS, _DRAWS, _CHUNK = 96, 4, 300
_CHECKED_PICKS = 16
_MASS_ERROR = 0.003  # dex, for the steps between templates; the models' own error is shared, like the age's
_CORRECTION_ERROR = 0.006  # dex; the fitted corrections of the models move the masses, and a few draws hardly show that
_EXPLAINED = 0.05  # a star that any template explains with less than this probability gets no mass


def _moments(stars: Stars, sampled: SampledStars, values: Values, by_template: Values) -> dict[str, np.ndarray]:
    """Each star's posterior means at one draw of the `values`."""
    own, index = sampled.posterior(values), sampled.picks.index.numpy()
    starts, templates = np.arange(0, index.size + 1, index.shape[1]), len(by_template["log_mass"])
    shares = csr_array((own.by_pick.ravel(), index.ravel(), starts), (len(index), templates))
    found = {name: shares @ each for name, each in by_template.items()}
    # An outlier keeps the population's extinction: its colours say nothing about its own.
    (log_weights, means, variances), span = av_nodes(values), stars.av_span.numpy()[:, None]
    means = stars.av_low.numpy()[:, None] + span * means
    usual = np.array([means, means**2 + span**2 * variances + AV_FLOOR**2]) @ np.exp(log_weights)
    av, square = own.explained * np.array([own.av, own.av_square]) + (1 - own.explained) * usual
    binary = own.explained * found["p_binary"]
    return found | {
        "av": av, "av_square": square, "explained": own.explained, "p_binary": binary, "binary_square": binary**2,
        "p_disc": own.explained * own.disc, "in_bin": own.explained[:, None] * found["in_bin"],
        "ratios": (own.by_pick[:, None] @ sampled.picks.reddening.numpy())[:, 0],
    }  # fmt: skip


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

    @property
    def has_ages(self) -> bool:
        """Whether it rests on isochrones."""
        return self.family.log_age is not None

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

    def typical_av(self) -> float:
        """About the mean A_V, without what the survey's limit does to it."""
        low, span = self.spans.mean(0)
        return float(min(low + span * np.exp(self.values()["av_log_scale"][0]), MAX_AV))

    @torch.no_grad()
    def single_stars(self, corrected: bool = True) -> np.ndarray:
        """The apparent, dust-free magnitudes along the sequence, [templates, bands]: as fitted, or as published."""
        return self.module().model_stars(corrected)[0].numpy()[self.family.mass_ratio == 0] + self.modulus

    def stars(self, placed: Placed) -> Stars:
        """The likelihood's data."""
        return as_stars(placed, self.family.bands, self.mapped, self.middle)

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
        with pyro.validation_enabled(False):
            traced = pyro.poutine.trace(pyro.condition(self.pyro_model, leaves))
            trace = traced.get_trace(stars, torch.ones(len(terms), dtype=torch.float64), picks)
            total = torch.as_tensor(trace.log_prob_sum(lambda name, _: name == "stars"))
        gradients = torch.autograd.grad(total, list(leaves.values()), materialize_grads=True)
        check_stars(terms, scores, total.item(), torch.cat(gradients).numpy())

    @torch.no_grad()
    def _by_template(self, draw: int, mass_edges: np.ndarray) -> dict[str, np.ndarray]:
        """What a star is if it is one of the templates, which lie along the first axis."""
        family = self.family
        log_mass, half = family.log_mass(float(self.values(draw).get("age_shift", [0])[0])), family.log_mass_width / 2
        below = ((np.log10(mass_edges) - (log_mass - half)[:, None]) / (2 * half[:, None])).clip(0, 1)
        return {
            "log_mass": log_mass, "mass_square": log_mass**2, "mass_ratio": family.mass_ratio,
            "p_binary": 1.0 * (family.mass_ratio > VISIBLE_RATIO), "in_bin": np.diff(below),
            "model": self.module(draw).model_stars(corrected=False)[0].numpy(),
        }  # fmt: skip

    def describe(self, placed: Placed, mass_edges: np.ndarray | None = None, threads: int = 1) -> dict[str, np.ndarray]:
        """Posterior figures of each source, given membership, with the sources on the first axis.

        Besides the members table's columns: `ratios` and `model` magnitudes by band, and the probability of lying
        `in_bin` between `mass_edges`.
        """
        edges, likelihood = np.ones(1) if mass_edges is None else mass_edges, self.likelihood()
        draws = [(self.values(draw), self._by_template(draw, edges)) for draw in range(1, 1 + _DRAWS)]

        def of_chunk(start: int) -> dict[str, np.ndarray]:
            stars = self.stars(placed.take(slice(start, start + _CHUNK)))
            sampled = likelihood.sample(stars, self.values(), _PICKS)
            each = [_moments(stars, sampled, *draw) for draw in draws]
            return {name: np.mean([draw[name] for draw in each], 0) for name in each[0]}

        with ThreadPoolExecutor(threads) as pool:
            parts = list(pool.map(of_chunk, range(0, len(placed.modulus), _CHUNK)))
        found = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}

        def spread(mean: str, square: str) -> np.ndarray:
            return np.sqrt((found[square] - found[mean] ** 2).clip(0))

        mass = np.where((found["explained"] > _EXPLAINED) & self.has_ages, 10 ** found["log_mass"], np.nan)
        floor = np.hypot(_MASS_ERROR, _CORRECTION_ERROR if self.anchors else 0)
        return found | {
            "av": found["av"].clip(0),
            "av_std": np.hypot(spread("av", "av_square"), self.locus_error),
            "p_binary_std": spread("p_binary", "binary_square"),
            "p_disc": found["p_disc"] if self.family.discs else np.nan * mass,
            "mass": mass,
            "mass_std": mass * np.log(10) * np.hypot(spread("log_mass", "mass_square"), floor),
            "mass_ratio": found["mass_ratio"] + 0 * mass,
        }
