"""Decides which populations have tails, and which smaller populations were only pieces of those."""

from __future__ import annotations

import logging
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.special import expit, logsumexp

from ..._support import sky
from ...catalog import Catalog
from ...catalog.coverage.footprint import Footprint
from ...catalog.subset import Subset
from ...likelihood.phase_space.galactic import central_state
from ...likelihood.population.model import Model
from ...likelihood.priors import GaussianPrior, normal
from ...likelihood.priors.terms import SPACE
from ...search.census.groups import DECISIVE
from ..mode.climber import LIKELY, Estimate
from ..mode.ensemble import Ensemble, worth_of_a_part
from .em import Rest, TailFit, usual_weights, with_cover, without_tails
from .odds import Tails

log = logging.getLogger("miectorch")
_TIMES = np.array([0.0, 10, 22, 36, 52, 70, 90, 115, 145, 180, 225, 280, 350, 440])  # Myr since a star left
_YOUNGEST = 50.0  # Myr; before that, the stars around a cluster are those that were born beside it
_EXPANDING = 0.04  # km/s/pc; a group that grows as fast as this is far younger than that
_JACOBI = 1.1  # pc, times the cube root of the number of members
_HALO_WITH_TAILS = 0.3  # of the Jacobi radius; the most by which a halo may then exceed its least size
_FARTHEST = 0.2  # mas
_LEAST_COVERED = 0.25  # of the tails; a smaller catalogue shows only their roots, which a halo describes as well
_ROOTS = 15, 0.05  # stars, and a share of the members
_LENIENCE = (
    2.0  # times what a part must usually earn; a free shape follows real tails more closely than Hill's equations can
)
_MATTERS = -7.0  # log odds
_PROMISING = 0.5  # of the evidence that tails need; with less at their usual shape, no other is tried


def _prior(members: float) -> GaussianPrior:
    return GaussianPrior(
        {
            "log_radius": normal(np.log(_JACOBI * np.cbrt(members)), 0.25),
            "corotation": normal(0.5, 0.4),
            "log_spread": normal(np.log(0.3), 0.4),
            "log_speed": normal(np.log(0.3), 0.5),
            "log_heating": normal(np.log(0.25), 0.8),
            "turn": normal(0, 0.15),
            "velocity_shift": normal([0, 0, 0], 0.3),
        }
    )


def _covers(footprint: Footprint, model: Model, places: np.ndarray) -> np.ndarray:
    """Which Galactic `places` [..., 3] lie on the catalogue's sky, and within its range of parallaxes there."""
    distance = np.linalg.norm(places, axis=-1)
    vectors = places @ sky.to_galactic() / distance[..., None]
    is_inside = footprint.contains(vectors)
    patches = model.field.places
    if patches is not None:
        low, high = np.moveaxis(patches.parallax_limits[(vectors @ patches.patches.centers.T).argmax(-1)], -1, 0)
        is_inside &= (1000 / distance > low) & (1000 / distance < high)
    return is_inside


def _own_parts(
    model: Model, tails: Tails, catalog: Catalog, odds: np.ndarray, prior: float, index: int
) -> tuple[np.ndarray, np.ndarray]:
    """Of population `index`: its core, its halo within the Jacobi radius, and the halo beyond, which tails would replace.

    Returns their posterior odds [3, sources] and prior odds [3], from those of all populations and its own `prior` odds.
    """
    assert model.structure.frame is not None
    rows = np.flatnonzero(odds[index] > np.exp(_MATTERS))
    in_core = np.ones(len(catalog))
    beyond = np.zeros(len(catalog))
    near = catalog.take(rows)
    placement = model.structure.frame.placement(near, tails.values)
    in_core[rows] = placement.p_core
    if model.tails is None:
        beyond[rows] = tails.beyond_the_tide(near, placement)
    parts = odds[index] * np.array([in_core, (1 - in_core) * (1 - beyond), (1 - in_core) * beyond])
    halos = parts[1:] @ (1 / (1 + odds.sum(0))) + 1e-6
    share = expit(tails.values[f"{SPACE}_halo_logit"][0])
    return parts, prior * np.r_[1 - share, share * halos / halos.sum()]


