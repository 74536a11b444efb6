"""The membership prior's cells: colour and proper motion observed or not, the bin of av_max, and the ring on the sky."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import xlogy

from ..._support import sky
from ...catalog import Catalog
from ...config import Config
from .clumps import Clumps
from .robust import quantiles

# Prior sigmas of the effects on the log odds.
_MISSING_SIGMA, _AV_STEP_SIGMA, _COLOR_AV_SIGMA, _RING_STEP_SIGMA = 3.0, 0.4, 0.3, 1.5
_RED_BAND_SIGMA = 1.0
_MIN_STATE = 100  # sources
_MIN_SHAPED = 150  # members; fewer cannot show a shape on the sky
_RINGS = 10  # the last holds about 1% of the members
# Faintness is why a value is missing if under this share of the brighter half lack it, and that many times more of
# the faintest tenth.
_BRIGHT_GAPS, _FAINT_GAPS = 0.1, 3.0


def _red_band(catalog: Catalog) -> int:
    """A colour is missing for one of two reasons. Faintness or dust hides the blue band; a gap in coverage, either."""
    red = catalog.features.color[1]
    if red not in catalog.features.bands:
        return 0
    column = catalog.features.photometry.index(red)
    colorless, gap = np.isnan(catalog.photometry[:, [0, column]]).T
    return column if min((colorless & gap).sum(), (colorless & ~gap).sum()) >= _MIN_STATE else 0


def _tells_more(catalog: Catalog, missing: np.ndarray) -> bool:
    """Whether lacking a value may say something that the magnitudes do not.

    Where faintness alone decides, as in Gaia, a prior of their own would let the cluster's faint end claim such sources.
    """
    magnitude = catalog.photometry[:, catalog.reference_band]
    seen, by_faintness = np.isfinite(magnitude), False
    if (missing & seen).any():
        middle, faint = np.quantile(magnitude[seen], [0.5, 0.9])
        among_bright = missing[magnitude <= middle].mean()
        among_faint = missing[magnitude >= faint].mean()
        by_faintness = among_bright < _BRIGHT_GAPS and among_faint > _FAINT_GAPS * among_bright
    return bool(missing.any() and not missing.all() and not by_faintness)


def _remoteness(vectors: np.ndarray, center: np.ndarray, shape: Clumps | None) -> np.ndarray:
    return sky.separations(vectors, center) if shape is None else -shape.log_density(sky.offsets(vectors, center))


def _ring_edges(remoteness: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Each ring further out holds fewer members: that is where the prior falls fastest."""
    count = weights.sum()
    beyond = 0.8 * 0.62 ** np.arange(_RINGS) if count > 30 else np.array([0.5, 0.15])
    return np.unique(quantiles(remoteness, weights, 1 - beyond[beyond * count > 2]))


def _ring_gain(remoteness: np.ndarray, weights: np.ndarray) -> float:
    """The log-likelihood of the members' rings, against the rings of all sources."""
    ring = _ring_edges(remoteness, weights).searchsorted(remoteness)
    members = np.bincount(ring, weights)
    sources = np.bincount(ring).clip(1)
    return float((xlogy(members, members / sources) + xlogy(sources - members, (1 - members / sources).clip(0))).sum())


def _shape(vectors: np.ndarray, center: np.ndarray, weights: np.ndarray) -> Clumps | None:
    """The members' density on the sky, if its contours tell them from the field better than circles do, by BIC."""
    if weights.sum() < _MIN_SHAPED:
        return None
    points = sky.offsets(vectors, center)
    members = points[np.diff(np.floor(weights.cumsum()), prepend=0) > 0]  # each as often as its weight says
    fitted = Clumps.fit(members, 6, 1e-4 * members.var() + 1e-12)
    # One wide Gaussian more, so that the contours far from the clumps still follow the members.
    halo = [0.03], [members.mean(0)], [4 * np.cov(members.T) + 1e-12 * np.eye(2)]
    clumps = Clumps(*map(np.concatenate, zip((fitted.weights, fitted.means, fitted.covariances), halo)))
    gain = _ring_gain(-clumps.log_density(points), weights) - _ring_gain(np.hypot(*points.T), weights)
    return clumps if gain > 3 * len(fitted.weights) * np.log(weights.sum()) else None


