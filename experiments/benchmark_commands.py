"""Times whole commands: `fit` and `classify` against the catalogue's size, and `fit` against torchrun's ranks.

With --catalog, it times `fit` on that file alone, by both methods. It needs psutil.
"""

import json
import os
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import psutil
from harness import Experiment

from miectorch.catalog.writing import write_chunks

experiment = Experiment(__doc__)
_SIMULATED_AT_ONCE = 1_000_000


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


def memory(process: psutil.Process) -> int:
    """Resident bytes of `process` and all below it. Shared libraries count once for each, so this errs high."""
    with suppress(psutil.Error):
        return sum(each.memory_info().rss for each in (process, *process.children(recursive=True)))
    return 0


def timed(label: str, sources: int, command: list[Any], launcher: tuple[str, ...] = ()) -> dict[str, Any]:
    """Wall time, cores kept busy, and the peak memory of all its processes together."""
    start = time.perf_counter()
    process = subprocess.Popen(
        [sys.executable, *launcher, "-m", "miectorch", *map(str, command), "--quiet"], stdout=subprocess.DEVNULL
    )
    watched, peak = psutil.Process(process.pid), 0
    with ThreadPoolExecutor(1) as pool:
        ended = pool.submit(os.wait4, process.pid, 0)
        while not wait([ended], 0.1).done:
            peak = max(peak, memory(watched))
    _, process.returncode, usage = ended.result()
    wall = time.perf_counter() - start
    if process.returncode:
        raise SystemExit(f"{label} failed")
    summary = json.loads(Path(command[3], "summary.json").read_text()) if command[0] == "fit" else {}
    stages = summary.get("seconds", {})
    gigabytes = max(peak, usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)) / 1e9
    row = {
        "command": label,
        "sources": summary.get("n_sources", sources),
        "seconds": wall,
        "busy_cores": (usage.ru_utime + usage.ru_stime) / wall,
        "peak_gb": gigabytes,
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
    config = {"laplace": [0], "nuts": [0], "ranks": [], "classify": []}
rows = [
    experiment.stage(f"{method}-{size}", fit, size, method) for method in ("laplace", "nuts") for size in config[method]
]
rows += [
    experiment.stage(f"ranks-{ranks}", fit, config["classify_with"], "laplace", ranks) for ranks in config["ranks"]
]
rows += [experiment.stage(f"classify-{size}", classify, size) for size in config["classify"]]
experiment.table("commands", rows)
