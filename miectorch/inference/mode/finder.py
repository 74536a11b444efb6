"""From seeds to the mode of all populations, in three stages. Each takes and returns what a checkpoint holds."""

import logging
from dataclasses import dataclass, replace
from functools import partial
from itertools import combinations

import numpy as np

from ..._support import sky
from ..._support.flags import Flag
from ...backends import Engine
from ...catalog import Catalog
from ...catalog.subset import Subset
from ...config import Config
from ...errors import NoClusterError
from ...likelihood.field.density import Field
from ...likelihood.field.fitting import fit_field
from ...likelihood.population.robust import HAS_A_SAY
from ...search.census.groups import DECISIVE
from ...search.census.moves import SURE_POWER
from ...search.census.proposal import NO_CLUSTER, Proposal, Seed
from ...search.choice import densest_at
from ...search.design.sequence import MIN_COLORS
from ...search.records import CandidateRecord
from ...search.views import LARGE
from ..tails.choice import fit_tails
from .climber import LIKELY, Climber, Estimate
from .ensemble import TRACE, Ensemble
from .pairs import Memberships

log = logging.getLogger("miectorch")
_MAX_FIELD_REFITS = 6
_DESIGNS = 0.2  # the least probability of a source that shapes a new design, lest the field widen it
_NEIGHBOR = 1.5  # of the radius that holds half of a population; one so far from the target is not the target
_MAY_BE_ONE = 0.01  # the share of their members that two populations have in common
_BY_SEQUENCE = 30.0  # nats, that a population on trial must earn; the stars of a moving group can give 20
_UNASKED = 50.0  # nats, for a weak group in the middle of a catalogue, at which nobody has pointed
_OUTGROWN = 15.0  # times its seed; one that has grown more has become a model of the field
_SETTLED = 0.004  # the probabilities' total change from one refit to the next, per member
# A draft has these whatever the settings say. The paper starts from a list of members, and its model cannot do without
# one: from the census alone it grows into the rough field. docs/model.md has the figures.
_SAFEGUARDS = {
    **dict.fromkeys(("field_extinction", "physical_widths", "off_sequence", "color_basis"), True),
    "shared_scatter": True,  # for speed alone: a thicker sequence needs fewer colour nodes
    "preset": None,
    "informative_prior": False,
    "binaries": "simplified",
}


@dataclass(frozen=True)
class ModeState:
    """The populations so far, what the census saw, and warnings about the choice."""

    estimates: list[Estimate]
    candidates: list[CandidateRecord]
    n_unfitted: int  # the last of those
    flags: tuple[Flag, ...]
    has_full_field: bool  # as against the quick one of a draft


