"""What each command does. Imports are local, so that a command loads only what it needs."""

import logging
import os
import sys
import time
from argparse import Namespace
from collections import Counter
from contextlib import closing, nullcontext
from pathlib import Path
from typing import TYPE_CHECKING, Any

from .._support.processes import Helper, available_threads, import_for_good
from ..config import Config, overlaid
from ..errors import InputError
from .console import say
from .head_start import head_start
from .settings import config_from, given_settings

if TYPE_CHECKING:
    from ..catalog import Catalog
    from ..results.run.result import Result

log = logging.getLogger("miectorch")
_HEADLINES = {  # label, decimals, whether to show the error, and unit
    "pmra": ("pmra", 2, False, ""),
    "pmdec": ("pmdec", 2, False, "mas/yr"),
    "distance": ("distance", 0, False, "pc"),
    "age": ("age", 1, False, "Myr"),
    "av": ("A_V", 2, True, "mag"),
    "log_age": ("log age", 2, True, ""),
}


def _figure(found: dict[str, Any], digits: int, with_error: bool) -> str:
    limit = found.get("limit")
    if limit:
        return f"< {found['high']:.{digits}f}" if limit == "upper" else f"> {found['low']:.{digits}f}"
    return f"{found['median']:.{digits}f}" + (f" +/- {found['std']:.{digits}f}" if with_error else "")


def announce(result: "Result", folder: str) -> None:
    """Prints the headlines of a run."""
    summary = result.summary
    contamination = "" if summary["expected_cr"] is None else f", CR {summary['expected_cr']:.1f}%"
    state = "Converged" if summary["converged"] else "NOT CONVERGED"
    if summary["method"] == "nuts":
        state += (
            f": R-hat {summary['max_rhat']:.3f}, ESS {summary['min_ess']:.0f}, {summary['divergences']} divergences"
        )
    say(
        f"{summary['n_members']:,} members among {summary['n_sources']:,} sources (expected TPR {summary['expected_tpr']:.1f}%{contamination}). {state}."
    )
    for number, population in enumerate(summary["populations"], 1):
        shown = [
            f"{label} {_figure(found, digits, with_error)} {unit}".strip()
            for name, (label, digits, with_error, unit) in _HEADLINES.items()
            if (found := population["parameters"].get(name))
        ]
        say(f"  Population {number}: {population['n_members']:,} members, {', '.join(shown)}")
    say(f"Members: {Path(folder) / 'members.fits'}")
    if result.config.report:
        say(f"Report: {Path(folder) / 'report.html'}")


def _config_file(arguments: Namespace) -> list[Path]:
    return [Path(arguments.config)] if arguments.config else []


def _show(table: Any) -> None:
    table = table[[name for name in ("strategy", "av", "threshold", "tpr", "cr", "acc") if name in table.colnames]]
    for name in table.colnames[1:]:
        table[name].format = ".2f"
    say("\n".join(table.pformat(max_lines=-1, max_width=-1)))


def _has_idle_core(config: Config) -> bool:
    """While this process imports torch."""
    alone = os.environ.get("WORLD_SIZE", "1") == "1" and "torch" not in sys.modules
    return alone and available_threads(config.threads) > 1


def fit(arguments: Namespace) -> None:
    config, peaks = config_from(arguments), None
    first = Helper() if _has_idle_core(config) and not arguments.resume else None
    with closing(first) if first else nullcontext():
        if first:
            catalog, config, seconds, peaks = head_start(arguments.catalog, config, first)
        import_for_good(".search.preparation")
        from .._support.ranks import joined_ranks
        from ..results.run.protection import keep_inputs, run_outputs
        from ..search.preparation import early_helpers, prepare

        keep_inputs(run_outputs(Path(arguments.out)), _config_file(arguments))
        with early_helpers(config, True, first) as helpers, joined_ranks() as ranks:
            if peaks is None:
                start = time.perf_counter()
                catalog, config = prepare(arguments.catalog, config, {}, ranks)
                seconds = round(time.perf_counter() - start, 3)
            import_for_good(".pipeline")
            from ..pipeline import fit_prepared

            where = arguments.out, arguments.resume, arguments.overwrite
            result = fit_prepared(catalog, config, *where, {"reading": seconds}, helpers, ranks, peaks).common
    announce(result, arguments.out)


