"""Fits real clusters, and holds their ages and extinctions against the published catalogues.

--catalog is a folder with `published.csv` and a folder of fields, NAME.csv.gz, for each value of its column `set`. The
table has `name`, and AUTHOR_log_age and AUTHOR_av for each catalogue. The config names the isochrones.
No fit sees a published value.
"""

import numpy as np
from astropy.table import Table
from harness import Experiment

import miectorch

AUTHORS = ("dias", "cantat", "hunt", "cavallo")
CLOSE = {"log_age": 0.3, "av": 0.5}  # dex and mag
GROSS = 2.5  # times as far


def agreement(published: np.ndarray, ours: np.ndarray, close: float) -> dict[str, float]:
    """Each catalogue is held against the median of the others, and the fit against each of those medians."""
    complete = np.isfinite(published).all(0)
    published, ours = published[:, complete], ours[complete]
    others = np.array([np.median(np.delete(published, index, 0), 0) for index in range(len(published))])
    return {
        "clusters": len(ours),
        "close": float(100 * np.mean(np.abs(ours - others) <= close)),
        "gross": float(100 * np.mean(~(np.abs(ours - others) <= GROSS * close))),
        "best_catalogue_close": float(100 * np.mean(np.abs(published - others) <= close, 1).max()),
    }


if __name__ == "__main__":
    experiment = Experiment(__doc__, needs_catalog=True)
    everything, rows = Table.read(experiment.catalog / "published.csv"), []
    for kind in experiment.config["sets"]:
        own = everything[everything["set"] == kind]
        files = [str((experiment.catalog / kind / f"{name}.csv.gz").resolve()) for name in own["name"]]
        fields = Table({"name": own["name"], "catalog": files})
        fitted = miectorch.fit_survey(fields, out=experiment.out / kind, resume=True, **experiment.config["fit"])
        first = fitted[np.ma.filled(fitted["population"], 1) == 1]
        first = first[[list(first["name"]).index(name) for name in own["name"]]]
        for name, close in CLOSE.items():
            values = np.array([np.ma.filled(own[f"{author}_{name}"].astype(float), np.nan) for author in AUTHORS])
            rows.append({"set": kind, "quantity": name} | agreement(values, np.ma.filled(first[name], np.nan), close))
    experiment.table("real_survey", rows)
