"""One population's climb to its posterior mode, against a given field and given other populations."""

import logging
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from ..._support.progress import Progress
from ...backends import Engine
from ...backends.posterior import Background, Posterior
from ...backends.shortcuts.checks import with_nodes
from ...backends.shortcuts.thinning import ThinnedPosterior, sampled_posterior
from ...backends.shortcuts.windows import MIN_ODDS, Plan, Scanner, enough_nodes
from ...catalog import Catalog
from ...catalog.catalog import in_pieces
from ...catalog.coverage.footprint import Footprint
from ...catalog.subset import Subset
from ...config import Config
from ...errors import NoClusterError
from ...kernels.interface import PartSources, SourceTerms
from ...likelihood.field.density import Field
from ...likelihood.phase_space.motion import fit_motion
from ...likelihood.population.model import Model
from ...likelihood.population.others import CellCounts, SourcesAmongOthers
from ...likelihood.population.robust import HAS_A_SAY
from ...likelihood.population.structure import Structure
from ...likelihood.priors import Prior
from ...search.design import design
from ...search.design.sequence import MIN_COLORS, first_extinction
from ...search.scales import MIN_MEMBERS
from ..sampling.laplace import Laplace, climb, curvature, off_the_saddle
from .held_sequence import HeldSequence
from .labels import relabel
from .pairs import Odds

log = logging.getLogger("miectorch")
Pair = tuple[np.ndarray, np.ndarray]  # each [sources]
LIKELY = 0.01  # a source with less weight as a member has no say in a design
_REACH = -18.0  # log odds; a source with less is evaluated again only for a new design, or at the start of a stage
_ALWAYS_REACHED = 64  # sources, so that no share of the catalogue is left without any
_ROUGH, _NEAR, _TOP = 5.0, 3.0, 0.1  # nats that a climb may leave: of a new design, between refits, and at the end
_STEERING = 450  # members, whose curvature is enough to steer a climb
_APPROACH = 2000  # members, on whom a new design makes its first climb
_SPARSE = 5  # members, for which one in a sample stands
_SADDLE = -0.5  # a curvature below this is beyond the noise of a float32 gradient
_MAX_SADDLES = 2  # that a climb may leave
_SAME_GRID = 0.7, 1.05  # needed nodes over present ones; a new grid costs a scan of every source
_MAX_CLIMBS = 8  # each on windows of its own; a mode that is still moving after these is reported as unsettled


@dataclass(frozen=True)
class Estimate:
    """A population's model at its mode."""

    model: Model
    laplace: Laplace
    settled: bool  # the optimiser ended at a maximum
    evaluations: int  # of the gradient, so far
    seed_size: float  # the members that its start promised
    asked: np.ndarray  # the proper motion that the user pointed at; empty if none
    kin: int = -1  # as its seed has it
    significance: float = 0.0  # once all populations have settled
    held: HeldSequence | None = None


class OtherPopulations(NamedTuple):
    """The other populations, as one sees them whose catalogue holds only the sources near it."""

    log_odds: np.ndarray  # summed, of those sources
    sample: Catalog  # an even one of the whole catalogue
    log_prior_odds: np.ndarray  # summed, of the sample
    total: int  # the whole catalogue's rows
    is_sampled: np.ndarray  # which of the population's sources are in the sample


def _steering(posterior: Posterior | ThinnedPosterior, at: Laplace) -> Laplace:
    """`at` with the curvature of `posterior`. That of a sparse sample is sound only at the sample's own mode."""
    found = curvature(posterior, at)[0]
    if isinstance(posterior, Posterior) and posterior.weight > _SPARSE:
        found = replace(curvature(posterior, climb(posterior, found, 40)[0])[0], mode=at.mode)
    return found


