"""Designs the cluster's model from weighted members: its size, its priors and its starting point."""

import numpy as np

from ...catalog import Catalog
from ...catalog.comoving import KM_S_PER_AU_YR
from ...catalog.coverage.footprint import Footprint
from ...config import Config
from ...errors import InputError
from ...likelihood.phase_space.motion import SpaceMotion
from ...likelihood.population.cells import Cells
from ...likelihood.population.robust import center_and_sigma, quantiles
from ...likelihood.population.structure import Structure
from ...likelihood.priors import Block, Normal, Prior, Values
from ...likelihood.priors.blocks import Correlations, CutGamma, Dirichlet, Limited, TermPrior
from ...likelihood.priors.terms import find_term
from ..scales import HOTTEST, PLEIADES_MOTION, USUAL_LIMITS, width_limits
from . import presets
from .sequence import Blocks, design_sequence
from .space import design_space

# The paper's Gamma prior on the widths ends at its 95th percentile. Further out it is outweighed by the thousands of
# reddened field stars that a very wide Gaussian explains better than the paper's field does.
_GAMMA_CUT = 4.74
_BEYOND_LIMIT = 1.15  # a soft limit's prior reaches zero at this multiple of it
# Without a parallax: how many times wider than its start a Gaussian may grow, or with no wings, than the seeds.
_BEYOND_START, _BEYOND_SEEDS = 2.5, 2.2
_SECOND_GAUSSIAN, _THIRD_GAUSSIAN = 40, 300  # members, from which their wings and far wings can be measured
_BEYOND_CORE = 2.5  # the physical limits are this many times the members' own robust widths
_PARALLAX_SCATTER = 0.015, 0.1  # mas beyond the errors and the depth: the usual, and the most
_DEEPEST = 30.0  # pc: an association; deeper than that, the parallax no longer tells members from the field


def _physical_limits(parallax: float, spread: np.ndarray, config: Config) -> np.ndarray:
    """The user's limits, or ones that follow the members' `spread` (mas/yr, mas) from the usual ones upwards."""
    scale = max(parallax, 1e-3)
    dispersion = np.clip(_BEYOND_CORE * KM_S_PER_AU_YR * spread[:2].max() / scale, USUAL_LIMITS[0], HOTTEST)
    depth = np.clip(_BEYOND_CORE * 1000 * spread[2] / scale**2, USUAL_LIMITS[1], _DEEPEST)
    return width_limits(parallax, config.velocity_dispersion or dispersion, config.depth or depth)


def _components(catalog: Catalog, count: float, config: Config, wings: bool) -> int:
    """The astrometric Gaussians of so many members."""
    has_far_wings = wings and not (config.physical_widths and "parallax" in catalog.features.astrometry)
    return config.astrometry_components or 1 + int(count >= _SECOND_GAUSSIAN) + int(
        count >= _THIRD_GAUSSIAN and has_far_wings
    )


def _astrometry(
    astrometry: np.ndarray,
    errors: np.ndarray,
    weights: np.ndarray,
    config: Config,
    wings: bool,
    size: int,
    in_space: bool,
) -> tuple[Blocks, Values]:
    """Blocks and a start for `size` Gaussians, without the `astrometry_` prefix.

    `in_space` if the population has a depth apart from them, so that only systematic errors widen its parallaxes.
    """
    variances = np.einsum("sii->si", errors)
    center, observed, intrinsic, core = (np.zeros(variances.shape[1]) for _ in range(4))
    for i, values in enumerate(astrometry.T):
        own = weights if (weights[np.isfinite(values)] > 0).any() else np.ones(len(weights))
        error = np.sqrt(quantiles(np.where(np.isnan(values), np.nan, variances[:, i]), own, 0.5))
        center[i], observed[i] = center_and_sigma(values, own)
        observed[i] = max(observed[i], error, 1e-3)
        intrinsic[i] = np.sqrt(max(observed[i] ** 2 - error**2, (0.4 * observed[i]) ** 2))
        precise = own * (np.sqrt(variances[:, i]) <= error)
        core[i] = np.sqrt(
            max(
                center_and_sigma(values, precise)[1] ** 2
                - quantiles(variances[:, i], precise * np.isfinite(values), 0.5),
                0,
            )
        )
    intrinsic[:2] = np.sqrt(intrinsic[:2].prod())
    if in_space:
        intrinsic[2] = _PARALLAX_SCATTER[0]

    ladder = np.geomspace(0.7, 2.4 ** (size - 1) ** 0.9, size) if size > 1 else np.ones(1)
    concentration = np.append(np.full(size - 1, 4.0), 1.5)
    scale = ladder[:, None] * intrinsic / 2
    covariance = np.diag((2 * observed) ** 2)
    if config.preset or config.informative_prior:
        concentration, motion = presets.INFORMATIVE_ASTROMETRY if config.informative_prior else presets.WEAK_ASTROMETRY
        ladder = np.array([1.4, 0.6, 3.0, 4.5])
        scale = np.c_[motion, motion, ladder * intrinsic[-1] / 2][:, : len(center)]
    start = {"mean": center.copy(), "sigmas": ladder[:, None] * intrinsic}
    if config.preset:
        center[:2] = PLEIADES_MOTION
        covariance[:2, :2] = presets.PLEIADES_MOTION_COVARIANCE
    limit = _GAMMA_CUT * scale
    sigmas: Block = CutGamma(scale, limit)
    if config.physical_widths and (len(center) == 3 or not (config.preset or config.informative_prior)):
        limit = _BEYOND_START * start["sigmas"] if wings else np.tile(_BEYOND_SEEDS * intrinsic, (len(scale), 1))
        if len(center) == 3:
            limit = np.tile(_BEYOND_LIMIT * _physical_limits(center[2], core, config), (len(scale), 1))
        if in_space:
            limit[:, 2] = _PARALLAX_SCATTER[1]
        sigmas = Limited(limit, np.maximum(limit / scale - 2, 2))
    start["sigmas"] = np.minimum(start["sigmas"], limit * np.linspace(0.5, 0.8, len(ladder))[:, None])
    blocks: Blocks = {
        "mean": Normal(center, covariance),
        "weights": Dirichlet(concentration),
        "sigmas": sigmas,
        "correlations": Correlations.uniform(*scale.shape),
    }
    return blocks, start


