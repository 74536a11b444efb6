"""Tells clusters from the field's own peaks among the overdensities, and orders them."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.ndimage import median_filter

from ..catalog import Catalog
from ..config import Config
from ..support import sky
from .cold import KM_S_PER_AU_YR, find_cold_groups
from .complexes import split_complex
from .concentrations import Concentration
from .overdensities import RADII, Overdensity, find_overdensities
from .records import RECORDED, CandidateRecord

USUAL_LIMITS = (1.5, 6.0)  # km/s and pc: the dispersion and depth that an ordinary open cluster stays within
_SYSTEMATICS = (0.1, 0.05)  # mas/yr and mas: the width that Gaia gives even a point
_MIN_COLORS = 8  # fewer say nothing about a sequence
_THIN, _VERY_THIN = 0.55, 0.4  # scatter about a sequence over the whole scatter; a field has 0.7 to 1
_HIGH_CONTRAST = 6.0  # of a ball over its shell; the field's own peak stays below
_EXPLAINED = 0.6  # of a cold group; if the balls within it hold less, they are only its knots
_JUDGED = 3000  # sources of a candidate that are looked at
_SOME_SEQUENCE = {True: 0.8, False: 0.7}  # the most thinness, with a parallax to confirm it and without
_THINNER = 0.6  # of the shell's thinness; in a catalogue cut to nearby stars the field has a thin sequence too
_MAY_BE_FIELD = 0.3  # of the catalogue, within a ball that holds its median motion
_NARROW = {True: 0.12, False: 0.25}  # of the field's spread in motion: at the field's own peak, and elsewhere
_COLD, _RESOLVED = 2.0, 3.0  # times the usual width: the most for a ball without its errors, and with them
_QUASAR_PARALLAX = 0.2  # mas; a group with less, and no motion, is extragalactic
_OVERLAP = 0.3  # of either ball's sources; with more in common, two are one
_CHANCE = 6.0, 1.2  # the significance that chance reaches: this much, and so much more per nat of the catalogue's size
_ASKED = 4.0  # the significance that is enough where the user points
_NESTED = 0.45  # of another ball's radius; a smaller one away from its centre may be a group of its own


def width_limits(parallax: float, dispersion: float, depth: float) -> np.ndarray:
    """The widths in pmra, pmdec (mas/yr) and parallax (mas) of `dispersion` (km/s) and `depth` (pc) at `parallax`."""
    parallax = max(parallax, 0)
    motion = np.hypot(dispersion * parallax / KM_S_PER_AU_YR, _SYSTEMATICS[0])
    return np.array([motion, motion, np.hypot(depth * parallax**2 / 1000, _SYSTEMATICS[1])])


def motion_errors(catalog: Catalog) -> np.ndarray:
    """One typical proper-motion error per source, mas/yr."""
    return np.sqrt(np.einsum("sii->s", catalog.astrometry_covariance[:, :2, :2]) / 2)


@dataclass(frozen=True)
class Candidate:
    """An overdensity with the evidence on whether it is a cluster."""

    peak: Overdensity
    parallax: float  # mas; NaN if not modelled
    thinness: float  # scatter about its sequence over its whole scatter; NaN with too few colours
    is_cluster: bool
    dispersion: float  # km/s, less the errors; NaN without a parallax, or if the errors were assumed
    place: np.ndarray  # a unit vector; NaN without positions
    size: float  # deg: the radius that holds half of it
    has_ra_dec: bool  # as against offsets from an unknown place
    within_another: bool = False

    def record(self, scale: float = 1.0) -> CandidateRecord:
        """Each source searched stands for `scale`."""
        peak = self.peak
        rows = peak.ball if peak.trust is None else peak.ball[peak.trust >= np.median(peak.trust)]
        pmra, pmdec, count = map(float, (*peak.center, scale * peak.excess))
        motion, sample = (pmra, pmdec, self.parallax, self.dispersion), rows[:: len(rows) // RECORDED + 1]
        return CandidateRecord(*motion, count, self.size, self.place, self.has_ra_dec, sample)


class _Judge:
    def __init__(self, catalog: Catalog, config: Config) -> None:
        self.catalog, self.config, self.errors = catalog, config, motion_errors(catalog)
        self.directions = sky.directions(catalog)
        self.band = catalog.reference_band
        moving = np.flatnonzero(np.isfinite(catalog.astrometry[:, :2]).all(1))
        self.sample = moving[:: len(moving) // 5000 + 1]

    def thinness(self, rows: np.ndarray) -> float:
        """The median scatter in colour about a running median in magnitude, over the overall scatter."""
        features = [0, self.band]
        rows = rows[np.isfinite(self.catalog.photometry[rows][:, features]).all(1)]
        if len(rows) < _MIN_COLORS:
            return np.nan
        part = rows[:: len(rows) // _JUDGED + 1]
        av_max, reddening = self.catalog.av_max[part], np.array(self.catalog.features.reddening)[features]
        clearest, scores = av_max <= np.median(av_max), []
        for kept, depth in (
            (slice(None), 0),
            (slice(None), 0.5),
            (clearest if clearest.sum() >= 30 else slice(None), 0.5),
        ):
            color, magnitude = (self.catalog.photometry[part][:, features] - depth * av_max[:, None] * reddening)[
                kept
            ].T
            color = color[np.argsort(magnitude, kind="stable")]
            half = max(int(np.sqrt(len(color)) / 2), 1)
            others = np.arange(2 * half + 1) != half  # a star must not vouch for itself
            trend = (
                median_filter(color, footprint=others, mode="mirror")
                - median_filter(-color, footprint=others, mode="mirror")
            ) / 2
            scores.append(np.median(np.abs(color - trend)) / (np.median(np.abs(color - np.median(color))) + 1e-6))
        return float(min(scores))

    def is_central(self, peak: Overdensity) -> bool:
        """Whether it holds the catalogue's median motion, and so much of the catalogue that it may be the field itself."""
        motion = self.catalog.astrometry[self.sample, :2]
        inside = np.hypot(*(motion - peak.center).T) < peak.radius
        return bool(inside.mean() > _MAY_BE_FIELD and np.hypot(*(np.median(motion, 0) - peak.center)) < peak.radius)

    def is_narrow(self, peak: Overdensity, width: float) -> bool:
        """Narrow beside the rest of the catalogue; very much so if it sits where the field itself peaks."""
        rest = self.catalog.astrometry[self.sample, :2]
        rest = rest[np.hypot(*(rest - peak.center).T) > peak.radius]
        if len(rest) < 10 or peak.radius == RADII[-1]:
            return False
        middle = np.median(rest, 0)
        spread = np.median(np.hypot(*(rest - middle).T)) / 1.177
        at_field_peak = self.is_central(peak) or np.hypot(*(peak.center - middle)) < spread
        return bool(width < _NARROW[bool(at_field_peak)] * spread)

    def groups_in(self, candidate: Candidate) -> list[Candidate]:
        """The clusters within a complex, or the candidate itself."""
        groups = [self(group) for group in split_complex(self.catalog.astrometry, candidate.peak)]
        return [group for group in groups if group.is_cluster] or [candidate]

    def __call__(self, peak: Overdensity) -> Candidate:
        astrometry = self.catalog.astrometry[peak.ball]
        width = float(np.sqrt(np.mean((astrometry[:, :2] - peak.center) ** 2)))
        parallax = (
            float(np.nanmedian(astrometry[:, 2]))
            if np.isfinite(astrometry[:, 2:]).sum() > len(astrometry) / 2
            else np.nan
        )
        thinness = self.thinness(peak.ball)
        narrow = self.is_narrow(peak, width)
        thin = thinness < _THIN and (narrow or thinness < _THINNER * self.thinness(peak.shell))
        intrinsic = np.sqrt(max(width**2 - np.median(self.errors[peak.ball]) ** 2, 0))
        if np.isfinite(parallax):
            limit = width_limits(parallax, self.config.velocity_dispersion or USUAL_LIMITS[0], 0)[0]
            cold = intrinsic < _COLD * limit
            quasars = parallax < _QUASAR_PARALLAX and np.hypot(*peak.center) < peak.radius
            # Errors as wide as the ball hide its true width, and then it needs a second witness.
            resolved = width < _RESOLVED * limit
            is_cluster = (
                cold and not quasars and (thin or (resolved and (narrow or not thinness > _SOME_SEQUENCE[True])))
            )
        else:
            plausible = thin or (narrow and not thinness > _SOME_SEQUENCE[False])
            is_cluster = plausible and (narrow or not self.is_central(peak))
        is_measured = parallax > 0 and "velocity_dispersion" not in self.catalog.treatment.unmeasurable
        dispersion = KM_S_PER_AU_YR * intrinsic / parallax if is_measured else np.nan
        place, size = sky.center_and_radius(
            self.directions[peak.ball], np.ones(len(peak.ball)) if peak.trust is None else peak.trust
        )
        placed = sky.frame_of(self.catalog) == "icrs" and bool(np.isfinite(size))
        return Candidate(peak, parallax, thinness, bool(is_cluster), dispersion, place, size, placed)


