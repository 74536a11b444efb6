"""Runs scikit-learn's HDBSCAN on a wide field, in place and in velocity across the sky, as its users do.

python peer_hdbscan.py FIELD
"""

import sys

import numpy as np
from sklearn.cluster import HDBSCAN

import miectorch

PC_PER_KM_S = 6.0  # how much a velocity counts beside a place
LEAST_PARALLAX, SMALLEST_GROUP = 0.2, 25  # mas, and stars

catalog = miectorch.read_catalog(sys.argv[1])
rows = np.isfinite(catalog.astrometry).all(1) & (catalog.astrometry[:, 2] > LEAST_PARALLAX)
motions, parallax = catalog.astrometry[rows, :2], catalog.astrometry[rows, 2:]
points = np.c_[1000 * catalog.directions[rows], PC_PER_KM_S * 4.74 * motions] / parallax
print(HDBSCAN(SMALLEST_GROUP, cluster_selection_method="leaf", copy=True).fit_predict(points).max() + 1, "groups")
