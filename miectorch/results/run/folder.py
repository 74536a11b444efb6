"""The run folder: writes it so that it is whole or absent, and reads it without running any of its content."""

import json
import os
import shutil
import time
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

import numpy as np
from astropy.table import Table

from ..._support.files.atomic import STAGING_PREFIX, despite_interruption, move_all, planned_moves, staging_folder
from ..._support.processes import Helper
from ...backends import limited_threads
from ...catalog import Catalog
from ...catalog.catalog import Treatment
from ...catalog.coverage.limits import magnitude_limits
from ...catalog.writing import write_chunks, write_plain_ecsv
from ...config import Config
from ...errors import InputError
from ...inference.population import FittedPopulation
from .. import FORMAT_VERSION, Fit
from ..columns import described, with_assumptions
from ..distributed import DistributedResult
from .drawing import drawing_report
from .inputs import input_paths
from .manifest import OUTDATED_SUMMARY, SUMMARY, damage, describe_files, removable_files, retire
from .migrations import Saved, migrate, saved_config
from .model_file import StoredModel, StoredPopulation, as_json, from_json
from .posterior_file import population_suffix, write_posterior
from .protection import claim_folder, why_not_a_run


def _write_rows(distributed: DistributedResult, folder: Path) -> None:
    write_chunks(
        [with_assumptions(distributed.members, distributed.catalog)], folder / "members.fits", distributed.collective
    )
    # FITS column names ignore case, which would confuse g with G.
    sources = distributed.catalog.to_table()
    names = sources.colnames
    sources.rename_columns(
        names, [f"c{index}_{name}".encode("ascii", "replace").decode() for index, name in enumerate(names)]
    )
    write_chunks([sources], folder / "sources.fits", distributed.collective)


def _write_model(result: Fit, folder: Path) -> None:
    write_posterior(result, folder / "posterior.nc")
    populations = tuple(
        StoredPopulation(each.model if index else None, each.depth, each.stars, each.profile)
        for index, each in enumerate(result.populations)
    )
    saved = as_json(StoredModel(result.model, tuple(result.catalog.data), populations))
    (folder / "model.json").write_text(json.dumps(saved), encoding="utf-8")
    (folder / "config.toml").write_text(result.config.to_toml(), encoding="utf-8")
    for number in range(1, len(result.populations) + 1):
        write_plain_ecsv(
            result.distributions(population=number), folder / f"distributions{population_suffix(number)}.ecsv"
        )
    if result.mass_function is not None:
        result.mass_function.write(folder / "mass_function.ecsv")


def _write_summary(result: Fit, folder: Path, start: float) -> None:
    seconds = result.summary["seconds"] | {"writing": round(time.perf_counter() - start, 3)}
    (folder / "summary.json").write_text(
        json.dumps(
            result.summary | {"format_version": FORMAT_VERSION, "seconds": seconds} | describe_files(folder),
            indent=2,
            allow_nan=False,
        ),
        encoding="utf-8",
    )


def _stage(result: Fit, folder: Path, overwrite: bool, stack: ExitStack) -> Path:
    claim_folder(folder, False, overwrite, input_paths(result.catalog.source, result.config))
    for stale in folder.glob(f"{STAGING_PREFIX}*"):  # left by a process that was killed
        shutil.rmtree(stale, ignore_errors=True)
    return stack.enter_context(staging_folder(folder))


def _move_in(staging: Path, folder: Path) -> None:
    """The folder has no summary while its files are mixed, and the old one is kept until then for its list of files."""
    moves = planned_moves(staging, folder)
    earlier = removable_files(folder)
    moves[staging / SUMMARY] = moves.pop(staging / SUMMARY)  # last
    outdated = [path for path in earlier if path not in moves.values()]

    def exchange() -> None:
        if (staging / SUMMARY).exists():
            retire(folder)
        for path in outdated:
            path.unlink(missing_ok=True)
        move_all(moves)
        (folder / OUTDATED_SUMMARY).unlink(missing_ok=True)

    despite_interruption(exchange)


