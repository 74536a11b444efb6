"""From seeds to the mode of all populations, in three stages. Each takes and returns what a checkpoint holds."""

import logging
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ..catalog import Catalog
from ..catalog.subset import Subset
from ..cluster.design.sequence import MIN_COLORS
from ..cluster.robust import HAS_A_SAY
from ..config import Config
from ..engine import Engine
from ..errors import NoClusterError
from ..field import Field, fit_field
from ..search.records import CandidateRecord
from ..search.seeds import MAX_POPULATIONS
from ..search.sighting import LARGE, Sighting, needs_census
from ..search.splits import in_the_wings, split
from ..support import sky
from ..support.flags import Flag
from .ensemble import Ensemble
from .mode import LIKELY, Climber, Estimate
from .pairs import Memberships
from .start import MAX_CENSUS, Proposal, densest_at
from .support import is_supported

log = logging.getLogger("miectorch")
_MAX_FIELD_REFITS = 6
_TWINS = 10.0  # pc; the most that holds half of two clusters which the census takes for one
_DESIGNS = 0.2  # the least probability of a source that shapes a new design, lest the field widen it
_NEIGHBOR = 1.5  # of the radius that holds half of a population; one so far from the target is not the target
_SETTLED = 0.004  # the probabilities' total change from one refit to the next, per member
# Whatever the settings, a draft has the safeguards without which a cluster can grow into a rough field.
_SAFEGUARDS = {
    **dict.fromkeys(("field_extinction", "physical_widths", "off_sequence", "color_basis"), True),
    "shared_scatter": True,  # for speed alone: a thicker sequence needs fewer colour nodes
    "preset": None,
    "informative_prior": False,
    "binaries": "simplified",
}


@dataclass(frozen=True)
class Standing:
    """The populations so far, what the search saw, and warnings about the choice."""

    estimates: list[Estimate]
    candidates: list[CandidateRecord]
    doubts: tuple[Flag, ...]
    notes: tuple[str, ...] = ()
    significances: tuple[float, ...] = ()  # of each population, once all have settled
    is_census: bool = False  # whether the census has already told the populations apart


