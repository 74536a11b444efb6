"""From seeds to the mode of all populations, in three stages. Each takes and returns what a checkpoint holds."""

import logging
from dataclasses import dataclass, replace

import numpy as np

from ..catalog import Catalog
from ..catalog.subset import Subset
from ..cluster.design_sequence import MIN_COLORS
from ..cluster.robust import HAS_A_SAY
from ..config import Config
from ..engine import Engine
from ..errors import NoClusterError
from ..field import Field, fit_field
from ..search.records import CandidateRecord
from ..search.seeds import MAX_POPULATIONS, Start
from ..search.sighting import Sighting
from ..search.splits import in_the_wings, split
from ..support import sky
from ..support.flags import Flag
from .ensemble import Ensemble
from .mode import LIKELY, Climber, Estimate
from .support import is_supported

log = logging.getLogger("miectorch")
_MAX_FIELD_REFITS = 6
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


class ModeFinder:
    """Alternates between the field and the populations until all have settled."""

    def __init__(self, catalog: Catalog, config: Config, engine: Engine) -> None:
        self.config, self.engine, self.ensemble = config, engine, Ensemble(catalog, config, engine)
        self._dusty = engine.whole.any(catalog.av_max)

    @property
    def catalog(self) -> Catalog:
        """Without its photometry, if the draft gave that up."""
        return self.ensemble.catalog

    def resume(self, progress: Standing, odds: bool = True) -> None:
        """Takes up the populations of a finished stage, and with `odds` evaluates them for every source."""
        if self.catalog.features != progress.estimates[0].model.features:
            self.ensemble.catalog = replace(self.catalog, features=progress.estimates[0].model.features)
        self.ensemble.config = self.config
        self.ensemble.adopt(progress.estimates, odds)

    def _restart(self, field: Field, p_members: np.ndarray, origins: list[Estimate], wings: bool) -> None:
        """Designs every population anew from its members."""
        self.ensemble.use_field(field)
        self.ensemble.begin(
            p_members, lambda climber, index: self._anew(climber, field, p_members[index], origins[index], wings)
        )

    def _anew(self, climber: Climber, field: Field, p_member: np.ndarray, origin: Estimate, wings: bool) -> Estimate:
        av, shaping = self.catalog.av_max.copy(), p_member > _DESIGNS
        if self._dusty:
            av[shaping] = climber.extinctions(origin, shaping)
        estimate = climber.restart(field, p_member * shaping, av, wings, origin.promised, origin.asked)
        return replace(estimate, evaluations=estimate.evaluations + origin.evaluations)

    def _refit(self, field: Field) -> None:
        ensemble, p_members, estimates = self.ensemble, self.ensemble.probabilities(), self.ensemble.estimates
        ensemble.use_field(field)
        ensemble.sweep(lambda climber, index: climber.refit(estimates[index], field, p_members[index]))

    def _places(self) -> tuple[np.ndarray, np.ndarray]:
        """Each population's centre as a unit vector, and the degrees that hold half of it."""
        p_members = self.ensemble.probabilities()
        seen = Subset(self.catalog, self.engine.whole, p_members.sum(0) > LIKELY, 0)
        centers, radii = zip(
            *(sky.center_and_radius(sky.directions(seen.catalog), p * (p > 0.5 * p.max())) for p in seen.of(p_members))
        )
        return np.array(centers), np.array(radii)

    def _at_target(self) -> tuple[np.ndarray, np.ndarray]:
        """Each population's distance from the target, and the radius that holds half of it, in degrees."""
        assert isinstance(self.config.target, tuple)
        centers, radii = self._places()
        return sky.separations(centers, sky.direction(*self.config.target)), radii

    def _split_off_neighbor(self, field: Field, joined: Subset, most: int) -> None:
        """The field cannot hold a neighbour that shares the target's motion. Two parts that overlap are one cluster."""
        before, p_member = list(self.ensemble.estimates), self.ensemble.probabilities()[0]
        if (second := split(joined.catalog, joined.of(p_member), by_motion=False)) is None:
            return
        self._try_adding(field, p_member * joined.back(second), most + 1)
        if len(self.ensemble.estimates) > len(before):
            centers, radii = self._places()
            if not sky.separations(centers[0], centers[-1]) > radii[0] + radii[-1]:
                self.ensemble.adopt(before)

    def _by_rank(self, sizes: np.ndarray) -> np.ndarray:
        """The populations' indices: the one that is densest at the target first, and then the largest."""
        order = np.argsort(-sizes, kind="stable")
        if self.config.target is None or len(order) == 1:
            return order
        offsets, radii = self._at_target()
        first = np.nan_to_num(
            sizes * radii**2 / (radii**2 + offsets**2) ** 2 * np.where(offsets < radii, 1, 1e-6)
        ).argmax()
        return np.append(first, order[order != first])

    def _weakest(self, most: int) -> int | None:
        """The smallest population that the data do not support, or that is one too many. The user's own stay."""
        estimates, sizes = self.ensemble.estimates, self.ensemble.sizes(self.ensemble.probabilities())
        order = [int(index) for index in self._by_rank(sizes)[:0:-1] if not len(estimates[index].asked)]
        unsupported = next((index for index in order if not is_supported(self.ensemble, index)), None)
        return order[0] if unsupported is None and order and len(estimates) > most else unsupported

    def _prune(self, field: Field, most: int, wings: bool = False) -> None:
        """Drops populations one by one. Each leaves its members to the others as far as they shared them."""
        while len(self.ensemble.estimates) > 1 and (weakest := self._weakest(most)) is not None:
            self.ensemble.drop(weakest)
            self._restart(field, self.ensemble.probabilities(), self.ensemble.estimates, wings)

    def _try_adding(self, field: Field, weights: np.ndarray, most: int) -> None:
        """Gives the share `weights` of each source to a new population, and keeps that if the data support it."""
        before, p_members = list(self.ensemble.estimates), self.ensemble.probabilities()
        total = p_members.sum(0).clip(1e-12)
        parts = np.vstack([p_members * (1 - weights / total).clip(0), weights])
        sizes = self.ensemble.sizes(parts)
        origins = [replace(each, promised=min(each.promised, size)) for each, size in zip(before, sizes)]
        self._restart(
            field,
            parts,
            [*origins, replace(before[0], promised=sizes[-1], asked=np.zeros(0), evaluations=0)],
            False,
        )
        self._refit(field)
        if len(self.ensemble.estimates) <= len(before) or self._weakest(most) is not None:
            self.ensemble.adopt(before)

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
        for seeds in in_the_wings(joined.catalog, joined.of(self.ensemble.probabilities()), self.config):
            self._try_adding(field, joined.back(seeds.purity), most)
        for forced in (False,) if auto else (False, True):
            for index in range(len(self.ensemble.estimates)):
                p_member = self.ensemble.probabilities()[index]
                if (
                    len(self.ensemble.estimates) < most
                    and (second := split(joined.catalog, joined.of(p_member), forced)) is not None
                ):
                    self._try_adding(field, p_member * joined.back(second), most)

    def first_draft(self, seen: Sighting) -> Standing:
        """The first stage, on the rows that the search saw."""
        finder = self
        if seen.scale > 1:
            sample = replace(self.catalog.take(seen.rows), av_max_default=self.catalog.av_max_fallback)
            finder = ModeFinder(sample, self.config, self.engine)
        draft = finder._draft(seen.start)
        scaled = [replace(each, promised=seen.scale * each.promised) for each in draft.estimates]
        return replace(draft, estimates=scaled)

    def _draft(self, start: Start) -> Standing:
        """A quick field without the seeds, and the populations' modes against it: the initial member lists."""
        catalog, seeds, doubts = self.catalog, start.seeds, start.doubts
        colored = np.isfinite(catalog.photometry[:, [0, catalog.reference_band]]).all(1)
        counts = self.engine.whole.sum([colored[each.purity > HAS_A_SAY].sum() for each in seeds])
        if catalog.features.color and counts[0] < MIN_COLORS and not self.config.preset:
            doubts += (
                Flag(
                    "photometry_unused",
                    f"Only {counts[0]:.0f} likely members have the colour {catalog.features.color_name}, so the photometry was not used. Try another --color.",
                ),
            )
            catalog = replace(catalog, features=replace(catalog.features, color=(), bands=(), reddening=(0.0,)))
        elif catalog.features.color:
            seeds = [
                each for each, count in zip(seeds, counts) if count >= MIN_COLORS or each is seeds[0] or len(each.asked)
            ]
        self.ensemble.catalog, self.ensemble.config = catalog, self.config.updated(**_SAFEGUARDS)
        generous, strict = (np.array([getattr(each, name) for each in seeds]) for name in ("p_member", "purity"))
        # Where two seeds overlap, the smaller is the more particular.
        for index in np.argsort([each.size for each in seeds])[:-1]:
            larger = np.array([each.size > seeds[index].size for each in seeds])
            for shares in (generous, strict):
                shares[larger] *= 1 - strict[index]
        generous /= generous.sum(0).clip(1)
        field = fit_field(catalog, generous.sum(0).clip(max=1), self.ensemble.config, self.engine)
        self.ensemble.use_field(field)

        def first(climber: Climber, index: int) -> Estimate:
            return climber.restart(field, strict[index], None, False, seeds[index].size, seeds[index].asked)

        self.ensemble.begin(generous, first)
        self._choose_populations(field, sum(bool(len(each.asked)) for each in seeds))
        return Standing(self.ensemble.estimates, start.candidates, doubts, start.notes)

    def full_field(self, draft: Standing) -> Standing:
        """The field sized by BIC without the draft's members, and the populations designed anew from those."""
        self.resume(draft)
        p_members = self.ensemble.probabilities()
        total = p_members.sum(0).clip(max=1)
        listed = (total > 0.5).astype(float) if self.config.paper else total  # the paper has a list, not weights
        field = fit_field(self.catalog, listed, self.config, self.engine, draft.estimates[0].model.field, resize=True)
        self._restart(field, p_members, draft.estimates, wings=not field.strongly_coupled)
        return replace(draft, estimates=self.ensemble.estimates)

    def _alternate(self) -> None:
        """Refits the field weighted by 1 - p, and the populations against it, until the members stop changing."""
        # The cluster explains reddened field stars better than a field that ignores av_max, so each refit would cede more.
        blind = self._dusty and not self.config.field_extinction
        for _ in range(0 if blind or self.config.paper else _MAX_FIELD_REFITS):
            before, earlier = self.ensemble.probabilities(), self.ensemble.estimates[0].model.field
            self._refit(fit_field(self.catalog, before.sum(0).clip(max=1), self.config, self.engine, earlier))
            after = self.ensemble.probabilities()
            change = np.abs(after - before).sum() if after.shape == before.shape else np.inf
            change, count = self.engine.whole.sum([change, after.sum()])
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