def save(
    distributed: DistributedResult, folder: str | os.PathLike, overwrite: bool = False, helpers: Sequence[Helper] = ()
) -> None:
    """Writes every file aside first, so that a failure leaves an earlier run as it was. `helpers` draw figures."""
    start = time.perf_counter()
    on_first = distributed.collective.on_first
    with limited_threads(1), ExitStack() as stack:  # a second thread would spin on the helper's core
        staging = on_first(lambda: _stage(distributed.common, Path(folder), overwrite, stack))
        drawing = stack.enter_context(ExitStack())  # the figures are rendered while the tables are written
        if distributed.common.config.report:
            on_first(lambda: drawing.enter_context(drawing_report(distributed.common, staging, helpers)))
        _write_rows(distributed, staging)
        on_first(lambda: _write_model(distributed.common, staging))
        on_first(drawing.close)
        on_first(lambda: _write_summary(distributed.common, staging, start))
        on_first(lambda: _move_in(staging, Path(folder)))


def _read_table(path: Path) -> Table:
    table = Table.read(path, format="fits", mask_invalid=False, unit_parse_strict="silent")
    for name in table.colnames:
        values = np.asarray(table[name])
        native = (
            np.strings.decode(values, "utf-8")
            if values.dtype.kind == "S"
            else values.astype(values.dtype.newbyteorder("="))
        )
        table[name] = table.Column(native, unit=table[name].unit)
    return table


def _read(folder: Path, summary: dict) -> Fit:
    import xarray

    saved = json.loads((folder / "model.json").read_text(encoding="utf-8"))
    config = saved_config(folder / "config.toml")
    members = _read_table(folder / "members.fits")
    summary, config, saved, members = migrate(Saved(summary, config, saved, members))
    model_file = from_json(saved)
    members["p_population"] = np.asarray(members["p_population"]).reshape(len(members), -1)  # FITS drops an axis of 1
    described(members)
    with xarray.open_datatree(folder / "posterior.nc", engine="h5netcdf") as tree:
        groups = {
            group: {str(name): array.values for name, array in node.data_vars.items()}
            for group, node in tree.children.items()
        }
    data = {
        name: np.asarray(column)
        for name, column in zip(model_file.source_columns, _read_table(folder / "sources.fits").itercols(), strict=True)
    }
    model = model_file.model
    catalog = Catalog(data, model.features, Config(**config.reading()), summary["columns"], tuple(summary["notes"]))
    catalog = replace(
        catalog, gaia_release=summary["gaia_release"], treatment=Treatment.from_summary(summary["treatment"])
    )
    populations = []
    for number, stored in enumerate(model_file.populations, 1):
        posterior = groups[f"posterior{population_suffix(number)}"]
        statistics = groups.get(f"sample_stats{population_suffix(number)}", {})
        told = summary["populations"][number - 1]["parameters"]
        methods, systematics = ({name: each[key] for name, each in told.items()} for key in ("method", "systematic"))
        later = stored.depth, stored.stars, methods, systematics, stored.profile
        populations.append(FittedPopulation(stored.model or model, posterior, statistics, *later))
    shapes_fit = all(
        each.posterior[name].shape[2:] == block.typical().shape
        for each in populations
        for name, block in each.model.prior.blocks.items()
    )
    if not shapes_fit or not len(members) == len(catalog) == summary["n_sources"]:
        raise ValueError("its files are not from the same fit")
    has_masses = any(each.stars and each.stars.has_ages for each in populations)
    masses = Table.read(folder / "mass_function.ecsv") if has_masses else None
    first = populations[0]
    result = Fit(
        members, summary, config, model, first.posterior, first.sample_stats, catalog, tuple(populations), masses
    )
    return replace(result, limits=magnitude_limits(catalog, config, catalog.bands)[0])


def read(folder: str | os.PathLike) -> Fit:
    """Opens a run folder. Raises an InputError if it is unfinished, damaged or from a newer release."""
    folder = Path(folder)
    if not (folder / "summary.json").is_file():
        raise InputError(why_not_a_run(folder))
    try:
        summary = json.loads((folder / "summary.json").read_text(encoding="utf-8"))
        if summary["format_version"] > FORMAT_VERSION:
            raise InputError(
                f"{folder} has format_version {summary['format_version']}, and this miectorch reads up to {FORMAT_VERSION}. Upgrade miectorch."
            )
        fault = damage(folder, summary)
        if fault:
            raise InputError(f"The run folder {folder} is damaged: {fault}. Restore it, or fit again.")
        return _read(folder, summary)
    except InputError:
        raise
    except Exception as error:  # four libraries read these files, each with its own errors
        raise InputError(
            f"The run folder {folder} is damaged ({type(error).__name__}: {error}). Restore it, or fit again."
        ) from None
