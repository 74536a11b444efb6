"""The groups that a census's clumps form."""

import numpy as np
from scipy.sparse import csc_array

from ..._support import sky
from ...catalog import Catalog
from ...catalog.comoving import KM_S_PER_AU_YR
from ..records import RECORDED, CandidateRecord
from ..scales import motion_errors
from .modes import groups_of
from .moves import SURE_POWER, Sketch

DECISIVE = 10.0  # nats of evidence for a group; docs/results.md says how often a field without a cluster gives more
_DEEP = 4.0  # times the usual dip
_DIPS = (_DEEP, 2.0, 1.0, 0.5, 0.2)


def grouped(sketch: Sketch, wanted: int | None = None) -> csc_array:
    """Each source's probability of belonging to each group, [sources, groups], with the largest group first.

    With a number that is `wanted`, they are parted by the deepest dip that gives so many.
    """
    shares = sketch.shares()
    gaussians = sketch.gaussians
    tried = []
    for dip in _DIPS if wanted else (1.0,):
        groups = groups_of(gaussians, sketch.points.is_observed, dip)
        evidences = [sketch.evidence(own) for own in groups]
        # Beside a sure group, a full census can leave the weak ones to the fit, which also knows their photometry.
        least = 0 if not wanted and max(evidences, default=0) > DECISIVE else DECISIVE
        groups = [own for own, evidence in zip(groups, evidences) if evidence > least]
        if len(groups) >= (wanted or 0):
            break
        tried.append(groups)
    else:
        groups = max(tried, key=len)
    joining = np.zeros((len(gaussians.counts), len(groups)))
    for index, own in enumerate(groups):
        joining[own, index] = 1
    shares = csc_array(shares @ csc_array(joining))
    shares = shares[:, np.argsort(-shares.sum(0), kind="stable")]
    if sketch.points.is_observed.sum() == 2 and len(groups) > 1:
        # In the motions alone, the field's distant stars can make a large, cold group, but few are sure members of it.
        shares = shares[:, int(shares.power(SURE_POWER).sum(0).argmax()) :]
    return shares


def kin_of(sketch: Sketch, shares: csc_array) -> list[int]:
    """For each group with these `shares`, a number that it has in common with those from which no deep dip parts it."""
    families = groups_of(sketch.gaussians, sketch.points.is_observed, _DEEP)
    clumps = (sketch.shares().T @ shares).toarray()
    return np.argmax([clumps[own].sum(0) for own in families], 0).tolist() if families else []


def record_of(catalog: Catalog, rows: np.ndarray, p: np.ndarray, scale: float) -> CandidateRecord:
    """Of a group with the probabilities `p` at these `rows`, each of which stands for `scale` sources."""
    likely = rows[p >= p.max() / 2]
    members = catalog.take(likely)
    pmra, pmdec, parallax = np.append(np.nanmedian(members.astrometry, 0), np.nan)[:3].tolist()
    variance = np.mean(np.square(members.astrometry[:, :2] - (pmra, pmdec))) - np.median(motion_errors(members)) ** 2
    is_measured = parallax > 0 and "velocity_dispersion" not in catalog.treatment.unmeasurable
    dispersion = float(KM_S_PER_AU_YR * np.sqrt(max(variance, 0)) / parallax) if is_measured else np.nan
    place, radius = sky.center_and_radius(catalog.directions[rows], p)
    has_ra_dec = sky.frame_of(catalog) == "icrs" and bool(np.isfinite(radius))
    sample = likely[:: len(likely) // RECORDED + 1]
    return CandidateRecord(pmra, pmdec, parallax, dispersion, float(scale * p.sum()), radius, place, has_ra_dec, sample)
