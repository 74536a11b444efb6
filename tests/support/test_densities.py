import numpy as np
from scipy import stats

from miectorch._support.densities import log_normal, log_student


def test_they_match_scipy():
    offset, scale = np.linspace(-30, 30, 13), np.geomspace(0.1, 20, 13)
    np.testing.assert_allclose(log_normal(offset, scale), stats.norm.logpdf(offset, 0, scale))
    np.testing.assert_allclose(log_student(offset, 4.5, scale), stats.t.logpdf(offset, 4.5, 0, scale))
