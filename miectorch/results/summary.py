"""summary.json: the verdict on a fit, and each population's parameters."""

from collections.abc import Sequence
from importlib.metadata import version
from typing import Any

import numpy as np
from astropy.table import Table

from .. import __version__
from .._support.collective import Collective
from .._support.flags import LATER_CODES, Flag, Remarks, as_summary, by_population
from .._support.records import to_plain
from ..backends import Engine
from ..catalog import Catalog
from ..catalog.formats.truncation import CUT_OFF
from ..catalog.pieces import is_harmless
from ..config import Config
from ..inference.draws.drawing import Samples
from ..inference.mode.finder import ModeState
from ..inference.population import FittedPopulation
from ..inference.stellar.population import trusted_mass
from ..likelihood.phase_space.motion import why_no_space_motion
from ..search.census.complexes import complexes
from ..stars.isochrones import Isochrones
from .constraints import constrained
from .densities.distributions import INTERVAL
from .fit import Fit
from .stars import extinction_statement
from .warnings import field_warnings, neighbor_remarks, population_warnings, sampler_warnings

FORMAT_VERSION = 4
# A warning that names a cause stands for the misfits that follow from it.
_EXPLAINS = {"blend": ("poor_motion_fit", "poor_sky_fit"), "dispersion_at_limit": ("poor_motion_fit",)}
_UNITS = {
    name: unit
    for unit, names in {
        "mas/yr": "pmra pmdec",
        "mas": "parallax",
        "pc": "distance x y z half_number_radius core_radius tidal_radius jacobi_radius",
        "deg": "ra dec glon glat half_number_angle position_angle",
        "km/s": "velocity velocity_east velocity_north radial_velocity u v w",
        "km/s/pc": "expansion rotation",
        "mag": "av",
        "solMass": "total_mass jacobi_mass",
        "log yr": "log_age",
        "Myr": "age traceback_age",
        "dex": "metallicity age_spread",
    }.items()
    for name in names.split()
}


def _parameters(population: FittedPopulation) -> dict[str, dict[str, Any]]:
    described = {}
    for name, values in population.posterior.items():
        if values.ndim == 2:
            low, median, high = np.quantile(values, [INTERVAL[0], 0.5, INTERVAL[1]])
            unit = _UNITS.get(name.removesuffix("_dispersion"), "")
            described[name] = {"median": median, "std": values.std(), "low": low, "high": high, "unit": unit}
            described[name] |= {
                "method": population.methods.get(name, "laplace"),
                "systematic": population.systematics.get(name, 0.0),
            }
    return described


def _chosen(members: Table, number: int) -> np.ndarray:
    return np.asarray(members["member"] & (members["population"] == number))


def _population(result: Fit, number: int, remarks: Remarks) -> dict[str, Any]:
    each = result.populations[number - 1]
    masses = result.mass_function
    entry = {"significance": result.summary["populations"][number - 1].get("significance")}
    entry |= {"n_members": _chosen(result.members, number).sum(), "parameters": _parameters(each)}
    entry["extinction"], notes = extinction_statement(result.catalog, each, result.config), list(remarks.notes)
    if masses is not None and each.stars and each.stars.has_ages:
        entry["trusted_above_mass"] = trusted_mass(masses[masses["population"] == number])
    if remarks.metallicity_prior and "metallicity" not in remarks.limits:
        mean, sigma = remarks.metallicity_prior
        found = entry["parameters"]["metallicity"]
        share = max(1 - (found["std"] / sigma) ** 2, 0)
        entry["metallicity_prior"] = {"mean": mean, "std": sigma, "share_from_data": share}
        notes.append(
            f"The Galaxy's disc has [M/H] = {mean:.2f} +/- {sigma:.2f} at this place. The photometry moves that to "
            f"{found['median']:.2f} +/- {found['std']:.2f}, and supplies {share:.0%} of the precision."
        )
    entry["parameters"], reasons = constrained(entry["parameters"], remarks.limits)
    notes += reasons
    if remarks.by_models:
        entry["by_models"] = remarks.by_models
    in_core = (_chosen(result.members, number) & (result.members["p_core"] > 0.5)).sum() if each.profile else None
    return entry | {"n_core": in_core, "profile": remarks.profile, "bound": remarks.bound, "notes": notes}


