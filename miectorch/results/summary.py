"""summary.json: the verdict on a fit, with a warning for whatever should limit trust in it."""

from importlib.metadata import version
from os import PathLike
from typing import Any

import numpy as np
from astropy.table import Table

from .. import __version__
from ..catalog import Catalog
from ..cluster.prior import Limited, Values
from ..config import Config
from ..engine import Engine
from ..fitting.draws import Samples
from ..fitting.mode import Estimate
from ..sampling.sampler import MAX_DIVERGENT_SHARE, TARGETS
from ..shortcuts.checks import MAX_LOG_DENSITY_SCATTER
from ..support.records import to_plain
from .distributions import INTERVAL

FORMAT_VERSION = 1


def add_derived(draws: Values, design: np.ndarray, cell: np.ndarray) -> Values:
    """`draws` with the main parameters, each [chains, draws]. `cell` is each source's cell."""
    logits = np.log(draws["membership_weights"][..., 1:] / draws["membership_weights"][..., :1])
    if "prior_effects" in draws:
        logits = logits + draws["prior_effects"] @ design.T
    # The cells' shares of the population are uncertain too, and a cell can all but decide membership.
    shares = np.random.default_rng(0).gamma(
        np.bincount(cell, minlength=len(design)), size=logits.shape[:2] + (len(design),)
    )
    shares /= shares.sum(-1, keepdims=True)
    derived = {"member_fraction": (shares / (1 + np.exp(-logits))).sum(-1)}
    if "class_weights" in draws:
        classes = draws["class_weights"]
        derived["binary_fraction"] = classes[..., 1] / classes[..., :2].sum(-1)
        if classes.shape[-1] == 3:
            derived["off_sequence_fraction"] = classes[..., 2]
    widths = np.sqrt((draws["astrometry_weights"][..., None] * draws["astrometry_sigmas"] ** 2).sum(-2))
    for axis, name in enumerate(("pmra", "pmdec", "parallax")[: widths.shape[-1]]):
        derived[name], derived[f"{name}_dispersion"] = draws["astrometry_mean"][..., axis], widths[..., axis]
    if "parallax" in derived and (derived["parallax"] > 0).all():
        derived["distance"] = 1000 / derived["parallax"]
    return draws | derived


def _parameters(draws: Values) -> dict[str, dict[str, Any]]:
    described = {}
    for name, values in draws.items():
        if values.ndim == 2:
            low, median, high = np.quantile(values, [INTERVAL[0], 0.5, INTERVAL[1]])
            unit = {"pmra": "mas/yr", "pmdec": "mas/yr", "parallax": "mas", "distance": "pc"}.get(
                name.removesuffix("_dispersion"), ""
            )
            described[name] = {"median": median, "std": values.std(), "low": low, "high": high, "unit": unit}
    return described


def _sampler_warnings(config: Config, samples: Samples) -> list[str]:
    found, warnings = samples.diagnostics, []
    if found is None:
        if not samples.converged:
            warnings.append(
                "NOT CONVERGED: the search for the mode did not end at a clear maximum, so the Laplace intervals are unreliable. Use --method nuts."
            )
    else:
        (rhat, ess), share = TARGETS[config.thorough], samples.statistics["diverging"].mean()
        if found.max_rhat > rhat or found.min_ess < ess:
            warnings.append(
                f"NOT CONVERGED after {samples.draws.shape[1]:,} draws per chain: R-hat {found.max_rhat:.3f} (target {rhat}), effective sample size "
                f"{found.min_ess:.0f} (target {ess:.0f}), worst for {found.slowest}. Do not publish these parameters. Raise --max-draws, or simplify "
                "the model with fewer --knots, --color-components or --astrometry-components."
            )
        if share > MAX_DIVERGENT_SHARE:
            warnings.append(
                f"NOT CONVERGED: {share:.1%} of the draws diverged, so the posterior may be biased. Use --thorough, which takes smaller steps."
            )
    if not (grid := samples.shortcuts["color_grid"]).acceptable:
        warnings.append(
            f"The colour grid is too coarse: doubling it moves probabilities by up to {grid.probability:.3f}. Raise --color-nodes, or leave it out."
        )
    if "windows" in samples.shortcuts and samples.shortcuts["windows"].log_density > MAX_LOG_DENSITY_SCATTER:
        warnings.append(
            "The sampler's shortcuts stayed too rough, so the intervals may be off. The sequence is poorly constrained: try fewer --knots."
        )
    return warnings


