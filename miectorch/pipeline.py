"""The stages of a fit, in order: catalogue, census, field, mode, isochrone, tails, draws, members, stars, run folder."""

import logging
import os
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

from ._support.collective import ONE_PROCESS, Collective
from ._support.isolation import own_modes
from ._support.processes import Helper
from ._support.progress import Event, telling
from .backends import Ranks, joined_ranks, limited_threads
from .backends.engine import device_for_stars
from .catalog import Catalog
from .catalog.describe import describe_choices
from .catalog.pieces import paths_of
from .catalog.subset import Subset
from .config import AGES_SETTINGS, Config, paths_from
from .errors import InputError
from .inference.draws.populations import draw_populations
from .inference.mode.finder import ModeFinder, ModeState
from .inference.turns import take_turns, why_no_turns
from .likelihood.phase_space.motion import why_no_space_motion
from .results.distributed import DistributedResult
from .results.membership import members_table
from .results.row_order import in_given_order
from .results.run.folder import save
from .results.run.inputs import input_hashes
from .results.run.result import Result
from .results.run.workspace import Workspace, opened, timed
from .results.stages.later import read_compared, read_isochrones, with_later_stages
from .results.summary import summarize
from .search.census.proposal import Proposal, propose
from .search.design import check_preset
from .search.ordering import Ordering, canonical_order
from .search.preparation import early_helpers, prepare
from .search.scan import Peak
from .stars.isochrones import Isochrones

log = logging.getLogger("miectorch")
_GRID_SETTINGS = ("isochrones", "compare_isochrones")


def _membership(
    catalog: Catalog,
    config: Config,
    workspace: Workspace,
    seconds: dict[str, float],
    helpers: list[Helper],
    peaks: list[Peak] | None,
    isochrones: Isochrones | None,
) -> Result:
    """With this rank's rows."""
    engine, checkpoints = workspace.engine, workspace.checkpoints
    with timed(seconds, "start"):
        proposal = checkpoints.stage("census", Proposal, lambda: propose(catalog, config, engine, peaks))
        finder = ModeFinder(catalog, config, engine, proposal)
        draft = checkpoints.stage("start", ModeState, finder.first_draft)
    with timed(seconds, "field"):
        sized = checkpoints.stage("field", ModeState, lambda: finder.full_field(draft))
    with timed(seconds, "mode"):
        state = checkpoints.stage("mode", ModeState, lambda: finder.settle(sized))
        finder.resume(state)
    notes = []
    if isochrones and config.isochrone_membership:
        reason = why_no_turns(finder.ensemble, isochrones)
        if reason:
            notes.append(reason)
        else:
            with timed(seconds, "isochrone"), limited_threads(1):
                take_turns(finder.ensemble, isochrones)
                state = finder.settle_again(state)
    with timed(seconds, "tails"), limited_threads(1):
        if finder.add_tails():
            state = finder.settle_again(state)
    with timed(seconds, "sampling"):
        catalog = finder.catalog  # the draft may have given up the photometry
        samples, populations = zip(*draw_populations(finder.ensemble, checkpoints, helpers))
    with timed(seconds, "membership"):
        members = members_table(catalog, populations, config, engine, finder.ensemble.log_field)
    summary = summarize(catalog, config, engine, state, samples, populations, members, workspace.fingerprint)
    summary["notes"] += notes
    summary["input_files"] = workspace.hashes
    summary["seconds"], summary["catalog"] = seconds, ", ".join(paths_of(catalog.source)) or None
    first = populations[0]
    return Result(
        members, summary, config, first.model, first.posterior, first.sample_stats, catalog, tuple(populations)
    )


def _with_later_stages(result: Result, isochrones: Isochrones | None, collective: Collective = ONE_PROCESS) -> Result:
    seconds = dict(result.summary["seconds"])
    device = device_for_stars(result.config.device, result.config.backend)
    # On one thread: their tensors are small, and their sums then do not depend on how many cores there are.
    with timed(seconds, "stars"), limited_threads(1):
        result = with_later_stages(result, isochrones, device, collective)
    return replace(result, summary=result.summary | {"seconds": seconds})


def _announce(catalog: Catalog, offered: Catalog, config: Config, isochrones: Isochrones | None, ranks: Ranks) -> None:
    remarks = (
        describe_choices(catalog, ranks.span(len(catalog))[1]),
        isochrones.describe() if isochrones else None,
        why_no_space_motion(offered, config),
    )
    log.info("\n".join(filter(None, remarks)))
    for warning in catalog.warnings:
        log.warning(warning)


