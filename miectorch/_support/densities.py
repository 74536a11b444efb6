"""Two log densities. Importing scipy.stats for them would add half a second to every command."""

import math
from typing import Any

import numpy as np


def log_normal(offset: Any, scale: Any) -> np.ndarray:
    """At `offset` from the mean."""
    return -0.5 * (offset / scale) ** 2 - np.log(math.sqrt(2 * math.pi) * scale)


def log_student(offset: Any, freedom: float, scale: Any) -> np.ndarray:
    """Student's t, at `offset` from its centre."""
    norm = math.lgamma((freedom + 1) / 2) - math.lgamma(freedom / 2) - 0.5 * math.log(freedom * math.pi)
    return norm - np.log(scale) - (freedom + 1) / 2 * np.log1p((offset / scale) ** 2 / freedom)
