"""The populations against one field. Each is moved while those that it touches stand still.

A lone population is fitted by all processes together. Of several, each is fitted by one process, on its own sources.
"""

from collections.abc import Callable, Collection, Iterable
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple, TypeVar

import numpy as np
from scipy.special import logit

from ..._support import sky
from ..._support.collective import in_turn, union_of_rows
from ..._support.flags import Flag
from ..._support.progress import Progress
from ...backends import Engine
from ...catalog import Catalog
from ...catalog.catalog import in_pieces
from ...catalog.coverage.footprint import Footprint
from ...catalog.subset import EVEN_ROWS, Subset
from ...config import Config
from ...errors import NoClusterError
from ...likelihood.field.density import Field
from ...search.census.gaussians import FEATURES
from ...search.census.groups import DECISIVE
from ...search.census.moves import schwarz
from ...search.views import has_phase_space
from .climber import Climber, Estimate, OtherPopulations
from .pairs import Memberships, Odds, summed

T = TypeVar("T")
Work = Callable[[Climber, int, np.ndarray], T]  # on the population of this index, with its probabilities
Job = tuple[int, ...]  # the populations that are fitted as one
_TINY = 1e-300
TRACE = 5e-3  # of a population's members; one that has more in common with another touches that
# A source has a say in a population only if its astrometry gives that so much of what it gives the others. A free
# sequence could otherwise leave its own stars to gather one kind from all its neighbours, such as those with discs.
_OWN_SHARE, _CERTAIN = 0.1, 1e30
_MISFIT = 0.3  # nats for each member of the smaller part, which a real cluster gains from being cut in two
_TIED = 0.2  # of what a second population must gain; within this of it, the choice is a close call
_WAVE = 16  # populations whose sources are handed out together
_SAMPLE = 6000  # sources that stand for the catalogue beside a population's own, if its prior knows no places


def worth_of_a_part(members: float) -> float:
    """The nats that a further part with so many members must earn."""
    return float(DECISIVE + schwarz(np.asarray(members), FEATURES) + _MISFIT * members)


class _Piece(NamedTuple):
    """One share's sources near a population."""

    data: dict[str, np.ndarray]
    log_field: np.ndarray  # [2, sources]
    other_populations: np.ndarray
    weights: np.ndarray
    is_sampled: np.ndarray