@own_modes()
def fit_prepared(
    catalog: Catalog,
    config: Config,
    out: str | os.PathLike | None,
    resume: bool,
    overwrite: bool,
    seconds: dict[str, float],
    helpers: list[Helper],
    ranks: Ranks,
    peaks: list[Peak] | None = None,
) -> DistributedResult[Result]:
    """`fit`, after `prepare` and perhaps the first scan. Each rank keeps its own rows."""
    check_preset(catalog, config)
    offered = catalog if ranks.size == 1 else Subset(catalog, ranks).catalog  # a share may lack a band
    isochrones = read_isochrones(offered, config)
    read_compared(offered, config)  # so that a fault in those shows before the fit
    with opened(catalog, config, out, resume, overwrite, ranks) as workspace:
        if workspace.finished is not None:
            return DistributedResult(workspace.finished, ONE_PROCESS)
        _announce(catalog, offered, config, isochrones, ranks)
        del offered

        ordering = Ordering.of(catalog, ranks)
        ordered = ordering.fitted(catalog) if ordering else catalog
        result = DistributedResult(_membership(ordered, config, workspace, seconds, helpers, peaks, isochrones), ranks)
        result.update(_with_later_stages(result.common, isochrones, ranks))
        if ordering:
            own_rows = replace(result.common, catalog=result.catalog, members=result.members, even=None)
            result = DistributedResult(in_given_order(own_rows, catalog, ordering), ranks)

        log.info(result.common.summary["extinction"]["statement"])
        for warning in result.common.summary["warnings"]:
            if warning not in (*catalog.warnings, *workspace.engine.warnings):
                log.warning(warning)
        if workspace.folder is not None:
            save(result, workspace.folder, True, helpers)
            workspace.checkpoints.clear()
    return result


@own_modes()
def ages(result: Result, isochrones: str | os.PathLike, **settings: Any) -> Result:
    """A finished run with ages, masses and the mass function. Its membership is not fitted again.

    `settings` may be metallicity, distance, magnitude_limits, discs, compare_isochrones, seed and threads. Raises InputError.

    >>> ages(result, "toy.csv").summary["parameters"]["age"]["unit"]
    'Myr'
    """
    config = result.config.updated(isochrones=isochrones, threads=None, device=None).updated(**settings)
    config = config.updated(**paths_from(Path(), {name: getattr(config, name) for name in _GRID_SETTINGS}))
    fixed = [name for name in settings if name not in (*AGES_SETTINGS, "magnitude_limit")]
    if fixed:
        raise InputError(f"The fit has fixed {fixed[0]}; ages can change only {', '.join(AGES_SETTINGS)}.")
    models = read_isochrones(result.catalog, config)
    log.info(models and models.describe())
    hashes = {name: digest for name, digest in result.summary["input_files"].items() if name not in _GRID_SETTINGS}
    hashes |= input_hashes(Config(isochrones=config.isochrones, compare_isochrones=config.compare_isochrones))
    result = replace(result, config=config, summary=result.summary | {"input_files": hashes})
    ordering = Ordering(ONE_PROCESS, *canonical_order(result.catalog))
    distinct = replace(result, catalog=ordering.fitted(result.catalog), members=result.members[ordering.rows])
    aged = in_given_order(_with_later_stages(distinct, models), result.catalog, ordering)
    for warning in aged.summary["ages"]["warnings"]:
        log.warning(warning)
    return aged


@own_modes()
def fit(
    catalog: Any,
    config: Config | None = None,
    *,
    out: str | os.PathLike | None = None,
    resume: bool = False,
    overwrite: bool = False,
    callback: Callable[[Event], None] | None = None,
    **settings: Any,
) -> Result:
    """Finds the populations in `catalog` (a Catalog, or anything `read_catalog` takes) and infers their members.

    `settings` are fields of `Config`, such as method="laplace" or seed=1. With `out`, checkpoints and then the run
    are written to that folder; `resume` continues from them, and `overwrite` allows replacing a run. Under torchrun
    every rank calls this, works on a share and gets the whole result; rank 0 alone prints and writes. Progress goes
    to the logger "miectorch" at level INFO. `callback` is called as each stage begins and after each of its steps, with
    a record of the `stage`, the `steps` done, their `total` and their `unit`; an exception in it ends the fit. Raises InputError or NoClusterError.

    >>> fit("gaia.csv", method="laplace").summary["converged"]
    True
    """
    seconds: dict[str, float] = {}
    with joined_ranks() as ranks, telling(callback):
        ranks.require_same({"out": out is None})
        with timed(seconds, "reading"):
            catalog, config = prepare(catalog, config, settings, ranks)
        with early_helpers(config, out is not None) as helpers:
            return fit_prepared(catalog, config, out, resume, overwrite, seconds, helpers, ranks).joined()
