"""Applies a finished fit to another catalogue, a chunk at a time."""

import logging
import os
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import chain, islice
from typing import Any

from astropy.table import Table

from .._support.isolation import own_modes
from .._support.progress import Progress
from .._support.ranks import ONE_RANK, Ranks
from ..backends import Engine, limited_threads
from ..backends.engine import GPU_SOURCES
from ..catalog import Catalog, read_chunks
from ..catalog.pieces import require_same_files
from ..catalog.reading import reread
from ..catalog.writing import write_chunks
from ..config import CLASSIFY_SETTINGS, Config
from ..errors import InputError
from ..inference.population import FittedPopulation
from ..likelihood.population.model import Model
from ..likelihood.priors.terms import with_part_columns
from .membership import add_cores, add_distances, members_table
from .stars import add_stars

log = logging.getLogger("miectorch")
CHUNK_ROWS = 250_000


def _settings_for(config: Config, catalog: Any, settings: dict[str, Any]) -> Config:
    Config().updated(**settings)
    fixed = [name for name in settings if name not in CLASSIFY_SETTINGS]
    if fixed:
        raise InputError(f"The fit has fixed {fixed[0]}; classify can change only {', '.join(CLASSIFY_SETTINGS)}.")
    config = replace(config, device=None, backend=None, threads=None, table=None)  # this may be another machine
    if isinstance(catalog, Catalog):  # it knows its own columns and, if it has any, its own extinction
        own = (
            ("columns", "av_max", "av_min", "extinction_map", "map_scale", "map_frame", "map_column")
            if catalog.has_extinction
            else ("columns",)
        )
        config = replace(config, **{name: getattr(catalog.config, name) for name in (*own, "table")})
    if {"av_max", "extinction_map"} & set(settings):
        config = replace(config, av_max=None, extinction_map=None, map_scale=None, map_frame=None, map_column=None)
    return with_part_columns(config.updated(**settings))


def _conform(chunk: Catalog, model: Model) -> tuple[Catalog, list[str]]:
    """`chunk` with the fit's features, and what the user should know about that."""
    for name in ("pmra", "pmdec"):
        if name not in chunk.data:
            raise InputError(chunk.problems()[0])
    if model.av_max_fallback is not None and not chunk.has_extinction:
        raise InputError(
            "The fit used extinction, but this catalogue has no av_max. Give --av-max (0 for none) or --extinction-map."
        )
    remarks = list(chunk.warnings)
    if "parallax" in model.features.astrometry and "parallax" not in chunk.data:
        remarks.append("The fit used the parallax, but this catalogue has none; it counts as missing.")
    if model.av_max_fallback is None and chunk.av_max.any():
        remarks.append("The fit had no extinction, so its field and sequence are not free of it. Refit with av_max.")
    return replace(chunk, features=model.features, av_max_default=model.av_max_fallback), remarks


def classify_chunks(
    populations: Sequence[FittedPopulation],
    config: Config,
    catalog: Any,
    settings: dict[str, Any],
    ranks: Ranks = ONE_RANK,
    said: dict[str, int] | None = None,
) -> Iterator[Table]:
    """The members table of `catalog`, or of this rank's share of its files, in consecutive pieces. No rank waits here.

    `said` gains each remark that is logged, with its level.
    """
    config = _settings_for(config, catalog, settings)
    model = populations[0].model
    reading = replace(config, photometry=bool(model.features.color))
    if isinstance(catalog, Catalog):
        whole = reread(catalog, reading)
        chunks: Iterator[Catalog] = (
            whole.take(slice(start, start + CHUNK_ROWS)) for start in range(0, max(len(whole), 1), CHUNK_ROWS)
        )
    else:
        chunks = read_chunks(catalog, reading, CHUNK_ROWS, ranks)
    ahead = list(islice(chunks, GPU_SOURCES // CHUNK_ROWS))  # enough to tell whether a GPU is worth its compiling
    sizes = (len(model.features.reddening), sum(map(len, ahead)))
    chunks = chain(ahead, chunks)
    engine = Engine.choose(config.backend, config.device, config.threads, config.av_steps, *sizes)
    del ahead
    said = {} if said is None else said
    count = 0
    with Progress("Classifying", "sources") as progress:
        for chunk in chunks:
            chunk, remarks = _conform(chunk, model)
            if not len(chunk):
                continue
            for level, messages in ((logging.INFO, chunk.notes), (logging.WARNING, remarks)):
                for message in (each for each in messages if each not in said):
                    said[message] = level
                    log.log(level, message)
            with limited_threads(engine.torch_threads), own_modes():
                members = members_table(chunk, populations, config, engine)
                add_distances(members, chunk, populations)
                add_stars(members, chunk, populations, config)
                add_cores(members, chunk, populations)
            progress.advance(len(chunk))
            count += len(chunk)
            members.meta = {"numbered": True} if ranks.size > 1 and "id" not in chunk.columns else {}
            yield members
    if not count:
        raise InputError("The catalogue has no rows." if ranks.size == 1 else "There are more ranks than rows.")


def classify_to_file(
    populations: Sequence[FittedPopulation],
    config: Config,
    catalog: Any,
    settings: dict[str, Any],
    path: str | os.PathLike,
    ranks: Ranks,
) -> tuple[int, int]:
    """Writes the members table, of which each rank computes a share. Returns the numbers of members and of sources."""
    said: dict[str, int] = {}
    require_same_files(catalog, ranks)
    ranks.require_same(
        _settings_for(config, catalog, settings).updated(threads=None, device=None, backend=None).to_dict()
    )
    ranks.require_same({"the run": [each.posterior["astrometry_mean"].sum() for each in populations]})
    chunks = ranks.together(lambda: list(classify_chunks(populations, config, catalog, settings, ranks, said)))
    for message, level in {text: level for own in ranks.gather(said) for text, level in own.items()}.items():
        if message not in said:  # only the first rank's log is shown
            log.log(level, message)
    start, total = ranks.span(sum(map(len, chunks)))
    for chunk in chunks:
        if chunk.meta.pop("numbered", False):
            chunk["id"] += start
    write_chunks(chunks, path, ranks)
    return int(ranks.sum(sum(chunk["member"].sum() for chunk in chunks))), total
