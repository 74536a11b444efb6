"""Several populations against one field, each moved in turn while the others stand still."""

from collections.abc import Callable, Collection

import numpy as np
from scipy.special import logit

from ..catalog import Catalog
from ..catalog.subset import Subset
from ..config import Config
from ..engine import Engine
from ..errors import NoClusterError
from ..field import Field
from ..search.sighting import has_phase_space
from ..support.footprint import Footprint
from .mode import Climber, Estimate
from .pairs import Memberships, Odds, summed

Step = Callable[[Climber, int], Estimate]  # moves the population of this index
Snapshot = tuple[list[Estimate], list[Odds]]
_TINY = 1e-300
_OWNED = 30.0  # log odds, with which a population keeps its own members from the others until it has been fitted
_TRACE = 1e-3  # of a population's members


class Ensemble:
    """Holds each population's estimate, and its odds against the field for the sources within its reach."""

    def __init__(self, catalog: Catalog, config: Config, engine: Engine) -> None:
        self.catalog, self.config, self.engine = catalog, config, engine
        self.footprint: Footprint | None = None  # if the populations are in six dimensions
        if has_phase_space(catalog, config):
            footprint = Footprint(Subset(catalog, engine.whole).catalog.directions)
            self.footprint = footprint if footprint.outline else None
        self.estimates: list[Estimate] = []
        self._odds: list[Odds] = []
        self._prior_sum: np.ndarray | None = None  # of all populations' prior odds, [sources], once it is needed
        self._log_field: tuple | None = None
        self._lone: Climber | None = None  # it keeps its scan from one step to the next

    def use_field(self, field: Field) -> None:
        """Evaluates `field`, unless it is the one in use."""
        key = (
            field.astrometry.parameters.means.tobytes(),
            field.photometry and field.photometry.parameters.means.tobytes(),
        )
        if self._log_field is None or self._log_field[0] != key:
            self._log_field, self._lone = (key, field.log_density(self.catalog, self.engine)), None

    @property
    def log_field(self) -> tuple[np.ndarray, np.ndarray]:
        """Of the field in use."""
        assert self._log_field is not None
        return self._log_field[1]

    def _rivals(self, index: int) -> tuple[np.ndarray, np.ndarray]:
        """The summed posterior and prior log odds of all populations but one, each [sources]."""
        if self._prior_sum is None:
            self._prior_sum = sum((each.prior(self.catalog) for each in self._odds), np.zeros(len(self.catalog)))
        others = self._odds[:index] + self._odds[index + 1 :]
        posterior = summed((each.rows for each in others), (each.linear for each in others), len(self.catalog))
        prior = self._prior_sum - self._odds[index].prior(self.catalog)
        return np.log(posterior.clip(_TINY)), np.log(prior.clip(_TINY))

    def _climber(self, rivals: tuple[np.ndarray, np.ndarray] | None, rows: np.ndarray | None) -> Climber:
        return Climber(self.catalog, self.log_field, rivals, self.config, self.engine, self.footprint, rows)

    def climber(self, index: int, is_local: bool = True) -> Climber:
        """For the population `index` against all others: within its reach, or else on the whole catalogue."""
        rows = self._odds[index].rows if is_local else None
        if len(self._odds) > 1:
            return self._climber(self._rivals(index), rows)
        if self._lone is None or self._lone.config is not self.config or self._lone.rows is not rows:
            self._lone = self._climber(None, rows)
        return self._lone

    def _replace(self, index: int, odds: Odds | None) -> None:
        """Gives a population new `odds`, or with None removes them."""
        if self._prior_sum is not None:
            added = 0 if odds is None else odds.prior(self.catalog)
            self._prior_sum = self._prior_sum - self._odds[index].prior(self.catalog) + added
        self._odds = [*self._odds[:index], *([] if odds is None else [odds]), *self._odds[index + 1 :]]

    def adopt(self, estimates: list[Estimate]) -> None:
        """Starts from `estimates`, exactly as a resumed fit would."""
        self.use_field(estimates[0].model.field)
        self.restore((list(estimates), [self._climber(None, None).odds(each) for each in estimates]))
        self._lone = None

    def snapshot(self) -> Snapshot:
        """What `restore` takes, to undo the moves since. The field must stay the same."""
        return list(self.estimates), list(self._odds)

    def restore(self, snapshot: Snapshot) -> None:
        """Goes back to a `snapshot`."""
        (self.estimates, self._odds), self._prior_sum = snapshot, None

    def begin(self, members: Memberships, start: Step, only: Collection[int] | None = None) -> None:
        """Replaces the populations, or `only` some, by new ones whose `members` are roughly known."""
        rest, shares = (1 - members.total).clip(1e-3), self.sizes(members) / self.engine.whole.span(members.count)[1]
        rough = [
            Odds(rows, np.log(p.clip(_TINY) / rest[rows]) + _OWNED * (p > 0.5), logit(share.clip(1e-9, 0.5))[None])
            for rows, p, share in zip(members.rows, members.values, shares)
        ]
        self._odds = [each if only is None or index in only else self._odds[index] for index, each in enumerate(rough)]
        self._prior_sum = None
        self.sweep(start, only, is_local=False)

    def sweep(self, step: Step, only: Collection[int] | None = None, is_local: bool = True) -> None:
        """Moves each population in turn, or `only` some. One that dissolves is dropped, unless it is the last."""
        moved: list[Estimate] = []
        for index in range(len(self._odds)):
            if only is not None and index not in only:
                moved.append(self.estimates[index])
                continue
            climber = self.climber(len(moved), is_local)
            try:
                estimate = step(climber, index)
            except NoClusterError:
                if len(self._odds) == 1:
                    raise
                self._replace(len(moved), None)
                continue
            self._replace(len(moved), climber.odds(estimate))
            moved.append(estimate)
        self.estimates = moved

    def drop(self, index: int) -> None:
        """Removes a population."""
        self._replace(index, None)
        self.estimates = self.estimates[:index] + self.estimates[index + 1 :]

    def sizes(self, members: Memberships) -> np.ndarray:
        """Each population's summed probabilities, over the sources of all shares."""
        return self.engine.whole.sum(members.sums())

    def sharing(self, members: Memberships, weights: np.ndarray) -> set[int]:
        """The populations that have more than a trace in common with a group of these `weights` [sources]."""
        shared = self.engine.whole.sum(members.sums(weights))
        return set(np.flatnonzero(shared > _TRACE * self.sizes(members)).tolist())

    def probabilities(self) -> Memberships:
        """Of belonging to each population."""
        return Memberships.from_odds(self._odds, len(self.catalog))