class ModeFinder:
    """Alternates between the field and the populations until all have settled."""

    def __init__(self, catalog: Catalog, config: Config, engine: Engine) -> None:
        self.config, self.engine, self.ensemble = config, engine, Ensemble(catalog, config, engine)
        self._are_apart = False  # whether the census has told the populations apart
        self._dusty = engine.whole.any(catalog.av_max)

    @property
    def catalog(self) -> Catalog:
        """Without its photometry, if the draft gave that up."""
        return self.ensemble.catalog

    @property
    def _needs_full_field_at_once(self) -> bool:
        """A draft sees too few of a large catalogue's stars that move like a small cluster, which would gather them."""
        return self._are_apart and self.engine.whole.span(len(self.catalog))[1] > LARGE

    def resume(self, progress: Standing) -> None:
        """Takes up the populations of a finished stage, and evaluates them for every source."""
        if self.catalog.features != progress.estimates[0].model.features:
            self.ensemble.catalog = replace(self.catalog, features=progress.estimates[0].model.features)
        self.ensemble.config, self._are_apart = self.config, progress.is_census
        self.ensemble.adopt(progress.estimates)

    def _fit_field(self, p_member: np.ndarray, earlier: Field | None = None, resize: bool = False) -> Field:
        ensemble = self.ensemble
        return fit_field(ensemble.catalog, p_member, ensemble.config, self.engine, earlier, resize, ensemble.footprint)

    def _restart(
        self, field: Field, p_members: Memberships, origins: list[Estimate], wings: bool, only: set[int] | None = None
    ) -> None:
        """Designs every population anew from its members, or `only` some."""
        self.ensemble.use_field(field)
        self.ensemble.begin(
            p_members, lambda climber, index: self._anew(climber, field, p_members[index], origins[index], wings), only
        )

    def _anew(self, climber: Climber, field: Field, p_member: np.ndarray, origin: Estimate, wings: bool) -> Estimate:
        av, shaping = self.catalog.av_max.copy(), p_member > _DESIGNS
        if self._dusty:
            av[shaping] = climber.extinctions(origin, shaping)
        estimate = climber.restart(field, p_member * shaping, av, wings, origin.promised, origin.asked)
        return replace(estimate, evaluations=estimate.evaluations + origin.evaluations)

    def _refit(self, field: Field, only: set[int] | None = None) -> None:
        ensemble, p_members, estimates = self.ensemble, self.ensemble.probabilities(), self.ensemble.estimates
        ensemble.use_field(field)
        ensemble.sweep(lambda climber, index: climber.refit(estimates[index], field, p_members[index]), only)

    def _places(self) -> tuple[np.ndarray, np.ndarray]:
        """Each population's centre as a unit vector, and the degrees that hold half of it."""
        p_members = self.ensemble.probabilities()
        seen = Subset(self.catalog, self.engine.whole, p_members.total > LIKELY, 0)
        vectors = sky.directions(seen.catalog)
        centers, radii = zip(
            *(sky.center_and_radius(vectors, p * (p > 0.5 * p.max())) for p in map(seen.of, p_members))
        )
        return np.array(centers), np.array(radii)

    def _at_target(self) -> tuple[np.ndarray, np.ndarray]:
        """Each population's distance from the target, and the radius that holds half of it, in degrees."""
        assert isinstance(self.config.target, tuple)
        centers, radii = self._places()
        return sky.separations(centers, sky.direction(*self.config.target)), radii

    def _split_off_neighbor(self, field: Field, joined: Subset, most: int) -> None:
        """The field cannot hold a neighbour that shares the target's motion. Two parts that overlap are one cluster."""
        before, p_member = self.ensemble.snapshot(), self.ensemble.probabilities()[0]
        if (second := split(joined.catalog, joined.of(p_member), by_motion=False)) is None:
            return
        self._try_adding(field, p_member * joined.back(second), most + 1)
        if len(self.ensemble.estimates) > len(before[0]):
            centers, radii = self._places()
            if not sky.separations(centers[0], centers[-1]) > radii[0] + radii[-1]:
                self.ensemble.restore(before)

    def _by_rank(self, sizes: np.ndarray) -> np.ndarray:
        """The populations' indices: the one that is densest at the target first, and then the largest."""
        order = np.argsort(-sizes, kind="stable")
        if self.config.target is None or len(order) == 1:
            return order
        first = densest_at(*self._at_target(), sizes)
        return np.append(first, order[order != first])

    def _weakest(self, most: int) -> int | None:
        """The smallest population that the data do not support, or that is one too many. The user's own stay."""
        estimates, sizes = self.ensemble.estimates, self.ensemble.sizes(self.ensemble.probabilities())
        order = [int(index) for index in self._by_rank(sizes)[:0:-1] if not len(estimates[index].asked)]
        unsupported = next((index for index in order if not is_supported(self.ensemble, index, self._are_apart)), None)
        return order[0] if unsupported is None and order and len(estimates) > most else unsupported

    def _prune(self, field: Field, most: int, wings: bool = False) -> None:
        """Drops populations one by one. Each leaves its members to the others as far as they shared them."""
        while len(self.ensemble.estimates) > 1 and (weakest := self._weakest(most)) is not None:
            freed = self.ensemble.probabilities()[weakest]
            self.ensemble.drop(weakest)
            p_members = self.ensemble.probabilities()
            self._restart(field, p_members, self.ensemble.estimates, wings, self.ensemble.sharing(p_members, freed))

    def _try_adding(self, field: Field, weights: np.ndarray, most: int) -> None:
        """Gives the share `weights` of each source to a new population, and keeps that if the data support it."""
        ensemble = self.ensemble
        snapshot, before, p_members = ensemble.snapshot(), ensemble.estimates, ensemble.probabilities()
        touched = ensemble.sharing(p_members, weights) | {len(before)}
        parts = p_members.times((1 - weights / p_members.total.clip(1e-12)).clip(0)) + Memberships.of([weights])
        sizes = ensemble.sizes(parts)
        origins = [replace(each, promised=min(each.promised, size)) for each, size in zip(before, sizes)]
        origins.append(replace(before[0], promised=sizes[-1], asked=np.zeros(0), evaluations=0))
        self._restart(field, parts, origins, False, touched)
        if is_born := len(ensemble.estimates) > len(before):
            self._refit(field, touched)
        if (
            not is_born
            or len(ensemble.estimates) <= len(before)
            or (not is_supported(ensemble, len(before)) if self._are_apart else self._weakest(most) is not None)
        ):
            ensemble.restore(snapshot)

    def _try_split(self, field: Field, joined: Subset, index: int, most: int, **options: bool) -> None:
        if index < len(self.ensemble.estimates) < most:
            p_member = self.ensemble.probabilities()[index]
            if (second := split(joined.catalog, joined.of(p_member), **options)) is not None:
                self._try_adding(field, p_member * joined.back(second), most)

    def _split_twins(self, field: Field) -> None:
        """The census joins two clusters whose cores are only a few pc apart."""
        joined, models = Subset(self.catalog, self.engine.whole, True), self.ensemble.estimates
        parallaxes = np.array([each.model.prior.constrain(each.laplace.mode)["astrometry_mean"][2] for each in models])
        for index in np.flatnonzero(1000 * np.radians(self._places()[1]) < _TWINS * parallaxes):
            self._try_split(field, joined, int(index), MAX_CENSUS, by_motion=False)

    def _choose_populations(self, field: Field, given: int) -> None:
        auto = self.config.populations == "auto"
        most = MAX_POPULATIONS if auto else max(int(self.config.populations), len(self.config.centers), given)
        if len(self.ensemble.estimates) > 1:
            self._refit(field)
            self._prune(field, most)
        if len(self.ensemble.estimates) >= most and self.config.target is None:
            return
        joined = Subset(self.catalog, self.engine.whole, True)  # a draft's catalogue is of a bounded size
        if len(self.ensemble.estimates) >= most:
            self._split_off_neighbor(field, joined, most)
            return
        for seeds in in_the_wings(joined.catalog, map(joined.of, self.ensemble.probabilities()), self.config):
            self._try_adding(field, joined.back(seeds.purity), most)
        for forced in (False,) if auto else (False, True):
            for index in range(len(self.ensemble.estimates)):
                self._try_split(field, joined, index, most, forced=forced)

    def first_draft(self, search: Callable[[], Sighting]) -> Standing:
        """The first stage, on the rows that the census or the `search` saw."""
        footprint, start, finder = self.ensemble.footprint, None, self
        if footprint and needs_census(self.catalog, self.config, self.engine.whole):
            start = Proposal.from_census(self.catalog, self.config, self.engine, footprint)
        start = start or Proposal.from_search(search())
        if start.scale > 1:
            sample = replace(self.catalog.take(start.rows), av_max_default=self.catalog.av_max_fallback)
            finder = ModeFinder(sample, self.config, self.engine)
        draft = finder._draft(start)
        scaled = [replace(each, promised=start.scale * each.promised) for each in draft.estimates]
        return replace(draft, estimates=scaled)

    def _draft(self, start: Proposal) -> Standing:
        """A quick field without the seeds, and the populations' modes against it: the initial member lists."""
        catalog, doubts, kept = self.catalog, start.doubts, list(range(len(start.sizes)))
        colored = np.isfinite(catalog.photometry[:, [0, catalog.reference_band]]).all(1)
        counts = self.engine.whole.sum([colored[each > HAS_A_SAY].sum() for each in start.strict])
        if catalog.features.color and counts[0] < MIN_COLORS and not self.config.preset:
            doubts += (
                Flag(
                    "photometry_unused",
                    f"Only {counts[0]:.0f} likely members have the colour {catalog.features.color_name}, so the photometry was not used. Try another --color.",
                ),
            )
            catalog = catalog.without_photometry()
        elif catalog.features.color:
            kept = [each for each in kept if counts[each] >= MIN_COLORS or not each or len(start.asked[each])]
        self.ensemble.catalog, self.ensemble.config = catalog, self.config.updated(**_SAFEGUARDS)
        generous, self._are_apart = start.generous.take(kept), start.is_census
        field = self._fit_field(generous.total)
        if self._needs_full_field_at_once:
            field = self._fit_field(generous.total, field, resize=True)
        self.ensemble.use_field(field)

        def first(climber: Climber, index: int) -> Estimate:
            own = kept[index]
            return climber.restart(field, start.strict[own], None, False, start.sizes[own], start.asked[own])

        self.ensemble.begin(generous, first)
        if not start.is_census or len(kept) < (0 if self.config.populations == "auto" else self.config.populations):
            self._choose_populations(field, sum(bool(len(each)) for each in start.asked))
        elif self.config.populations == "auto":
            self._split_twins(field)
        return Standing(self.ensemble.estimates, start.candidates, doubts, start.notes, is_census=start.is_census)

    def full_field(self, draft: Standing) -> Standing:
        """The field sized by BIC without the draft's members, and the populations designed anew from those."""
        self.resume(draft)
        p_members = self.ensemble.probabilities()
        total = p_members.total
        listed = (total > 0.5).astype(float) if self.config.paper else total  # the paper has a list, not weights
        field = self._fit_field(listed, draft.estimates[0].model.field, not self._needs_full_field_at_once)
        self._restart(field, p_members, draft.estimates, wings=not field.strongly_coupled)
        return replace(draft, estimates=self.ensemble.estimates)

    def _alternate(self) -> None:
        """Refits the field weighted by 1 - p, and the populations against it, until the members stop changing."""
        # The cluster explains reddened field stars better than a field that ignores av_max, so each refit would cede more.
        blind = self._dusty and not self.config.field_extinction
        for _ in range(0 if blind or self.config.paper else _MAX_FIELD_REFITS):
            before, earlier = self.ensemble.probabilities(), self.ensemble.estimates[0].model.field
            self._refit(self._fit_field(before.total, earlier))
            after = self.ensemble.probabilities()
            change, count = self.engine.whole.sum([after.change_from(before), after.total.sum()])
            log.debug(f"refit: change {change / count:.4f}")
            if change < _SETTLED * count + 0.2:
                break

    def settle(self, sized: Standing) -> Standing:
        """The mode of the field and the populations together, and the curvature there. They end in their order of rank."""
        self.resume(sized)
        ensemble, count = self.ensemble, 0
        while count != len(ensemble.estimates):  # a population may drift into another's wings as it settles
            self._alternate()
            count, field = len(ensemble.estimates), ensemble.estimates[0].model.field
            self._prune(field, count, wings=not field.strongly_coupled)
        estimates, p_members = ensemble.estimates, ensemble.probabilities()
        ensemble.sweep(lambda climber, index: climber.polish(estimates[index], p_members[index]))
        order = self._by_rank(ensemble.sizes(ensemble.probabilities()))
        if self.config.target and not ensemble.estimates[order[0]].asked.size:
            offset, radius = (each[order[0]] for each in self._at_target())
            if offset > _NEIGHBOR * radius:
                raise NoClusterError(
                    f"No cluster found at the target: the fit that started there ended on a neighbour, {offset:.2f} deg away. "
                    "Check the place, or try --populations auto or --members."
                )
        evidences = np.array([ensemble.climber(index).evidence(ensemble.estimates[index]) for index in order])
        significances = tuple(np.sqrt(2 * evidences.clip(0)).tolist())
        return replace(sized, estimates=[ensemble.estimates[index] for index in order], significances=significances)