def shared(first: Candidate, second: Candidate) -> float:
    """The share of the first ball that the second also holds."""
    return float(np.isin(first.peak.ball, second.peak.ball).mean())


def judged_on_sky(catalog: Catalog, config: Config, peak: Overdensity, about: Concentration) -> Candidate:
    """The candidate of a concentration, described by the sources near its place."""
    near = peak.ball[sky.separations(sky.directions(catalog)[peak.ball], about.place) < about.radius]
    judged = _Judge(catalog, config)(replace(peak, ball=near if len(near) else peak.ball, trust=None))
    return replace(judged, peak=peak, is_cluster=True, place=about.place, size=0.7 * about.radius)


def _same(candidate: Candidate, kept: Candidate) -> bool:
    same_distance = not abs(candidate.parallax - kept.parallax) > 0.5 * kept.parallax + 0.3
    inside = np.hypot(*(candidate.peak.center - kept.peak.center)) < kept.peak.radius and same_distance
    return inside or max(shared(candidate, kept), shared(kept, candidate)) > _OVERLAP


def _is_nested(candidate: Candidate, host: Candidate) -> bool:
    offset = np.hypot(*(candidate.peak.center - host.peak.center))
    return bool(candidate.peak.radius < _NESTED * host.peak.radius and offset > 0.4 * host.peak.radius)


