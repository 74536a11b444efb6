"""How often the search invents a cluster in a bare field, and how often it finds 30 clear members in 500 rows."""

from typing import Any

import numpy as np
from astropy.table import vstack
from harness import Experiment

import miectorch
from miectorch.simulate import Population, dance_catalog

experiment = Experiment(__doc__)


def trial(index: int, members: int, photometry: bool) -> dict[str, Any]:
    """Members of one Gaussian 1.5 mas/yr wide, at a random place 45 mas/yr from the origin; or a field of any size."""
    seed = experiment.seed * 1000 + index
    angle = np.random.default_rng(seed).uniform(0, 2 * np.pi)
    size = 470 if members else experiment.config["field_sizes"][index % len(experiment.config["field_sizes"])]
    cluster = Population(
        1.0, motion=(45 * np.cos(angle), 45 * np.sin(angle)), motion_weights=(1.0,), motion_sigmas=(1.5,)
    )
    table = vstack(
        [
            dance_catalog(30, "map1", seed, cluster).catalog[:members],
            dance_catalog(size, "map1", seed + 500, Population(0.0)).catalog,
        ]
    )
    table.remove_column("id")
    try:
        chosen = np.asarray(experiment.fit(table, photometry=photometry).members["member"])
    except miectorch.NoClusterError:
        return {"found": False, "recovered": 0, "false": 0}
    return {"found": True, "recovered": chosen[:members].sum(), "false": chosen[members:].sum()}


rows = []
for members in (0, 30):
    for photometry in (True, False):
        trials = [
            experiment.stage(f"{members}-{photometry}-{index}", trial, index, members, photometry)
            for index in range(experiment.config["trials"])
        ]
        rows.append(
            {
                "members": members,
                "photometry": photometry,
                "trials": len(trials),
                "cluster_reported": sum(each["found"] for each in trials),
            }
            | {
                "recovered_25": sum(each["recovered"] >= 25 for each in trials),
                "mean_false_members": float(np.mean([each["false"] for each in trials])),
            }
        )
experiment.table("detection", rows)
