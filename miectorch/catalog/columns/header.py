"""A table's columns with the evidence on each, and the roles given out so far."""

import re
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cache

import numpy as np

from ..._support.settings import suggestion
from ...config import Config
from ...errors import InputError
from ..formats.cells import is_99, is_fill, parse_unit
from ..formats.rawtable import SAMPLE_ROWS, RawTable
from .vocabulary import (
    OFFSETS,
    ROLES,
    error_names,
    fold,
    letters,
    release_in,
    shared_affixes,
    split_tag,
    split_unit,
    terse_error_names,
)

_REDDENING = re.compile(
    r"E\s*[(\[].*|(?-i:E)_[^_].*_|e?_?E_?(BV|BPRP|B-V|BP-RP)|ebv|ebpminrp.*|e_bp_min_rp.*", re.I
)  # E(B-V), not e_B-V


@dataclass(frozen=True)
class SkyReading:
    """What is unusual about a table's equatorial positions, and their `epoch` if it states one."""

    equinox: str | None = None  # such as B1950, if they are not ICRS
    unit: str | None = None  # of ra, if that is not degrees though no unit is stated; dec is then in radians too
    epoch: float | None = None


@dataclass
class Roles:
    """The columns of one table by role: `id`, `pmra`, `pmra_error`, a band, `BAND_error`, `BAND_flux` and so on."""

    columns: dict[str, str] = field(default_factory=dict)
    bands: list[str] = field(default_factory=list)
    colors: dict[tuple[str, str], str] = field(default_factory=dict)  # ready-made colours: the role of each
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    sky: SkyReading = field(default_factory=SkyReading)
    left_out: dict[str, str] = field(default_factory=dict)  # columns that look as if they had a role, and why not