def summarize_populations(
    result: Fit, isochrones: Isochrones | None, remarks: Sequence[Remarks], general: Sequence[Flag]
) -> dict[str, Any]:
    """The result's summary with its populations, in place of all that an earlier pass of the later stages said."""
    summary, limits = result.summary, dict[str, float]()
    described = [_population(result, number, each) for number, each in enumerate(remarks, 1)]
    rows = [np.flatnonzero(_chosen(result.members, number)) for number in range(1, len(remarks) + 1)]
    described = [each | {"complex": number} for each, number in zip(described, complexes(result.catalog, rows))]
    for each in result.populations:
        limits |= {band: limit[0] for band, limit in each.stars.limits.items()} if each.stars else {}
    earlier = (summary.get("ages") or {}).get("warnings", ())
    kept = [
        Flag(**flag) for flag in summary["flags"] if flag["message"] not in earlier and flag["code"] not in LATER_CODES
    ]
    later_flags = [*general, *by_population([each.flags for each in remarks])]
    explained = {(flag.population, code) for flag in kept for code in _EXPLAINS.get(flag.code, ())}
    later_flags = [flag for flag in later_flags if (flag.population, flag.code) not in explained]
    was_converged = summary["converged"] or not any(flag.message.count("NOT CONVERGED") for flag in kept)
    return summary | to_plain(
        {
            "format_version": FORMAT_VERSION,
            **as_summary([*kept, *later_flags]),
            "converged": was_converged and all(each.converged for each in remarks),
            "parameters": described[0]["parameters"],
            "populations": described,
            "extinction": described[0]["extinction"],
            "ages": isochrones
            and {
                "isochrones": isochrones.describe(),
                "models": isochrones.family,
                "grid": {
                    "name": isochrones.name,
                    "version": isochrones.version,
                    "sha256": summary["input_files"].get("isochrones"),
                },
                "magnitude_limits": limits,
                "warnings": [flag.message for flag in later_flags],
            },
        }
    )


def summarize(
    catalog: Catalog,
    config: Config,
    engine: Engine,
    state: ModeState,
    samples: Sequence[Samples],
    populations: Sequence[FittedPopulation],
    members: Table,
    fingerprint: str,
) -> dict[str, Any]:
    """The contents of summary.json that concern membership, from every share of the sources."""
    p = np.asarray(members["p_member"])
    collective = engine.collective
    expected = collective.sum(p.sum())
    chosen = collective.join(p[members["member"]])
    found = [each.diagnostics for each in samples if each.diagnostics]
    own = zip(state.estimates, populations)
    total = collective.span(len(catalog))[1]
    harmless = [text for text in catalog.warnings if is_harmless(text, total)]
    blends, neighbors = neighbor_remarks(state, members, collective)
    warnings = [
        *blends,
        *by_population([sampler_warnings(config, each) for each in samples]),
        *field_warnings(catalog, config, state, members, collective),
        *by_population(
            [
                population_warnings(catalog, *pair, _chosen(members, number), collective)
                for number, pair in enumerate(own, 1)
            ]
        ),
        *(Flag("slow_backend", text) for text in engine.warnings),
        *(
            Flag("cut_off" if CUT_OFF in text else "catalog_values", text)
            for text in catalog.warnings
            if text not in harmless
        ),
    ]
    return to_plain(
        {
            "format_version": FORMAT_VERSION,
            "n_sources": total,
            "n_members": len(chosen),
            "expected_members": expected,
            "expected_tpr": 100 * chosen.sum() / expected,
            "expected_cr": 100 * (1 - chosen).mean() if len(chosen) else None,
            "method": config.method,
            "backend": engine.backend,
            "device": engine.device,
            "ranks": engine.collective.size,
            "converged": all(each.converged for each in samples),
            "min_ess": min(each.min_ess for each in found) if found else None,
            "max_rhat": max(each.max_rhat for each in found) if found else None,
            "divergences": sum(each.statistics["diverging"].sum() for each in samples) if found else 0,
            "chains": samples[0].draws.shape[0],
            "draws": samples[0].draws.shape[1],
            "gradient_evaluations": sum(each.evaluations for each in samples),
            **as_summary(warnings),
            "populations": [{"significance": each.significance} for each in state.estimates],
            "candidates": [str(each) for each in state.candidates],
            "candidate_table": [each.to_dict() for each in state.candidates],
            "shortcut_errors": samples[0].shortcuts,
            "columns": catalog.columns,
            "notes": [
                *catalog.notes,
                *harmless,
                *neighbors,
                *filter(None, [why_no_space_motion(catalog, config)]),
            ],
            "members_only": bool(config.members_only),
            "gaia_release": catalog.gaia_release,
            "treatment": catalog.treatment,
            "catalog_sha256": fingerprint,
            "versions": {"miectorch": __version__}
            | {name: version(name) for name in ("torch", "pyro-ppl", "numpy", "scipy", "astropy")},
        }
    )


def recounted(summary: dict[str, Any], members: Table, collective: Collective) -> dict[str, Any]:
    """With the counts of the rows in the table of `members`, in which a source may come more than once."""
    chosen = [_chosen(members, number) for number in range(1, len(summary["populations"]) + 1)]
    counts = (
        collective.sum(np.array([[each.sum(), (each & (members["p_core"] > 0.5)).sum()] for each in chosen]))
        .astype(int)
        .tolist()
    )
    populations = [
        each | {"n_members": count, "n_core": each["n_core"] and in_core}
        for each, (count, in_core) in zip(summary["populations"], counts)
    ]
    return summary | {
        "n_sources": collective.span(len(members))[1],
        "n_members": sum(count for count, _ in counts),
        "populations": populations,
    }
