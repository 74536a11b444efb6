"""Fits real fields, and holds their members against published lists.

--catalog is a folder, at any depth, of catalogues NAME.* with NAME.labels.csv in the same order of rows. The labels are
`young`, or else `sure` (on every list), `listed` (on any) and `bright` (where the lists are complete).
"""

from pathlib import Path
from typing import Any

import numpy as np
from astropy.table import Table
from harness import Experiment

experiment = Experiment(__doc__, needs_catalog=True)


def score(name: str, path: Path) -> dict[str, Any]:
    (catalog,) = set(path.parent.glob(f"{name}.*")) - {path}
    chosen = np.asarray(experiment.fit(catalog).members["member"])
    labels = Table.read(path)
    known = {
        key: np.ma.filled(labels[key], 0) > 0 for key in ("young", "sure", "listed", "bright") if key in labels.colnames
    }
    unlisted = np.mean(~known["listed"][chosen & known["bright"]]) if "listed" in known else np.nan
    recall = chosen[known["young" if "young" in known else "sure"]].mean()
    return {
        "field": name,
        "rows": len(chosen),
        "members": chosen.sum(),
        "recall": 100 * recall,
        "unlisted": f"{100 * unlisted:.1f}",
    }


files = {path.name.partition(".")[0]: path for path in sorted(experiment.catalog.rglob("*.labels.csv"))}
experiment.table("real_members", [experiment.stage(name, score, name, path) for name, path in files.items()])
