"""The field's astrometric mixture against scikit-learn's GaussianMixture, by BIC, as in the paper's appendix.

Both models fit the astrometry alike, so one table serves --paper and the default.
"""

import numpy as np
from harness import Experiment
from sklearn.mixture import GaussianMixture

import miectorch
from miectorch.backends import Engine
from miectorch.likelihood.field.ladder import bic, fit_mixture
from miectorch.likelihood.field.mixture import Mixture, field_data

experiment = Experiment(__doc__)
table, truth = experiment.simulate("none")
catalog = miectorch.read_catalog(table[truth["true_member"] == 0])
low, high, engine = catalog.astrometry.min(0), catalog.astrometry.max(0), Engine.choose()
data = field_data(catalog, "astrometry", low, high)


def compare(size: int) -> dict[str, float]:
    """BIC of each with up to `size` Gaussians. Ours also has a uniform component, the errors and the truncation."""
    ours = Mixture(fit_mixture(data, np.zeros(2), engine, size), low, high, np.zeros(2))
    used = len(ours.parameters.weights)
    theirs = GaussianMixture(size, tol=1e-5, max_iter=500, random_state=experiment.seed).fit(catalog.astrometry)
    score = bic(ours.shares(data, engine)[0].sum(), used, 2, len(catalog))
    return {
        "most_gaussians": size,
        "miectorch_uses": used,
        "miectorch_bic": round(score),
        "sklearn_bic": round(theirs.bic(catalog.astrometry)),
    }


experiment.table("bic", [experiment.stage(f"size-{size}", compare, size) for size in experiment.config["sizes"]])
