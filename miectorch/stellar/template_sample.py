"""Chooses the few templates that matter to each star, by importance sampling from a rough likelihood."""

import torch
from torch import Tensor

from ..likelihood.gaussian import whitener
from ..likelihood.stellar import Picks, Stars, StellarPhotometry
from .templates import Family

_CHUNK = 2**19  # pairs of star and template at a time, which stay in the cache
_NARROW_SHARE = 0.75  # of the picks go by the usual scatter; the rest serve stars far from their template, and the next steps of a fit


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
    precision, light, magnitudes = (
        (inverse.mT @ inverse).to(center.dtype),
        stars.magnitudes.nan_to_num() - center,
        magnitudes - center,
    )
    pulled = (precision @ light[..., None])[..., 0]

    def product(first: Tensor, second: Tensor) -> Tensor:
        return precision.flatten(1) @ (first[:, :, None] * second[:, None, :]).flatten(1).T

    rr = ((pulled * light).sum(1, keepdim=True) - 2 * pulled @ magnitudes.T + product(magnitudes, magnitudes)).float()
    rk, kk = (pulled @ reddening.T - product(magnitudes, reddening)).float(), product(reddening, reddening).float()
    av, variance, log_norm = av.float(), variance.float(), log_norm[:, None].float()
    if older is not None:
        size = 1 + product(older, older).float()
        ro, ko = (pulled @ older.T - product(magnitudes, older)).float(), product(reddening, older).float()
        rr, rk, kk, log_norm = (
            rr - ro * ro / size,
            rk - ro * ko / size,
            kk - ko * ko / size,
            log_norm - 0.5 * size.log(),
        )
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


@torch.no_grad()
def pick_templates(module: StellarPhotometry, family: Family, stars: Stars, count: int) -> Picks:
    """`count` templates for each star, at the module's parameters."""
    magnitudes, log_weights = module.model_stars()
    reddening, excess = (magnitudes.new_tensor(each) for each in (family.templates.reddening, family.templates.excess))
    older = None if (spread := module.age_spread()) is None else spread * magnitudes.new_tensor(family.templates.by_age)
    shares = module.log_shares()[0].softmax(0)
    discs = 0.3 * shares[1:3].sum().sqrt() * torch.outer(excess, excess)
    size, parts = max(_CHUNK // len(magnitudes), 1), []
    for start in range(0, len(stars.av_low), size):
        own = Stars(*(column[start : start + size] for column in stars))
        log_nodes, means, variances = module.extinction(own.av_low, own.av_span)
        av = (log_nodes.exp() * means).sum(1, keepdim=True)
        variance = (log_nodes.exp() * (variances + (means - av).square())).sum(1, keepdim=True)
        narrow, needed = rough_terms(
            own, 1.5 * module.scatter(False) + discs, magnitudes, reddening, av, 2 * variance, older
        )
        wide = rough_terms(own, module.scatter(True) + discs, magnitudes, reddening, av, 4 * variance)[0]
        both = [_shares(each + log_weights.float()) for each in (narrow, wide)]
        index, log_weight = _sample(_NARROW_SHARE * both[0] + (1 - _NARROW_SHARE) * both[1], count)
        # The law flattens as A grows, so the A_V found at the typical ratio is corrected to the pair's own.
        rows, found = index.cpu().numpy(), needed.gather(1, index).double().cpu().numpy().clip(0)
        color, usual = family.color[rows], family.templates.reddening.sum(-1)[rows]
        ratios = family.reddening(color, found * usual / family.reddening(color, found).sum(-1))
        parts.append((index, log_weight.to(magnitudes.dtype), magnitudes.new_tensor(ratios)))
    return Picks(*map(torch.cat, zip(*parts)))
