"""One population among others. Given them, its likelihood is that of a lone one against a larger background.

With prior odds E_j and posterior odds O_j against the field, L = Field (1 + sum O) / (1 + sum E).
"""

from typing import NamedTuple

import numpy as np

from ..._support.collective import ONE_PROCESS, Collective
from ...kernels.interface import PartSources

_STEP, _STEPS = 0.02, 1500  # in the log; sources whose priors are alike to 1% share a row of a census


class CellCounts(NamedTuple):
    """The sources counted by their prior: by their cell, and by what the other populations take from its log odds."""

    cell: np.ndarray
    shift: np.ndarray
    sources: np.ndarray

    @classmethod
    def of(cls, sources: PartSources, collective: Collective = ONE_PROCESS) -> "CellCounts":
        """Of the `sources` of all shares."""
        own = sources.census if isinstance(sources, SourcesAmongOthers) else cls.from_counts(np.bincount(sources.cell))
        return cls(*map(collective.join, own))

    @classmethod
    def by_prior(cls, cell: np.ndarray, log_prior_odds: np.ndarray) -> "CellCounts":
        """Of sources in these cells, which the other populations give these summed prior log odds."""
        shift = np.logaddexp(0, log_prior_odds)
        row = cell * (_STEPS + 1) + np.round(shift / _STEP).clip(max=_STEPS).astype(int)
        count = np.bincount(row)
        used = np.flatnonzero(count)
        return cls(used // (_STEPS + 1), np.bincount(row, shift)[used] / count[used], count[used])

    @classmethod
    def from_counts(cls, counts: np.ndarray) -> "CellCounts":
        """Of a lone population, from the sources in each cell."""
        return cls(np.arange(len(counts)), np.zeros(len(counts)), counts)


class SourcesAmongOthers(PartSources):
    """Sources whose background includes the other populations. `take` gives plain sources, for the kernels."""

    census: CellCounts  # of this share's whole catalogue, of which these may be only the rows that matter

    @classmethod
    def counted(cls, sources: PartSources, log_odds: np.ndarray | float, census: CellCounts) -> "SourcesAmongOthers":
        """`sources` with the log of the others' summed O."""
        background = sources.log_field_astrometry + np.logaddexp(0, log_odds)
        among_others = cls(*sources._replace(log_field_astrometry=background))
        among_others.census = census
        return among_others

    @classmethod
    def among(cls, sources: PartSources, log_odds: np.ndarray, log_prior_odds: np.ndarray) -> "SourcesAmongOthers":
        """A whole catalogue's `sources` with the others' summed O and E, as logarithms, each [sources]."""
        return cls.counted(sources, log_odds, CellCounts.by_prior(sources.cell, log_prior_odds))
