"""Designs the photometric part of a population's model from weighted members: its knots, colours, priors and start."""

import numpy as np

from ...catalog import Catalog
from ...config import Config
from ...errors import InputError
from ...likelihood.population.robust import (
    HAS_A_SAY,
    basis_matrix,
    center_and_sigma,
    down_to,
    main_sequence,
    quantiles,
    robust_spline,
    with_faint_colors,
)
from ...likelihood.priors import Block, Normal, Values
from ...likelihood.priors.blocks import Dirichlet, Fixed, Gamma, RaisedGamma
from . import presets

Blocks = dict[str, Block]
MIN_COLORS = 5  # members with a colour; fewer trace no sequence
_MIN_TRACED = 20  # members with a colour, to trace the main sequence by magnitude
# Detail finer than the stars' scatter in colour, their blur, cannot be fitted, and would only slow the sampler.
_BLURS_PER_KNOT, _BLURS_PER_GAUSSIAN = 3.0, 1.3
_TRACED_SIGMA = 0.25  # mag by which the fitted sequence may leave the traced one
_LEAST_SCATTER = 0.5  # of the sequence's thickness, for a lone band
_LEAST_SPAN = 0.2  # mag in colour; a shorter main sequence is only a turn-off
_THICK = 0.15  # mag; a sequence that scatters more has variable or unevenly reddened stars


def first_extinction(catalog: Catalog, weights: np.ndarray) -> np.ndarray:
    """A first A_V for every source: the fraction of its range by which the members' colours follow av_max."""
    span = catalog.av_max - catalog.av_min
    color = catalog.photometry[:, 0]
    reddening = catalog.features.reddening[0]
    used = np.isfinite(color) & (weights > 0)
    if used.sum() < MIN_COLORS or not span.any():
        return catalog.av_min + span / 2
    x = reddening * span[used]
    y = (color - reddening * catalog.av_min)[used]
    weight = weights[used]
    x, y = (values - np.average(values, weights=weight) for values in (x, y))
    doubt = np.average(y**2, weights=weight) / 0.25**2  # as a prior of 0.5 +- 0.25, for when av_max hardly varies
    return catalog.av_min + span * np.clip((weight @ (x * y) + 0.5 * doubt) / (weight @ x**2 + doubt + 1e-12), 0, 0.5)


def _knots(color: np.ndarray, magnitude: np.ndarray, weights: np.ndarray, blur: float) -> np.ndarray:
    """The colour range of the members on the sequence, with knots halfway between even and equally populated."""
    low, high = quantiles(color, weights, [0.002, 0.998])
    residual = robust_spline(color, magnitude, weights, np.linspace(low, max(high, low + 0.1), 4))[1]
    weights = weights * (np.abs(residual) < 4 * center_and_sigma(residual, weights)[1] + 0.75)
    count = weights.sum()
    tail = min(0.9 / count, 0.02)
    low, high = quantiles(color, weights, [tail, 1 - tail])
    margin = (high - low) * (0.02 + 3 / max(count, 15)) + 0.03
    levels = np.linspace(
        0, 1, int(np.clip(min(0.8 * count ** (1 / 3) - 1, (high - low) / (_BLURS_PER_KNOT * blur)), 1, 9)) + 1
    )
    knots = (low + (high - low) * levels + quantiles(color, weights, levels).clip(low, high)) / 2
    knots[[0, -1]] = low - margin, high + margin
    return np.unique(knots)


def _colors(
    color: np.ndarray, weights: np.ndarray, knots: np.ndarray, config: Config, blur: float
) -> tuple[Blocks, Values]:
    """Fixed Gaussians leave only weights to fit, in which the likelihood has a single peak. Free ones give many."""
    fixed = config.color_basis and not config.preset
    count = weights.sum()
    automatic = (
        np.clip(min(1.9 * count ** (1 / 3), np.ptp(knots) / (_BLURS_PER_GAUSSIAN * blur)), 4, 20)
        if fixed
        else np.clip(np.log2(count / 12), 1, 5)
    )
    size = 5 if config.preset else config.color_components or int(automatic)
    levels = np.linspace(0, 1, 2 * size + 1)
    places = (2 * quantiles(color, weights, levels).clip(knots[0], knots[-1]) + knots[0] + np.ptp(knots) * levels) / 3
    means = places[1::2]
    sigmas = np.diff(places[::2]) * (0.65 if fixed else 0.6)
    shares = np.histogram(color, places[::2], weights=weights)[0] + 1
    start = {"color_weights": shares / shares.sum(), "color_means": means, "color_sigmas": sigmas}
    if fixed:
        return {
            "color_weights": Dirichlet(np.full(size, 1.5)),
            "color_means": Fixed(means),
            "color_sigmas": Fixed(sigmas),
        }, start
    return {
        "color_weights": Dirichlet(np.full(size, 3.0)),
        "color_means": Normal(means, np.diag(sigmas**2) / 4),
        "color_sigmas": Gamma(sigmas / 2),
    }, start


