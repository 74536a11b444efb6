"""Everything about a fit but the cluster's parameters: with a draw of those, it classifies any source."""

from dataclasses import dataclass

import numpy as np

from ..catalog import Catalog
from ..catalog.catalog import Features
from ..engine import Engine
from ..field import Field
from ..kernels.interface import Sources
from .prior import Prior
from .structure import Structure


@dataclass(frozen=True)
class Model:
    """The features, the fitted field, and the cluster's structure and prior."""

    features: Features
    field: Field
    structure: Structure
    prior: Prior

    def sources(self, catalog: Catalog, engine: Engine, log_field: tuple[np.ndarray, np.ndarray] | None = None) -> Sources:
        """The kernels' view of `catalog`. `log_field` saves evaluating the field again."""
        return Sources(
            catalog.astrometry, catalog.astrometry_covariance, catalog.photometry, catalog.photometry_covariance,
            self.structure.av_edges(catalog), self.structure.cells.index(catalog),
            *(log_field or self.field.log_density(catalog, engine)),
        )  # fmt: skip
