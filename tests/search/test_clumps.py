import numpy as np
import pytest
from sklearn.mixture import GaussianMixture

from miectorch.likelihood.population.clumps import fit_gaussians


@pytest.mark.parametrize("dimensions", [2, 3])
def test_the_mixture_is_the_one_that_scikit_learn_finds(dimensions):
    rng = np.random.default_rng(dimensions)
    points = np.vstack([rng.normal(100 + 4 * k, 0.5 + k / 3, (200 * (k + 1), dimensions)) for k in range(3)])
    ours = fit_gaussians(points, 3, 1e-3, 1e-9, tries=2)
    theirs = GaussianMixture(3, reg_covar=1e-3, tol=1e-9, n_init=2, random_state=0).fit(points)
    first, second = np.argsort(ours.weights), np.argsort(theirs.weights_)
    for name in ("weights", "means", "covariances"):
        np.testing.assert_allclose(getattr(ours, name)[first], getattr(theirs, f"{name}_")[second], atol=1e-3)