def survey(arguments: Namespace) -> int:
    from ..survey import fit_survey
    from ..survey.jobs import FINISHED

    options = {name: getattr(arguments, name) for name in ("out", "workers", "timeout", "resume", "overwrite")}
    table = fit_survey(arguments.fields, config_from(arguments), **options)
    outcomes = Counter(dict(zip(table["name"], table["outcome"])).values())
    say(f"{outcomes.total():,} fields: {', '.join(f'{count:,} {outcome}' for outcome, count in outcomes.items())}.")
    say(f"Table: {Path(arguments.out, 'clusters.ecsv')}\nOverview: {Path(arguments.out, 'index.html')}")
    return int(not set(outcomes) <= set(FINISHED))


def download(arguments: Namespace) -> None:
    from ..catalog import archive
    from ..catalog.archive.query import DR4_IS_A_DRAFT
    from ..catalog.places import resolve
    from ..results.run.protection import claim_file

    target = " ".join(arguments.place)
    if arguments.query_only:
        if arguments.release == "dr4":
            log.warning(DR4_IS_A_DRAFT)
        say(archive.cone_query(*resolve(target), arguments.radius, arguments.release))
        return
    if not arguments.out:
        raise InputError("Give --out FILE for the catalogue, or --query-only.")
    claim_file(arguments.out)
    options = {
        name: getattr(arguments, name) for name in ("service", "timeout", "max_rows", "overwrite", "release", "resume")
    }
    given = {name: value for name, value in options.items() if value is not None}
    say(f"{len(archive.download(target, arguments.radius, arguments.out, **given)):,} sources: {arguments.out}")


def export(arguments: Namespace) -> None:
    from ..report.export import export as write_export

    folder = write_export(arguments.run_folder, arguments.out, arguments.overwrite)
    say(f"Tables, methods and references: {folder}\nTo see them typeset, run LaTeX on {folder / 'paper.tex'}")


def isochrones(arguments: Namespace) -> None:
    from ..stars.isochrones.named import GRIDS, at_hand, obtain

    if arguments.name:
        say(f"{arguments.name}: {obtain(arguments.name.lower(), arguments.url)}")
        return
    if arguments.url:
        raise InputError("--url needs the NAME of a grid.")
    for name, grid in GRIDS.items():
        lacking = (
            f"not fetched yet from {grid.url}" if grid.url else "not installed: pip install 'miectorch[isochrones]'"
        )
        state = f"at hand: {at_hand(name)}" if at_hand(name) else lacking
        say(f"{name}: {grid.family} {grid.version}; {grid.covers}\n  {state}")


def ages(arguments: Namespace) -> None:
    from ..pipeline import ages as add_ages
    from ..results.run.protection import claim_folder
    from ..results.run.result import load
    from ..stars.isochrones.files import files_at

    run = load(arguments.run_folder)
    claim_folder(Path(arguments.out), False, arguments.overwrite, files_at(Path(arguments.isochrone_path)))
    result = add_ages(run, arguments.isochrone_path, **given_settings(arguments))
    result.save(arguments.out, arguments.overwrite)
    announce(result, arguments.out)


def _describe_members(catalog: "Catalog", path: str) -> str:
    import numpy as np

    from ..catalog.formats.ids import why_unmatched
    from ..catalog.idlist import read_members

    lists = read_members(Path(path), catalog.columns.get("id"), catalog.data["id"])
    known = catalog.data["id"].astype(str)
    if len(known) and not np.isin(listed := np.concatenate(lists), known).any():
        log.warning(f"No id in {path} is in the catalogue. {why_unmatched(listed, catalog.data['id'])}")
    return "\n".join(
        f"Known members{f' of population {number}' if len(lists) > 1 else ''}: {len(ids):,} ids, {np.isin(ids, known).sum():,} of them in the catalogue."
        for number, ids in enumerate(lists, 1)
    )


