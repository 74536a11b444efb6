"""Finds all the groups of a catalogue with places and parallaxes, as seeds for its populations."""

import numpy as np
from scipy.sparse import csc_array

from ..catalog import Catalog
from ..catalog.comoving import KM_S_PER_AU_YR
from ..config import Config
from ..engine import Engine
from ..field import Field, fit_field
from ..field.patches import WIDE
from ..search.candidates import motion_errors
from ..search.records import RECORDED, CandidateRecord
from ..support import sky
from ..support.footprint import Footprint
from ..support.progress import Progress
from .gaussians import Gaussians, Points, losses
from .modes import groups_of
from .scan import distinct, find_peaks

_DOUBT = 6  # a power of the probabilities: the field gets every chance to explain a doubtful group itself
_BIRTH_COST, _COST = 5.0, 30.0  # nats that a Gaussian must earn: in its peak's ball, and once it has been fitted
_GROUP_COST, _FIELD_ERROR = 45.0, 2.0  # nats that a group must earn, even if the field were so many times as dense
_MIN_PURITY = 0.5  # the mean probability of a Gaussian's sources; with less, it only mends the field
_SHARED = 0.1  # of a Gaussian's sources; if it has more in common with one that dies, it gets another chance


class _Fields:
    """The field's astrometry, as it is refitted from round to round."""

    def __init__(self, catalog: Catalog, config: Config, engine: Engine, footprint: Footprint) -> None:
        self.catalog, self.config, self.engine, self.footprint = catalog, config, engine, footprint
        self.field: Field | None = None

    def refit(self, p_member: np.ndarray, resize: bool = False) -> Points:
        """The sources, against the field that these members leave."""
        # With patches, the field could hold a hot cluster itself. Only a wide one needs them, for its perspective.
        catalog, footprint, sure = self.catalog, self.footprint, p_member.clip(max=1) ** _DOUBT
        patched = footprint if footprint.radius > WIDE else None
        self.field = fit_field(catalog, sure, self.config, self.engine, self.field, resize, patched)
        stars = ((1 - sure).sum() + 1) / (1 if patched else np.pi * np.radians(footprint.radius) ** 2)
        log_field = self.field.log_density(catalog, self.engine)[0] + np.log(stars)
        return Points.of(catalog, footprint.middle, log_field, self.engine)


def _survivors(points: Points, gaussians: Gaussians) -> tuple[Gaussians, csc_array]:
    """Fits the `gaussians`, and drops those that do not earn their cost. Also returns the sources' shares in the rest."""
    shares = csc_array((len(points.data.values), 0))
    while len(gaussians.counts):
        rows = points.near(gaussians)
        gaussians = points.fitted(gaussians, rows)
        shares = points.shares(gaussians, rows)
        gains, counts = losses(shares), shares.sum(0) + 1e-9
        is_weak = (gains < _COST) | (shares.sum(1) @ shares < _MIN_PURITY * counts)
        if not is_weak.any():
            return gaussians, shares
        common, dies = (shares.T @ shares).toarray(), np.zeros(len(gains), bool)
        for index in np.flatnonzero(is_weak)[np.argsort(gains[is_weak], kind="stable")]:
            dies[index] = common[index] @ dies < _SHARED * counts[index]
        gaussians = gaussians.take(~dies)
    return gaussians, shares[:, :0]


def _grouped(gaussians: Gaussians, shares: csc_array) -> csc_array:
    """The sources' `shares` in the Gaussians, summed over each group that stands out clearly."""
    groups = sorted(groups_of(gaussians), key=lambda own: -gaussians.counts[own].sum())
    joining = np.zeros((len(gaussians.counts), len(groups)))
    for index, own in enumerate(groups):
        joining[own, index] = 1
    shares = shares @ csc_array(joining)
    against_more = shares / (_FIELD_ERROR - (_FIELD_ERROR - 1) * shares.sum(1))[:, None]
    return shares[:, losses(csc_array(against_more)) > _GROUP_COST]


def take_census(catalog: Catalog, config: Config, engine: Engine, footprint: Footprint) -> csc_array:
    """Each source's rough probability of belonging to each group, [sources, groups], with the largest group first.

    The scan, the field and the Gaussians take turns. The photometry has no say yet.
    """
    catalog = catalog.without_photometry()
    everywhere, p_member = np.ones(len(catalog), bool), np.zeros(len(catalog))
    if not (peaks := find_peaks(catalog, everywhere, everywhere)):
        return csc_array((len(catalog), 0))
    outer = [peak for peak in peaks if not peak.is_inner]
    for peak in reversed(outer):
        p_member[peak.rows] = peak.purity
    fields = _Fields(catalog, config, engine, footprint)
    with Progress("Census", "rounds", 3) as progress:
        points = fields.refit(p_member)
        gaussians, shares = _survivors(points, points.seeded(outer, _BIRTH_COST))
        progress.advance(status=f"{shares.sum():,.0f} members")

        # The field is now better known, and the groups no longer hide their neighbours.
        p_member, is_near = shares.sum(1), np.isin(np.arange(len(catalog)), points.near(gaussians))
        peaks = [peak for peak in peaks if p_member[peak.rows].mean() < 0.5]
        peaks = distinct(peaks + find_peaks(catalog, p_member < 0.5, is_near))
        points = fields.refit(p_member, resize=True)
        gaussians, shares = _survivors(points, gaussians.joined(points.seeded(peaks, _BIRTH_COST)))
        progress.advance(status=f"{shares.sum():,.0f} members")

        if len(gaussians.counts):
            gaussians, shares = _survivors(fields.refit(shares.sum(1)), gaussians)
    return _grouped(gaussians, shares)


def record_of(catalog: Catalog, rows: np.ndarray, p: np.ndarray, scale: float) -> CandidateRecord:
    """Of a group with the probabilities `p` at these `rows`, each of which stands for `scale` sources."""
    likely = rows[p >= p.max() / 2]
    astrometry = catalog.astrometry[likely]
    pmra, pmdec, parallax = np.nanmedian(astrometry, 0).tolist()
    variance = np.mean(np.square(astrometry[:, :2] - (pmra, pmdec))) - np.median(motion_errors(catalog)[likely]) ** 2
    is_measured = parallax > 0 and "velocity_dispersion" not in catalog.treatment.unmeasurable
    dispersion = float(KM_S_PER_AU_YR * np.sqrt(max(variance, 0)) / parallax) if is_measured else np.nan
    place, radius = sky.center_and_radius(catalog.directions[rows], p)
    sample = likely[:: len(likely) // RECORDED + 1]
    return CandidateRecord(pmra, pmdec, parallax, dispersion, float(scale * p.sum()), radius, place, True, sample)
