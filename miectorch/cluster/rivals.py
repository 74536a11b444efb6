"""One population among others. Given them, its likelihood is that of a lone one against a larger background.

With prior odds E_j and posterior odds O_j against the field, L = Field (1 + sum O) / (1 + sum E).
"""

from typing import NamedTuple

import numpy as np

from ..kernels.interface import Sources
from ..support.whole import ALONE, Whole


class Contested(Sources):
    """Sources whose background includes the other populations. `take` gives plain sources, for the kernels."""

    log_prior_background: np.ndarray  # [sources] log(1 + the others' E)

    @classmethod
    def among(cls, sources: Sources, log_odds: np.ndarray, log_prior_odds: np.ndarray) -> "Contested":
        """`sources` with the others' summed O and E, as logarithms, each [sources]."""
        background = sources.log_field_astrometry + np.logaddexp(0, log_odds)
        contested = cls(*sources._replace(log_field_astrometry=background))
        contested.log_prior_background = np.logaddexp(0, log_prior_odds)
        return contested


class Census(NamedTuple):
    """The sources counted by their prior: by their cell, and by what the other populations take from its log odds."""

    cell: np.ndarray
    shift: np.ndarray
    sources: np.ndarray

    @classmethod
    def of(cls, sources: Sources, whole: Whole = ALONE) -> "Census":
        """Of the `sources` of all shares."""
        if not isinstance(sources, Contested):
            return cls(*map(whole.join, cls.from_counts(np.bincount(sources.cell))))
        steps = np.round(sources.log_prior_background.clip(max=30) / 0.02).astype(int)  # alike to 1% share a row
        _, first, row, count = np.unique(sources.cell * 10**4 + steps, True, True, True)
        return cls(
            *map(whole.join, (sources.cell[first], np.bincount(row, sources.log_prior_background) / count, count))
        )

    @classmethod
    def from_counts(cls, counts: np.ndarray) -> "Census":
        """Of a lone population, from the sources in each cell."""
        return cls(np.arange(len(counts)), np.zeros(len(counts)), counts)
