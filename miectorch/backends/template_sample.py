"""Chooses the few templates that matter to each star, by importance sampling from a rough likelihood."""

import torch
from torch import Tensor

from ..likelihood.gaussian import whitener
from ..likelihood.photometry.stellar import Picks, Stars, StellarPhotometry
from ..stars.dust.gaia import MAX_AV

_CHUNK = 2**19  # pairs of star and template at a time, which stay in the cache
# This share of the picks go by the usual scatter. The rest serve stars far from their template, and a fit's next steps.
NARROW_SHARE = 0.75
SCATTER_WIDENINGS, AV_WIDENINGS = (
    (1.5, 1.0),
    (2.0, 4.0),
)  # of the variances, in that narrow proposal and in the wide one
_LEAST_STRETCH = 0.3
DISC_VARIANCE = 0.3  # of the excess in K, in mag^2, if every star has a disc


def rough_terms(
    stars: Stars,
    scatter: Tensor,
    magnitudes: Tensor,
    reddening: Tensor,
    av: Tensor,
    variance: Tensor,
    older: Tensor | None = None,
) -> tuple[Tensor, Tensor]:
    """The log density and the mean A_V of each star at each template, [stars, templates], by three matrix products.

    A_V is one Gaussian for each star, of mean `av` and `variance`, each [stars, 1]. Each template also spreads along
    `older` [templates, bands], if that is given.
    """
    inverse, log_norm = whitener(stars.covariance + scatter, ~stars.magnitudes.isnan())
    center = magnitudes.mean()  # about it, the products below lose fewer digits
    precision = (inverse.mT @ inverse).to(center.dtype)
    light = stars.magnitudes.nan_to_num() - center
    magnitudes = magnitudes - center
    pulled = (precision @ light[..., None])[..., 0]

    def product(first: Tensor, second: Tensor) -> Tensor:
        return precision.flatten(1) @ (first[:, :, None] * second[:, None, :]).flatten(1).T

    rr = ((pulled * light).sum(1, keepdim=True) - 2 * pulled @ magnitudes.T + product(magnitudes, magnitudes)).float()
    rk = (pulled @ reddening.T - product(magnitudes, reddening)).float()
    kk = product(reddening, reddening).float()
    av = av.float()
    variance = variance.float()
    log_norm = log_norm[:, None].float()
    if older is not None:
        size = 1 + product(older, older).float()
        ro = (pulled @ older.T - product(magnitudes, older)).float()
        ko = product(reddening, older).float()
        rr = rr - ro * ro / size
        rk = rk - ro * ko / size
        kk = kk - ko * ko / size
        log_norm = log_norm - 0.5 * size.log()
    pull, stiffness = rk - av * kk, 1 + variance * kk
    step = variance * pull / stiffness
    return log_norm + 0.5 * (av * (rk + pull) + step * pull - rr - stiffness.log()), av + step


def _shares(log_terms: Tensor) -> Tensor:
    """The softmax along the last axis, without the subnormal numbers that would slow every later step."""
    terms = (log_terms - log_terms.amax(1, keepdim=True)).clamp(min=-40).exp()
    return terms / terms.sum(1, keepdim=True)


def _sample(shares: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """Systematic sampling in which no template is taken twice: the likeliest are certain, and stand for themselves."""
    scale = torch.full_like(shares[:, :1], count)
    for _ in range(4):
        certain = shares * scale >= 1
        scale = (count - certain.sum(1, keepdim=True)).clamp(min=1) / (shares * ~certain).sum(1, keepdim=True).clamp(
            min=1e-9
        )
    chance = (shares * scale).clamp(max=1)
    running = chance.cumsum(1)
    stride = running[:, -1:] / count
    index = torch.searchsorted(running, stride * (torch.arange(count, device=shares.device) + 0.5)).clamp(
        max=shares.shape[1] - 1
    )
    return index, (stride / chance.gather(1, index).clamp(min=1e-30)).log()


def _ratios(law: Tensor, av: Tensor) -> Tensor:
    """A_band / A_V, [stars, picks, bands], from the `law` at the picks."""
    av = av.clamp(max=MAX_AV)[..., None]
    return law[0] + av * (law[1] + av * (law[2] + av * law[3]))


def _stretch(stars: Stars, scatter: Tensor, law: Tensor, av: Tensor) -> Tensor:
    """How far a star moves with further dust, over what its ratios at this `av` would give, [stars, picks].

    The likelihood takes the ratios as fixed. Its density is too low by this Jacobian, which would favour too little dust.
    """
    inverse = whitener(stars.covariance + scatter, ~stars.magnitudes.isnan())[0]
    powers = av[..., None]
    bend = torch.where(powers > MAX_AV, 0, powers * (law[1] + powers * (2 * law[2] + 3 * powers * law[3])))
    ratios = _ratios(law, av) @ inverse.mT
    bend = bend @ inverse.mT
    return (1 + (ratios * bend).sum(-1) / (ratios.square().sum(-1) + 1e-6)).clamp(min=_LEAST_STRETCH)


@torch.no_grad()
def pick_templates(module: StellarPhotometry, stars: Stars, count: int) -> Picks:
    """`count` templates for each star, at the module's parameters."""
    magnitudes, log_weights = module.model_stars()
    reddening, excess, by_age, law = map(module.get_buffer, ("reddening", "excess", "by_age", "law"))
    spread = module.age_spread()
    older = None if spread is None else spread * by_age
    shares = module.log_shares()[0].softmax(0)
    discs = DISC_VARIANCE * shares[1:3].sum().sqrt() * torch.outer(excess, excess)
    scatters = [widening * module.scatter(wide) + discs for widening, wide in zip(SCATTER_WIDENINGS, (False, True))]
    size = max(_CHUNK // len(magnitudes), 1)
    parts = []
    for start in range(0, len(stars.av_low), size):
        own = Stars(*(column[start : start + size] for column in stars))
        log_nodes, means, variances = module.extinction(own.av_low, own.av_span)
        av = (log_nodes.exp() * means).sum(1, keepdim=True)
        variance = (log_nodes.exp() * (variances + (means - av).square())).sum(1, keepdim=True)
        narrow, needed = rough_terms(own, scatters[0], magnitudes, reddening, av, AV_WIDENINGS[0] * variance, older)
        wide = rough_terms(own, scatters[1], magnitudes, reddening, av, AV_WIDENINGS[1] * variance)[0]
        both = [_shares(each + log_weights.float()) for each in (narrow, wide)]
        index, log_weight = _sample(NARROW_SHARE * both[0] + (1 - NARROW_SHARE) * both[1], count)
        # The law flattens as A grows, so the A_V found at the typical ratio is corrected to the pair's own.
        found = needed.gather(1, index).clamp(min=0)
        picked = law[:, index]
        found = found * reddening.sum(-1)[index] / _ratios(picked, found).sum(-1)
        ratios = _ratios(picked, found)
        log_weight = log_weight - _stretch(own, scatters[0], picked, found).log()
        parts.append((index, log_weight.to(magnitudes.dtype), ratios))
    return Picks(*map(torch.cat, zip(*parts)))
