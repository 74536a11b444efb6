"""Everything about a fit but the cluster's parameters: with a draw of those, it classifies any source."""

from dataclasses import dataclass

import numpy as np

from ..catalog import Catalog
from ..catalog.catalog import Features
from ..engine import Engine
from ..field import Field
from ..kernels.interface import Sources
from .motion import SpaceMotion
from .prior import Prior, Values
from .structure import Structure


@dataclass(frozen=True)
class Model:
    """The features, the fitted field, and the cluster's structure and prior."""

    features: Features
    field: Field
    structure: Structure
    prior: Prior
    av_max_fallback: float | None  # mag, for a source without av_max; None if the fit had no extinction
    motion: SpaceMotion | None = None

    def astrometry(self, catalog: Catalog) -> tuple[np.ndarray, np.ndarray]:
        """The astrometry that the population's Gaussians describe, and its covariance."""
        return self.motion.at_center(catalog) if self.motion else (catalog.astrometry, catalog.astrometry_covariance)

    def sources(
        self, catalog: Catalog, engine: Engine, log_field: tuple[np.ndarray, np.ndarray] | None = None
    ) -> Sources:
        """The kernels' view of `catalog`. `log_field` saves evaluating the field again."""
        moving, shining = log_field or self.field.log_density(catalog, engine)
        moving = moving - self.motion.log_velocity_ratio(catalog) if self.motion else moving
        return Sources(
            *self.astrometry(catalog), catalog.photometry, catalog.photometry_covariance,
            self.structure.av_edges(catalog), self.structure.cells.index(catalog), moving, shining,
        )  # fmt: skip

    def constrain(self, draws: np.ndarray) -> Values:
        """Flat vectors [chains, draws, parameters] as named parameters, each [chains, draws, ...]."""
        each = [[self.prior.constrain(draw) for draw in chain] for chain in draws]
        return {name: np.array([[values[name] for values in chain] for chain in each]) for name in self.prior.blocks}

    def thinned(self, draws: Values, count: int) -> list[Values]:
        """Up to `count` of the `draws`, in consecutive pairs spread over the chains; Laplace's pairs are mirrored."""
        flat = {name: draws[name].reshape(-1, *draws[name].shape[2:]) for name in self.prior.blocks}
        total = len(flat["membership_weights"])
        rows = np.unique(2 * np.linspace(0, total // 2 - 1, max(count // 2, 1)).astype(int)[:, None] + [0, 1])
        return [{name: values[row] for name, values in flat.items()} for row in rows]

    def describe(self) -> str:
        """The sizes that were chosen, and the settings that change them."""
        sizes = {name: len(block.typical()) for name, block in self.prior.blocks.items()}
        field = [
            f"{len(mixture.weights) - 1} {kind}"
            for kind, mixture in (("astrometric", self.field.astrometry), ("photometric", self.field.photometry))
            if mixture
        ]
        text = f"Field: {' and '.join(field)} Gaussians. Cluster: {sizes['astrometry_weights']} astrometric Gaussians (--astrometry-components)"
        if len(self.structure.knots):
            knots = ",".join(f"{knot:.2f}" for knot in self.structure.knots)
            text += f", {sizes['color_weights']} in colour (--color-components), knots {knots} (--knots)"
        return text + "."
