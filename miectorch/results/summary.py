"""summary.json: the verdict on a fit, and each population's parameters."""

from collections.abc import Sequence
from importlib.metadata import version
from typing import Any

import numpy as np
from astropy.table import Table

from .. import __version__
from ..catalog import Catalog
from ..catalog.formats.truncation import CUT_OFF
from ..catalog.pieces import paths_of
from ..cluster.motion import why_no_space_motion
from ..config import Config
from ..engine import Engine
from ..fitting.draws import Samples
from ..fitting.stages import Standing
from ..stellar.isochrones import Isochrones
from ..stellar.population import trusted_mass
from ..support.flags import Flag, as_summary, by_population
from ..support.records import to_plain
from .distributions import INTERVAL
from .population import FittedPopulation
from .stars import age_warnings, extinction_statement
from .warnings import field_warnings, population_warnings, sampler_warnings

FORMAT_VERSION = 3
_UNITS = {"pmra": "mas/yr", "pmdec": "mas/yr", "parallax": "mas", "distance": "pc", "ra": "deg", "dec": "deg", "av": "mag",
          "total_mass": "solMass", "log_age": "log yr"}  # fmt: skip


def _parameters(population: FittedPopulation) -> dict[str, dict[str, Any]]:
    described = {}
    for name, values in population.posterior.items():
        if values.ndim == 2:
            low, median, high = np.quantile(values, [INTERVAL[0], 0.5, INTERVAL[1]])
            unit = "km/s" if "velocity" in name else _UNITS.get(name.removesuffix("_dispersion"), "")
            described[name] = {"median": median, "std": values.std(), "low": low, "high": high, "unit": unit}
            described[name] |= {
                "method": population.methods.get(name, "laplace"),
                "systematic": population.systematics.get(name, 0.0),
            }
    return described


def _chosen(members: Table, number: int) -> np.ndarray:
    return np.asarray(members["member"] & (members["population"] == number))


def summarize_stars(
    summary: dict[str, Any],
    catalog: Catalog,
    config: Config,
    populations: Sequence[FittedPopulation],
    members: Table,
    masses: Table | None,
    isochrones: Isochrones | None,
) -> dict[str, Any]:
    """`summary` with the parameters of the `populations`, and all that the stellar stage has to say."""
    described = []
    for number, each in enumerate(populations, 1):
        entry = {"n_members": _chosen(members, number).sum(), "parameters": _parameters(each)}
        entry["extinction"] = extinction_statement(catalog, each, config)
        if masses is not None and each.stars and each.stars.has_ages:
            entry["trusted_above_mass"] = trusted_mass(masses[masses["population"] == number])
        described.append(entry)
    doubts = by_population([age_warnings(each, isochrones) for each in populations])
    limits: dict[str, float] = {}
    for each in populations:
        limits |= {band: limit[0] for band, limit in each.stars.limits.items()} if each.stars else {}
    earlier = (summary.get("ages") or {}).get("warnings", ())
    return summary | to_plain(
        {
            "format_version": FORMAT_VERSION,
            **as_summary([*(Flag(**flag) for flag in summary["flags"] if flag["message"] not in earlier), *doubts]),
            "parameters": described[0]["parameters"],
            "populations": described,
            "extinction": described[0]["extinction"],
            "ages": isochrones
            and {
                "isochrones": isochrones.describe(),
                "magnitude_limits": limits,
                "warnings": [flag.message for flag in doubts],
            },
        }
    )


def summarize(
    catalog: Catalog,
    config: Config,
    engine: Engine,
    standing: Standing,
    samples: Sequence[Samples],
    populations: Sequence[FittedPopulation],
    members: Table,
    fingerprint: str,
) -> dict[str, Any]:
    """The contents of summary.json that concern membership, from every rank's share of the sources."""
    p, ranks = np.asarray(members["p_member"]), engine.ranks
    expected, chosen = ranks.sum(p.sum()), ranks.join(p[members["member"]])
    found = [each.diagnostics for each in samples if each.diagnostics]
    own = zip(standing.estimates, populations)
    warnings = [
        *by_population([sampler_warnings(config, each) for each in samples]),
        *field_warnings(catalog, config, standing, members, ranks),
        *by_population(
            [population_warnings(catalog, *pair, _chosen(members, number), ranks) for number, pair in enumerate(own, 1)]
        ),
        *(Flag("slow_backend", text) for text in engine.warnings),
        *(Flag("cut_off" if CUT_OFF in text else "catalog_values", text) for text in catalog.warnings),
    ]
    return to_plain(
        {
            "format_version": FORMAT_VERSION,
            "n_sources": ranks.span(len(catalog))[1],
            "n_members": len(chosen),
            "expected_members": expected,
            "expected_tpr": 100 * chosen.sum() / expected,
            "expected_cr": 100 * (1 - chosen).mean() if len(chosen) else None,
            "method": config.method,
            "backend": engine.backend,
            "device": engine.device,
            "ranks": engine.ranks.size,
            "converged": all(each.converged for each in samples),
            "min_ess": min(each.min_ess for each in found) if found else None,
            "max_rhat": max(each.max_rhat for each in found) if found else None,
            "divergences": sum(each.statistics["diverging"].sum() for each in samples) if found else 0,
            "chains": samples[0].draws.shape[0],
            "draws": samples[0].draws.shape[1],
            "gradient_evaluations": sum(each.evaluations for each in samples),
            **as_summary(warnings),
            "candidates": [each.description for each in standing.sightings],
            "shortcut_errors": samples[0].shortcuts,
            "columns": catalog.columns,
            "notes": [*catalog.notes, *filter(None, [why_no_space_motion(catalog, config)])],
            "catalog": ", ".join(paths_of(catalog.source)) or None,
            "gaia_release": catalog.gaia_release,
            "catalog_sha256": fingerprint,
            "versions": {"miectorch": __version__}
            | {name: version(name) for name in ("torch", "pyro-ppl", "numpy", "scipy", "astropy")},
        }
    )
