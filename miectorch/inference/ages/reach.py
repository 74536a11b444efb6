"""Which stars date a population. A grid that ends below the turn-off can use only those within its masses."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...stars.anchors import Anchors
from ...stars.isochrones import Isochrones
from ...stars.isochrones.tracks import Track, end_of_main_sequence
from ...stars.kinds.white_dwarfs import dying_log_mass
from ..sampling.grid import GridPosterior
from ..stellar.sample import Sample
from .dating import AgeNode, Dating

_HEAVY = 5.0  # solar masses; a cluster has too few stars above this for them to matter
_NEARLY_DEAD = 0.9  # of the mass that dies at an age; an isochrone that reaches it shows the turn-off
_MARGIN = 0.3  # mag below the grid's end
_MORE_DUST = 1.5  # mag of A_V
_LEAST_FAINT = 15  # stars
_PLAUSIBLE = 0.03  # of the faint stars' posterior
_UNEXPLAINED = 0.15  # of the stars


class Dated(NamedTuple):
    """`ends_at` is the heaviest mass of a grid that lacks the brightest members, or else None."""

    dating: Dating
    profile: GridPosterior[AgeNode]
    ends_at: float | None = None
    has_faint_stars: bool = True


def _is_whole(log_age: float, track: Track) -> bool:
    heaviest = min(_HEAVY, _NEARLY_DEAD * 10 ** float(dying_log_mass(np.array(10**log_age))))
    return bool(track.mass[-1] >= heaviest or end_of_main_sequence(track.rows) < len(track.rows))


def _by_all(sample: Sample, isochrones: Isochrones, anchors: Anchors, only_best: bool, youngest: float = 0.0) -> Dated:
    dating = Dating(sample, isochrones, anchors, youngest=youngest)
    return Dated(dating, dating.profile(only_best))


def _by_faint(sample: Sample, isochrones: Isochrones, anchors: Anchors, band: str, end: float) -> Dating | None:
    """Of the stars fainter than the absolute magnitude `end` in that `band`, behind the dust that they suggest."""
    light = sample.placed.catalog.data[band]
    av = 0.0
    ratio = sample.blank.family.reddening(np.ones(1), np.ones(1))[0, isochrones.bands.index(band)]
    for _ in range(2):
        brightest = end + _MARGIN + sample.blank.modulus + av * ratio
        if sample.weights @ (light > brightest) < _LEAST_FAINT:
            return None
        dating = Dating(sample, isochrones, anchors, brightest)
        av = dating.starts[0][1].model.typical_av()
    return dating


def _is_beyond_its_cut(faint: Dated) -> bool:
    """Behind far more dust than the cut allowed for, the grid ends among the stars that were kept."""
    found = faint.profile.nodes[faint.profile.best].model.typical_av()
    return found > faint.dating.starts[0][1].model.typical_av() + _MORE_DUST


def date(sample: Sample, isochrones: Isochrones, anchors: Anchors, only_best: bool = False) -> Dated:
    """The posterior along the log age. With `only_best`, just enough of it to find its peak."""
    layer = isochrones.layers[isochrones.nearest_layer(0)]
    short = [(age, track) for age, track in zip(layer.log_ages, layer.tracks) if not _is_whole(age, track)]
    if not short or sample.limited_band is None:
        return _by_all(sample, isochrones, anchors, only_best)
    column = isochrones.bands.index(sample.limited_band)
    heaviest = max(track.mass[-1] for _, track in short)
    end = max(track.magnitudes[:, column].min() for _, track in short)
    dating = _by_faint(sample, isochrones, anchors, sample.limited_band, end)
    faint = Dated(dating, dating.profile(only_best), heaviest) if dating else None
    if faint and _is_beyond_its_cut(faint):
        faint = None
    whole_from = layer.log_ages[layer.log_ages > short[-1][0]].min(initial=np.inf)
    may_be_old = faint is None or faint.profile.quantiles([1 - _PLAUSIBLE])[0] > whole_from
    if may_be_old and whole_from <= isochrones.age_range[1]:
        old = _by_all(sample, isochrones, anchors, only_best, whole_from)
        odd = np.exp(old.profile.nodes[old.profile.best].model.values()["odd_logits"]).sum()
        if odd / (1 + odd) < _UNEXPLAINED and old.profile.best > 0:
            return old
    return faint or _by_all(sample, isochrones, anchors, True)._replace(ends_at=heaviest, has_faint_stars=False)