@dataclass(frozen=True)
class Cells:
    """Inner edges of the bins in av_max (mag) and in distance (deg) from the unit vector `sky_center`.

    With a `sky_shape`, the rings are contours of that density about the centre, and their edges minus its logarithm.
    """

    by_color: bool
    by_motion: bool
    av_edges: np.ndarray
    ring_edges: np.ndarray
    sky_center: np.ndarray
    sky_frame: str
    red_band: int = 0  # the photometry's column with the colour's red band, if lacking that is a state of its own
    sky_shape: Clumps | None = None

    @classmethod
    def choose(cls, catalog: Catalog, weights: np.ndarray, config: Config, by_place: bool = True) -> "Cells":
        """Bins that each hold enough of the members, whose `weights` are [sources].

        A population with a profile has none `by_place`: neither rings, nor bins of av_max, which follows the place.
        """
        none, count = np.zeros(0), weights.sum()
        if not config.source_prior:
            return cls(False, False, none, none, np.zeros(3), "none")
        bins = int(np.clip(count / 100, 1, 6)) if by_place else 1
        av_edges = np.unique(quantiles(catalog.av_max, weights, np.arange(1, bins) / bins))
        av_edges = av_edges[(av_edges > catalog.av_max.min() + 0.05) & (av_edges < catalog.av_max.max())]
        vectors = sky.directions(catalog)
        rings = none
        center = np.zeros(3)
        shape = None
        known = np.isfinite(vectors[:, 0])
        placed = known & (weights > 0.01)
        if config.sky and by_place and placed.sum() >= 10:
            center = sky.central_direction(vectors[placed], weights[placed])
            shape = _shape(vectors[known], center, weights[known])
            rings = _ring_edges(_remoteness(vectors[placed], center, shape), weights[placed])
        missing = np.isnan(catalog.photometry[:, 0]), np.isnan(catalog.astrometry[:, :2]).all(1)
        by_color, by_motion = (_tells_more(catalog, mask) for mask in missing)
        frame = sky.frame_of(catalog) if len(rings) else "none"
        return cls(by_color, by_motion, av_edges, rings, center, frame, _red_band(catalog) if by_color else 0, shape)

    @property
    def shape(self) -> tuple[int, int, int, int]:
        """States of the colour and the proper motion, av_max bins and rings. The last ring is for sources without a position."""
        return (
            1 + self.by_color + bool(self.red_band),
            1 + self.by_motion,
            len(self.av_edges) + 1,
            len(self.ring_edges) + 2 if len(self.ring_edges) else 1,
        )

    def index(self, catalog: Catalog) -> np.ndarray:
        """Each source's cell, [sources]."""
        ring = np.full(len(catalog), self.shape[-1] - 1)
        if len(self.ring_edges) and sky.frame_of(catalog) == self.sky_frame:
            distance = _remoteness(sky.directions(catalog), self.sky_center, self.sky_shape)
            ring = np.where(np.isnan(distance), ring, self.ring_edges.searchsorted(distance))
        colorless = np.isnan(catalog.photometry[:, 0]) * self.by_color
        if self.red_band:
            colorless = colorless * (1 + np.isnan(catalog.photometry[:, self.red_band]))
        still = np.isnan(catalog.astrometry[:, :2]).all(1) * self.by_motion
        return np.ravel_multi_index(
            (colorless.astype(int), still.astype(int), self.av_edges.searchsorted(catalog.av_max), ring), self.shape
        )

    @cached_property
    def design(self) -> np.ndarray:
        """[cells, effects]: what an effect of one prior sigma adds to each cell's log odds."""
        color_state, still, av_bin, ring = np.indices(self.shape).reshape(4, -1)
        colorless = color_state > 0
        bins, rings = self.shape[2:]
        # Effects are steps between neighbouring bins, so a thin bin borrows from those beside it.
        av_steps = [(av_bin >= step) - (bins - step) / bins for step in range(1, bins)]
        columns = [_AV_STEP_SIGMA * step for step in av_steps]
        if self.by_motion:
            columns.append(_MISSING_SIGMA * still)
        if self.by_color:
            columns += [_MISSING_SIGMA * colorless, *(_COLOR_AV_SIGMA * (colorless - 0.5) * step for step in av_steps)]
        if self.red_band:
            columns.append(_RED_BAND_SIGMA * (color_state == 2))
        columns += [_RING_STEP_SIGMA * ((ring >= step) - 0.5) * (ring < rings - 1) for step in range(1, rings - 1)]
        if rings > 1:
            columns.append(_MISSING_SIGMA * (ring == rings - 1))
        return np.array(columns, float).reshape(-1, len(ring)).T
