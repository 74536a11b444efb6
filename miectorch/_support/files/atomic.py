"""Files that appear whole or not at all."""

import os
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from ...errors import InputError

STAGING_PREFIX = ".miectorch-staging-"


@contextmanager
def atomic_path(path: str | os.PathLike) -> Iterator[Path]:
    """A temporary name to write to, with the same suffix. It replaces `path` only if the block succeeds."""
    path = Path(path)
    partial = path.with_name(f".partial-{path.name}")
    try:
        partial.unlink(missing_ok=True)
        yield partial
        with open(partial, "rb+") as written:
            os.fsync(written.fileno())
        os.replace(partial, path)
    finally:
        partial.unlink(missing_ok=True)


def write_text(path: str | os.PathLike, text: str) -> None:
    """Writes UTF-8 `text` to `path`, atomically."""
    with atomic_path(path) as partial:
        partial.write_text(text, encoding="utf-8")


def make_writable_folder(folder: str | os.PathLike) -> Path:
    """Creates `folder` if need be, and raises an InputError now if a file cannot be written there."""
    folder = Path(folder)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        probe = folder / f".probe-{os.getpid()}"
        probe.write_bytes(b"0")
        probe.unlink()
    except OSError as error:
        raise InputError(f"Cannot write to the folder {folder}: {error.strerror}. Choose another --out.") from None
    return folder


@contextmanager
def staging_folder(folder: Path) -> Iterator[Path]:
    """An empty folder inside `folder`, for files that belong together. What is left in it is removed afterwards."""
    with tempfile.TemporaryDirectory(prefix=STAGING_PREFIX, dir=folder, ignore_cleanup_errors=True) as name:
        yield Path(name)


def planned_moves(staging: Path, folder: Path) -> dict[Path, Path]:
    """Where each staged file goes. Raises an InputError if one could not go there, so that none is moved."""
    moves = {path: folder / path.relative_to(staging) for path in sorted(staging.rglob("*")) if path.is_file()}
    for target in moves.values():
        if target.is_dir():
            raise InputError(f"Cannot write {target}, which is a folder. Move it, or choose another --out.")
        make_writable_folder(target.parent)
    return moves


def move_all(moves: dict[Path, Path]) -> None:
    """Makes those of the `moves` that are still to be made."""
    for staged, target in moves.items():
        if staged.exists():
            os.replace(staged, target)


def despite_interruption(step: Callable[[], None]) -> None:
    """Finishes a short `step` before Ctrl-C takes effect. It must be safe to repeat."""
    try:
        step()
    except KeyboardInterrupt:
        step()
        raise


@contextmanager
def written_together(folder: str | os.PathLike) -> Iterator[Path]:
    """A folder to write to. Its files replace their namesakes in `folder` only if the block succeeds."""
    target = make_writable_folder(folder)
    with staging_folder(target) as staging:
        yield staging
        moves = planned_moves(staging, target)
        despite_interruption(lambda: move_all(moves))
