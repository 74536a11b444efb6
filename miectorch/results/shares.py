"""A result whose rows are spread over the ranks. The stellar stage and the report get the few that they need."""

from dataclasses import replace
from typing import Generic, TypeVar

import numpy as np
from astropy.table import Table

from ..catalog.excerpt import Excerpt
from ..support.ranks import Ranks
from .fit import Fit
from .membership import DESCRIBED, with_units

Kind = TypeVar("Kind", bound=Fit)


def _joined(members: Table, rows: np.ndarray, ranks: Ranks) -> Table:
    return with_units(Table({name: ranks.join(np.asarray(members[name])[rows]) for name in members.colnames}))


class Shares(Generic[Kind]):
    """Holds this rank's `catalog` and `members`. `common` is the same on all ranks; with one, it is the whole result."""

    def __init__(self, share: Kind, ranks: Ranks) -> None:
        self.ranks, self.catalog, self.members, self.common = ranks, share.catalog, share.members, share
        if ranks.size > 1:
            likely = np.asarray((share.members["p_member"] > DESCRIBED) | share.members["member"])
            self._seen = seen = Excerpt(share.catalog, ranks, likely)
            members, even = _joined(share.members, seen.rows, ranks), None if seen.even.all() else seen.even
            self.common = replace(share, members=members, catalog=seen.catalog, even=even)

    def update(self, common: Kind) -> None:
        """Takes a `common` result with new figures for its likely members. Other sources have none in a new column."""
        self.common = common
        if self.ranks.size == 1:
            self.members = common.members
            return
        for name, column in common.members.columns.items():
            if name not in self.members.colnames:
                self.members[name] = np.full(len(self.members), 0 if name == "p_core" else np.nan, column.dtype)
            self.members[name][self._seen.rows] = column[self._seen.own]
        with_units(self.members)

    def whole(self) -> Kind:
        """With every rank's rows."""
        if self.ranks.size == 1:
            return self.common
        seen = Excerpt(self.catalog, self.ranks, True)
        return replace(
            self.common, members=_joined(self.members, seen.rows, self.ranks), catalog=seen.catalog, even=None
        )
