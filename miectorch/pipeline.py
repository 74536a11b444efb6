"""The stages of a fit, in order: catalogue, start, field, mode, draws, members, stars, run folder."""

import logging
import os
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from astropy.table import Table

from ._support.files.locking import locked
from ._support.isolation import own_modes
from ._support.processes import Helper
from ._support.progress import Event, tell, telling
from ._support.whole import ALONE, Whole
from .backends import Engine, Ranks, joined_ranks, limited_threads
from .backends.engine import device_for_stars
from .catalog import Catalog
from .catalog.describe import describe_choices
from .catalog.pieces import paths_of
from .catalog.subset import Subset
from .config import AGES_SETTINGS, Config, paths_from
from .errors import InputError, NoClusterError
from .inference.draws.derived import derive, with_motion
from .inference.draws.drawing import Samples, draw
from .inference.mode import held_sequence
from .inference.mode.climber import Climber
from .inference.mode.ensemble import Ensemble
from .inference.mode.finder import ModeFinder, Standing
from .inference.population import FittedPopulation
from .inference.sampling.checkpoints import Checkpoints, require_same_inputs
from .inference.turns import take_turns, why_no_turns
from .likelihood.phase_space.motion import why_no_space_motion
from .likelihood.population.others import Census
from .results.membership import members_table
from .results.run.folder import save
from .results.run.inputs import describe_inputs, input_hashes, input_paths
from .results.run.manifest import CHECKPOINTS
from .results.run.protection import claim_folder
from .results.run.result import Result, load
from .results.shares import Shares
from .results.stages.later import read_compared, read_isochrones, with_later_stages
from .results.summary import recounted, summarize
from .search.census.proposal import Proposal, propose
from .search.design import check_preset
from .search.ordering import Ordering, canonical_order
from .search.preparation import early_helpers, prepare
from .search.scan import Peak
from .stars.isochrones import Isochrones

log = logging.getLogger("miectorch")
_GRID_SETTINGS = ("isochrones", "compare_isochrones")


@contextmanager
def _timed(seconds: dict[str, float], stage: str) -> Iterator[None]:
    tell(Event(stage))
    start = time.perf_counter()
    yield
    seconds[stage] = round(time.perf_counter() - start, 3)


@contextmanager
def _silent_unless(speaking: bool) -> Iterator[None]:
    before = log.disabled
    log.disabled = before or not speaking
    try:
        yield
    finally:
        log.disabled = before


def _sampled(
    ensemble: Ensemble, checkpoints: Checkpoints, helpers: list[Helper]
) -> list[tuple[Samples, FittedPopulation]]:
    config, floor = ensemble.config, ensemble.catalog.systematic_floor
    if len(ensemble.estimates) > 1:
        checkpoints = checkpoints.apart()

    def of_one(climber: Climber, index: int, _: np.ndarray) -> tuple[Samples, FittedPopulation]:
        estimate = ensemble.estimates[index]
        log.log(logging.DEBUG if index else logging.INFO, estimate.model.describe())
        sources = climber.sources(estimate.model)
        samples = draw(estimate, sources, config, climber.engine, checkpoints, helpers, index)
        draws, census = samples.model.constrain(samples.draws), Census.of(sources, climber.engine.whole)
        population = FittedPopulation(with_motion(samples.model, draws), draws, samples.statistics)
        found = derive(draws, samples.model, census, floor, config.method)
        if estimate.held:
            found.methods.update(dict.fromkeys(held_sequence.PARAMETERS, "laplace"))
        return samples, population.with_quantities(found)

    return ensemble.each(of_one, "Draws", one_by_one=config.method == "nuts")