def design_sequence(
    catalog: Catalog, weights: np.ndarray, av: np.ndarray, config: Config
) -> tuple[np.ndarray, Blocks, Values]:
    """Knots, blocks and a start."""
    light = catalog.photometry - av[:, None] * np.array(catalog.features.reddening)
    reference = catalog.reference_band
    light[:, 0] = with_faint_colors(light[:, 0], light[:, reference], weights)
    used = np.isfinite(light[:, [0, reference]]).all(1) & (weights > HAS_A_SAY)
    if used.sum() < MIN_COLORS:
        raise InputError(
            f"Only {used.sum()} likely members have the colour {catalog.features.color_name}, too few to trace a sequence. "
            "Choose another with --color, or use --no-photometry."
        )
    light, weights, bands = light[used], weights[used], light.shape[1] - 1
    seen = light[:, 0].copy()
    traced = config.color_basis and "parallax" in catalog.features.astrometry and not config.preset
    blur = 1e-3
    if traced:
        ridge, on_sequence = main_sequence(seen, light[:, reference], weights)
        traced = bool(on_sequence.sum() >= max(_MIN_TRACED, len(seen) / 2) and np.ptp(ridge[on_sequence]) > _LEAST_SPAN)
    if traced:
        light = light[on_sequence]
        weights = weights[on_sequence]
        seen = seen[on_sequence]
        light[:, 0] = ridge[on_sequence]
        blur = max(center_and_sigma(seen - light[:, 0], weights)[1], blur)
        dust = np.median(av[used]) * catalog.features.reddening[reference]
        light, weights = down_to(
            np.nanquantile(catalog.photometry[:, reference], 0.98) - dust, light, weights, reference
        )
    color, magnitude = light[:, 0], light[:, reference]
    given = config.knots or (presets.PLEIADES_KNOTS if config.preset else None)
    knots = np.array(given) if given else _knots(color, magnitude, weights, blur)
    weights = weights * np.where((color > knots[0]) & (color < knots[-1]), 1, 1e-3)
    ridge, residual = robust_spline(color, magnitude, weights, knots)
    spread = magnitude[: len(seen)] - basis_matrix(seen, knots) @ ridge
    scatter = max(center_and_sigma(spread, weights[: len(seen)])[1], 0.06)
    coefficients = np.tile(ridge, (bands, 1))
    dispersion = np.full(bands + 1, 0.04)
    for band in range(1, bands + 1):  # as differences from the reference, which are flatter and so extrapolate better
        difference = light[:, band] - magnitude
        if band != reference and (both := np.isfinite(difference)).any():
            shape, rest = robust_spline(
                color[both], difference[both], weights[both] / (1 + (residual[both] / scatter) ** 2), knots
            )
            coefficients[band - 1] += shape
            dispersion[band] = max(center_and_sigma(rest, weights[both])[1] / 2, 0.03)
    shared = bands > 1 and (traced and scatter > _THICK if config.shared_scatter is None else config.shared_scatter)
    if bands == 1:
        dispersion[1] = np.hypot(dispersion[1], 0.7 * scatter)
    elif not shared:  # a scatter in colour moves a star along the sequence, and so all of its bands together
        slope = max(
            np.ptp(quantiles(magnitude, weights, [0.1, 0.9])) / (np.ptp(quantiles(color, weights, [0.1, 0.9])) + 0.01),
            1,
        )
        dispersion[0] = max(dispersion[0], 0.5 * scatter / slope)

    blocks, start = _colors(color, weights, knots, config, blur)
    blocks |= {
        "class_weights": Dirichlet(np.array([8.0, 2.0, 1.0][: 2 + config.off_sequence])),
        # The bands' sequences are far less certain together than apart.
        "coefficients": Normal(
            coefficients, (_TRACED_SIGMA if traced else max(0.5, scatter)) ** 2 + 0.2**2 * np.eye(bands)
        ),
        "dispersion": Gamma(dispersion),
    }
    if traced and bands == 1:  # either scatter can stand in for the other, and a thin one needs thousands of nodes
        floor = np.array([0, _LEAST_SCATTER * scatter])
        blocks["dispersion"] = RaisedGamma(floor, dispersion / 2)
        dispersion = floor + dispersion / 2
    start |= {"coefficients": coefficients, "dispersion": dispersion}
    if shared:
        blocks["shared_scatter"], start["shared_scatter"] = Gamma(np.array([scatter / 8])), np.array([scatter / 3])
    if shared and bands > 2 and not catalog.av_max.any():  # uneven dust, without a map
        blocks["av_scatter"], start["av_scatter"] = Gamma(np.array([0.3])), np.array([0.3])
    return knots, blocks, start
