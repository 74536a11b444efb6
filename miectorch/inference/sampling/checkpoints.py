"""Checkpoints of an unfinished fit: one JSON file a stage, each written atomically."""

import json
import logging
import shutil
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

from ..._support.collective import ONE_PROCESS, Collective
from ..._support.files.atomic import write_text
from ..._support.records import from_plain, to_plain
from ..._support.settings import changes
from ...errors import InputError

log = logging.getLogger("miectorch")
T = TypeVar("T")


def require_same_inputs(
    before: dict[str, Any], now: dict[str, Any], folder: Path, shares: tuple[int, int] = (1, 1)
) -> None:
    """Raises an InputError that names whatever changed. `shares` are the numbers of processes before and now."""
    changed = changes(before, now)
    if changed:
        message = f"Cannot resume {folder}, as this changed: {'; '.join(changed)}. Use --overwrite to start again."
        if shares[0] != shares[1] and "the catalogue" in changed:
            message += (
                " If the files are the same, the cause is that each process fills in missing errors from its own "
                f"rows: resume on {shares[0]}."
            )
        raise InputError(message)


class Checkpoints:
    """Saves and loads dataclasses by stage, in the first process alone. With no `folder`, nothing is kept."""

    def __init__(
        self, folder: Path | None = None, collective: Collective = ONE_PROCESS, inputs: dict[str, Any] | None = None
    ) -> None:
        self._folder = folder
        self._whole = collective
        self._inputs = inputs

    def apart(self) -> "Checkpoints":
        """For work that one process does alone. Only the first process keeps any."""
        return Checkpoints(self._folder if self._whole.is_first else None, ONE_PROCESS, self._inputs)

    def _read(self, stage: str) -> Any:
        if self._folder is None or not (path := self._folder / f"{stage}.json").exists():
            return None
        try:
            saved = json.loads(path.read_text(encoding="utf-8"))
            inputs, state = dict(saved["inputs"]), saved["state"]
        except (ValueError, KeyError, TypeError):
            log.warning(f"The checkpoint {path} is damaged; repeating that stage.")
            return None
        require_same_inputs(inputs, self._inputs or {}, self._folder.parent, (saved.get("shares", 1), self._whole.size))
        return state

    def load(self, stage: str, kind: type[T]) -> T | None:
        """What `save` last wrote for `stage`, if anything. Raises an InputError if the inputs have changed since."""
        plain = self._whole.on_first(lambda: self._read(stage))
        if plain is None:
            return None
        log.info(f"Resuming from the checkpoint of stage {stage}.")
        return from_plain(kind, plain)

    def save(self, stage: str, state: T) -> T:
        """Writes `state`, and returns it as `load` would, so that a resumed fit sees the very same arrays."""
        plain = to_plain(state, compact=True)
        if self._folder is not None and self._whole.is_first:
            self._folder.mkdir(exist_ok=True)
            saved = {"inputs": self._inputs, "shares": self._whole.size, "state": plain}
            write_text(self._folder / f"{stage}.json", json.dumps(saved))
        return from_plain(type(state), plain)

    def stage(self, stage: str, kind: type[T], compute: Callable[[], T]) -> T:
        """The saved result of `stage`, or else that of `compute`, saved."""
        return self.load(stage, kind) or self.save(stage, compute())

    def clear(self) -> None:
        """Removes every checkpoint."""
        if self._folder is not None and self._whole.is_first:
            shutil.rmtree(self._folder, ignore_errors=True)
