"""Times whole commands: `fit` and `classify` against the catalogue's size, and `fit` against torchrun's ranks."""

import json
import os
import subprocess
import sys
import time
from pathlib import Path
from typing import Any

import numpy as np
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


def timed(label: str, sources: int, command: list[Any], launcher: tuple[str, ...] = ()) -> dict[str, Any]:
    """Wall time, cores kept busy, and the peak memory of the largest process."""
    start = time.perf_counter()
    process = subprocess.Popen(
        [sys.executable, *launcher, "-m", "miectorch", *map(str, command), "--quiet"], stdout=subprocess.DEVNULL
    )
    _, process.returncode, usage = os.wait4(process.pid, 0)
    wall = time.perf_counter() - start
    if process.returncode:
        raise SystemExit(f"{label} failed")
    stages = json.loads(Path(command[3], "summary.json").read_text())["seconds"] if command[0] == "fit" else {}
    gigabytes = usage.ru_maxrss / (1e9 if sys.platform == "darwin" else 1e6)
    row = {
        "command": label,
        "sources": sources,
        "seconds": wall,
        "busy_cores": (usage.ru_utime + usage.ru_stime) / wall,
        "peak_gb": gigabytes,
    }
    return row | {"stages": ", ".join(f"{name} {value:.1f}" for name, value in stages.items())}


def fit(sources: int, method: str, ranks: int = 0) -> dict[str, Any]:
    command = [
        "fit",
        catalog_file(sources),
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
rows = [
    experiment.stage(f"{method}-{size}", fit, size, method) for method in ("laplace", "nuts") for size in config[method]
]
rows += [
    experiment.stage(f"ranks-{ranks}", fit, config["classify_with"], "laplace", ranks) for ranks in config["ranks"]
]
rows += [experiment.stage(f"classify-{size}", classify, size) for size in config["classify"]]
experiment.table("commands", rows)