def _model_warnings(
    catalog: Catalog, config: Config, estimate: Estimate, parameters: dict, members: Table
) -> list[str]:
    warnings, count = list(estimate.doubts), int(members["member"].sum())
    if count < 15:
        warnings.append(f"Only {count} members were found, so the cluster may be a chance grouping. Check the figures.")
    if (share := parameters.get("off_sequence_fraction", {"median": 0})["median"]) > 0.4:
        warnings.append(
            f"{share:.0%} of the members lie off the sequence, so the photometric results mean little. Check av_max, or try another --color."
        )
    if catalog.av_max.any() and not config.field_extinction:
        warnings.append(
            "The field model ignores av_max, as the paper's does, so the probabilities and the expected rates are not calibrated. Choose the threshold with `miectorch evaluate`, or use the default model."
        )
    field = estimate.model.field
    if any(
        mixture and len(mixture.weights) > config.field_components for mixture in (field.astrometry, field.photometry)
    ):
        warnings.append(f"The field reached its cap of {config.field_components} Gaussians. Raise --field-components.")
    widths = estimate.model.prior.blocks["astrometry_sigmas"]
    if isinstance(widths, Limited) and "parallax" in catalog.features.astrometry:
        sigmas = estimate.model.prior.constrain(estimate.laplace.mode)["astrometry_sigmas"]
        if (sigmas[:, :2] > 0.9 * widths.limit[:, :2]).any(1).all():
            warnings.append(
                "Even the cluster's core is as wide as --velocity-dispersion allows. Raise it if the cluster is hot, or spans many degrees."
            )
    return warnings


def summarize(
    catalog: Catalog,
    config: Config,
    engine: Engine,
    estimate: Estimate,
    samples: Samples,
    draws: Values,
    members: Table,
) -> dict[str, Any]:
    """The contents of summary.json, but for the times."""
    p, chosen, found = np.asarray(members["p_member"]), np.asarray(members["member"]), samples.diagnostics
    parameters = _parameters(draws)
    warnings = [
        *_sampler_warnings(config, samples),
        *_model_warnings(catalog, config, estimate, parameters, members),
        *engine.warnings,
        *catalog.warnings,
    ]
    return to_plain(
        {
            "format_version": FORMAT_VERSION,
            "n_sources": len(catalog),
            "n_members": chosen.sum(),
            "expected_members": p.sum(),
            "expected_tpr": 100 * p[chosen].sum() / p.sum(),
            "expected_cr": 100 * (1 - p[chosen]).mean() if chosen.any() else None,
            "method": config.method,
            "backend": engine.backend,
            "device": engine.device,
            "ranks": engine.ranks.size,
            "converged": samples.converged,
            "min_ess": found.min_ess if found else None,
            "max_rhat": found.max_rhat if found else None,
            "divergences": samples.statistics["diverging"].sum() if found else 0,
            "chains": samples.draws.shape[0],
            "draws": samples.draws.shape[1],
            "gradient_evaluations": samples.evaluations,
            "warnings": warnings,
            "parameters": parameters,
            "candidates": estimate.candidates,
            "shortcut_errors": samples.shortcuts,
            "columns": catalog.columns,
            "notes": catalog.notes,
            "catalog": str(catalog.source) if isinstance(catalog.source, (str, PathLike)) else None,
            "catalog_sha256": catalog.fingerprint(),
            "versions": {"miectorch": __version__}
            | {name: version(name) for name in ("torch", "pyro-ppl", "numpy", "scipy", "astropy")},
        }
    )