def inspect(arguments: Namespace) -> None:
    from ..catalog import read_catalog, write_table
    from ..catalog.describe import describe_choices, describe_columns
    from ..results.run.inputs import input_paths
    from ..results.run.protection import claim_file

    config = config_from(arguments)
    catalog = read_catalog(arguments.catalog, config)
    if arguments.out:
        claim_file(arguments.out, input_paths(arguments.catalog, config) + _config_file(arguments))
        write_table(catalog.to_table(), arguments.out)
    say(f"{describe_choices(catalog)}\n\n{describe_columns(catalog)}")
    warnings = list(catalog.warnings)
    if config.members:
        say(_describe_members(catalog, config.members))
    if config.isochrones:
        from ..stars.isochrones import Isochrones
        from ..stars.isochrones.systems import mismatches

        models = Isochrones.read(
            config.isochrones, catalog.offered_bands, config.metallicity, catalog.gaia_release, catalog.columns
        )
        say(models.describe())
        warnings += mismatches(models, catalog)
    for warning in (*warnings, *(f"A fit would refuse this. {problem}" for problem in catalog.problems())):
        log.warning(warning)


def classify(arguments: Namespace) -> None:
    from .._support.ranks import joined_ranks
    from ..catalog.writing import output_format
    from ..results.classification import classify_to_file
    from ..results.run.inputs import input_paths
    from ..results.run.protection import claim_file
    from ..results.run.result import load

    with joined_ranks() as ranks:
        ranks.on_first(lambda: output_format(arguments.out))
        run = ranks.together(lambda: load(arguments.run_folder))
        settings = given_settings(arguments)
        read = input_paths(arguments.catalog, overlaid(run.config, settings))
        ranks.on_first(lambda: claim_file(arguments.out, read))
        members, total = classify_to_file(
            run.populations, run.config, arguments.catalog, settings, arguments.out, ranks
        )
    say(f"{members:,} members among {total:,} sources: {arguments.out}")


def evaluate(arguments: Namespace) -> None:
    from ..evaluation.outputs import TABLES, write_comparison, write_evaluation
    from ..evaluation.truth import read_truth
    from ..results.run.protection import keep_inputs
    from ..results.run.result import load

    if Path(arguments.out, "summary.json").exists():
        raise InputError(
            f"{arguments.out} is a run folder. Give the evaluation its own, such as {Path(arguments.out, 'evaluation')}."
        )
    run = load(arguments.run_folder)
    if arguments.against:
        found = write_comparison(run, load(arguments.against), arguments.out, (arguments.run_folder, arguments.against))
        say(f"Members: {found.common:,} in common, {found.gained:,} gained, {found.lost:,} lost.")
        say(f"{found.discrepant_share:.1f}% of {len(found.parameters)} shared parameters are more than 3 sigma apart.")
        return
    truth = binaries = None
    if arguments.truth:
        keep_inputs([Path(arguments.out, name) for name in TABLES], [Path(arguments.truth)])
        sources = run.catalog.data["id"] if "id" in run.summary["columns"] else None, len(run.catalog)
        truth = read_truth(arguments.truth, arguments.truth_column, *sources)
        binaries = read_truth(
            arguments.truth, arguments.binary_column or "true_binary", *sources, required=bool(arguments.binary_column)
        )
    log.info("Fitting synthetic catalogues drawn from the run.")
    tables = write_evaluation(run, arguments.out, truth, binaries, arguments.random_seed)
    say("Against the true labels:" if arguments.truth else "On synthetic data without extinction:")
    _show(tables["quality"])
    say("\nExpected at the run's threshold, on synthetic data with its extinction:")
    _show(tables["expected"])


def report(arguments: Namespace) -> None:
    from ..report import write_report
    from ..results.run.result import load

    say(f"Report: {write_report(load(arguments.run_folder), arguments.run_folder)}")
