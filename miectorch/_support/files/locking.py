"""Keeps two processes out of one output folder."""

from __future__ import annotations

import fcntl
import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from ...errors import InputError

LOCK = ".lock"


def _acquire(path: Path, stack: ExitStack) -> bool:
    """False if the last holder removed the file between our opening and locking it."""
    file = stack.enter_context(open(path, "ab"))  # noqa: SIM115
    fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    if not path.exists() or not os.path.samestat(path.stat(), os.fstat(file.fileno())):
        return False
    if not path.stat().st_size:  # ours is empty, so any other is the user's
        stack.callback(path.unlink, missing_ok=True)
    return True


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Creates `folder`, and holds it for the block. The system frees the lock of a process that is killed.

    Raises an InputError if another process holds it. The lock's file is gone afterwards.
    """
    with ExitStack() as stack:
        try:
            folder.mkdir(parents=True, exist_ok=True)
            while not _acquire(folder / LOCK, stack):
                continue
        except BlockingIOError:
            raise InputError(
                f"Another miectorch process is writing to {folder}. Wait for it, stop it, or choose another --out."
            ) from None
        except OSError:  # a file system without locks, or a folder that cannot be written, which its writer reports
            pass
        yield