class _Trial:
    """Tails for population `index`, from their `start`. It holds the sources that they could reach, alike in all processes."""

    def __init__(self, ensemble: Ensemble, index: int, start: Tails, prior: GaussianPrior) -> None:
        catalog = ensemble.catalog
        engine = ensemble.engine
        model = ensemble.estimates[index].model
        assert ensemble.footprint is not None and model.structure.frame is not None
        odds, self.priors = ensemble.odds(without_tails=index)
        is_reached = np.isin(np.arange(len(catalog)), start.rows(catalog))
        seen = Subset(catalog, engine.collective, is_reached | (odds.total > np.exp(_MATTERS)), 0)
        order = np.argsort(~seen.of(is_reached), kind="stable")
        count = int(seen.of(is_reached).sum())
        own = seen.catalog.take(order)
        self.odds = np.array([seen.of(each)[order] for each in odds])
        self.index = index
        self.total = seen.total
        self.own, self.own_priors = _own_parts(model, start, own, self.odds, self.priors[index], index)

        reached = replace(own.take(slice(count)), av_max_default=catalog.av_max_fallback)
        log_field = seen.of(np.array(ensemble.log_field))[:, order[:count]]
        offsets = start.log_offsets(model, reached, log_field, engine.apart)
        covers = partial(_covers, ensemble.footprint, model)
        self.fit = TailFit(prior, start.states(model, reached), offsets, self.priors[index], covers)

    def rest(self, pieces: list[int], with_pieces: bool) -> Rest:
        """The field with the other populations, and the cluster. With the `pieces` comes the halo beyond its tide."""
        others = np.setdiff1d(range(len(self.priors)), [self.index, *pieces])
        odds = [1 + self.odds[others].sum(0), *self.own, *self.odds[pieces]]
        prior = [1 + self.priors[others].sum(), *self.own_priors, *self.priors[pieces]]
        count = len(odds) if with_pieces else 3
        return Rest(np.array(odds[:count]), np.array(prior[:count]), self.total)

    def pieces(self, tails: Tails, sizes: np.ndarray) -> list[int]:
        """The smaller populations that lie mostly where the `tails` would outweigh the field."""
        terms = self.fit.log_odds(tails)
        in_tails = expit(logsumexp(terms, 0, usual_weights(tails.times)[:, None]))
        p = (self.odds / (1 + self.odds.sum(0)))[:, : len(in_tails)]
        return np.flatnonzero((p @ in_tails > sizes / 2) & (sizes < sizes[self.index])).tolist()

    def tried(self, start: Tails, pieces: list[int], sizes: np.ndarray, is_known: bool) -> Tails | None:
        """The best tails in place of the populations `pieces`, if the evidence asks for both of them or they are known."""
        rest = self.rest(pieces, False)
        beyond = self.own[2] @ (1 / (1 + self.odds.sum(0)))
        replaced = [1 + beyond, *sizes[pieces]]
        found = self.fit.shares(start, rest)
        bare = without_tails(rest)
        if not is_known and found.log_evidence - bare < _PROMISING * worth_of_a_part(found.of_sources.sum()):
            return None
        tails, found = self.fit.best(start, rest, found)
        evidence = self.fit.log_evidence(tails, found)
        halves = np.split(np.arange(len(tails.covered)), 2)
        lesser = found.log_evidence - max(self.fit.shares(tails, rest, half).log_evidence for half in halves)
        before = without_tails(self.rest(pieces, True)) - _LENIENCE * sum(map(worth_of_a_part, replaced))
        log.debug(
            f"tails: {found.of_sources.sum():.0f} stars in place of {np.round(replaced)}, evidence {evidence - bare:.0f}, "
            f"{evidence - before:.0f} over those, {lesser:.0f} for the lesser; {self.fit.prior.unconstrain(tails.shape).round(1)}"
        )
        needed = max(before, bare + worth_of_a_part(found.of_sources.sum()))
        if not is_known and (evidence < needed or lesser < DECISIVE):
            return None
        members = found.scales[1:] @ rest.prior[1:]
        return replace(
            tails,
            weights=found.weights * self.priors[self.index] / members,
            significance=float(np.sqrt(2 * max(evidence - bare, 0))),
        )


