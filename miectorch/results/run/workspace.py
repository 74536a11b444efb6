"""What a fit holds while it runs: its engine, its claim on the run folder, its checkpoints and its clock."""

from __future__ import annotations

import logging
import os
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path

import torch

from ..._support.files.locking import locked
from ..._support.progress import Event, tell
from ..._support.ranks import Ranks
from ...backends import Engine, limited_threads
from ...catalog import Catalog
from ...config import Config
from ...errors import NoClusterError
from ...inference.sampling.checkpoints import Checkpoints, require_same_inputs
from .inputs import describe_inputs, input_hashes, input_paths
from .manifest import CHECKPOINTS
from .protection import claim_folder
from .result import Result, load

log = logging.getLogger("miectorch")


@contextmanager
def timed(seconds: dict[str, float], stage: str) -> Iterator[None]:
    """Tells the callback that the `stage` begins, and records its time in `seconds`."""
    tell(Event(stage))
    start = time.perf_counter()
    yield
    seconds[stage] = round(time.perf_counter() - start, 3)


@dataclass(frozen=True)
class Workspace:
    """`fingerprint` is the catalogue's hash, and `hashes` are the other inputs'. A resumed run may be `finished` already."""

    engine: Engine
    folder: Path | None
    checkpoints: Checkpoints
    fingerprint: str
    hashes: dict[str, str]
    finished: Result | None


@contextmanager
def _silent_unless(speaking: bool) -> Iterator[None]:
    before = log.disabled
    log.disabled = before or not speaking
    try:
        yield
    finally:
        log.disabled = before


def _finished(folder: Path, config: Config, fingerprint: str, hashes: dict[str, str], ranks: Ranks) -> Result:
    finished = ranks.on_first(lambda: load(folder))
    summary = finished.summary
    # An earlier release recorded no hashes, so only the paths of its files can be compared.
    unhashed = [name for name in hashes if getattr(finished.config, name) and name not in summary["input_files"]]
    comparable = {name: digest for name, digest in hashes.items() if name not in unhashed}
    before = describe_inputs(finished.config, summary["catalog_sha256"], summary["input_files"])
    now = describe_inputs(config, fingerprint, comparable)
    require_same_inputs(before, now, folder, (summary["ranks"], ranks.size))
    for name in unhashed:
        log.warning(f"The run has no hash of {getattr(config, name)}. If that has changed since, use --overwrite.")
    log.info(f"The run in {folder} is already finished.")
    return finished


def _engine(catalog: Catalog, config: Config, ranks: Ranks) -> Engine:
    sizes = len(catalog.features.reddening), ranks.span(len(catalog))[1]
    engine = ranks.together(
        lambda: Engine.choose(config.backend, config.device, config.threads, config.av_steps, *sizes)
    )
    return replace(engine, ranks=ranks)


@contextmanager
def opened(
    catalog: Catalog, config: Config, out: str | os.PathLike | None, resume: bool, overwrite: bool, ranks: Ranks
) -> Iterator[Workspace]:
    """Within the block only rank 0 speaks. The checkpoints outlast any error but a NoClusterError."""
    folder = None if out is None else Path(out)
    fingerprint = catalog.fingerprint(ranks)
    hashes = ranks.on_first(lambda: input_hashes(config))
    with _silent_unless(ranks.rank == 0), ExitStack() as held:
        engine = _engine(catalog, config, ranks)
        held.enter_context(torch.cuda.device(engine.device if engine.device != "cpu" else -1))
        held.enter_context(limited_threads(engine.torch_threads))
        if folder is not None:
            ranks.on_first(lambda: held.enter_context(locked(folder)))
        checkpoints = Checkpoints(folder and folder / CHECKPOINTS, ranks, describe_inputs(config, fingerprint, hashes))
        read = input_paths(catalog.source, config)
        finished = None
        if folder is not None and ranks.on_first(lambda: claim_folder(folder, resume, overwrite, read)):
            finished = _finished(folder, config, fingerprint, hashes, ranks)
        elif not resume:
            checkpoints.clear()
        try:
            yield Workspace(engine, folder, checkpoints, fingerprint, hashes, finished)
        except NoClusterError:
            checkpoints.clear()
            raise
