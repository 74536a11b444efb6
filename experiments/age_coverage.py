"""How often the 90% intervals of age, A_V and distance hold the truth, with isochrones that are not the true ones."""

from typing import Any

import numpy as np
from astropy.table import Table
from harness import Experiment

import miectorch
from miectorch.simulate import Cluster, region_catalog, toy_isochrones

experiment = Experiment(__doc__)
LIMIT, WIDTH = 20.5, 12.0  # G, and the cone's radius in pc


def other_models(rng: np.random.Generator) -> Table:
    """Off by as much as published models differ: in their clock, their brightness, and more and more in cool colours."""
    table = toy_isochrones(np.arange(6.0, 10.21, 0.1))
    color = np.array(table["BP"] - table["RP"])
    error = rng.normal(0, 0.02) + rng.normal(0, 0.015) * color + rng.normal(0, 0.04) * (color - 1.5).clip(0)
    table["BP"] += 0.6 * error
    table["RP"] -= 0.4 * error
    brighter = rng.normal(0, 0.04) + rng.normal(0, 0.03) * np.log10(table["mass"])
    for band in ("G", "BP", "RP"):
        table[band] -= brighter
    table["log_age"] = (table["log_age"] + rng.normal(0, 0.06)).clip(max=10.5)
    return table["log_age", "mass", "G", "BP", "RP"]


def simulated(rng: np.random.Generator, seed: int) -> tuple[Cluster, Table, Table]:
    """A cluster of which the catalogue has the wanted number of members. One that is too faint for that is drawn again."""
    wanted = int(np.exp(rng.uniform(*np.log(experiment.config["members"]))))
    while True:
        log_age = rng.uniform(6.48, 9.9)
        av = rng.uniform(0, 6)
        distance = 200 * 25 ** rng.random()
        cluster = Cluster(40_000, log_age, distance, (25, -30, 10), 1.5, 0.5, av / 1.107, 0, scatter=0.02)
        table, truth = region_catalog([cluster], 200, np.degrees(WIDTH / distance), seed=seed, limit=LIMIT)
        members = np.flatnonzero(truth["true_member"])
        if len(members) >= wanted:
            rows = np.r_[members[:wanted], np.flatnonzero(truth["true_member"] == 0)]
            table.remove_columns([band + end for band in ("J", "H", "Ks") for end in ("", "_error")])
            return cluster, table[rows], truth[members[:wanted]]


def trial(index: int) -> dict[str, Any]:
    """For each quantity: the truth, and the posterior's 5%, 50% and 95% points."""
    seed = experiment.seed * 100_000 + index
    rng = np.random.default_rng(seed)
    models = experiment.out / "models.csv"
    other_models(rng).write(models, overwrite=True)
    cluster, table, truth = simulated(rng, seed)
    try:
        found = experiment.fit(table, isochrones=models, target=(60.0, 30.0)).summary["parameters"]
    except miectorch.NoClusterError:
        return {}
    true = {"log_age": cluster.log_age, "av": truth["true_av"].mean(), "distance": cluster.distance}
    return {
        name: [true[name], *(found[name][key] for key in ("low", "median", "high"))] for name in true if name in found
    }


trials, rows = [experiment.stage(str(index), trial, index) for index in range(experiment.config["clusters"])], []
for name in ("log_age", "av", "distance"):
    true, low, median, high = np.array([each[name] for each in trials if name in each]).T
    scale = true if name == "distance" else 1
    rows.append(
        {
            "quantity": name,
            "clusters": len(true),
            "coverage": float(100 * np.mean((low <= true) & (true <= high))),
            "median_error": float(np.median((median - true) / scale)),
            "median_width": float(np.median((high - low) / scale)),
        }
    )
experiment.table("age_coverage", rows)