def check_preset(catalog: Catalog, config: Config) -> None:
    """Raises an InputError if the preset's priors do not fit the features or the other settings."""
    found = tuple(
        tuple(name.replace("Ks", "K").removesuffix("_ps1") for name in names)
        for names in (catalog.features.color, catalog.features.bands)
    )
    if config.preset and (
        found != presets.PLEIADES_FEATURES or config.knots or config.color_components or config.astrometry_components
    ):
        raise InputError(
            f"The preset {config.preset} fixes the colour i-K, the bands Y,J,H,K, the knots and the components. Leave those settings out, or drop the preset."
        )


def design(
    catalog: Catalog,
    weights: np.ndarray,
    av: np.ndarray,
    config: Config,
    wings: bool = True,
    motion: SpaceMotion | None = None,
    fraction: float | None = None,
    footprint: Footprint | None = None,
) -> tuple[Structure, Prior, Values]:
    """The model for members of the given `weights` and A_V (each [sources]), and parameters to start from.

    Without `wings`, the astrometry has no wide component: that would fill with field stars if the field is only a
    draft, or if its stars that move like the cluster also shine like it. If `catalog` is an excerpt, `fraction` is
    the members' share of the whole. With the catalogue's `footprint`, the population is one in six dimensions.
    """
    cells = Cells.choose(catalog, weights, config, by_place=footprint is None)
    fraction = np.clip(fraction or weights.mean(), 1e-7, 0.95)
    size = _components(catalog, weights.sum(), config, wings)
    blocks: Blocks = {"membership_weights": Dirichlet(np.ones(2))}
    start = {"membership_weights": np.array([1 - fraction, fraction])}
    effects = cells.design.shape[1]
    if effects:
        blocks["prior_effects"] = Normal(np.zeros(effects), np.eye(effects))
    frame = None
    if footprint:
        frame, motion, space, space_start = design_space(catalog, weights, config, motion, footprint, size)
        blocks, start = blocks | space, start | space_start
    astrometry = motion.at_center(catalog) if motion else (catalog.astrometry, catalog.astrometry_covariance)
    astrometry_blocks, astrometry_start = _astrometry(*astrometry, weights, config, wings, size, frame is not None)
    for name in ("astrometry", "binary_astrometry")[
        : 1 + (config.binaries == "basic" and bool(catalog.features.color))
    ]:
        blocks |= {f"{name}_{part}": block for part, block in astrometry_blocks.items()}
        start |= {f"{name}_{part}": value for part, value in astrometry_start.items()}

    knots = np.zeros(0)
    av_excess = bool(config.av_excess and catalog.features.color and catalog.av_max.any())
    if catalog.features.color:
        knots, photometry_blocks, photometry_start = design_sequence(catalog, weights, av, config)
        blocks = blocks | photometry_blocks
        start = start | photometry_start
    if av_excess:
        blocks["av_shares"] = Dirichlet(np.array([19.0, 1.0]))
    if config.preset:
        blocks |= presets.PLEIADES_BLOCKS
    for term in config.terms:
        own = {f"{term}_{name}": TermPrior.of(term, name) for name in find_term(term).priors()}
        taken = own.keys() & blocks.keys()
        if taken:
            raise InputError(f"The model already has a parameter {min(taken)}. Register the term under another name.")
        blocks |= own
    structure = Structure(cells, knots, 1, np.array(catalog.features.reddening), av_excess, config.terms, frame)
    return structure, Prior(blocks), start
