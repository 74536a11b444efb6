"""Times whole commands: `fit` and `classify` against the catalogue's size, and `fit` against torchrun's ranks.

With --catalog, it times `fit` on that file alone, by both methods. It needs psutil. The dense gradient is
timed before and after each command, which gives the command's time on a machine of the reference speed too.
"""

import json
import os
import subprocess
import sys
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import psutil
from harness import Experiment
from timing import dense_gradient

from miectorch.catalog.writing import write_chunks

experiment = Experiment(__doc__)
_SIMULATED_AT_ONCE = 1_000_000
REFERENCE = 171.0  # seconds for the dense gradient over 100,000 sources


def catalog_file(sources: int) -> Path:
    """A simulation behind MAP2 as FITS. Beyond a million rows, the same stars repeat under new ids."""
    path = experiment.out / f"catalog-{sources}.fits"
    if not path.exists():
        table = experiment.simulate("map2", min(sources, _SIMULATED_AT_ONCE)).catalog
        copies = [table.copy(copy_data=False) for _ in range(sources // len(table))]
        for index, copy in enumerate(copies):
            copy["id"] = np.arange(len(table)) + index * len(table)
        write_chunks(copies, path)
    return path


@cache
def dense_timer() -> Callable[[], float]:
    small = experiment.simulate("map2", 1000, member_fraction=0.1, field_colors_observed=0.3).catalog
    return dense_gradient(experiment.fit(small, method="laplace"), experiment.config["dense_slice"])


def memory(process: psutil.Process) -> list[int]:
    """Resident bytes of `process` and of each below it. Shared libraries count once for each, so a sum errs high."""
    with suppress(psutil.Error):
        return [each.memory_info().rss for each in (process, *process.children(recursive=True))]
    return [0]


def timed(label: str, sources: int, command: list[Any], launcher: tuple[str, ...] = ()) -> dict[str, Any]:
    """Wall time, cores kept busy, and the peak memory of all its processes together and of the largest."""
    before = dense_timer()()
    start = time.perf_counter()
    process = subprocess.Popen(
        [sys.executable, *launcher, "-m", "miectorch", *map(str, command), "--quiet"], stdout=subprocess.DEVNULL
    )
    watched = psutil.Process(process.pid)
    together = 0
    largest = 0
    with ThreadPoolExecutor(1) as pool:
        ended = pool.submit(os.wait4, process.pid, 0)
        while not wait([ended], 0.1).done:
            sizes = memory(watched)
            together = max(together, sum(sizes))
            largest = max(largest, *sizes)
    _, process.returncode, usage = ended.result()
    wall = time.perf_counter() - start
    if process.returncode:
        raise SystemExit(f"{label} failed")
    summary = json.loads(Path(command[3], "summary.json").read_text()) if command[0] == "fit" else {}
    stages = summary.get("seconds", {})
    dense = 100_000 * (before + dense_timer()()) / 2
    row = {
        "command": label,
        "sources": summary.get("n_sources", sources),
        "seconds": wall,
        "dense_seconds": dense,
        "reference_seconds": wall * REFERENCE / dense,
        "busy_cores": (usage.ru_utime + usage.ru_stime) / wall,
        "peak_gb": together / 1e9,
        "largest_gb": largest / 1e9,
    }
    return row | {"stages": ", ".join(f"{name} {value:.1f}" for name, value in stages.items())}


def fit(sources: int, method: str, ranks: int = 0) -> dict[str, Any]:
    command = [
        "fit",
        experiment.catalog or catalog_file(sources),
        "--out",
        experiment.out / f"{method}-{sources}-{ranks}",
        "--method",
        method,
        "--overwrite",
        *experiment.config["flags"],
    ]
    if not ranks:
        return timed(f"fit, {method}", sources, command)
    launcher = (
        "-m",
        "torch.distributed.run",
        "--nproc-per-node",
        str(ranks),
        "--rdzv-backend",
        "c10d",
        "--rdzv-endpoint",
        "127.0.0.1:0",
        "--local-addr",
        "127.0.0.1",
    )
    return timed(
        f"fit, {method}, {ranks} ranks of one thread",
        sources,
        [*command, "--threads", 1, "--split", "sources"],
        launcher,
    )


def classify(sources: int) -> dict[str, Any]:
    run = experiment.out / f"laplace-{experiment.config['classify_with']}-0"
    return timed(
        "classify", sources, ["classify", run, catalog_file(sources), "--out", experiment.out / "classified.fits"]
    )


config = experiment.config
if experiment.catalog:
    config = {"laplace": [0], "nuts": [0], "on_ranks": [], "classify": []}
rows = [
    experiment.stage(f"{method}-{size}", fit, size, method) for method in ("laplace", "nuts") for size in config[method]
]
rows += [experiment.stage(f"ranks-{size}-{ranks}", fit, size, "laplace", ranks) for size, ranks in config["on_ranks"]]
rows += [experiment.stage(f"classify-{size}", classify, size) for size in config["classify"]]
experiment.table("commands", rows)