def _distinct(judged: list[Candidate]) -> list[Candidate]:
    distinct: list[Candidate] = []
    # A wide ball of field with a cluster in it is significant too, so of two that overlap the compact one has the edge.
    for candidate in sorted(judged, key=lambda each: -each.peak.significance / np.sqrt(each.peak.radius)):
        hosts = [kept for kept in distinct if _same(candidate, kept)]
        if candidate.is_cluster and all(_is_nested(candidate, host) for host in hosts):
            distinct.append(replace(candidate, within_another=bool(hosts)))
    return distinct


def _with_cold_groups(found: list[Candidate], judge: _Judge, least: float) -> list[Candidate]:
    """The balls see a hot or clumpy cluster only by its knots, if at all."""
    for peak in find_cold_groups(judge.catalog, judge.errors):
        if peak.significance < least:
            continue
        group = replace(judge(peak), is_cluster=True)
        inner = [each for each in found if max(shared(each, group), shared(group, each)) > 0.5]
        if sum(each.peak.excess for each in inner if not each.within_another) < _EXPLAINED * peak.excess:
            knots = [replace(each, within_another=True) for each in inner if _is_nested(each, group)]
            found = [group, *knots, *(each for each in found if not any(each is other for other in inner))]
    return found


def find_clusters(catalog: Catalog, config: Config, at: tuple[float, float] | None = None) -> list[Candidate]:
    """The clusters in a catalogue, largest first. With `at` (pmra, pmdec), the best overdensity there, cluster or not."""
    judge = _Judge(catalog, config)
    least = _CHANCE[0] + _CHANCE[1] * np.log(len(catalog)) if at is None else _ASKED
    around, colored = None if at is None else np.array(at), np.isfinite(catalog.photometry[:, :1])
    judged = [judge(peak) for peak in find_overdensities(catalog.astrometry, judge.errors, least, around)]
    if not any(each.is_cluster for each in judged):
        # A closer look, with balls that cannot grow into the field, and also among the sources with a colour, where
        # members often stand out. It needs a thin sequence or a high contrast.
        for astrometry in (catalog.astrometry, np.where(colored, catalog.astrometry, np.nan)):
            closer = map(judge, find_overdensities(astrometry, judge.errors, least, around, grow=False))
            judged += [each for each in closer if each.thinness < _VERY_THIN or each.peak.contrast > _HIGH_CONTRAST]
    found = [
        group for each in _distinct(judged) for group in ([each] if each.within_another else judge.groups_in(each))
    ]
    if at is None:
        return sorted(_with_cold_groups(found, judge, least), key=lambda each: -each.peak.excess)
    return sorted(found or judged, key=lambda each: np.hypot(*(each.peak.center - at)) / np.sqrt(each.peak.radius))[:1]
