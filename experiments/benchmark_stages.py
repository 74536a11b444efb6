"""The time and memory of the stages after membership on one core, and how a survey scales with its workers."""

import os
import resource
import subprocess
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from typing import Any

from harness import Experiment

import miectorch
from miectorch.results.stages import later as later_stages
from miectorch.simulate import Cluster, region_catalog, toy_isochrones


def peak_megabytes() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def later(members: int, models: Path) -> dict[str, Any]:
    """In a process of its own, so that the peak of memory is this fit's."""
    cluster = Cluster(members, 7.5, 300, av=1, disc_fraction=0, scatter=0.03)
    result = miectorch.fit(region_catalog([cluster], 500, 2, limit=23).catalog, method="laplace", threads=1)
    seconds, measure = [], later_stages._with_space

    def timed(*arguments: Any) -> Any:
        start = time.perf_counter()
        found = measure(*arguments)
        seconds.append(time.perf_counter() - start)
        return found

    later_stages._with_space = timed
    start = time.perf_counter()
    miectorch.ages(result, models, threads=1)
    times = {"stellar_seconds": time.perf_counter() - start - seconds[0], "space_seconds": seconds[0]}
    return {"members": result.summary["n_members"], **times, "peak_megabytes": peak_megabytes()}


def in_new_process(*arguments: Any) -> dict[str, Any]:
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(later, *arguments).result()


def survey(fields: Path, workers: int, out: Path) -> dict[str, Any]:
    """The whole command, held to as many cores as it has workers. The memory is that of the largest worker."""
    import psutil

    command = [sys.executable, "-m", "miectorch", "survey", fields, "--out", out, "--workers", str(workers), "--quiet"]
    cores = sorted(os.sched_getaffinity(0))[:workers]
    start = time.perf_counter()
    memory = {}
    options = ["--method", "laplace", "--no-report", "--overwrite"]
    with subprocess.Popen(
        [*command, *options], stdout=subprocess.DEVNULL, preexec_fn=lambda: os.sched_setaffinity(0, cores)
    ) as process:
        while process.poll() is None:
            try:
                sizes = [each.memory_info().rss / 2**20 for each in psutil.Process(process.pid).children(True)]
            except psutil.NoSuchProcess:
                continue
            done = len(list(out.glob("*/summary.json")))
            memory[done] = max(memory.get(done, 0), *sizes, 0)
            time.sleep(0.5)
    early = max(size for done, size in memory.items() if done <= 10)
    return {
        "workers": workers,
        "seconds": time.perf_counter() - start,
        "megabytes_by_10": early,
        "megabytes_by_end": max(memory.values()),
    }


if __name__ == "__main__":
    experiment = Experiment(__doc__)
    config, out = experiment.config, experiment.out
    toy_isochrones().write(out / "models.csv", overwrite=True)
    experiment.table(
        "stages",
        [experiment.stage(f"later-{each}", in_new_process, each, out / "models.csv") for each in config["members"]],
    )
    (out / "fields").mkdir(exist_ok=True)
    for index in range(config["fields"]):
        catalog = region_catalog([Cluster(150, 7.5, av=0.5)], 600, seed=index).catalog[
            "id", "ra", "dec", "pmra", "pmdec", "parallax", "G", "BP", "RP"
        ]
        catalog.write(out / "fields" / f"{index}.csv", overwrite=True)
    experiment.table(
        "survey",
        [
            experiment.stage(f"survey-{each}", survey, out / "fields", each, out / f"survey-{each}")
            for each in config["workers"]
        ],
    )