def _membership(
    catalog: Catalog,
    config: Config,
    engine: Engine,
    checkpoints: Checkpoints,
    seconds: dict[str, float],
    helpers: list[Helper],
    fingerprint: str,
    peaks: list[Peak] | None,
    isochrones: Isochrones | None,
) -> Result:
    """With this rank's rows."""
    with _timed(seconds, "start"):
        proposal = checkpoints.stage("census", Proposal, lambda: propose(catalog, config, engine, peaks))
        finder = ModeFinder(catalog, config, engine, proposal)
        draft = checkpoints.stage("start", Standing, finder.first_draft)
    with _timed(seconds, "field"):
        sized = checkpoints.stage("field", Standing, lambda: finder.full_field(draft))
    with _timed(seconds, "mode"):
        standing = checkpoints.stage("mode", Standing, lambda: finder.settle(sized))
        finder.resume(standing)
    notes = []
    if isochrones and config.isochrone_membership:
        if reason := why_no_turns(finder.ensemble, isochrones):
            notes.append(reason)
        else:
            with _timed(seconds, "isochrone"), limited_threads(1):
                take_turns(finder.ensemble, isochrones)
                standing = finder.settle_again(standing)
    with _timed(seconds, "tails"), limited_threads(1):
        if finder.add_tails():
            standing = finder.settle_again(standing)
    with _timed(seconds, "sampling"):
        catalog = finder.catalog  # the draft may have given up the photometry
        samples, populations = zip(*_sampled(finder.ensemble, checkpoints, helpers))
    with _timed(seconds, "membership"):
        members = members_table(catalog, populations, config, engine, finder.ensemble.log_field)
    summary = summarize(catalog, config, engine, standing, samples, populations, members, fingerprint)
    summary["notes"] += notes
    summary["seconds"], summary["catalog"] = seconds, ", ".join(paths_of(catalog.source)) or None
    first = populations[0]
    return Result(
        members, summary, config, first.model, first.posterior, first.sample_stats, catalog, tuple(populations)
    )


def _with_later_stages(result: Result, isochrones: Isochrones | None, device: str, whole: Whole = ALONE) -> Result:
    seconds = dict(result.summary["seconds"])
    # On one thread: their tensors are small, and their sums then do not depend on how many cores there are.
    with _timed(seconds, "stars"), limited_threads(1):
        result = with_later_stages(result, isochrones, device, whole)
    return replace(result, summary=result.summary | {"seconds": seconds})


def _in_given_order(result: Result, given: Catalog, ordering: Ordering) -> Result:
    """From a result for the distinct sources to one for the rows that were `given`."""
    columns = {name: ordering.restored(np.asarray(column)) for name, column in result.members.columns.items()}
    members = Table(columns | {"id": given.data["id"]}, copy=False)
    for name, column in result.members.columns.items():
        members[name].unit, members[name].description = column.unit, column.description
    catalog, summary = (
        replace(given, features=result.catalog.features),
        recounted(result.summary, members, ordering.whole),
    )
    return replace(result, catalog=catalog, members=members, summary=summary)


@own_modes()
def ages(result: Result, isochrones: str | os.PathLike, **settings: Any) -> Result:
    """A finished run with ages, masses and the mass function. Its membership is not fitted again.

    `settings` may be metallicity, distance, magnitude_limits, discs, compare_isochrones, seed and threads. Raises InputError.

    >>> ages(result, "toy.csv").summary["parameters"]["age"]["unit"]
    'Myr'
    """
    config = result.config.updated(isochrones=isochrones, threads=None, device=None).updated(**settings)
    config = config.updated(**paths_from(Path(), {name: getattr(config, name) for name in _GRID_SETTINGS}))
    if fixed := [name for name in settings if name not in (*AGES_SETTINGS, "magnitude_limit")]:
        raise InputError(f"The fit has fixed {fixed[0]}; ages can change only {', '.join(AGES_SETTINGS)}.")
    models = read_isochrones(result.catalog, config)
    log.info(models and models.describe())
    hashes = {name: digest for name, digest in result.summary["input_files"].items() if name not in _GRID_SETTINGS}
    hashes |= input_hashes(Config(isochrones=config.isochrones, compare_isochrones=config.compare_isochrones))
    result = replace(result, config=config, summary=result.summary | {"input_files": hashes})
    ordering = Ordering(ALONE, *canonical_order(result.catalog))
    distinct = replace(result, catalog=ordering.fitted(result.catalog), members=result.members[ordering.rows])
    aged = _in_given_order(
        _with_later_stages(distinct, models, device_for_stars(config.device, config.backend)), result.catalog, ordering
    )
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
        with _timed(seconds, "reading"):
            catalog, config = prepare(catalog, config, settings, ranks)
        with early_helpers(config, out is not None) as helpers:
            return fit_prepared(catalog, config, out, resume, overwrite, seconds, helpers, ranks).joined()


