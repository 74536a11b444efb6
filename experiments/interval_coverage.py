"""How often the 90% intervals hold the truth, over small catalogues simulated from known parameters."""

from typing import Any

import numpy as np
from harness import Experiment

from miectorch.likelihood.population.robust import basis_matrix
from miectorch.simulate import Population, dance_catalog
from miectorch.simulate.dance import sequence

experiment = Experiment(__doc__)
COLORS = np.array([1.5, 2.2, 2.9, 3.4, 3.9, 4.5])


def trial(index: int, method: str) -> dict[str, Any]:
    """For each quantity: the truth, and the posterior's 5%, 50% and 95% points."""
    seed = experiment.seed * 100_000 + index
    rng = np.random.default_rng(seed)
    motion = tuple(rng.normal([16, -39], 3))
    true = Population(
        rng.uniform(0.1, 0.2), rng.uniform(0.1, 0.3), motion, motion_weights=(0.6, 0.4), motion_sigmas=(1.7, 4.0)
    )
    result = experiment.fit(dance_catalog(experiment.config["sources"], "map1", seed, true).catalog, method=method)
    draws = {name: values.reshape(-1, *values.shape[2:]) for name, values in result.posterior.items()}
    pairs = {
        "member fraction": (true.member_fraction, draws["member_fraction"]),
        "binary fraction": (true.binary_fraction, draws["binary_fraction"]),
        "mean proper motion": (motion, draws["astrometry_mean"]),
        "sequence": (sequence(COLORS).T, draws["coefficients"] @ basis_matrix(COLORS, result.model.structure.knots).T),
    }
    return {
        name: np.vstack([np.ravel(truth), np.quantile(values, [0.05, 0.5, 0.95], axis=0).reshape(3, -1)])
        for name, (truth, values) in pairs.items()
    }


def coverage(points: np.ndarray) -> float:
    return float(100 * np.mean((points[:, 1] <= points[:, 0]) & (points[:, 0] <= points[:, 3])))


trials = {
    method: [experiment.stage(f"{method}-{index}", trial, index, method) for index in range(experiment.config[method])]
    for method in ("laplace", "nuts")
}
rows = []
for name in trials["laplace"][0]:
    laplace, nuts = (np.array([each[name] for each in trials[method]]) for method in trials)
    paired, width = laplace[: len(nuts)], nuts[:, 3] - nuts[:, 1]
    rows.append(
        {
            "quantity": name,
            "laplace_coverage": coverage(laplace),
            "nuts_coverage": coverage(nuts),
            "laplace_on_those": coverage(paired),
        }
        | {
            "median_shift_in_sigmas": float(np.median(np.abs(paired[:, 2] - nuts[:, 2]) / (width / 3.29))),
            "width_ratio": float(np.median((paired[:, 3] - paired[:, 1]) / width)),
        }
    )
experiment.table("coverage", rows)
