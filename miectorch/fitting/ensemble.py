"""Several populations against one field, each moved in turn while the others stand still."""

from collections.abc import Callable

import numpy as np
from scipy.special import logit, softmax

from ..catalog import Catalog
from ..config import Config
from ..engine import Engine
from ..errors import NoClusterError
from ..field import Field
from .mode import Climber, Estimate


class Ensemble:
    """Holds each population's estimate, and its posterior and prior log odds against the field for every source."""

    def __init__(self, catalog: Catalog, config: Config, engine: Engine) -> None:
        self.catalog, self.config, self.engine = catalog, config, engine
        self.estimates: list[Estimate] = []
        self._odds: list[tuple[np.ndarray, np.ndarray]] = []
        self._log_field: tuple | None = None
        self._lone: Climber | None = None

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

    def climber(self, index: int | None) -> Climber:
        """For the population `index` against all others, or with None against the field alone."""
        others = [odds for place, odds in enumerate(self._odds) if place != index]
        if index is None or not others:
            if self._lone is None or self._lone.config is not self.config:
                self._lone = Climber(self.catalog, self.log_field, None, self.config, self.engine)
            return self._lone
        posterior, prior = np.logaddexp.reduce(others)
        return Climber(self.catalog, self.log_field, (posterior, prior), self.config, self.engine)

    def adopt(self, estimates: list[Estimate], odds: bool = True) -> None:
        """Starts from `estimates`, exactly as a resumed fit would."""
        self.use_field(estimates[0].model.field)
        self.estimates, self._odds = list(estimates), [self.climber(None).odds(each) for each in estimates if odds]

    def begin(self, p_members: np.ndarray, start: Callable[[Climber, int], Estimate]) -> None:
        """Replaces the populations by new ones, whose members are roughly known: `p_members` is [populations, sources]."""
        rest = (1 - p_members.sum(0)).clip(1e-3)
        shares = self.sizes(p_members) / self.engine.whole.span(len(rest))[1]
        self._odds = [
            (np.log(p.clip(1e-12) / rest), np.full(len(p), logit(share.clip(1e-9, 0.5))))
            for p, share in zip(p_members, shares)
        ]
        self.estimates = []
        self.sweep(start)

    def sweep(self, step: Callable[[Climber, int], Estimate]) -> None:
        """Moves each population in turn. One that dissolves is dropped, unless it is the last."""
        moved: list[Estimate] = []
        for index in range(len(self._odds)):
            climber = self.climber(len(moved))
            try:
                estimate = step(climber, index)
            except NoClusterError:
                if len(self._odds) == 1:
                    raise
                del self._odds[len(moved)]
                continue
            self._odds[len(moved)] = climber.odds(estimate)
            moved.append(estimate)
        self.estimates = moved

    def drop(self, index: int) -> None:
        """Removes a population."""
        del self.estimates[index], self._odds[index]

    def prior_log_odds(self, index: int) -> np.ndarray:
        """Of one population against the field, [sources]."""
        return self._odds[index][1]

    def sizes(self, p_members: np.ndarray) -> np.ndarray:
        """The sums of `p_members` [populations, sources] over the sources of all shares."""
        return self.engine.whole.sum(p_members.sum(1))

    def probabilities(self) -> np.ndarray:
        """Of belonging to each population, [populations, sources]."""
        return softmax(np.vstack([np.zeros(len(self.catalog)), *(odds for odds, _ in self._odds)]), 0)[1:]