class Climber:
    """Moves estimates of one population against one field. It keeps the last scan, which is the costly part.

    `log_field` has the field's log densities. With `rows`, only those sources are evaluated, and the others count as field stars.
    """

    def __init__(
        self,
        catalog: Catalog,
        log_field: Pair,
        other_populations: OtherPopulations | None,
        config: Config,
        engine: Engine,
        footprint: Footprint | None = None,
        rows: np.ndarray | None = None,
    ) -> None:
        self.footprint = footprint
        self.given_rows = rows
        self.rows = slice(None) if rows is None else rows
        self.catalog = catalog
        self.log_field = log_field
        self.other_populations = other_populations
        self.config = config
        self.engine = engine
        self._sources: tuple | None = None
        self._log_tails: np.ndarray | float = -np.inf  # the odds of those sources being in the tails
        self._scanner: tuple | None = None
        self._scanned: tuple | None = None

    def own_catalog(self) -> Catalog:
        """The sources at the `rows`."""
        return in_pieces(self.catalog, [self.rows])[0]

    def _among_others(self, model: Model) -> SourcesAmongOthers:
        catalog = self.catalog
        rows = self.rows
        other_populations = self.other_populations
        cells = model.structure.cells
        log_field = self.log_field[0][rows], self.log_field[1][rows]
        sources = model.sources(self.own_catalog(), self.engine, log_field)
        counted = other_populations.sample if other_populations else catalog
        cell = sources.cell if counted is catalog and isinstance(rows, slice) else cells.index(counted)
        self._log_tails = model.log_tail_odds(self.own_catalog(), self.engine, log_field) if model.tails else -np.inf
        if other_populations is None and model.tails is None:
            return SourcesAmongOthers.counted(sources, -np.inf, CellCounts.from_counts(np.bincount(cell)))
        log_odds, log_prior = (
            (other_populations.log_odds, other_populations.log_prior_odds) if other_populations else (-np.inf, -np.inf)
        )
        if model.tails:
            log_prior = np.logaddexp(log_prior, model.tails.log_prior_odds(model)[cell])
        census = CellCounts.by_prior(cell, np.asarray(log_prior))
        if other_populations:
            census = census._replace(sources=census.sources * other_populations.total / len(cell))
        return SourcesAmongOthers.counted(sources, np.logaddexp(log_odds, self._log_tails), census)

    def sources(self, model: Model) -> PartSources:
        """The kernels' view of the `rows`."""
        key = model.structure.cells, model.motion, model.isochrone, model.tails
        if self._sources is None or any(new is not old for new, old in zip(key, self._sources)):
            self._sources = *key, self._among_others(model)
        return self._sources[-1]

    def terms(self, estimate: Estimate) -> SourceTerms:
        """Every source's terms at the mode. Its odds are against the whole background."""
        model = estimate.model
        sources = self.sources(estimate.model)
        structure = estimate.model.structure
        if self._scanner is None or self._scanner[0] is not sources or self._scanner[1] != structure.color_nodes:
            self._scanner = sources, structure.color_nodes, Scanner(sources, structure, self.engine)
            self._scanned = None
        if self._scanned is None or not np.array_equal(self._scanned[0], estimate.laplace.mode):
            tables = structure.tables(model.prior.constrain(estimate.laplace.mode))
            structure.check_kernel(sources, tables, self.engine)
            self._scanned = estimate.laplace.mode, self._scanner[2](tables)
        return self._scanned[1]

    def extinctions(self, estimate: Estimate, rows: np.ndarray) -> np.ndarray:
        """The mean A_V of the sources at `rows`, as members."""
        model = estimate.model
        catalog = replace(self.catalog, av_max_default=self.catalog.av_max_fallback)
        sources = model.sources(catalog.take(rows), self.engine, (self.log_field[0][rows], self.log_field[1][rows]))
        tables = model.structure.tables(model.prior.constrain(estimate.laplace.mode))
        return Scanner(sources, model.structure, self.engine)(tables).av_mean

    def odds(self, estimate: Estimate) -> Odds:
        """Against the field alone, of the sources within the population's reach."""
        model = estimate.model
        terms = self.terms(estimate)
        sources = self.sources(estimate.model)
        logits = model.structure.cell_logits(model.prior.constrain(estimate.laplace.mode))
        others = np.logaddexp(
            np.logaddexp(0, self.other_populations.log_odds) if self.other_populations else 0, self._log_tails
        )
        by_astrometry = logits[sources.cell] + terms.log_astrometry - sources.log_field_astrometry + others
        posterior = terms.log_odds + others
        if model.tails:
            posterior, by_astrometry = np.logaddexp([posterior, by_astrometry], self._log_tails)
            logits = np.logaddexp(logits, model.tails.log_prior_odds(model))
        rest = logits, model.structure.cells
        if not isinstance(self.rows, slice):
            return Odds(self.rows, posterior, by_astrometry, *rest)
        # The sequence may still move a long way, so a source is within reach by its astrometry alone.
        is_near = np.fmax(posterior, by_astrometry) > _REACH
        is_near[:: len(is_near) // _ALWAYS_REACHED + 1] = True
        return Odds(np.flatnonzero(is_near), posterior[is_near], by_astrometry[is_near], *rest)

    def evidence(self, estimate: Estimate) -> float:
        """The log of the evidence for the population over that for its background alone, by Laplace's method."""
        model, laplace = estimate.model, estimate.laplace
        census = CellCounts.of(self.sources(model), self.engine.collective)
        gain = self.engine.collective.sum(np.logaddexp(0, self.terms(estimate).log_odds).sum())
        gain += Background(model.structure, model.prior, self.engine, census)(laplace.mode)[0]
        # On the flat vector the prior is about a unit Gaussian around its typical values.
        highest = Background(model.structure, model.prior, self.engine)(model.prior.unconstrain({}))[0]
        return float(gain - highest + np.linalg.slogdet(laplace.root)[1])

    def evidence_of_sequence(self, estimate: Estimate) -> float:
        """The part of the `evidence` that would be lost if the members shone like the field."""
        odds = self.odds(estimate)
        return self.evidence(estimate) - self.engine.collective.sum(
            (np.logaddexp(0, odds.by_astrometry) - expit(odds.posterior)).sum()
        )

    def _regrid(self, estimate: Estimate, weights: np.ndarray, may_shrink: bool) -> Estimate:
        model = estimate.model
        values = estimate.model.each_values(estimate.laplace.mode[None])
        (count,) = enough_nodes(model.structure, values, self.sources(model), weights, self.engine.collective)
        count = count if may_shrink else max(count, model.structure.color_nodes)
        if not self.config.color_nodes and _SAME_GRID[0] < count / model.structure.color_nodes <= _SAME_GRID[1]:
            return estimate
        return replace(estimate, model=with_nodes(model, self.config.color_nodes or int(count)))

    def _problem(self, estimate: Estimate) -> tuple[PartSources, Structure, Prior, Plan, Engine]:
        """A posterior's arguments, with the windows that the current mode needs and a margin to move in."""
        model, terms = estimate.model, self.terms(estimate)
        margin = np.array([-1, 1] * 2) * max(model.structure.color_nodes // 100, 2)
        plan = Plan(terms.log_odds + 1, np.zeros(terms.windows.shape, np.int32))
        rows = np.flatnonzero(plan.log_odds > np.log(MIN_ODDS))
        own = terms.windows.take(rows, 0)
        own = np.where((own[:, ::2] < own[:, 1::2]).repeat(2, 1), own + margin, 0)
        plan.windows[rows] = own.clip(0, model.structure.color_nodes)
        return self.sources(model), model.structure, model.prior, plan, self.engine

    def optimize(self, estimate: Estimate, weights: np.ndarray, enough: float, fresh: bool) -> Estimate:
        """Climbs until a climb on new windows gains less than `enough`. A `fresh` start has no curvature yet."""
        weights = weights[self.rows]
        with Progress("Mode", "climbs") as progress:
            for attempt in range(_MAX_CLIMBS):
                estimate = self._regrid(estimate, weights, attempt < 2)  # two grids could else call for each other
                problem, laplace = self._problem(estimate), estimate.laplace
                # A new design is far from its mode, and a sample of the members shows the way as well as all.
                sample = sampled_posterior(*problem, _APPROACH) if enough == _ROUGH and not attempt else None
                posterior = sample or ThinnedPosterior(*problem, laplace.mode[None])  # exact at that one anchor
                if fresh or attempt:
                    laplace = _steering(sampled_posterior(*problem, _STEERING) or posterior, laplace)
                laplace, gain = climb(posterior, laplace, 25 if fresh and not attempt else 60)
                estimate = replace(
                    estimate,
                    laplace=laplace,
                    settled=gain < enough and not sample,
                    evaluations=estimate.evaluations + posterior.evaluations,
                )
                weights = expit(self.terms(estimate).log_odds)
                count = self.engine.collective.sum(weights.sum())
                progress.advance(status=f"{count:,.0f} members")
                log.debug(
                    f"climb: gain {gain:.2f}, {posterior.evaluations} evaluations, {len(posterior.rows)} active, {estimate.model.structure.color_nodes} nodes, {count:.1f} members"
                )
                if count < MIN_MEMBERS / 2:
                    raise NoClusterError("No cluster found: when fitted, the overdensity dissolves into the field.")
                if estimate.settled:
                    break
        return estimate

    def _with_even_sample(self, weights: np.ndarray) -> Subset:
        if self.other_populations:
            return Subset(
                self.catalog, self.engine.collective, (weights > LIKELY) | self.other_populations.is_sampled, 0
            )
        return Subset(self.catalog, self.engine.collective, weights > LIKELY)

    def restart(
        self, field: Field, weights: np.ndarray, av: np.ndarray | None, wings: bool, seed_size: float, asked: np.ndarray
    ) -> Estimate:
        """Designs the model anew from members of these `weights` and A_V, if known, and climbs most of the way."""
        seen = self._with_even_sample(weights)
        catalog = seen.catalog
        own = seen.of(weights)
        count = self.engine.collective.sum(weights.sum())
        if (
            self.other_populations
            and catalog.features.color
            and np.isfinite(catalog.photometry[own > HAS_A_SAY][:, [0, catalog.reference_band]]).all(1).sum()
            < MIN_COLORS
        ):
            raise NoClusterError("No cluster found: too few of its members have a colour.")
        av = first_extinction(catalog, own) if av is None else seen.of(av)
        motion = fit_motion(catalog, own, self.config)
        structure, prior, start = design(
            catalog, own, av, self.config, wings, motion, count / (self.other_populations or seen).total, self.footprint
        )
        motion = None if structure.frame else motion  # it was only a first guess
        fallback = catalog.av_max_fallback if catalog.has_extinction else None
        model = Model(catalog.features, field, structure, prior, fallback, motion)
        mode = prior.unconstrain(start)
        laplace = Laplace(mode, np.eye(len(mode)) / np.sqrt(count + 1))
        return self.optimize(Estimate(model, laplace, False, 0, seed_size, asked), weights, enough=_ROUGH, fresh=True)

    def refit(self, estimate: Estimate, field: Field, weights: np.ndarray) -> Estimate:
        """Climbs again, against a new `field` and with the velocity of members of these `weights`."""
        motion = estimate.model.motion
        if motion:
            seen = self._with_even_sample(weights)
            motion = fit_motion(seen.catalog, seen.of(weights), self.config) or motion
        model = replace(estimate.model, field=field, motion=motion)
        return self.optimize(replace(estimate, model=model), weights, enough=_NEAR, fresh=False)

    def polish(self, estimate: Estimate, weights: np.ndarray) -> Estimate:
        """Climbs to the very top, and measures the curvature there."""
        estimate = replace(estimate, laplace=relabel(estimate.model, estimate.laplace, self.engine))
        for tries_left in reversed(range(_MAX_SADDLES + 1)):
            estimate = self.optimize(estimate, weights, enough=_TOP, fresh=True)
            posterior = ThinnedPosterior(*self._problem(estimate), estimate.laplace.mode[None])
            laplace, flattest = curvature(posterior, estimate.laplace, central=True)
            if flattest > _SADDLE or not tries_left:
                break
            estimate = replace(estimate, laplace=off_the_saddle(posterior, laplace))
        return replace(
            estimate,
            laplace=laplace,
            settled=estimate.settled and flattest > _SADDLE,
            evaluations=estimate.evaluations + posterior.evaluations,
        )
