"""The paper's hyper-parameters for the Pleiades in DANCe (Olivares et al. 2021, table A.1 and section 4.2)."""

import numpy as np

from ...likelihood.priors import Block, Normal
from ...likelihood.priors.blocks import Dirichlet, Gamma

PLEIADES_MOTION_COVARIANCE = np.array([[17.08, -2.63], [-2.63, 23.65]])
PLEIADES_KNOTS = (0.8, 3.22, 3.23, 5.18, 8.0)
PLEIADES_FEATURES = ("i", "K"), ("Y", "J", "H", "K")

# Weights' concentrations and the sigmas' scales (mas/yr) of the four astrometric Gaussians.
WEAK_ASTROMETRY = np.array([5.0, 4, 1, 1]), np.array([2.0, 2, 2, 2])
INFORMATIVE_ASTROMETRY = np.array([50.0, 40, 10, 1]), np.array([4.5, 1.7, 11.9, 52.8])

_COEFFICIENTS = [
    [9.30, 10.81, 12.33, 15.06, 18.04, 21.02, 22.79],
    [8.75, 10.21, 11.66, 14.29, 17.16, 20.02, 21.71],
    [8.39, 9.78, 11.18, 13.69, 16.43, 19.17, 20.80],
    [8.40, 9.68, 10.97, 13.30, 15.83, 18.37, 19.87],
]

PLEIADES_BLOCKS: dict[str, Block] = {
    "membership_weights": Dirichlet(np.array([980.0, 20])),
    "color_weights": Dirichlet(np.ones(5)),
    "color_means": Normal(np.full(5, 4.4), 3.6**2 * np.eye(5)),
    "color_sigmas": Gamma(np.ones(5)),
    "coefficients": Normal(np.array(_COEFFICIENTS), 0.5**2 * np.eye(4)),
    "dispersion": Gamma(np.array([0.1, 0.01, 0.01, 0.01, 0.01])),
}