def _within_the_tide(estimate: Estimate, tails: Tails) -> Estimate:
    """With these `tails`. Its halo may then not be much wider than the tide allows, or it would take their stars back."""
    structure = estimate.model.structure
    assert structure.frame is not None
    limit = np.degrees(_HALO_WITH_TAILS * np.exp(tails.shape["log_radius"][0]) * tails.parallax / 1000)
    structure = replace(
        structure, frame=replace(structure.frame, halo_limit=min(float(limit), structure.frame.halo_limit))
    )
    return replace(estimate, model=replace(estimate.model, structure=structure, tails=tails))


def _start(ensemble: Ensemble, index: int, prior: GaussianPrior, age: float | None) -> Tails | None:
    """Tails of the usual shape, or as they were last fitted. None if the catalogue could not show any."""
    estimate = ensemble.estimates[index]
    times = np.unique(_TIMES.clip(max=age or np.inf))
    model = estimate.model
    values = estimate.model.prior.constrain(estimate.laplace.mode)
    if (
        not (ensemble.footprint and model.structure.frame)
        or values["astrometry_mean"][2] < _FARTHEST
        or times[-1] < _YOUNGEST
    ):
        return None
    state = central_state(model.structure.frame, values)
    usual = usual_weights(times)
    if (
        not model.structure.frame.field_velocity
    ):  # perspective alone gives the radial velocity, as a bound cluster does not expand
        state[3:] -= values[f"{SPACE}_gradient"][0] * state[:3]
    if isinstance(model.tails, Tails):
        return replace(model.tails, state=state, values=values)
    if age is None and model.structure.frame.field_velocity and values[f"{SPACE}_gradient"][0] > _EXPANDING:
        return None
    tails = Tails(prior.constrain(0 * prior.mean), state, times, usual, usual, values)
    tails = with_cover(tails, partial(_covers, ensemble.footprint, model))
    return tails if tails.ratio > _LEAST_COVERED * usual.sum() else None


def _has_roots(ensemble: Ensemble, index: int, start: Tails) -> bool:
    """Whether the population has members beyond its tide. Its halo would hold the first stretch of any tails."""
    p = ensemble.probabilities()[index]
    frame = ensemble.estimates[index].model.structure.frame
    assert frame is not None
    seen = Subset(ensemble.catalog, ensemble.engine.collective, p > LIKELY, 0)
    beyond = seen.of(p) @ (start.beyond_the_tide(seen.catalog, frame.placement(seen.catalog, start.values)) > 0.5)
    return bool(beyond > max(_ROOTS[0], _ROOTS[1] * seen.of(p).sum()))


def _give_tails(ensemble: Ensemble, index: int, age: float | None) -> list[int] | None:
    """Returns the populations that its tails have replaced, or None if it has none."""
    sizes = ensemble.sizes(ensemble.probabilities())
    estimate = ensemble.estimates[index]
    prior = _prior(sizes[index])
    is_known = estimate.model.tails is not None
    start = _start(ensemble, index, prior, age)
    if start is None or not (is_known or _has_roots(ensemble, index, start)):
        return None
    trial = _Trial(ensemble, index, start, prior)
    pieces = [each for each in trial.pieces(start, sizes) if not len(ensemble.estimates[each].asked)]
    pieces = pieces if ensemble.config.populations == "auto" and not is_known else []
    for replaced in [pieces, []] if pieces else [[]]:
        tails = trial.tried(start, replaced, sizes, is_known)
        if tails:
            ensemble.replace_one(index, _within_the_tide(estimate, tails), replaced)
            return replaced
    return None


def fit_tails(ensemble: Ensemble, only_known: bool = False) -> bool:
    """Gives tails to the populations that have them, largest first. Returns whether there are any."""
    gone: list[int] = []
    for index, estimate in enumerate(list(ensemble.estimates)):
        if index not in gone and (estimate.model.tails or not only_known):
            age = estimate.model.isochrone.age if estimate.model.isochrone else None
            gone += _give_tails(ensemble, index, age) or []
    ensemble.keep([index for index in range(len(ensemble.estimates)) if index not in gone])
    return any(each.model.tails for each in ensemble.estimates)
