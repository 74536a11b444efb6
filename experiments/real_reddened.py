"""The paper's test on real stars: redden --catalog with each map, and score against its own unreddened fit."""

from typing import Any

import numpy as np
from harness import Experiment, cumulative

import miectorch
from miectorch.simulate import redden

experiment = Experiment(__doc__, needs_catalog=True)


def score(model: str, dust: str, use_map: bool) -> dict[str, Any]:
    settings = {"parallax": False, "paper": model == "paper"}
    clear = experiment.fit(experiment.catalog, model, **settings)
    member = np.asarray(clear.members["member"])
    features = clear.model.features
    table = redden(clear.catalog, member, dust, experiment.seed).catalog
    if not use_map:
        table.remove_column("av_max")
    center = tuple(clear.parameters()["astrometry_mean"])
    result = experiment.fit(table, color=features.color_name, bands=features.bands, center=center, **settings)
    (grid, before), after = (cumulative(run, features.bands[-1]) for run in (clear, result))
    rates = miectorch.evaluate(result.members["member"], member)
    gap = float(np.abs(before - np.interp(grid, *after)).max())
    return {
        "model": model,
        "map": dust,
        "av_max_given": use_map,
        "tpr": rates.tpr,
        "cr": rates.cr,
        f"{features.bands[-1]}_gap": gap,
    }


cases = [
    (model, dust, use_map)
    for model in ("default", "paper")
    for dust in experiment.config["maps"]
    for use_map in (True, False)
]
experiment.table("recovery", [experiment.stage("-".join(map(str, case)), score, *case) for case in cases])
