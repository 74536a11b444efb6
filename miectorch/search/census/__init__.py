"""Finds all the groups of a catalogue, as seeds for its populations. The photometry has no say yet."""

from dataclasses import replace

import numpy as np

from ..._support import sky
from ..._support.progress import Progress
from ...backends import Engine
from ...catalog import Catalog
from ...catalog.comoving import KM_S_PER_AU_YR
from ...catalog.coverage.footprint import Footprint
from ...config import Config
from ...likelihood.field.density import Field
from ...likelihood.field.fitting import fit_field
from ...likelihood.field.patches import WIDE, Patches
from ..scales import LEAST_PARALLAX, UsualMotions
from ..scan import Peak, distinct, find_peaks
from ..views import LARGE
from .gaussians import FIELD_DEPTH, FIELD_SPEED, Points
from .modes import groups_of
from .moves import SURE_POWER, Sketch

# A clump must earn its cost even if the field were so many times as dense. A mixture fits the motions alone closely.
_FIELD_ERROR = {True: 1.5, False: 1.0}  # by whether there are parallaxes
_DRAFT_ERROR = {
    True: 2.5,
    False: 1.0,
}  # a further factor for the first field, by whether its small sample leaves it rough
_NEAR = 1e-3  # the probability of a source at which a clump may hide a smaller one
_ROUNDS = 7


def _blurred(catalog: Catalog) -> Catalog:
    """With errors so wide that a field fitted to it cannot hold a cluster."""
    data, usual = catalog.data, UsualMotions.of(catalog)
    parallaxes = (
        data["parallax"]
        if "parallax" in catalog.features.astrometry
        else usual.parallaxes(usual.middle + [usual.spread, 0])
    )
    parallaxes = np.fmax(parallaxes, LEAST_PARALLAX)
    shares = {"pmra": FIELD_SPEED / KM_S_PER_AU_YR, "pmdec": FIELD_SPEED / KM_S_PER_AU_YR, "parallax": FIELD_DEPTH}
    names = catalog.features.astrometry
    wider = {f"{name}_error": np.hypot(data[f"{name}_error"], shares[name] * parallaxes) for name in names}
    return replace(catalog, data=data | wider)


class _Fields:
    """The field's astrometry, as it is refitted from round to round. The footprint's `area` is in square degrees."""

    def __init__(self, catalog: Catalog, config: Config, engine: Engine, footprint: Footprint) -> None:
        self.catalog = _blurred(catalog)
        self.config = config
        self.engine = engine
        self.area = Patches.over(footprint, 0).areas.sum() * np.degrees(1) ** 2 if footprint.outline else 1.0
        # With patches, the field could hold a hot cluster itself. Only a wide one needs them, for its perspective.
        in_space = sky.frame_of(catalog) == "icrs" and "parallax" in catalog.features.astrometry
        self._patched = footprint if in_space and footprint.radius > WIDE else None
        self._field: Field | None = None

    def refit(self, withheld: np.ndarray, resize: bool = False) -> np.ndarray:
        """The log of the field stars per unit of each feature that are not `withheld`, [sources]."""
        catalog, sure = self.catalog, withheld.clip(max=1)
        self._field = fit_field(catalog, sure, self.config, self.engine, self._field, resize, self._patched)
        log_stars = self._field.log_density(catalog, self.engine)[0] + np.log((1 - sure).sum() + 1)
        area = np.degrees(1) ** 2 if self._patched else self.area
        return (
            log_stars
            + np.log(_FIELD_ERROR["parallax" in catalog.features.astrometry])
            - np.log(area) * np.isfinite(catalog.directions[:, 0])
        )


def take_census(catalog: Catalog, config: Config, engine: Engine, peaks: list[Peak]) -> Sketch:
    """The clumps that the evidence supports, from the `peaks` of a first scan. The field and the clumps take turns."""
    catalog, footprint, p_member = catalog.without_photometry(), Footprint(catalog.directions), np.zeros(len(catalog))
    fields = _Fields(catalog, config, engine, footprint)
    sketch = Sketch(Points.of(catalog, footprint, fields.area, engine))
    is_rough = len(catalog) > LARGE and "parallax" in catalog.features.astrometry
    outer = [peak for peak in peaks if not peak.is_inner]
    for peak in reversed(outer):
        p_member[peak.rows] = peak.purity

    with Progress("CellCounts", "rounds", _ROUNDS) as progress:

        def advance() -> None:
            progress.advance(status=f"{len(groups_of(sketch.gaussians, sketch.points.is_observed))} groups so far")

        sketch.use_field(fields.refit(p_member**SURE_POWER) + np.log(_DRAFT_ERROR[is_rough]))
        advance()
        sketch.try_births(outer)
        advance()
        # The groups no longer hide their neighbours, and the field can now be better known.
        p_member = sketch.p_member
        peaks = distinct(peaks + find_peaks(catalog, p_member < 0.5, p_member > _NEAR))
        advance()
        sketch.use_field(fields.refit(sketch.withheld, resize=True))
        advance()
        sketch.try_births(peaks)
        advance()
        if sketch.clumps:
            sketch.use_field(fields.refit(sketch.withheld))
        for _ in range(2):
            sketch.try_splits()
            sketch.try_deaths()
            advance()
    return sketch
