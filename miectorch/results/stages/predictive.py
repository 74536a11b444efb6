"""Holds a fit against its own data: members are simulated from it, and compared with those that were observed."""

from __future__ import annotations

import logging
from typing import NamedTuple

import numpy as np
import torch

from ..._support import sky
from ..._support.flags import Flag
from ...catalog import Catalog
from ...catalog.coverage.footprint import Footprint
from ...inference.population import FittedPopulation
from ...likelihood.phase_space.frame import astrometry_of, space_values
from ...simulate.synthetic import replicated_members
from .. import Fit
from ..membership import DESCRIBED

log = logging.getLogger("miectorch")
_REPLICAS = 4000
_SPLITS = 4  # along each of two axes, into cells that hold equal shares of the simulated stars
_CHANCE = 4.0  # sigmas of the chi-square that chance could give
# Cohen's w. Real clusters never follow the model exactly, so a misfit must be large as well as significant.
_LARGE = 0.4
_MOSTLY_OFF = 0.4  # of the members; an old cluster has up to a third off the sequence


class WeightedStars(NamedTuple):
    """`values` [stars, 2], and each star's weight."""

    values: np.ndarray
    weights: np.ndarray

    def known(self) -> WeightedStars:
        is_known = np.isfinite(self.values).all(1) & (self.weights > 0)
        return WeightedStars(self.values[is_known], self.weights[is_known])


def _edges(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    return np.quantile(values, np.arange(1, _SPLITS) / _SPLITS, weights=weights, method="inverted_cdf")


def misfit(observed: WeightedStars, simulated: WeightedStars) -> float:
    """The RMS of the cells' relative errors, less what chance could give."""
    observed = observed.known()
    simulated = simulated.known()
    cells = []
    if not (len(observed.values) and len(simulated.values)):
        return 0.0
    edges = _edges(simulated.values[:, 0], simulated.weights)
    strips = [edges.searchsorted(each.values[:, 0]) for each in (observed, simulated)]
    for strip in np.unique(strips[1]):
        own = [
            WeightedStars(each.values[index == strip, 1], each.weights[index == strip])
            for each, index in zip((observed, simulated), strips)
        ]
        cells.append([np.bincount(_edges(*own[1]).searchsorted(values), weights, _SPLITS) for values, weights in own])
    counts, expected = np.hstack(cells)
    total, freedom = observed.weights.sum(), len(counts) - 1
    shares = expected / expected.sum()
    square = (np.square(counts - total * shares) / (total * shares + 1)).sum()
    return float(np.sqrt(max(square - freedom - _CHANCE * np.sqrt(2 * freedom), 0) / total))


def _polar(offsets: np.ndarray) -> np.ndarray:
    return np.c_[np.hypot(*offsets.T), np.arctan2(*offsets.T)]


@torch.no_grad()
def _motions(population: FittedPopulation, members: Catalog) -> np.ndarray:
    """About what the model expects at each star's place."""
    values = population.parameters()
    frame = population.model.structure.frame
    if frame is None:
        return _polar(population.model.astrometry(members)[0][:, :2] - values["astrometry_mean"][:2])
    expected = frame.part.expected(frame.column_tensors(members), astrometry_of(values), space_values(values))[0]
    return _polar((members.astrometry - expected.numpy())[:, :2])


def _sky_misfit(population: FittedPopulation, members: Catalog, p: np.ndarray, footprint: Footprint) -> float:
    """Points about the centre stand for simulated stars, each weighted by the profile and by the area that it stands for."""
    profile = population.profile
    if profile is None:
        return 0.0
    observed = _polar(sky.offsets(members.directions, profile.center))
    rng = np.random.default_rng(0)
    reach = footprint.rays(sky.offsets(profile.center, footprint.middle))[2].max()
    radii = np.geomspace(np.nanmedian(observed[:, 0]) / 30 + 1e-9, reach, 2 * _REPLICAS)
    turns = rng.uniform(-np.pi, np.pi, len(radii))
    vectors = sky.from_offsets(radii[:, None] * np.c_[np.sin(turns), np.cos(turns)], profile.center)
    weights = sum(profile.densities(sky.offsets(vectors, profile.middle))) * radii**2 * footprint.is_sampled(vectors)
    return misfit(WeightedStars(observed, p), WeightedStars(np.c_[radii, turns], weights))


def _diagram_misfit(members: Catalog, p: np.ndarray, replica: Catalog) -> float:
    """By magnitude, and by colour about the simulated sequence."""
    both = [each.photometry[:, [members.reference_band, 0]] for each in (members, replica)]
    known = both[1][np.isfinite(both[1]).all(1)]
    if len(known) < _REPLICAS / 10:
        return 0.0
    middles = np.array([np.median(each, 0) for each in np.array_split(known[known[:, 0].argsort()], 20)])
    seen, made = (np.c_[each[:, 0], each[:, 1] - np.interp(each[:, 0], *middles.T)] for each in both)
    return misfit(WeightedStars(seen, p), WeightedStars(made, np.ones(len(made))))


def check_against_data(result: Fit, population: FittedPopulation, p: np.ndarray, footprint: Footprint) -> list[Flag]:
    """Of one population, with these probabilities. With an age, the isochrone's own check judges the diagram."""
    rows = np.flatnonzero(p > DESCRIBED)
    flags = []
    members = result.catalog.take(rows)
    p = p[rows] * (1 - population.tail_shares(members))
    if not p.any():
        return []
    replica = replicated_members(population, members, p, _REPLICAS)
    in_motion = misfit(
        WeightedStars(_motions(population, members), p),
        WeightedStars(_motions(population, replica), np.ones(_REPLICAS)),
    )
    on_sky = 0.0 if population.model.tails else _sky_misfit(population, members, p, footprint)
    is_judged = members.features.color and not (population.stars and population.stars.has_ages)
    in_diagram = _diagram_misfit(members, p, replica) if is_judged else 0.0
    log.debug(f"misfits: {in_motion:.2f} {on_sky:.2f} {in_diagram:.2f}")
    differ = "differ from those simulated from the fit, typically by {:.0%} in their numbers"
    if in_motion > _LARGE:
        text = f"The members' proper motions {differ.format(in_motion)}, so the dispersion and the flow mean little."
        flags.append(Flag("poor_motion_fit", f"{text} Try --populations auto, or a larger --velocity-dispersion."))
    if on_sky > _LARGE:
        text = f"The members' places {differ.format(on_sky)}, so the centre and the radii mean little."
        flags.append(Flag("poor_sky_fit", f"{text} Look at the sky in the report, and try --populations auto."))
    share = np.median(population.posterior.get("off_sequence_fraction", 0))
    if is_judged and (in_diagram > _LARGE or share > _MOSTLY_OFF):
        cause = (
            f"{share:.0%} of the members lie off the sequence"
            if share > _MOSTLY_OFF
            else f"The members' colours and magnitudes {differ.format(in_diagram)}"
        )
        flags.append(
            Flag(
                "off_sequence",
                f"{cause}, so the photometric results mean little. Check av_max, or try another --color.",
            )
        )
    return flags
