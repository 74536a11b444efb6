"""How often a field without a cluster gives a population.

Half of the fields are simulated, and a fifth of those are wide. With --catalog, a folder of real fields, the rest are those with every cluster taken out
and the places shuffled. Without it, all are simulated.
"""

import logging
from typing import Any

import numpy as np
from astropy.table import Table
from harness import Experiment

import miectorch
from miectorch.simulate import region_catalog

experiment = Experiment(__doc__)
logging.getLogger("miectorch").setLevel(logging.ERROR)
FILES = sorted(experiment.catalog.iterdir()) if experiment.catalog else []
FIELD_STAR = 0.01  # the highest membership probability of a source that is kept
MOST_CLUSTERS = 4


def simulated(rng: np.random.Generator, is_wide: bool) -> Table:
    size = int(np.exp(rng.uniform(*np.log(experiment.config["wide_sources" if is_wide else "sources"]))))
    radius = rng.uniform(5, 30) if is_wide else rng.uniform(0.2, 2)
    return region_catalog([], size, radius, seed=rng.integers(2**31), limit=rng.uniform(17, 20.5)).catalog


def emptied(index: int, rng: np.random.Generator) -> Table:
    """Only a group that is concentrated on the sky counts as a cluster, so the field keeps its moving groups."""
    table = miectorch.read_catalog(FILES[index * len(FILES) // experiment.config["fields"]]).to_table()
    for _ in range(MOST_CLUSTERS):
        try:
            result = experiment.fit(table)
        except (miectorch.NoClusterError, miectorch.InputError):
            break
        if result.populations[0].profile is None:
            break
        table = table[np.asarray(result.members["p_member"]) < FIELD_STAR]
    order = rng.permutation(len(table))
    table["ra"], table["dec"] = table["ra"][order], table["dec"][order]
    return table


def trial(index: int) -> dict[str, Any]:
    rng = np.random.default_rng([experiment.seed, index])
    real = bool(FILES and index % 2)
    is_wide = index % 10 == 8
    found = {"kind": "real" if real else "wide" if is_wide else "simulated", "significance": None, "flags": []}
    try:
        summary = experiment.fit(emptied(index, rng) if real else simulated(rng, is_wide)).summary
    except (miectorch.NoClusterError, miectorch.InputError):
        return found
    return found | {"significance": summary["populations"][0]["significance"], "flags": summary["flags"]}


trials, rows = [experiment.stage(str(index), trial, index) for index in range(experiment.config["fields"])], []
for kind in dict.fromkeys(each["kind"] for each in trials):
    own = [each for each in trials if each["kind"] == kind]
    fitted = [each for each in own if each["significance"] is not None]
    rows.append(
        {
            "kind": kind,
            "fields": len(own),
            "populations": len(fitted),
            "without_warning": sum(not each["flags"] for each in fitted),
            "highest_significance": max((each["significance"] for each in fitted), default=0.0),
        }
    )
experiment.table("empty_fields", rows)
