"""A result whose rows are spread over several processes. The stellar stage and the report get the few that they need."""

from dataclasses import replace
from typing import Generic, TypeVar

import numpy as np
from astropy.table import Table

from .._support.collective import Collective
from ..catalog.subset import EVEN_ROWS, Subset
from .fit import Fit
from .membership import DESCRIBED, with_units

Kind = TypeVar("Kind", bound=Fit)


def _joined(members: Table, rows: np.ndarray, collective: Collective) -> Table:
    return with_units(Table({name: collective.join(np.asarray(members[name])[rows]) for name in members.colnames}))


class DistributedResult(Generic[Kind]):
    """Holds this share's `catalog` and `members`. `common` has the likely members and a sample, alike in all processes."""

    def __init__(self, share: Kind, collective: Collective) -> None:
        self.collective = collective
        self.catalog = share.catalog
        self.members = share.members
        self.common = share
        self._is_whole = collective.size == 1 and len(share.catalog) <= EVEN_ROWS
        if not self._is_whole:
            likely = np.asarray((share.members["p_member"] > DESCRIBED) | share.members["member"])
            self._seen = seen = Subset(share.catalog, collective, likely)
            members = _joined(share.members, seen.rows, collective)
            even = None if seen.even.all() else seen.even
            self.common = replace(share, members=members, catalog=seen.catalog, even=even)

    def update(self, common: Kind) -> None:
        """Takes a `common` result with new figures for its likely members. Other sources have none in a new column."""
        self.common = common
        if self._is_whole:
            self.members = common.members
            return
        for name, column in common.members.columns.items():
            if name not in self.members.colnames:
                self.members[name] = np.full(
                    len(self.members), 0 if name in ("p_core", "p_tail") else np.nan, column.dtype
                )
            self.members[name][self._seen.rows] = column[self._seen.own]
        with_units(self.members)

    def joined(self) -> Kind:
        """With every share's rows."""
        if self.collective.size == 1:
            return (
                self.common
                if self._is_whole
                else replace(self.common, members=self.members, catalog=self.catalog, even=None)
            )
        seen = Subset(self.catalog, self.collective, True)
        return replace(
            self.common, members=_joined(self.members, seen.rows, self.collective), catalog=seen.catalog, even=None
        )
