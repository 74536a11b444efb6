"""A member's magnitudes, summed over its mass, its companion, its extinction and its disc."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from ..dust.gaia import MAX_AV
from .gaussian import whitener
from .parameters import as_floats

AV_NODES = (-2.25, -1.5, -0.75, 0.0, 0.75, 1.5, 2.25)
"""The distribution of A is a Gaussian at each of these many sigmas of a log-normal, with weights that may differ."""

STATES = ("bare", "thin disc", "thick disc", "astray")
_AV_WIDTH = 0.55  # of each Gaussian, in the same sigmas; neighbours then overlap without ripples
_LONG_TAIL = 0.12  # models are mostly near the truth, and here and there far from it
_AV_FLOOR = 0.02  # mag
_DISCS = ((0.6, 0.6, 0.3), (0.4, 1.6, 0.65))  # share, mean and sigma in units of the mean excess: about a Gamma(2)
_ASTRAY = (0.12, 0.7)  # mag that a star astray has besides: in each band, and in all together
_SCATTER_FLOOR = (0.01, 0.035)  # the same for every star, so that the templates are dense enough


class Templates(NamedTuple):
    """Model stars, single or in pairs. Their magnitudes and log weights are linear in some of the parameters."""

    magnitudes: Any  # [templates, bands] absolute
    by_age: Any  # [templates, bands] per unit of `age_shift`
    color_basis: Any  # [templates, nodes] of `discrepancy` and `brightness`
    model_error: Any  # [nodes, bands] mag per unit of `discrepancy`
    log_weights: Any  # [templates] before `abundance` and `multiplicity`
    weight_basis: Any  # [templates, terms] of `abundance`
    paired: Any  # [templates] 1 for a binary
    reddening: Any  # [templates, bands] A_band / A_V at a typical extinction
    law: Any  # [4, templates, bands] that ratio as a cubic in A_V
    excess: Any  # [bands] a disc's, per mag in K; zero without discs


class Stars(NamedTuple):
    """Members with their distance modulus taken out. A_V is av_low + av_span x, with x from the fitted distribution."""

    magnitudes: Any  # [stars, bands], NaN where missing
    covariance: Any  # [stars, bands, bands]
    av_low: Any  # [stars]
    av_span: Any  # [stars]
    log_outlier: Any  # [stars] the density of a star that no template explains


class Picks(NamedTuple):
    """A sample of the templates for each star, which stands for all of them."""

    index: Any  # [stars, picks]
    log_weight: Any  # [stars, picks] how many templates each stands for
    reddening: Any  # [stars, picks, bands] at the extinction that the pair needs


class StellarTerms(NamedTuple):
    """Each [stars, A_V nodes, picks, states]: the log joint density, and the mean and variance of A_V (mag) there."""

    log_density: Tensor
    av_mean: Tensor
    av_variance: Tensor


class StellarPhotometry(nn.Module):
    """sum_t w_t sum_s w_s int dA p(A) N(y | m_t + A k_t - x_s e, S_y + scatter), over the share Z that is detected.

    `start` gives each parameter by name; docs/model.md lists them. `limits` [bands, 2] is the absolute magnitude at
    which each band is half complete, and the width of that edge; `spans` [samples, 2] are typical (av_low, av_span).
    """

    limits: Tensor
    spans: Tensor

    def __init__(self, templates: Templates, start: dict[str, Any], limits: Any, spans: Any) -> None:
        super().__init__()
        like = as_floats(templates.magnitudes)
        for name, value in (*templates._asdict().items(), ("limits", limits), ("spans", spans)):
            self.register_buffer(name, as_floats(value, like))
        for name, value in start.items():
            self.register_parameter(name, nn.Parameter(as_floats(value, like)))

    def _get(self, name: str, default: float = 0.0) -> Tensor:
        value = getattr(self, name, None)
        return self.limits.new_full((1,), default) if value is None else value

    def model_stars(self) -> tuple[Tensor, Tensor]:
        """The templates' magnitudes [templates, bands] and normalised log weights at the parameters."""
        get, basis = self._get, self._get("color_basis")
        sigmas = get("discrepancy").view(basis.shape[1], -1)
        discrepancy = get("model_error") * (sigmas + _LONG_TAIL * sigmas**3)
        magnitudes = get("magnitudes") + get("age_shift") * get("by_age") + basis @ discrepancy
        magnitudes = (
            magnitudes + (basis * get("brightness")).sum(-1, keepdim=True) - get("av_offset") * get("reddening")
        )
        log_weights = (
            get("log_weights") + get("weight_basis") @ get("abundance") + get("paired") * get("multiplicity_logit")
        )
        return magnitudes, log_weights.log_softmax(0)

    def extinction(self, low: Tensor, span: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The Gaussians in A_V: log weights [nodes], and means and variances [..., nodes]."""
        nodes, width = self.limits.new_tensor(AV_NODES), self._get("av_log_width").exp()
        means = span[..., None] * (self._get("av_log_scale") + width * nodes).exp()
        log_weights = (self._get("av_shape") - 0.5 * nodes.square()).log_softmax(0)
        return log_weights, low[..., None] + means, (_AV_WIDTH * width * means).square() + _AV_FLOOR**2

    def log_detected(self, magnitudes: Tensor) -> Tensor:
        """The log share of each template [templates] that the survey detects, behind the population's dust."""
        return self.log_detected_by_dust(magnitudes).logsumexp((-2, -1))

    def log_detected_by_dust(self, magnitudes: Tensor) -> Tensor:
        """The terms of that share, [templates, spans, A_V nodes]."""
        log_weights, av, variance = self.extinction(*self.spans.T)
        limited = torch.isfinite(self.limits[:, 0])
        powers = av.clamp(max=MAX_AV)[..., None] ** torch.arange(4, device=av.device)
        ratio, (limit, width) = (
            torch.einsum("snp,ptb->tsnb", powers, self._get("law")[..., limited]),
            self.limits[limited].T,
        )
        margin = limit - magnitudes[:, None, None, limited] - av[..., None] * ratio
        shares, terms = self.log_shares()[0].log_softmax(0), []
        for share, extra in ((shares[:-1].logsumexp(0), 0), (shares[-1], _ASTRAY[1])):
            # A logistic edge blurred by a Gaussian is nearly a wider logistic one.
            blur = (variance[..., None] * ratio.square() + self._scatters()[1].square() + extra**2) * math.pi / 8
            terms.append(share + nn.functional.logsigmoid(margin / (width.square() + blur).sqrt()).sum(-1))
        return torch.logaddexp(*terms) + log_weights - math.log(len(av))

    @torch.no_grad()
    def detected_av(self) -> tuple[float, float]:
        """The mean and spread of A_V (mag) among the stars that are detected."""
        (magnitudes, log_weights), (_, means, variances) = self.model_stars(), self.extinction(*self.spans.T)
        shares = (log_weights[:, None, None] + self.log_detected_by_dust(magnitudes)).logsumexp(0).flatten().softmax(0)
        mean = shares @ means.flatten()
        return float(mean), float((shares @ (variances + (means - mean).square()).flatten()).sqrt())

    def _scatters(self) -> tuple[Tensor, Tensor]:
        own, shared = self._get("log_scatter").exp(), self._get("log_shared_scatter").exp()
        return (own.square() + _SCATTER_FLOOR[0] ** 2).sqrt(), (shared.square() + _SCATTER_FLOOR[1] ** 2).sqrt()

    def scatter(self, astray: bool) -> Tensor:
        """The covariance [bands, bands] of stars about their template."""
        own, shared = (each.square() + astray * extra**2 for each, extra in zip(self._scatters(), _ASTRAY))
        return torch.diag(own) + shared

    def log_shares(self) -> tuple[Tensor, Tensor]:
        """Of the `STATES`, and of the outliers."""
        bare, astray, outlier = torch.cat([self.limits.new_zeros(1), self._get("odd_logits")]).log_softmax(0)
        logit, logsigmoid = self._get("disc_logit", -40.0)[0], nn.functional.logsigmoid
        discs = [bare + logsigmoid(logit) + math.log(share) for share, _, _ in _DISCS]
        return torch.stack([bare + logsigmoid(-logit), *discs, astray]), outlier

    def _products(self, stars: Stars, residual: Tensor, reddening: Tensor, astray: bool) -> list[Tensor]:
        """For each of the states: the log normaliser less half of r.r, then r.k and k.k, under its own precision."""
        inverse, log_norm = whitener(stars.covariance + self.scatter(astray), ~stars.magnitudes.isnan())
        inverse, log_norm = inverse.to(reddening.dtype), log_norm.to(reddening.dtype)
        r, k = residual.to(inverse.dtype) @ inverse.mT, reddening @ inverse.mT
        rr, rk, kk = r.square().sum(-1), (r * k).sum(-1), k.square().sum(-1)
        states = [(log_norm[:, None] - 0.5 * rr, rk, kk)]
        if not astray and hasattr(self, "disc_logit"):
            e = -(inverse @ (self._get("excess") * self._get("disc_log_excess").exp()).to(inverse.dtype))[..., None]
            re, ke, ee = (r @ e)[..., 0], (k @ e)[..., 0], e.square().sum(-2)
            for _, mean, sigma in _DISCS:  # the excess is integrated out by Sherman and Morrison's formula
                gain, rest = sigma**2 / (1 + sigma**2 * ee), re - mean * ee
                square = rr - 2 * mean * re + mean**2 * ee - gain * rest.square()
                height = log_norm[:, None] - 0.5 * (square + (sigma**2 * ee).log1p())
                states.append((height, rk - mean * ke - gain * rest * ke, kk - gain * ke.square()))
        return [torch.stack(part, -1) for part in zip(*states)]

    def terms(self, stars: Stars, picks: Picks | None = None, moments: bool = True) -> StellarTerms:
        """Without `picks`, every star meets every template. Without discs, there are only the first and last state.

        The sums are in the dtype of the picks' ratios; float32 is enough for them.
        """
        magnitudes, log_weights = self.model_stars()
        log_weights = log_weights - (log_weights + self.log_detected(magnitudes)).logsumexp(0)
        if picks is None:
            every = torch.arange(len(magnitudes), device=magnitudes.device).expand(len(stars.av_low), -1)
            picks = Picks(every, 0.0, self._get("reddening")[every])
        residual = stars.magnitudes.nan_to_num()[:, None] - magnitudes[picks.index]
        parts = zip(*(self._products(stars, residual, picks.reddening, astray) for astray in (False, True)))
        height, rk, kk = (torch.cat(part, -1) for part in parts)
        shares = self.log_shares()[0] if height.shape[-1] > 2 else self.log_shares()[0][::3]
        height = height + ((log_weights[picks.index] + picks.log_weight)[..., None] + shares).to(height.dtype)
        log_nodes, av, variance = (each.to(height.dtype) for each in self.extinction(stars.av_low, stars.av_span))
        # With the nodes first, the long axes come last, where the arithmetic is vectorised.
        log_nodes, av, variance = log_nodes[:, None, None], av[..., None, None], variance[..., None, None]
        height, rk, kk = height[:, None], rk[:, None], kk[:, None]
        pull, stiffness = rk - av * kk, 1 + variance * kk
        step = variance * pull / stiffness
        log_density = height + log_nodes + 0.5 * (av * (rk + pull) + step * pull - stiffness.log())
        return StellarTerms(log_density, *((av + step, variance / stiffness) if moments else (step, step)))

    def forward(self, stars: Stars, picks: Picks | None = None) -> Tensor:
        """The log density of each star's magnitudes, [stars], given that it was detected."""
        explained = self.terms(stars, picks, moments=False).log_density.flatten(1).logsumexp(1)
        return torch.logaddexp(explained, self.log_shares()[1] + stars.log_outlier)
