"""Turns each addition to the paper's model off in turn, and tabulates what it buys.

By default on a rough simulation behind MAP2. With --catalog, the scores are against the file NAME.labels.csv beside
it, with a row per source and the 0-or-1 columns `sure`, `listed` and `bright`.
"""

from typing import Any

import numpy as np
from astropy.table import Table
from harness import Experiment

import miectorch
from miectorch.config import ADDITIONS

experiment = Experiment(__doc__)


def score(switch: str) -> dict[str, Any]:
    settings = {} if switch == "nothing" else {switch: not getattr(miectorch.Config(), switch)}
    if experiment.catalog is None:
        catalog, truth = experiment.simulate("map2", rough=True)
        result = experiment.fit(catalog, **settings)
        counts = miectorch.evaluation.confusion_matrix(result.members["p_member"], truth["true_member"])
        scores = {"errors": counts.fp + counts.fn, "tpr": counts.rates().tpr, "cr": counts.rates().cr}
    else:
        labels = Table.read(experiment.catalog.with_name(f"{experiment.catalog.name.split('.')[0]}.labels.csv"))
        sure, listed, bright = (np.asarray(labels[name]) > 0 for name in ("sure", "listed", "bright"))
        result = experiment.fit(experiment.catalog, **settings)
        p = np.asarray(result.members["p_member"])
        scores = {
            "recall": miectorch.evaluate(p, sure).tpr,
            "unlisted": miectorch.evaluate(p[bright], listed[bright]).cr,
        }
    label = {"paper": "all (--paper)", "shared_scatter": "none, and shared_scatter added"}.get(switch, switch)
    return {"off": label} | scores


# The later additions need parallaxes or Gaia's bands, which the default simulation lacks.
APPLICABLE = ADDITIONS if experiment.catalog else ADDITIONS[: ADDITIONS.index("space_motion")]
switches = experiment.config.get("switches") or ["nothing", *APPLICABLE, "sky", "paper"]
experiment.table("ablation", [experiment.stage(switch, score, switch) for switch in switches])
