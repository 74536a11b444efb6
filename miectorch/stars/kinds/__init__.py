"""The kinds of member that lie off their isochrone. Each is a class of the stellar likelihood, with a fitted share."""

import numpy as np

from ..isochrones.grid import Layer
from . import beyond, stragglers, white_dwarfs
from .kind import Kind

REPORTED = {stragglers.NAME: "blue straggler", white_dwarfs.NAME: "white dwarf"}
"""Each of these gets a column `p_NAME` and a count `n_NAMEs`, and is described in these words."""


def kinds_beside(
    rows: np.ndarray, log_age: float, layer: Layer, bands: tuple[str, ...], slopes: tuple[float, float]
) -> tuple[Kind, ...]:
    """Of the isochrone with these `rows`, whose mass function has these `slopes`. Every age has the same kinds."""
    return (
        stragglers.beside(rows, log_age, layer, bands, slopes),
        white_dwarfs.beside(rows, log_age, bands, slopes),
        beyond.beside(rows, bands, slopes),
    )
