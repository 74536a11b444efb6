"""Everything about a fit but the cluster's parameters: with a draw of those, it classifies any source."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Protocol

import numpy as np
import torch

from ...catalog import Catalog
from ...catalog.catalog import Features
from ...kernels.interface import AnyTables, PartSources
from ..field.density import Field
from ..field.mixture import by_chunks
from ..parts import MEASURED
from ..phase_space.motion import SpaceMotion
from ..phase_space.reach import within_reach
from ..priors import Prior, Values
from .structure import Structure

if TYPE_CHECKING:  # a back end is an argument
    from ...backends import Engine

AVERAGED_DRAWS = 100  # over which a source's probability is averaged


def even_pairs(total: int, count: int) -> np.ndarray:
    """About `count` indices below `total`, in consecutive pairs that are spread evenly."""
    return np.unique(2 * np.linspace(0, total // 2 - 1, max(count // 2, 1)).astype(int)[:, None] + [0, 1])


class BetterPhotometry(Protocol):
    """A density of the members' photometry that takes the place of the spline's."""

    @property
    def age(self) -> float:
        """Of the population, in Myr."""

    def log_gain(self, model: Model, catalog: Catalog, sources: PartSources, engine: Engine) -> np.ndarray:
        """What it adds to each source's log odds. `sources` are the `model`'s without it."""


class FurtherMembers(Protocol):
    """Members that the phase space does not describe. They are background while its parameters are fitted."""

    def rows(self, catalog: Catalog) -> np.ndarray:
        """Of the sources that may be among them."""

    def log_odds(self, model: Model, catalog: Catalog, log_field: np.ndarray, engine: Engine) -> np.ndarray:
        """Of each source being one of them, against the field, whose log densities `log_field` are [2, sources]."""

    def log_prior_odds(self, model: Model) -> np.ndarray:
        """Of each of the prior's cells."""


@dataclass(frozen=True)
class Model:
    """The features, the fitted field, and the cluster's structure and prior."""

    features: Features
    field: Field
    structure: Structure
    prior: Prior
    av_max_fallback: float | None  # mag, for a source without av_max; None if the fit had no extinction
    motion: SpaceMotion | None = None  # in six dimensions, only a summary of the phase space
    isochrone: BetterPhotometry | None = None
    tails: FurtherMembers | None = None

    def rows_within_reach(self, values: Values, catalog: Catalog) -> np.ndarray:
        """Those that may belong to the population, at these parameters."""
        rows = within_reach(self.structure.frame, values, catalog)
        return np.union1d(rows, self.tails.rows(catalog)) if self.tails else rows

    def log_tail_odds(self, catalog: Catalog, engine: Engine, log_field: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
        """Of each source, against the field."""
        if self.tails is None:
            return np.full(len(catalog), -np.inf)
        return self.tails.log_odds(self, catalog, np.array(log_field), engine)

    def astrometry(self, catalog: Catalog) -> tuple[np.ndarray, np.ndarray]:
        """The astrometry as it would be at the population's centre, and its covariance."""
        return self.motion.at_center(catalog) if self.motion else (catalog.astrometry, catalog.astrometry_covariance)

    def sources(
        self, catalog: Catalog, engine: Engine, log_field: tuple[np.ndarray, np.ndarray] | None = None
    ) -> PartSources:
        """The kernels' view of `catalog`. `log_field` saves evaluating the field again."""
        structure = self.structure
        log_astrometry, log_photometry = log_field or self.field.log_density(catalog, engine)
        astrometry = catalog.astrometry, catalog.astrometry_covariance
        if self.motion and not structure.frame:
            astrometry = self.motion.at_center(catalog)
            log_astrometry = log_astrometry - self.motion.log_velocity_ratio(catalog)
        cells = np.concatenate(by_chunks(lambda chunk, _: structure.cells.index(chunk), catalog, engine))
        columns = structure.columns(catalog)
        if structure.parts:
            with torch.no_grad():
                measured = {name: torch.from_numpy(getattr(catalog, name)) for name in MEASURED}
                log_astrometry = log_astrometry + structure.parts.log_field(measured, torch.from_numpy(columns)).numpy()
        sources = PartSources(
            *astrometry,
            catalog.photometry,
            catalog.photometry_covariance,
            structure.av_edges(catalog),
            cells,
            log_astrometry,
            log_photometry,
            columns,
        )
        if self.isochrone is None:
            return sources
        return sources._replace(
            log_field_astrometry=log_astrometry - self.isochrone.log_gain(self, catalog, sources, engine)
        )

    def constrain(self, draws: np.ndarray) -> Values:
        """Flat vectors [chains, draws, parameters] as named parameters, each [chains, draws, ...]."""
        return self.prior.constrain(draws)

    def each_values(self, points: np.ndarray) -> list[Values]:
        """The parameters at each of the flat vectors [points, parameters]."""
        values = self.prior.constrain(points)
        return [{name: value[row] for name, value in values.items()} for row in range(len(points))]

    def each_tables(self, points: np.ndarray) -> list[AnyTables]:
        """The tables at each of them."""
        return self.structure.each_tables(self.each_values(points))

    def thinned(self, draws: Values, count: int) -> list[Values]:
        """Up to `count` of the `draws`, in consecutive pairs spread over the chains; Laplace's pairs are mirrored."""
        flat = {name: draws[name].reshape(-1, *draws[name].shape[2:]) for name in self.prior.blocks}
        rows = even_pairs(len(flat["membership_weights"]), count)
        return [{name: values[row] for name, values in flat.items()} for row in rows]

    def describe(self) -> str:
        """The sizes that were chosen, and the settings that change them."""
        sizes = {name: block.typical().size for name, block in self.prior.blocks.items()}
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
