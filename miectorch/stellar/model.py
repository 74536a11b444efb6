"""A population's fitted stellar model, and what it says about each star."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ..dust.gaia import MAX_AV
from ..likelihood.stellar import Picks, Stars, StellarPhotometry
from ..priors import GaussianPrior, Prior, Values, sample_prior
from .allowances import IsochroneFamily
from .anchors import Anchors
from .observations import Placed, as_stars
from .template_sample import pick_templates
from .templates import Family

DRAWS = 200
VISIBLE_RATIO = 0.6  # a companion shows in the photometry above this share of the primary's mass
_PICKS, _DRAWS, _CHUNK = 96, 4, 150
_MASS_ERROR = 0.003  # dex, for the steps between templates; the models' own error is shared, like the age's
_CORRECTION_ERROR = 0.006  # dex; the fitted corrections of the models move the masses, and a few draws hardly show that
_EXPLAINED = 0.05  # a star that any template explains with less than this probability gets no mass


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

    def module(self, draw: int = 0, shift: float = 0.0) -> StellarPhotometry:
        """The likelihood at one of the draws, with the magnitude limits fainter by `shift`."""
        limits = np.array([self.limits.get(band, (np.inf, 1)) for band in self.family.bands]) + [
            shift - self.modulus,
            0,
        ]
        return StellarPhotometry(self.family.templates, self.values(draw), limits, self.spans)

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

    @torch.no_grad()
    def _moments(self, stars: Stars, picks: Picks, draw: int, mass_edges: np.ndarray) -> dict[str, np.ndarray]:
        module, family = self.module(draw), self.family
        terms, index = module.terms(stars, picks), picks.index.numpy()
        total = terms.log_density.flatten(1).logsumexp(1)
        shares = (terms.log_density - total[:, None, None, None]).clamp(min=-50).exp()
        by_pick, by_state = shares.sum((1, 3)).numpy(), shares.sum((1, 2)).numpy()
        explained = torch.sigmoid(total - module.log_shares()[1] - stars.log_outlier).numpy()
        # An outlier keeps the population's extinction: its colours say nothing about its own.
        log_nodes, means, variances = module.extinction(stars.av_low, stars.av_span)
        av, square = (
            explained * (shares * own).sum((1, 2, 3)).numpy()
            + (1 - explained) * (log_nodes.exp() * usual).sum(1).numpy()
            for own, usual in (
                (terms.av_mean, means),
                (terms.av_mean.square() + terms.av_variance, means.square() + variances),
            )
        )
        log_mass, ratio = (
            family.log_mass(float(self.values(draw).get("age_shift", [0])[0]))[index],
            family.mass_ratio[index],
        )
        half = family.log_mass_width[index][..., None] / 2
        below = ((np.log10(mass_edges) - log_mass[..., None] + half) / (2 * half)).clip(0, 1)
        binary = explained * (by_pick * (ratio > VISIBLE_RATIO)).sum(1)
        return {
            "av": av, "av_square": square, "explained": explained, "p_binary": binary, "binary_square": binary**2,
            "p_disc": explained * by_state[:, 1:-1].sum(1),
            "log_mass": (by_pick * log_mass).sum(1), "mass_square": (by_pick * log_mass**2).sum(1),
            "mass_ratio": (by_pick * ratio).sum(1), "ratios": np.einsum("sp,spb->sb", by_pick, picks.reddening.numpy()),
            "in_bin": explained[:, None] * np.diff(np.einsum("sp,spe->se", by_pick, below)),
            "model": np.einsum("sp,spb->sb", by_pick, module.model_stars(corrected=False)[0].numpy()[index]),
        }  # fmt: skip

    def describe(self, placed: Placed, mass_edges: np.ndarray | None = None, threads: int = 1) -> dict[str, np.ndarray]:
        """Posterior figures of each source, given membership, with the sources on the first axis.

        Besides the members table's columns: `ratios` and `model` magnitudes by band, and the probability of lying
        `in_bin` between `mass_edges`.
        """
        edges = np.ones(1) if mass_edges is None else mass_edges

        def of_chunk(start: int) -> dict[str, np.ndarray]:
            stars = self.stars(placed.take(slice(start, start + _CHUNK)))
            picks = pick_templates(self.module(), self.family, stars, _PICKS)
            each = [self._moments(stars, picks, draw, edges) for draw in range(1, 1 + _DRAWS)]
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
