"""A user's list of known members: bare ids, or any table with an id column."""

import re
from pathlib import Path

import numpy as np

from .._support.files.textfile import decode
from ..config import Config
from ..errors import InputError
from .columns.header import Roles
from .columns.names import id_column
from .columns.vocabulary import SOURCES, fold
from .extraction import Extractor
from .formats.cells import is_fill, to_numbers
from .formats.files import open_table, unpacked
from .formats.ids import as_in_catalog
from .formats.limits import check_lines
from .formats.rawtable import RawTable

_MEMBERSHIP = re.compile(
    r"(true|is)?member(ship)?(flag)?|memb?(flag)?|(p|prob|probability)(of)?(mem|memb|member|membership|cl|cluster)"
)
_PROBABILITY = re.compile(
    r"p|mp|(mem|memb|member|membership)(p|prob|proba|probability)|prob(a|s|ability|abilities)?(final|mean|median)?"
)
_WITHIN_A_NAME = re.compile(r"(^|_)(p_?mem|prob(a|ability)?(_|$)|prob_?mem|mem[a-z]*_?prob)", re.I)  # as in mean_pmem
_OF_SOMETHING_ELSE = re.compile(r"^e_|err|std|sig|field|non|bin|var|gal|qso|quasar|star|yso|class|disc|disk", re.I)
_LABELS = re.compile(r"(hdbscan|dbscan|sigma)?(labels?|cluster|group|class|status)(id|labels?|number)?")
_FIELD_WORDS = ("field", "noise", "nonmember", "non-member", "non member", "nm", "background")
_MAY_BE_IDS = re.compile("id|name|source|gaia|dr[234]|desig")
_GROUPS = ("population", "truepopulation")
_LONGEST_ID = 1000  # characters


def ids_of(table: RawTable, column: str) -> np.ndarray:
    """A column of ids as text."""
    return Extractor(table, Roles({"id": column}), Config()).ids().astype(str)


def _chances(table: RawTable, name: str) -> np.ndarray | None:
    """A column of probabilities, given as shares or in per cent. None for anything else, such as a period P in days."""
    has_unit = table.units.get(name, "").strip(" -%[]")
    may_be_words = len(fold(name)) <= 2 or _MEMBERSHIP.fullmatch(fold(name))
    if has_unit or may_be_words and table.sample(name) is None:
        return None
    values = to_numbers(*table.column(name), f"Column {name!r} of {table.name}", table.decimal_comma)[0]
    values[np.isinf(values) | is_fill(values)] = np.nan
    below = np.unique(values[values < 0])
    above = np.unique(values[values > 1])
    if len(below) == 1:  # one value out of range, however often, is a fill
        values[values < 0] = np.nan
    if (
        len(above) == 1
        and len(fold(name)) > 2
        and (above[0] <= 50 or ((values > 0.5) & (values <= 1)).any())
        and (values <= 1).any()
    ):
        values[values > 1] = np.nan
    given = values[np.isfinite(values)]
    if not len(given) or given.min() < 0:
        return None
    return values if given.max() <= 1 else values / 100 if 50 < given.max() <= 100 else None


def _marked_as_field(table: RawTable) -> np.ndarray:
    """By a clustering's label of -1, or by a word."""
    marked = np.zeros(table.rows, bool)
    for name in (name for name in table.columns if _LABELS.fullmatch(fold(name)) or fold(name) in _GROUPS):
        cells, mask = table.column(name)
        words = np.strings.lower(np.strings.strip(cells.astype("T"))).astype("U20")
        marked |= ~mask & (np.isin(words, _FIELD_WORDS) | _is_negative(words))
    return marked


def _is_negative(labels: np.ndarray) -> np.ndarray:
    return np.array([re.fullmatch(r"-\d+(\.0*)?", each) is not None for each in labels.tolist()], bool)


