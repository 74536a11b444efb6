"""Scores members, distances, extinction, discs, ages and masses on simulated regions, and times the stellar stage.

The isochrones are the toy ones that the stars came from, without their true ages. So this measures the method, and
not the errors of real stellar models.
"""

import resource
import time
from typing import Any

import numpy as np
from harness import Experiment, largest_gap
from scipy.stats import median_abs_deviation

import miectorch
from miectorch.catalog import write_table
from miectorch.simulate import Cluster, region_catalog, toy_isochrones

experiment = Experiment(__doc__)
SYSTEMS, MODELS = experiment.config["systems"], experiment.out / "toy_isochrones.ecsv"
QUIET: dict[str, Any] = {"disc_fraction": 0, "scatter": 0.02}
CASES: dict[str, tuple[list[Cluster], float]] = {  # the populations, and the cone's radius in degrees
    "embedded": ([Cluster(SYSTEMS)], 1),
    "hot": ([Cluster(2 * SYSTEMS, 6.3, 1200, (7, -10, 0), 2.5, 3.0, av=1.8, scatter=0.25)], 0.5),
    "pair": ([Cluster(SYSTEMS // 2, 6.9, 350, (-10, 16, 17), 2, 0.5, av=0.3), Cluster(SYSTEMS // 3, 7.5, 390, (-11, 13, 21), 5, 0.8, av=0.3, **QUIET)], 2),
    "near": ([Cluster(SYSTEMS // 2, 8.9, 50, (22, -7, 38), 3.5, 0.4, av=0.01, **QUIET)], 18),
    "old": ([Cluster(2 * SYSTEMS, 9.5, 800, (-40, -10, 30), 3, 0.6, av=0.1, **QUIET)], 1),
}  # fmt: skip


def offsets(found: Any, true: Any) -> str:
    """The median difference and its robust scatter."""
    off = np.asarray(found - true)
    return f"{np.nanmedian(off):+.2f} ± {median_abs_deviation(off, scale='normal', nan_policy='omit'):.2f}"


def score(name: str) -> dict[str, Any]:
    clusters, radius = CASES[name]
    table, truth = region_catalog(clusters, experiment.config["field"], radius, seed=experiment.seed)
    plain = experiment.fit(table, populations="auto")
    aged = miectorch.ages(plain, MODELS)
    rates = miectorch.evaluate(plain.members["p_member"], truth["true_member"])
    rows = plain.members["member"] & (truth["true_population"] == 1)
    members = plain.members[rows]
    improved = aged.members[rows]
    truth = truth[rows]
    discs = miectorch.evaluate(members["p_disc"], truth["true_disc"])
    return {
        "case": name,
        "populations": len(plain.populations),
        "tpr / cr": f"{rates.tpr:.1f} / {rates.cr:.1f}",
        "distances in 90%": round(
            100 * np.mean(np.abs(members["distance"] - truth["true_distance"]) < 1.645 * members["distance_std"])
        ),
        "av": offsets(members["av"], truth["true_av"]),
        "discs": f"{discs.tpr:.0f} / {discs.cr:.0f}",
        "G gap": round(largest_gap(plain, "G", truth["true_G"]), 2),
        "av with isochrones": offsets(improved["av"], truth["true_av"]),
        "log age off": round(aged.summary["parameters"]["log_age"]["median"] - clusters[0].log_age, 2),
        "slope off": round(aged.summary["parameters"]["mass_slope"]["median"] - clusters[0].mass_slope, 2),
        "log mass": offsets(np.log10(np.asarray(improved["mass"])), np.log10(truth["true_mass"])),
    }


def timed(systems: int) -> dict[str, Any]:
    plain = experiment.fit(
        region_catalog([Cluster(systems)], 1000, seed=experiment.seed).catalog, measure_extinction=False
    )
    start = time.perf_counter()
    miectorch.ages(plain, MODELS)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6  # kilobytes, on Linux
    return {"members": plain.summary["n_members"], "seconds": time.perf_counter() - start, "process_peak_gb": peak}


write_table(toy_isochrones(), MODELS)
experiment.table(
    "ages", [experiment.stage(f"timed-{size}", timed, size) for size in experiment.config["timed_systems"]]
)
experiment.table("regions", [experiment.stage(name, score, name) for name in experiment.config["cases"]])
