"""A member's magnitudes, summed over its mass, its companion, its extinction and its disc."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from ...stars.dust.gaia import MAX_AV
from ..gaussian import whitener
from ..large.chunks import ELEMENTS, in_chunks, is_traced
from ..parameters import as_floats

AV_NODES = (-2.25, -1.5, -0.75, 0.0, 0.75, 1.5, 2.25)
"""The distribution of A is a Gaussian at each of these many sigmas of a log-normal, with weights that may differ."""

STATES = ("bare", "thin disc", "thick disc", "astray")
AV_WIDTH = 0.55  # of each Gaussian, in the same sigmas; neighbours then overlap without ripples
_LONG_TAIL = 0.12  # young stars are mostly near the dwarfs' locus, and here and there far from it
_PHYSICAL_SHIFTS = ("modulus_shift", "metallicity")  # the other shifts allow for errors of the models
_NEGLIGIBLE = 30.0  # nats below a star's largest term
TAPER_WIDTH = 0.4  # mag
# A Gaussian's variance, in squared widths of a logistic edge. With more, the share detected would favour a thin sequence.
LOGISTIC_BLUR = 3 / math.pi**2
AV_FLOOR = 0.02  # mag
DISCS = ((0.6, 0.6, 0.3), (0.4, 1.6, 0.65))  # share, mean and sigma in units of the mean excess: about a Gamma(2)
DISPLACED = (0.12, 0.7)  # mag that a displaced star has besides: in each band, and in all together
SCATTER_FLOOR = (0.01, 0.035)  # the same for every star, so that the templates are dense enough


class Shift(NamedTuple):
    """How a parameter moves the templates: by `basis` [entries, templates, bands] times its offset from `origin`."""

    basis: Any
    origin: float = 0.0


class Taper(NamedTuple):
    """Stars fainter than `magnitude` count only as `share` of a star each, as if the rest had not been seen.

    `band` is an index among the bands that have a limit.
    """

    band: int
    magnitude: float  # absolute
    share: float

    def log_weight(self, magnitudes: Tensor, blur: Any = 0.0) -> Tensor:
        """Of stars at `magnitudes`, in that band, which scatter with the variance `blur`."""
        edge = torch.sigmoid((self.magnitude - magnitudes) / (TAPER_WIDTH**2 + blur) ** 0.5)
        return (self.share + (1 - self.share) * edge).log()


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
    shifts: dict[str, Shift] | None = None  # further parameters by name, such as the metallicity
    long_tail: float = _LONG_TAIL  # of `discrepancy`
    taper: Taper | None = None


class Stars(NamedTuple):
    """Members with their distance modulus taken out. A_V is av_low + av_span x, with x from the fitted distribution."""

    magnitudes: Any  # [stars, bands], NaN where missing
    covariance: Any  # [stars, bands, bands]
    av_low: Any  # [stars]
    av_span: Any  # [stars]
    log_outlier: Any  # [stars] the density of a star that no template explains; or [stars, classes] of several such


class Picks(NamedTuple):
    """A sample of the templates for each star, which stands for all of them."""

    index: Any  # [stars, picks]
    log_weight: Any  # [stars, picks] how many templates each stands for, with the Jacobian of a curved law
    reddening: Any  # [stars, picks, bands] at the extinction that the pair needs


class StellarTerms(NamedTuple):
    """Each [stars, A_V nodes, picks, states]: the log joint density, and the mean and variance of A_V (mag) there."""

    log_density: Tensor
    av_mean: Tensor
    av_variance: Tensor


class StellarPhotometry(nn.Module):
    """sum_t w_t sum_s w_s int dA p(A) N(y | m_t + A k_t - x_s e, S_y + scatter), over the share Z that is detected.

    `start` gives each parameter by name; docs/stars.md lists them. `limits` [bands, 2] is the absolute magnitude at
    which each band is half complete, and the width of that edge; `spans` [samples, 2] are typical (av_low, av_span).

    >>> stars, weights, picks = result.stellar_data()
    >>> (weights @ result.populations[0].stars.module()(stars, picks)).backward()
    """

    limits: Tensor
    spans: Tensor

    def __init__(self, templates: Templates, start: dict[str, Any], limits: Any, spans: Any) -> None:
        super().__init__()
        like = as_floats(templates.magnitudes)
        arrays = templates._asdict() | {"limits": limits, "spans": spans}
        shifts = templates.shifts or {}
        self._long_tail = arrays.pop("long_tail")
        self._origins = {name: each.origin for name, each in shifts.items()}
        self._taper = arrays.pop("taper")
        bases = [as_floats(each.basis, like) for each in shifts.values()]
        arrays["shifts"] = (
            torch.cat([like[None][:0], *bases]).permute(1, 2, 0).contiguous()
        )  # [templates, bands, entries]
        for name, value in arrays.items():
            self.register_buffer(name, as_floats(value, like))
        for name, value in start.items():
            self.register_parameter(name, nn.Parameter(as_floats(value, like)))

    def _get(self, name: str, default: float = 0.0) -> Tensor:
        value = getattr(self, name, None)
        return self.limits.new_full((1,), default) if value is None else value

    def _model_stars(self, index: Any, corrected: bool = True) -> tuple[Tensor, Tensor]:
        """Magnitudes and raw log weights of the templates at `index`: a slice, or [stars, picks].

        With picks, each parameter may have a copy for each star on a first axis. All terms but the share detected allow that.
        """
        get = self._get
        basis = self._get("color_basis")[index]
        magnitudes = get("magnitudes")[index]
        if corrected:
            sigmas = get("discrepancy").unflatten(-1, (basis.shape[-1], -1))
            magnitudes = magnitudes + basis @ (get("model_error") * (sigmas + self._long_tail * sigmas**3))
        if hasattr(self, "age_shift"):
            magnitudes = magnitudes + get("age_shift")[..., None] * get("by_age")[index]
        if hasattr(self, "brightness"):
            magnitudes = (
                magnitudes
                + basis @ get("brightness")[..., None]
                - get("av_offset")[..., None] * get("reddening")[index]
            )
        if self._origins:
            wanted = [corrected or name in _PHYSICAL_SHIFTS for name in self._origins]
            offsets = torch.cat(
                [(get(name) - origin) * own for (name, origin), own in zip(self._origins.items(), wanted)], -1
            )
            magnitudes = magnitudes + (get("shifts")[index].flatten(-3, -2) @ offsets[..., None]).view_as(magnitudes)
        by_mass = (get("weight_basis")[index] @ get("abundance")[..., None])[..., 0]
        return magnitudes, get("log_weights")[index] + by_mass + get("paired")[index] * get("multiplicity_logit")

    def model_stars(self, corrected: bool = True) -> tuple[Tensor, Tensor]:
        """The templates' magnitudes [templates, bands] and normalised log weights at the parameters.

        Unless they are `corrected`, the magnitudes are the models' own, without what was fitted to their errors.
        """
        magnitudes, log_weights = self._model_stars(slice(None), corrected)
        return magnitudes, log_weights.log_softmax(0)

    def extinction(self, low: Tensor, span: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The Gaussians in A_V: log weights [nodes], and means and variances [..., nodes]."""
        nodes = self.limits.new_tensor(AV_NODES)
        width = self._get("av_log_width").exp()
        means = span[..., None] * (self._get("av_log_scale") + width * nodes).exp()
        log_weights = (self._get("av_shape") - 0.5 * nodes.square()).log_softmax(-1)
        return log_weights, low[..., None] + means, (AV_WIDTH * width * means).square() + AV_FLOOR**2

    def log_detected(self, magnitudes: Tensor) -> Tensor:
        """The log share of each template [templates] that the survey detects, behind the population's dust."""
        return self.log_detected_by_dust(magnitudes).logsumexp((-2, -1))

    def log_detected_by_dust(self, magnitudes: Tensor) -> Tensor:
        """The terms of that share, [templates, spans, A_V nodes]."""
        log_weights, av, variance = self.extinction(*self.spans.T)
        limited = torch.isfinite(self.limits[:, 0])
        powers = av.clamp(max=MAX_AV)[..., None] ** torch.arange(4.0, device=av.device)
        ratio = torch.einsum("snp,ptb->tsnb", powers, self._get("law")[..., limited])
        limit, width = self.limits[limited].T
        margin = limit - magnitudes[:, None, None, limited] - av[..., None] * ratio
        shares = self.log_shares()[0].log_softmax(0)
        terms = []
        spread = self.age_spread()
        older = 0.0 if spread is None else (spread * self._get("by_age")[:, None, None, limited]).square()
        for share, extra in ((shares[:-1].logsumexp(0), older), (shares[-1], DISPLACED[1] ** 2)):
            # A logistic edge blurred by a Gaussian is nearly a wider logistic one. Whatever scatters a star must be
            # here too, or the fit would gain by hiding its stars beyond the limit and scattering them back.
            blur = (variance[..., None] * ratio.square() + self._scatters()[1].square() + extra) * LOGISTIC_BLUR
            terms.append(share + nn.functional.logsigmoid(margin / (width.square() + blur).sqrt()).sum(-1))
            if self._taper:
                terms[-1] = terms[-1] + self._taper.log_weight(
                    (limit - margin)[..., self._taper.band], blur[..., self._taper.band]
                )
        return torch.logaddexp(*terms) + log_weights - math.log(len(av))

    @torch.no_grad()
    def detected_av(self) -> tuple[float, float]:
        """The mean and spread of A_V (mag) among the stars that are detected."""
        magnitudes, log_weights = self.model_stars()
        _, means, variances = self.extinction(*self.spans.T)
        shares = (log_weights[:, None, None] + self.log_detected_by_dust(magnitudes)).logsumexp(0).flatten().softmax(0)
        mean = shares @ means.flatten()
        return float(mean), float((shares @ (variances + (means - mean).square()).flatten()).sqrt())

    def _scatters(self) -> tuple[Tensor, Tensor]:
        own = self._get("log_scatter").exp()
        shared = self._get("log_shared_scatter").exp()
        return (own.square() + SCATTER_FLOOR[0] ** 2).sqrt(), (shared.square() + SCATTER_FLOOR[1] ** 2).sqrt()

    def scatter(self, astray: bool) -> Tensor:
        """The covariance [bands, bands] of stars about their template."""
        own, shared = (each.square() + astray * extra**2 for each, extra in zip(self._scatters(), DISPLACED))
        return torch.diag_embed(own) + shared[..., None]

    def log_shares(self) -> tuple[Tensor, Tensor]:
        """Of the `STATES`, and of the outliers, or of each of their classes if there are several."""
        shares = nn.functional.pad(self._get("odd_logits"), (1, 0)).log_softmax(-1)
        bare = shares[..., 0]
        displaced = shares[..., 1]
        outlier = shares[..., 2:].squeeze(-1)
        logit = self._get("disc_logit", -40.0)[..., 0]
        logsigmoid = nn.functional.logsigmoid
        discs = [bare + logsigmoid(logit) + math.log(share) for share, _, _ in DISCS]
        return torch.stack([bare + logsigmoid(-logit), *discs, displaced], -1), outlier

    def log_outliers(self, stars: Stars) -> Tensor:
        """The log joint density of each star and each class of outlier, [stars, classes]."""
        return (self.log_shares()[1] + stars.log_outlier).reshape(len(stars.av_low), -1)

    def age_spread(self) -> Tensor | None:
        """The sigma of the members' log ages, if that is a parameter."""
        return self._get("age_log_spread").exp() if hasattr(self, "age_log_spread") else None

    def _products(self, stars: Stars, picks: Picks, residual: Tensor, displaced: bool) -> list[Tensor]:
        """For each of the states: the log normaliser less half of r.r, then r.k and k.k, under its own precision."""
        inverse, log_norm = whitener(stars.covariance + self.scatter(displaced), ~stars.magnitudes.isnan())
        inverse = inverse.to(residual.dtype)
        log_norm = log_norm.to(residual.dtype)[:, None]
        # Bands come before picks, so that a sum over them adds long rows.
        r = inverse @ residual.mT
        k = inverse @ picks.reddening.mT
        older = None
        if not displaced and (spread := self.age_spread()) is not None:
            older = inverse @ (self._get("by_age")[picks.index] * spread[..., None]).to(inverse.dtype).mT
            size = older.square().sum(1, keepdim=True)
            older = older * (1 + size).rsqrt()
            log_norm = log_norm - 0.5 * size[:, 0].log1p()

        def along(vector: Tensor) -> tuple[Tensor, Tensor | None]:
            return vector, None if older is None else (vector * older).sum(1)

        def dot(first: tuple, second: tuple) -> Tensor:
            """With the spread of ages integrated out by Sherman and Morrison's formula, as the disc is below."""
            plain = (first[0] * second[0]).sum(1)
            return plain if older is None else plain - first[1] * second[1]

        offset, dust = along(r), along(k)
        rr = dot(offset, offset)
        rk = dot(offset, dust)
        kk = dot(dust, dust)
        states = [(log_norm - 0.5 * rr, rk, kk)]
        if not displaced and hasattr(self, "disc_logit"):
            disc = along(
                -inverse @ (self._get("excess") * self._get("disc_log_excess").exp()).to(inverse.dtype)[..., None]
            )
            re = dot(offset, disc)
            ke = dot(dust, disc)
            ee = dot(disc, disc)
            for _, mean, sigma in DISCS:
                gain = sigma**2 / (1 + sigma**2 * ee)
                rest = re - mean * ee
                square = rr - 2 * mean * re + mean**2 * ee - gain * rest.square()
                height = log_norm - 0.5 * (square + (sigma**2 * ee).log1p())
                states.append((height, rk - mean * ke - gain * rest * ke, kk - gain * ke.square()))
        return [torch.stack(part, 1) for part in zip(*states)]

    def _log_total(self) -> Tensor:
        """The log of the raw weights' sum over all that is detected."""
        magnitudes, log_weights = self._model_stars(slice(None))
        return (log_weights + self.log_detected(magnitudes)).logsumexp(0)

    def _terms(self, stars: Stars, picks: Picks | None, moments: bool, log_total: Tensor) -> list[Tensor]:
        """As `terms`, but each [stars, nodes, states, picks]: the arithmetic is vectorised along the last axis."""
        if picks is None:
            picks = Picks(slice(None), 0.0, self._get("reddening"))
        magnitudes, log_weights = self._model_stars(picks.index)
        residual = (stars.magnitudes.nan_to_num()[:, None] - magnitudes).to(picks.reddening.dtype)
        parts = zip(*(self._products(stars, picks, residual, displaced) for displaced in (False, True)))
        height, rk, kk = (torch.cat(part, 1) for part in parts)
        shares = self.log_shares()[0][..., :: 1 if height.shape[1] > 2 else 3]
        log_weights = log_weights + picks.log_weight - log_total[..., None]
        height = height + (log_weights[..., None, :] + shares[..., None]).to(height.dtype)
        log_nodes, av, variance = (
            each.to(height.dtype)[..., None, None] for each in self.extinction(stars.av_low, stars.av_span)
        )
        height = height[:, None]
        rk = rk[:, None]
        kk = kk[:, None]
        pull, stiffness = rk - av * kk, 1 + variance * kk
        step = variance * pull / stiffness
        log_density = height + log_nodes + 0.5 * (av * (rk + pull) + step * pull - stiffness.log())
        return [log_density, *((av + step, variance / stiffness) if moments else (step, step))]

    def terms(self, stars: Stars, picks: Picks | None = None, moments: bool = True) -> StellarTerms:
        """Without `picks`, every star meets every template. Without discs, there are only the first and last state.

        The sums are in the dtype of the picks' ratios; float32 is enough for them.
        """
        return StellarTerms(*(each.mT for each in self._terms(stars, picks, moments, self._log_total())))

    def _in_chunks(self, stars: Stars, picks: Picks | None) -> Tensor:
        each = len(AV_NODES) * (len(DISCS) + 2) * (len(self._get("paired")) if picks is None else picks.index.shape[1])
        log_total = self._log_total()
        if len(stars.av_low) * each <= ELEMENTS or is_traced():
            return self.forward(stars, picks, log_total)
        parameters: dict[str, Tensor] = dict(self.named_parameters())
        count = len(stars)

        def of_chunk(*columns: Tensor) -> Tensor:
            own = Stars(*columns[:count]), Picks(*columns[count:]) if picks else None
            return torch.func.functional_call(self, parameters, (*own, log_total))

        return in_chunks(of_chunk, [*stars, *(picks or ())], each)

    def forward(self, stars: Stars, picks: Picks | None = None, log_total: Tensor | None = None) -> Tensor:
        """The log density of each star's magnitudes, [stars], given that it was detected. `scores` gives `log_total`."""
        if log_total is None:
            return self._in_chunks(stars, picks)
        log_density = self._terms(stars, picks, False, log_total)[0].flatten(1)
        top = log_density.detach().amax(1, keepdim=True)
        # Far below the largest term, exp gives subnormal numbers, which are many times slower to work with.
        explained = (log_density - top).clamp(min=-_NEGLIGIBLE).exp().sum(1).log() + top[:, 0]
        return torch.logaddexp(explained, self.log_outliers(stars).logsumexp(1))

    @torch.enable_grad()
    def scores(self, stars: Stars, picks: Picks, values: dict[str, Any]) -> tuple[Tensor, dict[str, Tensor]]:
        """Moves the module to `values`. Returns `forward`, and each star's own gradient of it, [stars, entries] by name.

        Every star gets its own copy of the parameters, so one pass back gives all of their gradients.
        """
        own = dict(self.named_parameters())
        count = len(stars.av_low)
        for name, value in values.items():
            own[name].data.copy_(torch.as_tensor(value))
        total = self._log_total()
        by_total = torch.autograd.grad(total, list(own.values()), materialize_grads=True)
        total, *copies = (
            each.detach().expand(count, *each.shape).clone().requires_grad_() for each in (total, *own.values())
        )
        terms = torch.func.functional_call(self, dict(zip(own, copies)), (stars, picks, total))
        pull, *direct = torch.autograd.grad(terms.sum(), [total, *copies])
        return terms.detach(), {
            name: part + pull[:, None] * shared for name, part, shared in zip(own, direct, by_total)
        }