class Ensemble:
    """Holds each population's estimate, and its odds against the field for the sources within its reach."""

    def __init__(self, catalog: Catalog, config: Config, engine: Engine) -> None:
        self.catalog = catalog
        self.config = config
        self.engine = engine
        self.footprint: Footprint | None = None  # if the populations are in six dimensions
        if has_phase_space(catalog, config):
            footprint = Footprint(Subset(catalog, engine.collective).catalog.directions)
            self.footprint = footprint if footprint.outline else None
        self.estimates: list[Estimate] = []
        self.close_calls: list[Flag] = []
        self._odds: list[Odds] = []
        self._log_field: tuple | None = None
        self._lone: Climber | None = None  # it keeps its scan from one step to the next

    def use_field(self, field: Field) -> None:
        """Evaluates `field`, unless it is the one in use."""
        key = (
            field.astrometry.parameters.means.tobytes(),
            field.photometry and field.photometry.parameters.means.tobytes(),
        )
        if self._log_field is None or self._log_field[0] != key:
            before = self._log_field
            self._log_field = (key, field.log_density(self.catalog, self.engine))
            self._lone = None
            if before:
                change = np.subtract(self.log_field, before[1])
                self._odds = [each.against_changed_field(change) for each in self._odds]

    @property
    def log_field(self) -> tuple[np.ndarray, np.ndarray]:
        """Of the field in use."""
        assert self._log_field is not None
        return self._log_field[1]

    @cached_property
    def _sample(self) -> Subset:
        return Subset(self.catalog, self.engine.collective, False, _SAMPLE if self.footprint else EVEN_ROWS)

    def _sampled_catalog(self) -> Catalog:
        return replace(
            self._sample.catalog, features=self.catalog.features, av_max_default=self.catalog.av_max_fallback
        )

    def _alone(self, rows: np.ndarray | None) -> Climber:
        if self._lone is None or self._lone.config is not self.config or self._lone.given_rows is not rows:
            self._lone = Climber(self.catalog, self.log_field, None, self.config, self.engine, self.footprint, rows)
        return self._lone

    def _odds_within_reach(self, estimate: Estimate) -> Odds:
        model = estimate.model
        rows = model.rows_within_reach(model.prior.constrain(estimate.laplace.mode), self.catalog)
        log_field = self.log_field[0][rows], self.log_field[1][rows]
        odds = Climber(in_pieces(self.catalog, [rows])[0], log_field, None, self.config, self.engine).odds(estimate)
        return odds._replace(rows=rows[odds.rows])

    def adopt(self, estimates: list[Estimate]) -> None:
        """Starts from `estimates`, exactly as a resumed fit would."""
        self.use_field(estimates[0].model.field)
        self.estimates = list(estimates)
        self._lone = None
        if len(estimates) == 1:
            self._odds = [self._alone(None).odds(estimates[0])]
            self._lone = None
        else:
            self._odds = [self._odds_within_reach(each) for each in estimates]

    def overlaps(self, members: Memberships) -> np.ndarray:
        """The share of the smaller one's members that two populations have in common, [populations, populations]."""
        sizes = self.sizes(members)
        return self.engine.collective.sum(members.in_common()) / np.minimum.outer(sizes, sizes).clip(1)

    def _waves(self, members: Memberships, indices: Collection[int]) -> list[list[int]]:
        """Populations that can move at the same time. The number of processes has no say in this."""
        touching = self.overlaps(members) > TRACE
        waves = list[list[int]]()
        for index in sorted(indices):
            wave = next((each for each in waves if len(each) < _WAVE and not touching[index, each].any()), None)
            if wave is None:
                wave = []
                waves.append(wave)
            wave.append(index)
        return waves

    def _in_wave(
        self, wave: list[Job], work: Work[T], members: Memberships, is_design: bool, one_by_one: bool = False
    ) -> list[tuple[T | None, Odds | None]]:
        """What `work` gives for each job, or None if its population dissolves. With an estimate come its new odds."""
        count = len(self.catalog)
        sample = self._sample
        busy = {index for job in wave for index in job}
        common = self._sampled_catalog()
        priors = [each.prior(common) for each in self._odds]
        is_sampled = np.isin(np.arange(count), sample.rows, kind="table")
        added = sample.rows if is_design or not self.footprint else sample.rows[:1]
        rows = [union_of_rows([added, *(self._odds[index].rows for index in job)]) for job in wave]
        unmoved = summed((each for index, each in enumerate(self._odds) if index not in busy), count)

        def piece(job: Job, own: np.ndarray) -> _Piece:
            other_populations, by_astrometry = unmoved[:, own] + self._summed(busy.difference(job))[:, own]
            other_populations[self._summed(job)[1, own] < _OWN_SHARE * by_astrometry] += _CERTAIN
            data = {name: values[own] for name, values in self.catalog.data.items()}
            weights = members.take(job).total
            return _Piece(
                data, np.array([each[own] for each in self.log_field]), other_populations, weights[own], is_sampled[own]
            )

        def run(place: int, pieces: list[_Piece]) -> list[tuple[T | None, Odds | None]]:
            job = wave[place]
            data = {name: np.concatenate([each.data[name] for each in pieces]) for name in common.data}
            log_field, odds, weights, sampled = (np.concatenate(each, -1) for each in list(zip(*pieces))[1:])
            prior = sum((each for index, each in enumerate(priors) if index not in job), np.full(len(common), _TINY))
            other_populations = OtherPopulations(np.log(odds.clip(_TINY)), common, np.log(prior), sample.total, sampled)
            climber = Climber(
                replace(common, data=data),
                tuple(log_field),
                other_populations,
                self.config,
                self.engine.apart,
                self.footprint,
            )
            try:
                found = work(climber, job[0], weights)
            except NoClusterError:
                return [(None, None)] * len(pieces)
            if not isinstance(found, Estimate):
                return [(found, None)] * len(pieces)
            return [(found, each) for each in climber.odds(found).split([len(each.weights) for each in pieces])]

        # Pyro's handlers, through which a user's terms run, belong to the process.
        runner = in_turn if one_by_one or self.config.terms else self.engine.together
        answers = self.engine.collective.divide(run, map(piece, wave, rows), runner)
        return [(found, odds and odds._replace(rows=own[odds.rows])) for (found, odds), own in zip(answers, rows)]

    def _summed(self, indices: Iterable[int]) -> np.ndarray:
        return summed((self._odds[index] for index in sorted(indices)), len(self.catalog))

    def _for_two(self, pair: Job, odds: Odds) -> float:
        """What the places and motions of a `pair` gain over one population with these `odds`, over what they must gain.

        The photometry has no say. A spline's knots follow the count of its members, and would decide the matter.
        """
        rest = 1 + self._summed(set(range(len(self._odds))).difference(pair))[0]
        common = self._sampled_catalog()
        apart, by_astrometry = self._summed(pair)
        together = apart * summed([odds], len(rest))[1] / by_astrometry.clip(_TINY)
        before = 1 + sum(each.prior(common) for each in self._odds)
        after = before + odds.prior(common) - sum(self._odds[index].prior(common) for index in pair)
        loss = self.engine.collective.sum(np.log((rest + apart) / (rest + together)).sum())
        loss += self._sample.total * np.log(after / before).mean()
        smaller = self.sizes(self.probabilities())[list(pair)].min()
        return float(loss / worth_of_a_part(smaller))

    def _close_call(self, pair: Job, is_merged: bool) -> Flag:
        named = []
        for index, size in zip(pair, self.sizes(self.probabilities())[list(pair)]):
            model = self.estimates[index].model
            values = model.prior.constrain(self.estimates[index].laplace.mode)
            frame = model.structure.frame
            place = " at RA {:.2f}, Dec {:.2f}".format(*sky.angles(frame.middle(values), frame.center)) if frame else ""
            named.append(
                "{:,.0f} stars{} that move by ({:.2f}, {:.2f}) mas/yr".format(size, place, *values["astrometry_mean"])
            )
        text = (
            f"One group or two: {' and '.join(named)}. The evidence is nearly tied, and they were fitted as "
            f"{'one' if is_merged else 'two'}. Try both with --members, and say which you quote."
        )
        return Flag("one_or_two", text)

    def try_merges(self, pairs: list[Job], start: Work[Estimate]) -> list[Job]:
        """Puts one population in place of each of the `pairs` for which the evidence prefers that, and returns those.

        No population may be in two pairs. The second of a merged pair has no members left, and should not be kept.
        """
        merged = []
        for first in range(0, len(pairs), _WAVE):
            wave = pairs[first : first + _WAVE]
            for pair, (estimate, odds) in zip(wave, self._in_wave(wave, start, self.probabilities(), True)):
                if not (estimate and odds):
                    continue
                gain = self._for_two(pair, odds)
                if abs(gain - 1) < _TIED:
                    self.close_calls.append(self._close_call(pair, is_merged=gain < 1))
                if gain < 1:
                    self.estimates[pair[0]], self._odds[pair[0]], self._odds[pair[1]] = estimate, odds, Odds.of_nobody()
                    merged.append(pair)
        return merged

    def each(self, work: Work[T], title: str, one_by_one: bool = False) -> list[T]:
        """What `work` says of each population, which it leaves as it is. They share the threads, unless `one_by_one`."""
        members, found = self.probabilities(), list[T]()
        if len(members) == 1:
            return [work(self._alone(self._odds[0].rows), 0, members[0])]
        with Progress(title, "populations", len(members)) as progress:
            for wave in np.array_split(
                range(len(members)), len(members) // (4 * self.engine.collective.size * self.engine.threads) + 1
            ):
                for each, _ in self._in_wave([(index,) for index in wave.tolist()], work, members, False, one_by_one):
                    if each is None:
                        raise NoClusterError("No cluster found: a population dissolved after its mode was found.")
                    found.append(each)
                progress.advance(len(wave))
        return found

    def begin(self, members: Memberships, start: Work[Estimate]) -> None:
        """From the rough probabilities of `members`."""
        rest = (1 - members.total).clip(1e-3)
        shares = self.sizes(members) / self.engine.collective.span(members.count)[1]
        rough = (np.log(p.clip(_TINY) / rest[rows]) for rows, p in zip(members.rows, members.values))
        logits = logit(shares.clip(1e-9, 0.5))[:, None]
        self._odds = [Odds(rows, odds, odds, prior) for rows, odds, prior in zip(members.rows, rough, logits)]
        self._move(start, members, range(len(members)), is_design=True)

    def redesign(self, start: Work[Estimate]) -> None:
        """As `sweep`, but each population sees enough of the catalogue to be designed anew."""
        self._move(start, self.probabilities(), range(len(self._odds)), is_design=True)

    def sweep(self, step: Work[Estimate], only: Collection[int] | None = None) -> None:
        """Moves each population, or `only` some. One that dissolves is dropped, unless it is the last."""
        self._move(step, self.probabilities(), range(len(self._odds)) if only is None else only, is_design=False)

    def _move(self, step: Work[Estimate], members: Memberships, indices: Collection[int], is_design: bool) -> None:
        if len(members) == 1:
            climber = self._alone(None if is_design else self._odds[0].rows)
            self.estimates = [step(climber, 0, members[0])]
            self._odds = [climber.odds(self.estimates[0])]
            return
        moved: dict[int, Estimate | None] = {} if is_design else dict(enumerate(self.estimates))
        with Progress("Mode", "populations", len(indices)) as progress:
            for wave in self._waves(members, indices):
                for index, (estimate, odds) in zip(
                    wave, self._in_wave([(index,) for index in wave], step, members, is_design)
                ):
                    moved[index], self._odds[index] = estimate, odds or Odds.of_nobody()
                progress.advance(len(wave))
        kept = {index: estimate for index, estimate in sorted(moved.items()) if estimate is not None}
        if not kept:
            raise NoClusterError("No cluster found: when fitted, the groups dissolve into the field.")
        self.estimates = list(kept.values())
        self._odds = [self._odds[index] for index in kept]

    def keep(self, indices: list[int]) -> None:
        """Only these populations, in this order."""
        self.estimates = [self.estimates[index] for index in indices]
        self._odds = [self._odds[index] for index in indices]

    def replace_one(self, index: int, estimate: Estimate, emptied: list[int]) -> None:
        """Takes another `estimate` of one population. Those `emptied` have no members left, and should not be kept."""
        self.estimates[index], self._odds[index], self._lone = estimate, self._odds_within_reach(estimate), None
        for each in emptied:
            self._odds[each] = Odds.of_nobody()

    def odds(self, without_tails: int) -> tuple[Memberships, np.ndarray]:
        """Each population's posterior odds, and its mean prior odds. The tails of one are left out."""
        odds = list(self._odds)
        estimate = self.estimates[without_tails]
        if estimate.model.tails:
            odds[without_tails] = self._odds_within_reach(replace(estimate, model=replace(estimate.model, tails=None)))
        posterior = Memberships([each.rows for each in odds], [each.linear for each in odds], len(self.catalog))
        return posterior, np.array([each.prior(self._sampled_catalog()).mean() for each in odds])

    def sizes(self, members: Memberships) -> np.ndarray:
        """Each population's summed probabilities, over the sources of all shares."""
        return self.engine.collective.sum(members.sums())

    def probabilities(self) -> Memberships:
        """Of belonging to each population."""
        return Memberships.from_odds(self._odds, len(self.catalog))
