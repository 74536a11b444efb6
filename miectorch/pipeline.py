"""`fit`: catalogue, field, mode, draws, members, run folder."""

import hashlib
import logging
import os
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

from .catalog import Catalog
from .catalog.describe import describe_choices
from .cluster.design import check_preset
from .config import Config
from .engine import Engine, joined_ranks, limited_threads
from .errors import NoClusterError
from .fitting.draws import draw
from .fitting.mode import Estimate, ModeFinder
from .results.membership import members_table
from .results.summary import add_derived, summarize
from .run.preparation import CHECKPOINTS, claim_folder, describe_inputs, prepare
from .run.result import Result, load
from .sampling.chains import early_helper
from .sampling.checkpoints import Checkpoints, require_same_inputs
from .search.seeds import find_seeds
from .support.helper import Helper

log = logging.getLogger("miectorch")


@contextmanager
def _timed(seconds: dict[str, float], stage: str) -> Iterator[None]:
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


def _infer(
    catalog: Catalog,
    config: Config,
    engine: Engine,
    checkpoints: Checkpoints,
    seconds: dict[str, float],
    helpers: list[Helper],
) -> Result:
    finder = ModeFinder(catalog, config, engine)
    with _timed(seconds, "start"):
        draft = checkpoints.stage("start", Estimate, lambda: finder.draft(find_seeds(catalog, config)))
    catalog = finder.catalog = replace(
        catalog, features=draft.model.features
    )  # the draft may have given up the photometry
    with _timed(seconds, "field"):
        sized = checkpoints.stage("field", Estimate, lambda: finder.full_field(draft))
    with _timed(seconds, "mode"):
        estimate = checkpoints.stage("mode", Estimate, lambda: finder.settle(sized))
    log.info(estimate.model.describe())
    with _timed(seconds, "sampling"):
        sources = finder.sources(estimate.model)
        samples = draw(estimate, sources, config, engine, checkpoints, helpers)
    with _timed(seconds, "membership"):
        draws = add_derived(samples.model.constrain(samples.draws), samples.model.structure.cells.design, sources.cell)
        members = members_table(catalog, samples.model, draws, config, engine, sources)
    summary = summarize(catalog, config, engine, estimate, samples, draws, members) | {"seconds": seconds}
    return Result(members, summary, config, samples.model, draws, samples.statistics, catalog)


def fit(
    catalog: Any,
    config: Config | None = None,
    *,
    out: str | os.PathLike | None = None,
    resume: bool = False,
    overwrite: bool = False,
    **settings: Any,
) -> Result:
    """Finds the cluster in `catalog` (a Catalog, or anything `read_catalog` takes) and infers its members.

    `settings` are fields of `Config`, such as method="laplace" or seed=1. With `out`, checkpoints and then the run
    are written to that folder; `resume` continues from them, and `overwrite` allows replacing a run. Under torchrun
    every rank calls this and gets the result, and rank 0 alone prints and writes. Progress goes to the logger
    "miectorch" at level INFO. Raises InputError or NoClusterError.
    """
    seconds: dict[str, float] = {}
    with _timed(seconds, "reading"):
        catalog, config = prepare(catalog, config, settings)
    return fit_prepared(catalog, config, out, resume, overwrite, seconds)


def fit_prepared(
    catalog: Catalog,
    config: Config,
    out: str | os.PathLike | None,
    resume: bool,
    overwrite: bool,
    seconds: dict[str, float],
) -> Result:
    """`fit`, after `prepare`."""
    check_preset(catalog, config)
    folder = None if out is None else Path(out)
    listed = hashlib.sha256(Path(config.members).read_bytes()).hexdigest() if config.members else None
    inputs = describe_inputs(config, catalog.fingerprint(), listed)
    with _silent_unless(os.environ.get("RANK", "0") == "0"):
        engine = Engine.choose(
            config.backend, config.device, config.threads, config.av_steps, len(catalog.features.reddening)
        )

    with joined_ranks(engine.device) as ranks, _silent_unless(ranks.rank == 0), limited_threads(engine.threads):
        engine, checkpoints = replace(engine, ranks=ranks), Checkpoints(folder and folder / CHECKPOINTS, ranks, inputs)
        if folder is not None and ranks.on_first(lambda: claim_folder(folder, resume, overwrite)):
            finished = ranks.on_first(lambda: load(folder))
            require_same_inputs(
                describe_inputs(finished.config, finished.summary["catalog_sha256"], listed), inputs, folder
            )
            log.info(f"The run in {folder} is already finished.")
            return finished
        if not resume:
            checkpoints.clear()
        log.info(describe_choices(catalog))
        for warning in catalog.warnings:
            log.warning(warning)
        try:
            with early_helper(engine, (config.chains or 2) * (config.method == "nuts")) as helpers:
                result = _infer(catalog, config, engine, checkpoints, seconds, helpers)
        except NoClusterError:
            checkpoints.clear()
            raise
        for warning in result.summary["warnings"]:
            if warning not in (*catalog.warnings, *engine.warnings):
                log.warning(warning)
        if folder is not None:
            ranks.on_first(lambda: result.save(folder, overwrite=True))
            checkpoints.clear()
    return result
