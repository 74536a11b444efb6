"""Extinction and discs without isochrones, from the colours of dwarfs: a scan for a start, then climbs to the mode."""

from __future__ import annotations

import logging
from dataclasses import replace

import numpy as np
import torch

from ...backends.template_sample import rough_terms
from ...catalog import Catalog
from ...catalog.columns.bands import WAVELENGTHS
from ...likelihood.photometry.stellar import Stars
from ...stars.isochrones import dwarfs
from ...stars.templates import locus_prior
from ..sampling.laplace import Laplace, LogDensity, climb, curvature
from .model import DRAWS, StellarModel
from .sample import Sample

log = logging.getLogger("miectorch")

_SCANNED, _FIRST, _FITTED = 150, 200, 1200  # stars in the scan, the first climbs and the last
_PICKS, _MOST_PICKS = 36, 100  # templates for each star; a small population can afford more
_SCAN_AV = (0.1, 0.4, 1.0, 2.0, 4.0, 8.0)  # mag
_SCAN_SCATTER = (0.04, 0.7)  # mag in each band and in all together: wide enough to span the steps in brightness
_COARSEST = 3.0  # times the finest step between templates
_ROUGH_ROUNDS, _ROUNDS, _ENOUGH = 3, 7, 5.0  # climbs on a few stars, and in all, until one gains less than this
_MAP_ERROR = 0.15  # mag of A_V that the dwarfs' colours allow, even with a map
# mag of A_V, by whether the stars have discs, and so are too young to be dwarfs
_LOCUS_ERROR = {True: 0.6, False: 0.25}


def locus_bands(catalog: Catalog) -> tuple[str, ...]:
    """The bands with a dwarf's colours, if they can tell dust from temperature: an optical one and two in the infrared."""
    bands = sorted((band for band in catalog.offered_bands if band in dwarfs.BANDS), key=WAVELENGTHS.__getitem__)
    near = [band for band in bands if 12_000 < WAVELENGTHS[band] < 25_000]
    return tuple(bands) if len(near) >= 2 and WAVELENGTHS[bands[0]] < 9000 else ()


def _model(sample: Sample, av: float, brightness: float, coarseness: float) -> StellarModel:
    blank = sample.blank
    rows = dwarfs.dwarf_track(sample.blank.family.bands).rows
    family = replace(blank.family, rows=rows, slope=0 * rows, typical_av=av, coarseness=coarseness)
    prior = locus_prior(family, av / max(blank.spans[:, 1].mean(), 1e-3), brightness, sample.varying)
    return replace(blank, family=family, prior=prior, draws=prior.unconstrain({})[None])


@torch.no_grad()
def _scan(sample: Sample) -> StellarModel:
    """The best of a coarse grid in extinction and brightness."""
    stars, weights = sample.data(_SCANNED)
    placed = sample.placed.modulus.any()
    first = _model(sample, 1.0, 0.0, _COARSEST)
    family, scores = first.family, {}
    own = _SCAN_SCATTER[0] ** 2 * np.eye(len(family.bands)) + _SCAN_SCATTER[1] ** 2
    scatter = weights.new_tensor(own + 0.1 * np.outer(*[family.templates.excess] * 2))
    usual = 0 if placed else first.middle[0] - 8  # without a distance, the locus can be anywhere
    for brightness in usual + np.arange(-4, 1.1 if placed else 4.1):
        for av in _SCAN_AV[: 1 if sample.dust_free else None]:
            module = replace(_model(sample, av, brightness, _COARSEST), family=family).module().to(sample.device)
            light, log_weights = module.model_stars()
            means = module.extinction(stars.av_low, stars.av_span)[1][:, 3:4]
            ratios = weights.new_tensor(family.reddening(family.color, np.array(av)))
            terms = rough_terms(stars, scatter, light, ratios, means, (0.45 * means).square())[0]
            explained = (terms + log_weights.float()).logsumexp(1).double()
            scores[av, brightness] = float(weights @ torch.logaddexp(explained, stars.log_outlier - 3))
    return _model(sample, *max(scores, key=scores.__getitem__), 2.0)


def _density(model: StellarModel, stars: Stars, weights: torch.Tensor, count: int) -> LogDensity:
    """The log posterior on the flat vector, with `count` templates for each star, picked at the model's first draw."""
    sampled = model.likelihood(str(weights.device)).sample(stars, model.values(), count)
    shares = weights.cpu().numpy()

    def evaluate(free: np.ndarray) -> tuple[float, np.ndarray]:
        terms, scores = sampled.scores(model.prior.constrain(free))
        gradient = shares @ scores @ model.prior.root - free
        return (shares @ terms - free @ free / 2, gradient) if np.isfinite(gradient).all() else (-np.inf, 0 * free)

    return evaluate


def _moved(model: StellarModel, mode: np.ndarray) -> StellarModel:
    """`model` at `mode`, with its templates made anew at that extinction."""
    model = replace(model, draws=mode[None])
    av, spread = model.module().detected_av()
    scatter = np.exp(model.values()["log_shared_scatter"][0])
    # Picks that cover only a part of the templates that matter would favour a wider scatter, which smooths their noise.
    coarseness = float(np.clip(min(scatter / 0.07, 1 + spread / 0.3), 1, _COARSEST))
    return replace(model, family=replace(model.family, typical_av=av, coarseness=coarseness))


def _zero_point(model: StellarModel, sample: Sample) -> dict:
    if sample.dust_free:
        return {"zero_point": "No extinction is assumed."}
    young = bool(model.values().get("disc_logit", [-9])[0] > -3)
    own = {"locus_error": _LOCUS_ERROR[young] / 2.5}
    if sample.varying:
        offsets = [model.values(draw)["av_offset"][0] for draw in range(len(model.draws))]
        how = "The way the members' colours follow av_max fixes the zero point of A_V."
        return own | {"zero_point": how, "zero_point_error": float(np.hypot(np.std(offsets), _MAP_ERROR))}
    how = "The colours of dwarfs fix the zero point of A_V"
    how += ", as an av_max that hardly varies cannot." if sample.placed.catalog.has_extinction else "."
    if young:
        how += " Young stars are not dwarfs; --isochrones does better."
    return own | {"zero_point": how, "zero_point_error": _LOCUS_ERROR[young]}


def fit_locus(sample: Sample) -> StellarModel:
    """The model of the stars in `sample` on the dwarfs' locus, with draws from its Laplace approximation."""
    model = _scan(sample)
    many = sample.data(_FITTED)
    few = sample.data(_FIRST)
    count = int(np.clip(_PICKS * _FITTED / 2 / sample.weights.sum(), _PICKS, _MOST_PICKS))
    frame = Laplace(model.draws[0], np.eye(len(model.draws[0])) / 10)
    for attempt in range(_ROUNDS):
        rough = attempt < _ROUGH_ROUNDS  # the first steps are long, and a few stars show their direction
        density = _density(model, *(few if rough else many), count)
        frame, gain = climb(density, curvature(density, frame)[0] if attempt == 1 else frame, 15)
        model = _moved(model, frame.mode)
        log.debug(f"stars: gain {gain:.1f}, A_V {model.family.typical_av:.2f}")
        if not rough and gain < _ENOUGH:
            break
    frame = curvature(_density(model, *few, count), frame)[0]
    model = replace(model, draws=np.vstack([frame.mode, frame.draws(DRAWS, np.random.default_rng(0))]))
    return replace(model, **_zero_point(model, sample))
