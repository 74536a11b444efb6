"""Saves figures as PNG and PDF, on two cores if allowed. It imports no torch, so that its helper starts quickly."""

from collections import deque
from contextlib import suppress
from io import BytesIO
from pathlib import Path
from pickle import PicklingError
from threading import Semaphore, Thread
from typing import Any

from matplotlib import rc_context, rcParams
from matplotlib.backends import backend_agg, backend_pdf  # noqa: F401  (so that an early helper has them ready)
from matplotlib.figure import Figure

from .atomic import atomic_path
from .helper import Helper, HelperError

_DPI = {"png": 150, "pdf": 250}
_OPTIONS: dict[str, Any] = {"png": {"pil_kwargs": {"compress_level": 2}}}


def wrapped_degrees(value: float, position: float) -> str:
    """A tick label between 0 and 360. It lives here because a figure's helper must import it."""
    return f"{round(value, 6) % 360:g}"


def _settings() -> dict[str, Any]:
    return {key: rcParams[key] for key in rcParams if key != "backend"}  # reading that would load pyplot


def _render(figure: Figure, settings: Any) -> dict[str, bytes]:
    files = {}
    with rc_context(settings):
        for suffix, dpi in _DPI.items():
            figure.savefig(content := BytesIO(), format=suffix, dpi=dpi, **_OPTIONS.get(suffix, {}))
            files[suffix] = content.getvalue()
    return files


def _write(stem: Path, files: dict[str, bytes]) -> None:
    for suffix, content in files.items():
        with atomic_path(stem.with_name(f"{stem.name}.{suffix}")) as partial:
            partial.write_bytes(content)


def save_figure(figure: Figure, stem: Path) -> None:
    """Writes `stem` .png and .pdf."""
    _write(stem, _render(figure, _settings()))


class Renderer:
    """A context manager that shares figures with a helper, if one is given or there are two `threads`.

    At its end, all of them are written and the helper is stopped.
    """

    def __init__(self, threads: int, helper: Helper | None = None) -> None:
        self._figures: list[tuple[Path, Figure, Any]] = []
        self._waiting: deque[int] = deque()
        self._rendered: dict[int, dict[str, bytes]] = {}
        self._added = Semaphore(0)
        self._helper = helper or (Helper(__name__) if threads > 1 else None)
        self._feeder = Thread(target=self._feed, daemon=True)
        self._feeder.start()

    def save(self, figure: Figure, stem: Path) -> None:
        """As `save_figure`, but later. The figure must not change any more."""
        self._figures.append((stem, figure, _settings()))
        self._waiting.append(len(self._figures) - 1)
        self._added.release()

    def _feed(self) -> None:
        # An IndexError means that no figure is left. One that the helper fails on is rendered here at the end.
        with suppress(IndexError, HelperError, PicklingError):
            while self._helper and self._added.acquire():
                index = self._waiting.popleft()
                self._helper.send(_render, *self._figures[index][1:])
                self._rendered[index] = self._helper.receive()

    def _finish(self) -> None:
        with suppress(IndexError):
            while True:
                index = self._waiting.pop()
                self._rendered[index] = _render(*self._figures[index][1:])
        self._feeder.join()
        for index, (stem, *job) in enumerate(self._figures):
            _write(stem, self._rendered.get(index) or _render(*job))

    def __enter__(self) -> "Renderer":
        return self

    def __exit__(self, error: object, *details: object) -> None:
        self._added.release()
        try:
            if error is None:
                self._finish()
        finally:
            if self._helper:
                self._helper.process.kill()
                self._feeder.join()
                self._helper.close()