class ModeFinder:
    """Alternates between the field and the populations until all have settled."""

    def __init__(self, catalog: Catalog, config: Config, engine: Engine, proposal: Proposal) -> None:
        self.proposal = proposal
        self.config = config
        self.engine = engine
        self.ensemble = Ensemble(catalog, config, engine)
        self._dusty = engine.collective.any(catalog.av_max)
        # The field keeps the groups that were not chosen. If it gave them up, a population's halo would take them.
        self._left = self._of_share(proposal.left, "p").total

    def _of_share(self, seeds: list[Seed], name: str) -> Memberships:
        start = self.engine.collective.span(len(self.catalog))[0]
        rows = [each.rows.astype(int) - start for each in seeds]
        values = [getattr(each, name) for each in seeds]
        return Memberships.within(rows, values, len(self.catalog))

    @property
    def catalog(self) -> Catalog:
        """Without its photometry, if the draft gave that up."""
        return self.ensemble.catalog

    @property
    def _is_large(self) -> bool:
        """It then needs its full field at once. A draft sees too few stars that move like a small cluster, which would gather them."""
        return bool(self.ensemble.footprint) and self.engine.collective.span(len(self.catalog))[1] > LARGE

    def resume(self, progress: ModeState) -> None:
        """Takes up the populations of a finished stage, and evaluates them for every source."""
        if self.catalog.features != progress.estimates[0].model.features:
            self.ensemble.catalog = replace(self.catalog, features=progress.estimates[0].model.features)
        self.ensemble.config = self.config
        self.ensemble.adopt(progress.estimates)

    def _fit_field(self, p_member: np.ndarray, earlier: Field | None = None, resize: bool = False) -> Field:
        ensemble = self.ensemble
        p_member = p_member * (1 - self._left)
        return fit_field(ensemble.catalog, p_member, ensemble.config, self.engine, earlier, resize, ensemble.footprint)

    def _refit(self, field: Field, only: list[int] | None = None) -> None:
        estimates = self.ensemble.estimates
        self.ensemble.use_field(field)
        self.ensemble.sweep(lambda climber, index, p: climber.refit(estimates[index], field, p), only)

    def _at_target(self) -> tuple[np.ndarray, np.ndarray]:
        """Each population's distance from the target, and the radius that holds half of it, in degrees."""
        assert isinstance(self.config.target, tuple)
        p_members = self.ensemble.probabilities()
        seen = Subset(self.catalog, self.engine.collective, p_members.total > LIKELY, 0)
        vectors = sky.directions(seen.catalog)
        centers, radii = zip(
            *(sky.center_and_radius(vectors, p * (p > 0.5 * p.max())) for p in map(seen.of, p_members))
        )
        return sky.separations(np.array(centers), sky.direction(*self.config.target)), np.array(radii)

    def _by_rank(self) -> list[int]:
        """The populations' indices: the one that is densest at the target first, and then the largest."""
        sizes = self.ensemble.sizes(self.ensemble.probabilities())
        order = np.argsort(-sizes, kind="stable").tolist()
        if self.config.target is None or len(order) == 1:
            return order
        first = densest_at(*self._at_target(), sizes)
        return [first, *(index for index in order if index != first)]

    def first_draft(self) -> ModeState:
        """The first stage, on the rows of the proposal's sample."""
        collective = self.engine.collective
        proposal = self.proposal
        finder = self
        strict = self._of_share(proposal.seeds, "p")
        withheld = self._of_share(proposal.seeds, "withheld")
        scale = collective.span(len(self.catalog))[1] / proposal.size
        if scale > 1:
            is_taken = collective.sample(len(self.catalog), proposal.size) | (
                (strict.total > 0) & bool(self.config.members)
            )
            sample = replace(self.catalog.take(is_taken), av_max_default=self.catalog.av_max_fallback)
            finder = ModeFinder(sample, self.config, self.engine, proposal)
            finder._left = self._left[is_taken]
            strict = strict.among(is_taken)
            withheld = withheld.among(is_taken)
        flags = finder._draft(strict, withheld, proposal.seeds)
        has_full_field = finder._is_large and finder is self
        scale = 1 if self.config.members else scale
        estimates = [replace(each, seed_size=scale * each.seed_size) for each in finder.ensemble.estimates]
        return ModeState(estimates, proposal.candidates, len(proposal.left), (*proposal.flags, *flags), has_full_field)

    def _draft(self, strict: Memberships, withheld: Memberships, seeds: list[Seed]) -> list[Flag]:
        """A quick field without the `withheld` sources, and the populations' modes against it: the initial member lists."""
        catalog, kept = self.catalog, list(range(len(strict)))
        if catalog.features.color and not self.config.preset:
            counts = self._colored(strict, HAS_A_SAY)
            if counts[0] < MIN_COLORS:
                return self._without_photometry(counts[0], strict, withheld, seeds)
            kept = [each for each in kept if counts[each] >= MIN_COLORS or len(seeds[each].asked)]
        self.ensemble.config = self.config.updated(**_SAFEGUARDS)
        members = strict.take(kept)
        left_out = withheld.take(kept).total
        field = self._fit_field(left_out)
        sizes = self.ensemble.sizes(members)
        if self._is_large:
            field = self._fit_field(left_out, field, resize=True)
        self.ensemble.use_field(field)

        def first(climber: Climber, index: int, p: np.ndarray) -> Estimate:
            seed = seeds[kept[index]]
            return replace(climber.restart(field, p, None, False, sizes[index], seed.asked), kin=seed.kin)

        self.ensemble.begin(members, first)
        count = self._colored(self.ensemble.probabilities(), _DESIGNS).max()
        if catalog.features.color and not self.config.preset and count < MIN_COLORS:
            return self._without_photometry(count, strict, withheld, seeds)
        return []

    def _colored(self, members: Memberships, least: float) -> np.ndarray:
        """Each population's count of the sources with a colour and a probability above `least`."""
        has_color = np.isfinite(self.catalog.photometry[:, [0, self.catalog.reference_band]]).all(1)
        return self.engine.collective.sum(
            np.array([has_color[rows[p > least]].sum() for rows, p in zip(members.rows, members.values)])
        )

    def _without_photometry(
        self, count: float, strict: Memberships, withheld: Memberships, seeds: list[Seed]
    ) -> list[Flag]:
        text = (
            f"Only {count:.0f} likely members have the colour {self.catalog.features.color_name}, so the photometry "
            "was not used. Try another --color."
        )
        self.ensemble = Ensemble(self.catalog.without_photometry(), self.config, self.engine)
        return [Flag("photometry_unused", text), *self._draft(strict, withheld, seeds)]

    def _anew(self, field: Field, origins: list[Estimate], climber: Climber, index: int, p: np.ndarray) -> Estimate:
        origin = origins[index]
        av = climber.catalog.av_max.copy()
        shaping = p > _DESIGNS
        if self._dusty:
            av[shaping] = climber.extinctions(origin, shaping)
        estimate = climber.restart(field, p * shaping, av, not field.strongly_coupled, origin.seed_size, origin.asked)
        return replace(estimate, evaluations=estimate.evaluations + origin.evaluations, kin=origin.kin)

    def _try_merges(self) -> None:
        """Of the populations that share most members, as long as there is a pair that has not been tried."""
        ensemble, tried = self.ensemble, set[tuple[int, int]]()
        kin = [each.kin for each in ensemble.estimates]
        related = [
            (first, second) for first, second in combinations(range(len(kin)), 2) if kin[first] == kin[second] >= 0
        ]
        alive = set(range(len(ensemble.estimates)))
        anew = partial(self._anew, ensemble.estimates[0].model.field, ensemble.estimates)
        while True:
            overlaps = ensemble.overlaps(ensemble.probabilities())
            pairs = list[tuple[int, ...]]()
            untried = [pair for pair in related if overlaps[pair] > _MAY_BE_ONE and pair not in tried]
            for pair in sorted(untried, key=lambda each: -overlaps[each]):
                if not any(set(pair) & set(other) for other in pairs):
                    pairs.append(pair)
                    tried.add(pair)
            if not pairs:
                break
            alive -= {second for _, second in ensemble.try_merges(pairs, anew)}
        ensemble.keep(sorted(alive))

    def full_field(self, draft: ModeState) -> ModeState:
        """The field sized by BIC without the draft's members, and the populations designed anew from those."""
        self.resume(draft)
        total = self.ensemble.probabilities().total
        listed = (total > 0.5).astype(float) if self.config.paper else total  # the paper has a list, not weights
        field = self._fit_field(listed, draft.estimates[0].model.field, not draft.has_full_field)

        self.ensemble.use_field(field)
        self.ensemble.redesign(partial(self._anew, field, self.ensemble.estimates))
        self._try_merges()
        return replace(draft, estimates=self.ensemble.estimates, flags=(*draft.flags, *self.ensemble.close_calls))

    def _ceded(self, p_member: np.ndarray) -> np.ndarray:
        """The share of each source that a refitted field leaves out.

        A large field keeps most of a doubtful member. A halo on one of its moving groups would else gain with every refit.
        """
        return p_member**SURE_POWER if self._is_large else p_member

    def _alternate(self) -> None:
        """Refits the field weighted by 1 - p, and the populations against it, until the members stop changing."""
        # The cluster explains reddened field stars better than a field that ignores av_max, so each refit would cede more.
        blind = self._dusty and not self.config.field_extinction
        for _ in range(0 if blind or self.config.paper else _MAX_FIELD_REFITS):
            before = self.ensemble.probabilities()
            earlier = self.ensemble.estimates[0].model.field
            self._refit(self._fit_field(self._ceded(before.total), earlier))
            after = self.ensemble.probabilities()
            change, count = self.engine.collective.sum([after.change_from(before), after.total.sum()])
            log.debug(f"refit: change {change / count:.4f}")
            if change < _SETTLED * count + 0.2:
                break

    def _evidences(self) -> np.ndarray:
        estimates = self.ensemble.estimates
        return np.array(self.ensemble.each(lambda climber, index, _: climber.evidence(estimates[index]), "Evidence"))

    def _try_deaths(self) -> bool:
        """Whether any population went for want of evidence. Of those that touch, the weakest goes first."""
        ensemble, dead = self.ensemble, list[int]()
        if len(ensemble.estimates) == 1:
            return False
        evidences = self._evidences()
        first = self._by_rank()[0]
        touching = ensemble.overlaps(ensemble.probabilities()) > TRACE
        for index in np.argsort(evidences, kind="stable").tolist():
            is_users_own = index == first or len(ensemble.estimates[index].asked)
            if evidences[index] < DECISIVE and not is_users_own and not touching[index, dead].any():
                dead.append(index)
        ensemble.keep([index for index in range(len(evidences)) if index not in dead])
        return bool(dead)

    def settle(self, sized: ModeState) -> ModeState:
        """The mode of the field and the populations together, and the curvature there. They end in their order of rank."""
        self.resume(sized)
        self._alternate()
        while self._try_deaths():
            self._alternate()
        ensemble, estimates = self.ensemble, self.ensemble.estimates
        ensemble.sweep(lambda climber, index, p: climber.polish(estimates[index], p))
        ensemble.keep(self._by_rank())
        if self.config.target and not ensemble.estimates[0].asked.size:
            offset, radius = (each[0] for each in self._at_target())
            if offset > _NEIGHBOR * radius:
                raise NoClusterError(
                    f"No cluster found at the target: the fit that started there ended on a neighbour, {offset:.2f} deg away. "
                    "Check the place, or try --populations auto or --members."
                )
        evidences = self._evidences()
        is_at_a_place = self.config.target or "parallax" in self.catalog.features.astrometry
        if (
            self.proposal.is_on_trial
            and is_at_a_place
            and evidences[0] < (DECISIVE if self.config.target else _UNASKED)
        ):
            at_target = "No cluster found at the target: when fitted, the weak group there is no better than the field."
            raise NoClusterError(at_target if self.config.target else NO_CLUSTER)
        if self.proposal.is_on_trial and not is_at_a_place:
            (evidences[0],) = ensemble.each(
                lambda climber, *_: climber.evidence_of_sequence(ensemble.estimates[0]), "Evidence"
            )
            size = ensemble.sizes(ensemble.probabilities())[0]
            if evidences[0] < _BY_SEQUENCE or size > _OUTGROWN * ensemble.estimates[0].seed_size:
                raise NoClusterError(NO_CLUSTER)
        significances = np.sqrt(2 * evidences.clip(0)).tolist()
        estimates = [replace(each, significance=own) for each, own in zip(ensemble.estimates, significances)]
        return replace(sized, estimates=estimates)

    def add_tails(self) -> bool:
        """Fits tails in turn with the field and the populations. Returns whether there are any."""
        if not (self.config.tails and fit_tails(self.ensemble)):
            return False
        self._refit(
            self._fit_field(self._ceded(self.ensemble.probabilities().total), self.ensemble.estimates[0].model.field)
        )
        return fit_tails(self.ensemble, only_known=True)

    def settle_again(self, earlier: ModeState) -> ModeState:
        """After the populations of `earlier` have moved. They keep their significances, and are ranked anew."""
        ensemble, estimates = self.ensemble, self.ensemble.estimates
        ensemble.sweep(lambda climber, index, p: climber.polish(estimates[index], p))
        ensemble.keep(self._by_rank())
        is_overtaken = len(ensemble.estimates) < len(earlier.estimates)  # tails have joined some populations
        flags = tuple(each for each in earlier.flags if not (is_overtaken and each.code == "one_or_two"))
        return replace(earlier, estimates=ensemble.estimates, flags=flags)
