"""With isochrones, each population's age and its membership take turns until the members stay the same."""

from __future__ import annotations

import logging
from dataclasses import replace

import numpy as np

from ..catalog.coverage.limits import magnitude_limits
from ..catalog.subset import Subset
from ..errors import NoClusterError
from ..likelihood.population.others import CellCounts
from ..stars.isochrones import Isochrones
from ..stars.kinds.bad_photometry import spoilt_share
from .draws.derived import derive
from .draws.drawing import with_held_sequence
from .mode.climber import LIKELY, Climber, Estimate
from .mode.ensemble import Ensemble
from .placing import MIN_STARS, anchors_of, depth_of
from .population import FittedPopulation
from .stellar import stage
from .stellar.membership import IsochroneMembership, as_features
from .stellar.observations import Placed
from .stellar.sample import Sample

log = logging.getLogger("miectorch")
_MOST_TURNS = 4
_SETTLED = 0.03  # the probabilities' total change in a turn, per member
_DRAWS = 100
_QUANTILES = (0, 0.05, 0.25, 0.5, 0.75, 0.95, 1)  # of the members' magnitudes, at which the isochrone's share is fitted


def why_no_turns(ensemble: Ensemble, isochrones: Isochrones) -> str | None:
    """The reason why these isochrones cannot inform membership, although the settings ask for that."""
    features = ensemble.catalog.features
    if not features.color:
        reason = "no photometry is modelled"
    elif not set(features.color) <= set(isochrones.bands) or not set(features.bands) & set(isochrones.bands):
        reason = (
            f"they lack the colour {features.color_name} or all of {', '.join(features.bands)}; see --color and --bands"
        )
    elif not ensemble.config.off_sequence:
        reason = "--no-off-sequence allows no giants or white dwarfs"
    else:
        return None
    return f"The isochrones had no say in membership, as {reason}."


def _roughly(climber: Climber, estimate: Estimate) -> FittedPopulation:
    """With a few draws of the Laplace approximation, which give its parallax with an error."""
    model = estimate.model
    draws = model.constrain(estimate.laplace.draws(_DRAWS, np.random.default_rng(0))[None])
    census = CellCounts.of(climber.sources(model), climber.engine.collective)
    found = derive(draws, model, census, climber.catalog.systematic_floor, "laplace")
    return FittedPopulation(model, draws, {}).with_quantities(found).at_parallax_distance()


class _Turns:
    def __init__(self, ensemble: Ensemble, isochrones: Isochrones) -> None:
        self.ensemble = ensemble
        self.isochrones = isochrones
        self.config = ensemble.config
        survey = Subset(ensemble.catalog, ensemble.engine.collective).catalog
        self.bands = [band for band in survey.features.bands if band in isochrones.bands]
        self.band = max(self.bands, key=lambda band: np.isfinite(survey.data[band]).sum())
        # The user's limits may be tighter than the catalogue's, whose fainter sources need a probability too.
        self.limits = magnitude_limits(survey, replace(self.config, magnitude_limits={}), self.bands)[0]

    def _isochrone(self, climber: Climber, estimate: Estimate, p: np.ndarray) -> IsochroneMembership | None:
        """Fitted to members of these probabilities, if they are enough."""
        config = self.config
        bands = self.isochrones.bands
        earlier = estimate.model.isochrone
        seen = Subset(
            climber.catalog, climber.engine.collective, (p > LIKELY) & np.isfinite(climber.catalog.data[self.band]), 0
        )
        members, p = seen.catalog, seen.of(p)
        spoilt = spoilt_share(members, p)
        own = as_features(members, bands, spoilt)
        if p @ np.isfinite(own.data["color"]) < MIN_STARS:
            return None
        before = None
        if isinstance(earlier, IsochroneMembership):
            depth = earlier.depth
            distance = earlier.distance
            before = earlier.stars
            anchors = earlier.stars.anchors
        else:
            population = _roughly(climber, estimate)
            population = replace(population, depth=depth_of(population, members, p))
            depth = population.depth
            distance = population.reference_distance(config.distance)
            anchors = anchors_of(population, members, config, self.isochrones)
        assert anchors is not None
        sample = Sample(Placed.at(own, estimate.model, depth, distance), p, bands, config, self.limits, "cpu")
        stars = stage.for_membership(sample, self.isochrones, anchors, before)
        likely = members.data[self.band][p > 0.5 * p.max()]
        knots = np.unique(np.quantile(likely, _QUANTILES))
        return IsochroneMembership(stars, depth, distance, spoilt, {}, self.band, knots, np.zeros(0))

    def turn(self, climber: Climber, index: int, p: np.ndarray) -> Estimate:
        estimate = self.ensemble.estimates[index]
        isochrone = self._isochrone(climber, estimate, p)
        if isochrone is None:
            return estimate
        moved = estimate
        if estimate.held is None:
            moved = with_held_sequence(estimate, climber.sources(estimate.model), self.config, climber.engine)
        plain = replace(moved.model, isochrone=None)
        isochrone = replace(isochrone, values=plain.prior.constrain(moved.laplace.mode))
        isochrone = isochrone.with_shares(plain, climber.own_catalog(), climber.sources(plain), climber.engine)
        log.debug(f"isochrone: log age {isochrone.stars.family.log_age:.2f}, shares {isochrone.shares.round(2)}")
        try:
            return climber.refit(replace(moved, model=replace(plain, isochrone=isochrone)), plain.field, p)
        except NoClusterError:  # the models' errors must not cost a population that its own sequence supports
            return estimate


def take_turns(ensemble: Ensemble, isochrones: Isochrones) -> None:
    """Moves the `ensemble` from the mode of its splines to that with the isochrones."""
    turns = _Turns(ensemble, isochrones)
    unsettled = None  # all of them
    for _ in range(_MOST_TURNS):
        before = ensemble.probabilities()
        ensemble.sweep(turns.turn, unsettled)
        after = ensemble.probabilities()
        change, count = ensemble.engine.collective.sum([after.change_from(before), after.total.sum()])
        log.debug(f"turn: change {change / count:.4f}")
        if change < _SETTLED * count + 0.5:
            break
        if len(after) == len(before):
            changes = ensemble.engine.collective.sum(after.changes_from(before))
            unsettled = np.flatnonzero(changes > _SETTLED * ensemble.sizes(after)).tolist()
        else:
            unsettled = None
