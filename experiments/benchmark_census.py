"""The census of simulated associations: the groups found, and how the time and the memory grow with the area.

Each size has as many groups and field stars per square degree, and is fitted in a process of its own. The memory
is read from /proc, so this needs Linux.
"""

import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import numpy as np
from harness import Experiment
from scipy.stats.contingency import crosstab

from miectorch.simulate import association_catalog

experiment = Experiment(__doc__)


def scores(true: np.ndarray, fitted: np.ndarray) -> dict[str, Any]:
    """A group is found if it and a population each hold over half of the other. The label 0 is the field."""
    shared = crosstab(true, fitted, levels=(range(true.max() + 1), range(fitted.max() + 1))).count
    is_match = (2 * shared > np.maximum(shared.sum(0), shared.sum(1, keepdims=True)))[1:, 1:]
    return {
        "found": is_match.sum(),
        "false": (2 * shared[0, 1:] > shared[:, 1:].sum(0)).sum(),
        "errors": ((true > 0) != (fitted > 0)).sum(),
        "in_own_group": 100 * shared[1:, 1:][is_match].sum() / shared[1:].sum(),
    }


def timed_fit(path: Path) -> tuple[np.ndarray, dict[str, float]]:
    """Each source's population, and the cost."""
    start = time.perf_counter()
    members = experiment.fit(path, populations="auto").members
    seconds = time.perf_counter() - start
    peak = next(line for line in Path("/proc/self/status").read_text().splitlines() if line.startswith("VmHWM"))
    return np.asarray(members["population"] * members["member"]), {
        "seconds": seconds,
        "peak_gb": int(peak.split()[1]) / 1e6,
    }


def census(area: int) -> dict[str, Any]:
    config = experiment.config
    groups = area * experiment.config["groups"]
    radius = np.degrees(2 * np.arcsin(np.sqrt(area) * np.sin(np.radians(config["radius"]) / 2)))
    table, truth = association_catalog(groups, area * config["field"], radius, config["distance"], experiment.seed)
    path = experiment.out / f"area-{area}.fits"
    table.write(path, overwrite=True)
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        fitted, cost = pool.submit(timed_fit, path).result()
    sizes = {"area": area, "sources": len(table), "members": truth["true_member"].sum(), "groups": groups}
    return sizes | scores(np.asarray(truth["true_population"]), fitted) | cost


if __name__ == "__main__":
    experiment.table("census", [experiment.stage(str(area), census, area) for area in experiment.config["areas"]])