class Header:
    """Looks columns up by their folded names, with or without the tag of a cross-match."""

    def __init__(self, table: RawTable, config: Config) -> None:
        self.table = table
        self.names = list(table.columns)
        self.roles = Roles()
        self.values, self._affixes = cache(table.sample), shared_affixes(self.names)
        self._plain = defaultdict[str, list[str]](list)
        self._tagged = defaultdict[str, list[str]](list)
        for name in self.names:
            if name.strip() not in OFFSETS.values():
                self._plain[fold(name)].append(name)
                if self.tag(name):
                    self._tagged[fold(self.split(name)[0])].append(name)
        self.given = {role: self.require(name, role) for role, name in config.columns.items() if name}
        self.disabled = {role for role, name in config.columns.items() if not name}
        for role in ("av_max", "av_min", "parallax_offset"):
            if isinstance(getattr(config, role), str):
                self.given[role] = self.require(getattr(config, role), role)
            elif getattr(config, role) is not None or (role == "av_max" and config.extinction_map is not None):
                self.disabled.add(role)

    def find(self, name: str) -> str | None:
        """The one column that a user's `name` means."""
        for same in (str, str.strip, lambda text: split_unit(text)[0], fold):
            matches = [each for each in self.names if same(each) == same(name)]
            if len(matches) == 1:
                return matches[0]
        return None

    def require(self, name: str, role: str) -> str:
        """As `find`, with an InputError if there is none."""
        found = self.find(name)
        if found:
            return found
        raise InputError(f"The catalogue has no single column {name!r} for {role}.{suggestion(name, self.names)}")

    def split(self, name: str) -> tuple[str, str]:
        """A name's stem and its tag, which says what table of a cross-match the column came from."""
        plain = split_unit(name)[0]
        for before, after in self._affixes:
            if plain.startswith(before) and plain.endswith(after):
                return plain[len(before) : len(plain) - len(after)], (before + after).strip("._").lower()
        return split_tag(name)

    def tag(self, name: str) -> str:
        """The second part of `split`."""
        return self.split(name)[1]

    def is_of_other_release(self, name: str) -> bool:
        """Whether a column came with other proper motions than those that are read."""
        tag = self.tag(name)
        own = self.tag(self.roles.columns.get("pmra", ""))
        if release_in(tag) and release_in(own):
            return release_in(tag) != release_in(own)
        alternatives = {self.tag(alternative) for alternative in self.free(*ROLES["pmra"].split(), tagged=True)}
        return tag != own and (tag in alternatives or release_in(tag) == 2)

    def by_release(self, names: Iterable[str]) -> list[str]:
        """Those of the proper motions' own release first, and then the latest."""
        own = self.tag(self.roles.columns.get("pmra", ""))

        def rank(name: str) -> tuple:
            tag = self.tag(name)
            return self.is_of_other_release(name), tag != own, bool(tag), -(release_in(tag) or 0)

        return sorted(names, key=rank)

    def free(self, *keys: str, tagged: bool = False) -> list[str]:
        """The columns without a role that fold to any of `keys`, in their order; then, if `tagged`, those with a tag."""
        taken = {*self.given.values(), *self.roles.columns.values()}
        found = [
            name for names in (self._plain, self._tagged)[: 1 + tagged] for key in keys for name in names.get(key, ())
        ]
        return [name for name in dict.fromkeys(found) if name not in taken]

    def finite(self, name: str) -> np.ndarray:
        """The numbers among a column's first rows."""
        values = self.values(name)
        return np.zeros(0) if values is None else values[np.isfinite(values)]

    def magnitudes(self, name: str) -> np.ndarray:
        """A column's first rows, with NaN for what no magnitude can be."""
        values = self.values(name)
        return np.zeros(0) if values is None else np.where((np.abs(values) < 50) & (values != 0), values, np.nan)

    def cells(self, name: str) -> np.ndarray:
        """A column's first rows as text."""
        try:
            values, mask = self.table.column(name, slice(SAMPLE_ROWS))
        except InputError:
            return np.zeros(0, "T")
        return np.where(mask, "", np.strings.strip(values.astype("T")))

    def unit(self, name: str) -> str:
        """The unit that the file or the name states, or nothing."""
        return (self.table.units.get(name) or split_unit(name)[1] or "").strip(" -[]()")

    def is_in_other_unit(self, name: str, *wanted: str) -> bool:
        """Whether its unit can be read, and is of none of these kinds."""
        unit = parse_unit(self.unit(name)) if self.unit(name) else None
        return unit is not None and "mag" not in {*wanted} & {str(unit)[:3]} and not unit.is_equivalent(wanted)

    def leave_out(self, names: Iterable[str], reason: str) -> None:
        """Records why columns got no role."""
        self.roles.left_out |= {name: reason for name in names if name not in self.roles.left_out}

    def assign(self, role: str, candidates: Iterable[str]) -> bool:
        """Gives `role` to the user's column, or else to the first of the `candidates`."""
        candidates = list(candidates)
        name = self.given.get(role) or (None if role in self.disabled else next(iter(candidates), None))
        if name is not None:
            self.roles.columns[role] = name
            self.leave_out(candidates, f"{name.strip()} is {role}; --column {role}=NAME changes that")
        return name is not None

    def errors_of(self, column: str, aliases: Iterable[str] = (), cased: bool = False) -> list[str]:
        """The columns that could be the error of `column`, best first. With `cased`, e_gmag is not that of Gmag."""
        stem, tag = self.split(column)
        spellings = [spelling for name in (column, stem, *aliases) for spelling in error_names(name)]
        terse = [spelling for name in (column, stem, *aliases) for spelling in terse_error_names(name)]
        ranked: list[tuple[bool, int, str]] = []
        for spelling in (*spellings, *terse):
            for name in self.free(spelling.lower(), tagged=bool(tag)):
                exact = spelling in (letters(name), letters(self.split(name)[0]))
                own = spelling in error_names(column) and fold(name) == spelling.lower()
                # A join tags only the names that clash, so an error without a tag may belong to either table.
                alone = len(self._tagged.get(fold(stem), ())) + len(self._plain.get(fold(stem), ())) == 1
                fits = own or self.tag(name) == tag or (alone and not self.tag(name))
                fits = fits and (spelling in spellings or self._has_size_of_error(name, column))
                if fits and (exact or not cased) and self._is_error(name):
                    ranked.append((not exact, len(ranked), name))
        return [name for *_, name in sorted(ranked)]

    def _has_size_of_error(self, name: str, column: str) -> bool:
        errors, values = (each[~is_fill(each) & ~is_99(each)] for each in (self.finite(name), self.finite(column)))
        if not len(errors) or not len(values) or errors.min() < 0 or (errors % 1 == 0).all():
            return False
        return bool(np.median(errors) < np.median(np.abs(values)) + values.std())

    def _is_error(self, name: str) -> bool:
        ucd = self.table.ucds.get(name, "").lower()
        if (_REDDENING.fullmatch(name.strip()) and not name.startswith("e_B")) or (
            ucd and not re.search("stat|err|sig|arith.ratio", ucd)
        ):
            self.leave_out([name], "it is a reddening or another quantity, not an error")
            return False
        return True