def _finished(folder: Path, config: Config, fingerprint: str, hashes: dict[str, str], ranks: Ranks) -> Shares[Result]:
    finished = ranks.on_first(lambda: load(folder))
    summary = finished.summary
    # An earlier release recorded no hashes, so only the paths of its files can be compared.
    unhashed = [name for name in hashes if getattr(finished.config, name) and name not in summary["input_files"]]
    comparable = {name: digest for name, digest in hashes.items() if name not in unhashed}
    before = describe_inputs(finished.config, summary["catalog_sha256"], summary["input_files"])
    require_same_inputs(
        before, describe_inputs(config, fingerprint, comparable), folder, (summary["ranks"], ranks.size)
    )
    for name in unhashed:
        log.warning(f"The run has no hash of {getattr(config, name)}. If that has changed since, use --overwrite.")
    log.info(f"The run in {folder} is already finished.")
    return Shares(finished, ALONE)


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
) -> Shares[Result]:
    """`fit`, after `prepare` and perhaps the first scan. Each rank keeps its own rows."""
    check_preset(catalog, config)
    offered = catalog if ranks.size == 1 else Subset(catalog, ranks).catalog  # a share may lack a band
    isochrones, total = read_isochrones(offered, config), ranks.span(len(catalog))[1]
    read_compared(offered, config)  # so that a fault in those shows before the fit
    folder = None if out is None else Path(out)
    fingerprint, hashes = catalog.fingerprint(ranks), ranks.on_first(lambda: input_hashes(config))
    choices = config.backend, config.device, config.threads, config.av_steps, len(catalog.features.reddening), total
    with _silent_unless(ranks.rank == 0):
        engine = replace(ranks.together(lambda: Engine.choose(*choices)), ranks=ranks)
    on_device = torch.cuda.device(engine.device if engine.device != "cpu" else -1)

    with on_device, _silent_unless(ranks.rank == 0), limited_threads(engine.torch_threads), ExitStack() as held:
        if folder is not None:
            ranks.on_first(lambda: held.enter_context(locked(folder)))
        checkpoints = Checkpoints(folder and folder / CHECKPOINTS, ranks, describe_inputs(config, fingerprint, hashes))
        read = input_paths(catalog.source, config)
        if folder is not None and ranks.on_first(lambda: claim_folder(folder, resume, overwrite, read)):
            return _finished(folder, config, fingerprint, hashes, ranks)
        if not resume:
            checkpoints.clear()
        remarks = (
            describe_choices(catalog, total),
            isochrones.describe() if isochrones else None,
            why_no_space_motion(offered, config),
        )
        del offered
        log.info("\n".join(filter(None, remarks)))
        for warning in catalog.warnings:
            log.warning(warning)
        try:
            ordering = Ordering.of(catalog, ranks)
            own = ordering.fitted(catalog) if ordering else catalog
            fitted = _membership(own, config, engine, checkpoints, seconds, helpers, fingerprint, peaks, isochrones)
        except NoClusterError:
            checkpoints.clear()
            raise
        fitted.summary["input_files"] = hashes
        shares = Shares(fitted, ranks)
        shares.update(
            _with_later_stages(shares.common, isochrones, device_for_stars(config.device, config.backend), ranks)
        )
        if ordering:
            shares = Shares(
                _in_given_order(
                    replace(shares.common, catalog=shares.catalog, members=shares.members, even=None), catalog, ordering
                ),
                ranks,
            )
        log.info(shares.common.summary["extinction"]["statement"])
        for warning in shares.common.summary["warnings"]:
            if warning not in (*catalog.warnings, *engine.warnings):
                log.warning(warning)
        if folder is not None:
            save(shares, folder, True, helpers)
            checkpoints.clear()
    return shares
