"""How often the 90% intervals of a cluster's distance, radius, dispersion and expansion hold the truth.

The simulated catalogues have no systematic errors, so no interval has a floor.
"""

from typing import Any

import numpy as np
from harness import Experiment

import miectorch
from miectorch.simulate import Cluster, region_catalog

experiment = Experiment(__doc__)
CONE = 6.0  # times the cluster's radius


def log_uniform(rng: np.random.Generator, name: str) -> float:
    return float(np.exp(rng.uniform(*np.log(experiment.config[name]))))


def trial(index: int) -> dict[str, Any]:
    """For each quantity: the truth, and the posterior's 5%, 50% and 95% points, which are NaN if it was not given."""
    rng = np.random.default_rng([experiment.seed, index])
    distance, radius, dispersion = (log_uniform(rng, name) for name in ("distance", "radius", "dispersion"))
    cluster = Cluster(
        round(log_uniform(rng, "systems")),
        rng.uniform(6.7, 8.5),
        distance,
        tuple(rng.normal([5, -12, 8], 12)),
        radius,
        dispersion,
        av=rng.uniform(0, 1),
        disc_fraction=0,
        scatter=0.05,
        expansion=rng.uniform(-0.05, 0.2),
        rotation=rng.normal(0, 0.04),
    )
    cone = np.degrees(CONE * radius / distance)
    table = region_catalog([cluster], experiment.config["field"], cone, seed=rng.integers(2**31)).catalog
    try:
        found = experiment.fit(table).summary["parameters"]
    except miectorch.NoClusterError:
        found = {}
    truth = {"distance": distance, "half_number_radius": radius, "velocity_dispersion": dispersion}
    truth |= {"expansion": cluster.expansion, "rotation": cluster.rotation}
    return {
        name: [true, *(found.get(name, {}).get(point, np.nan) for point in ("low", "median", "high"))]
        for name, true in truth.items()
    }


trials, rows = [experiment.stage(str(index), trial, index) for index in range(experiment.config["clusters"])], []
for name in trials[0]:
    true, low, median, high = np.array([each[name] for each in trials], float).T
    is_given = np.isfinite(median)
    rows.append(
        {
            "quantity": name,
            "given": int(is_given.sum()),
            "held_percent": float(100 * ((low <= true) & (true <= high)).sum() / max(is_given.sum(), 1)),
            "median_error_in_sigmas": float(np.median(((median - true) / (high - low) * 3.29)[is_given])),
        }
    )
experiment.table("structure_coverage", rows)
