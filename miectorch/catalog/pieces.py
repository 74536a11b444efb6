"""A catalogue in pieces: the files that it comes in, and the shares of the ranks."""

import hashlib
import os
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from fractions import Fraction
from functools import reduce
from typing import Any

import numpy as np

from .._support.collective import Collective
from .._support.ranks import Ranks
from ..errors import InputError
from .catalog import Catalog, Treatment
from .extraction import REPEATED_IDS, REPEATS_KEPT, row_remark

Part = tuple[Fraction, Fraction]
_COUNTED = re.compile(r"([\d,]+) rows? ha(?:s|ve) (.*) \(first: (row [\d,]+)\); (.*)\.")
_APART = 1.5  # times the sum of two files' radii
_HASHED_BLOCKS, _BLOCK = 64, 2**20  # and bytes in each
_FEW_REPEATS = 0.01
_FALLBACK_SAMPLE = 1_000_000


def paths_of(source: Any) -> list[str]:
    """The files of a catalogue; none if it is in memory."""
    listed = source if isinstance(source, (list, tuple)) else [source]
    return [os.fspath(each) for each in listed] if all(isinstance(each, (str, os.PathLike)) for each in listed) else []


def _size(path: str) -> int:
    try:
        return max(os.path.getsize(os.path.expanduser(path)), 1)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None