def _likely(table: RawTable) -> np.ndarray:
    """The rows that the table marks as members, or gives a probability above a half."""
    flags = [name for name in table.columns if _MEMBERSHIP.fullmatch(fold(name))]
    names = [name for name in table.columns if _PROBABILITY.fullmatch(fold(name))]
    others = [name for name in table.columns if _WITHIN_A_NAME.search(name) and not _OF_SOMETHING_ELSE.search(name)]
    for name in (*flags, *names, *others):
        chances = _chances(table, name)
        if chances is not None:
            return chances > 0.5
        if name in flags:
            return table.truth_values(name)
        if name in names and len(fold(name)) > 2 and np.isfinite(np.asarray(table.sample(name), float)).any():
            raise InputError(
                f"Column {name!r} of {table.name} holds neither probabilities nor per cent. Mend or rename it."
            )
    return np.ones(table.rows, bool)


def _best_ids(table: RawTable, first: str | None, known: np.ndarray | None) -> np.ndarray | None:
    """Of the columns that could hold ids, the one with the most that are `known`, as they are written there."""
    if known is None:
        return None if first is None else ids_of(table, first)
    others = [name for name in table.columns if name != first and _MAY_BE_IDS.search(fold(name))]
    texts = known.astype(str)
    tried = [as_in_catalog(ids_of(table, name), texts) for name in filter(None, [first, *others])]
    counts = [np.isin(np.unique(ids), texts).sum() for ids in tried]
    return tried[int(np.argmax(counts))] if first or any(counts) else None


def _bare_ids(path: Path, refusal: InputError) -> np.ndarray:
    text = decode(unpacked(path), str(path))[0]
    check_lines(text, str(path))
    lines = [line.strip(' \t",;') for line in text.splitlines()]
    lines = [line for line in lines if line and not line.startswith("#")]
    tabular = [line for line in lines if re.search(r"[;\t|]|,(?!\d+[eE]\+?\d+$)", line)]
    if len(tabular) > len(lines) / 2 or max(map(len, lines), default=0) > _LONGEST_ID:
        raise refusal
    return np.array(lines, str)


def _read_lists(path: Path, usual_column: str | None, known: np.ndarray | None) -> list[np.ndarray]:
    if not path.is_file():
        raise InputError(f"The member list {path} does not exist.")
    refusal = InputError(f"{path} has no column of ids. Call it id or source_id.")
    ids = None
    try:
        table = open_table(path, SOURCES)
        column = usual_column if usual_column in table.columns else id_column(table)
    except InputError as error:
        refusal = error
    else:
        # A bare list has no header, and its first id must not be taken for one.
        if column or not any(re.search(r"\d{6}", name) for name in table.columns):
            ids = _best_ids(table, column, known)
    if ids is None:
        ids = _bare_ids(path, refusal)
        return [ids if known is None else as_in_catalog(ids, known)]
    group = next((name for name in table.columns if fold(name) in _GROUPS), None)
    kept = _likely(table) & ~_marked_as_field(table)
    labels = np.full(len(ids), "") if group is None else np.strings.strip(ids_of(table, group))
    if (labels == "").all():
        return [ids[kept]]
    field = (
        ("",) if _is_negative(np.unique(labels)).any() else ("", "0", "0.0")
    )  # a clustering counts its groups from 0
    return [ids[kept & (labels == each)] for each in np.unique(labels[kept]) if each not in field]


def read_members(path: Path, usual_column: str | None = None, known: np.ndarray | None = None) -> list[np.ndarray]:
    """The ids as text, for each value of the column `population` if there is one. -1, or else 0, is the field.

    If the table has flags or probabilities of membership, only the rows above a half count. Ids that stand for one of
    the catalogue's, the `known`, are written as it writes them.
    """
    lists = _read_lists(path, usual_column, known)
    if not any(map(len, lists)):
        raise InputError(f"The member list {path} names no member: it has no rows, or all are marked as field stars.")
    return lists