def _digest(path: str) -> str:
    """Of a file's size and its bytes. A large file is only sampled, since no rank should have to read all of it."""
    size = _size(path)
    digest = hashlib.sha256(str(size).encode())
    with open(os.path.expanduser(path), "rb") as file:
        for start in range(0, size, max(size // _HASHED_BLOCKS, _BLOCK)):
            file.seek(start)
            digest.update(file.read(_BLOCK))
    return digest.hexdigest()


def require_same_files(source: Any, ranks: Ranks) -> None:
    """Raises an InputError if the ranks were given files of different content. Their paths may differ."""
    if ranks.size > 1:
        ranks.require_same({"the catalogue": ranks.together(lambda: [_digest(path) for path in paths_of(source)])})


def deal(source: Any, ranks: Ranks) -> Iterator[tuple[Any, Part]]:
    """The tables that this rank reads, each with the part of its rows. The ranks share the files' bytes evenly."""
    tables = paths_of(source) or [source]
    sizes = [_size(each) for each in tables] if len(tables) > 1 else [1]
    low, high = (Fraction(sum(sizes) * rank, ranks.size) for rank in (ranks.rank, ranks.rank + 1))
    for table, size in zip(tables, sizes):
        if low < size and high > 0:
            yield table, (max(low / size, Fraction(0)), min(high / size, Fraction(1)))
        low, high = low - size, high - size


def with_common_type(ids: Sequence[np.ndarray], collective: Collective) -> list[np.ndarray]:
    """Pieces of one column in one type on all ranks. Some pieces of a text column may have been all digits."""
    kinds = [kind for own in collective.gather([each.dtype for each in ids if len(each)]) for kind in own] or [
        ids[0].dtype
    ]
    if any(kind.kind == "U" for kind in kinds):
        ids = [each.astype(str) for each in ids]
        kinds = [np.dtype(f"U{collective.max(max(np.strings.str_len(each).max(initial=1) for each in ids))}")]
    return [each.astype(np.result_type(*kinds), copy=False) for each in ids]


def _merged(remarks: Iterable[tuple[str, Sequence[str]]]) -> tuple[str, ...]:
    """Each piece's remarks, which follow the words that name its file, with the counts of rows added up."""
    firsts: dict[Any, str] = {}
    counts: Counter = Counter()
    for where, texts in remarks:
        for text in texts:
            match = _COUNTED.fullmatch(text)
            key = match.group(2, 4) if match else text
            firsts.setdefault(key, match[3] + where if match else "")
            counts[key] += int(match[1].replace(",", "")) if match else 0
    return tuple(row_remark(counts[key], key[0], first, key[1]) if first else key for key, first in firsts.items())


def is_harmless(warning: str, rows: int) -> bool:
    """Whether a `warning` only counts so few repeated ids among the `rows` that no result can depend on them."""
    match = _COUNTED.fullmatch(warning)
    return bool(match and match[2] == REPEATED_IDS and int(match[1].replace(",", "")) < _FEW_REPEATS * rows)


def _repeated_ids(ids: np.ndarray, ranks: Ranks) -> int:
    """Equal ids are sent to the same rank, which can then count them."""
    ids = np.ascontiguousarray(ids[ids != ""] if ids.dtype.kind == "U" else ids)
    owner = ids.view(np.uint8).reshape(len(ids), ids.itemsize).sum(1) % ranks.size
    here = np.concatenate(ranks.exchange([ids[owner == rank] for rank in range(ranks.size)]))
    return int(ranks.sum(len(here) - len(np.unique(here))))


def merge(pieces: Sequence[Catalog], ranks: Ranks) -> Catalog:
    """This rank's `pieces`, which have the same colour and bands, as its share of one catalogue."""
    outlines = [
        (each.source, list(each.data), each.columns, each.features, each.notes, each.warnings, _extent(each))
        for each in pieces
    ]
    files, names, roles, features, notes, warnings, extents = zip(
        *(each for own in ranks.gather(outlines) for each in own)
    )
    places = [(f" of {file}" if len(set(files)) > 1 else "") for file in files]
    columns = {role: name for own in reversed(roles) for role, name in own.items()}
    data = {"id": np.concatenate(with_common_type([each.data["id"] for each in pieces], ranks))}
    for name in dict.fromkeys(name for own in names for name in own if name != "id"):
        data[name] = np.concatenate([each.data.pop(name, np.full(len(each), np.nan)) for each in pieces])

    found = [text for text in _merged(zip(places, warnings)) if REPEATED_IDS not in text]
    found += _far_apart(files, np.array(extents))
    lacking = {file: set(columns) - set(own) for file, own in zip(files, roles) if set(columns) - set(own)}
    if lacking:
        file = next(iter(lacking))
        found.append(f"The files differ in their columns: {file} has none for {', '.join(sorted(lacking[file]))}.")
    if "id" not in columns:
        data["id"] = ranks.span(len(data["id"]))[0] + np.arange(len(data["id"]))
    elif repeated := _repeated_ids(data["id"], ranks):
        found.append(f"Rows that have {REPEATED_IDS}: {repeated:,}; {REPEATS_KEPT}.")
    widest = max(features, key=lambda each: len(each.astrometry))
    treatments = [each for own in ranks.gather([piece.treatment for piece in pieces]) for each in own]
    share = replace(
        pieces[0], data=data, features=widest, columns=columns, treatment=reduce(Treatment.merged, treatments)
    )
    share = replace(share, notes=_merged(zip(places, notes)), warnings=tuple(found))
    if ranks.size > 1 and share.has_extinction:
        limits = ranks.join(data["av_max"][ranks.sample(len(share), _FALLBACK_SAMPLE)])
        share = replace(share, av_max_default=replace(share, data={"av_max": limits}).av_max_fallback)
    return share


def _extent(piece: Catalog) -> np.ndarray:
    """The mean of its unit vectors, and the chord to the furthest; NaN without positions."""
    ra, dec = (np.radians(piece.data.get(name, np.full(1, np.nan))) for name in ("ra", "dec"))
    vectors = np.c_[np.cos(dec) * np.cos(ra), np.cos(dec) * np.sin(ra), np.sin(dec)][np.isfinite(ra + dec)]
    return (
        np.append(middle := vectors.mean(0), np.linalg.norm(vectors - middle, axis=1).max())
        if len(vectors)
        else np.full(4, np.nan)
    )


def _far_apart(files: Sequence[str], extents: np.ndarray) -> list[str]:
    """A warning if the files do not join up on the sky."""
    gaps = np.linalg.norm(extents[:, None, :3] - extents[:, :3], axis=-1)
    touching = ~(gaps > _APART * (extents[:, None, 3] + extents[:, 3])) | (np.array(files)[:, None] == np.array(files))
    joined = touching[0]
    for _ in files:
        joined = touching[joined].any(0)
    if joined.all():
        return []
    degrees = np.degrees(2 * np.arcsin(min(gaps[0, joined.argmin()] / 2, 1)))
    return [
        f"{files[0]} and {files[joined.argmin()]} lie {degrees:.1f} deg apart on the sky, yet they are fitted as one field. "
        "To fit each on its own, use `miectorch survey`."
    ]


def share_of(catalog: Catalog, ranks: Ranks) -> Catalog:
    """This rank's share of a `catalog` that every rank holds."""
    if ranks.size == 1:
        return catalog
    ranks.require_same({"the catalogue": catalog.fingerprint()})
    rows = slice(*(len(catalog) * rank // ranks.size for rank in (ranks.rank, ranks.rank + 1)))
    return replace(catalog.take(rows), source=catalog.source, av_max_default=catalog.av_max_fallback)
