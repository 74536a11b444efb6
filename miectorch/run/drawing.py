"""Has a helper and its copies draw the report's figures. They begin while this process writes the tables."""

import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from ..results import Fit
from ..support.helper import Helper, HelperError, available_threads

_MOST_COPIES = 3  # the slowest figure is about a fifth of the work
_TABLES_WRITTEN = ".tables"  # among the claims
_inherited: list[tuple[Fit, Path, Path]] = []  # a copy finds its work here, which saves pickling it


def _claim(claims: Path, name: str) -> bool:
    try:
        (claims / name).touch(exist_ok=False)
    except FileExistsError:
        return False
    return True


def _draw_unclaimed(result: Fit, folder: Path, claims: Path) -> None:
    """From the end: the last figures are the slowest, so no process is left with one of them."""
    from ..report.page import plates

    for plate in reversed(plates(result)):
        if _claim(claims, plate.name):
            plate.save(result, folder / "figures")


def _draw_as_copy(takes_parents_core: bool) -> None:
    while takes_parents_core and not (_inherited[0][2] / _TABLES_WRITTEN).exists():
        time.sleep(0.005)
    with suppress(Exception):
        _draw_unclaimed(*_inherited[0])


def _missing(result: Fit, folder: Path) -> list[Any]:
    from ..report.page import plates

    return [plate for plate in plates(result) if not (folder / "figures" / f"{plate.name}.pdf").exists()]


def _draw_as_helper(result: Fit, folder: Path, claims: Path, style: Any, settings: str, copies: int) -> None:
    """With `copies` of itself it also writes the page, so that the first process need not import matplotlib."""
    from matplotlib import rc_context

    from ..report.page import write_page

    # The first process then meets the same error, and reports it.
    with suppress(Exception), rc_context(style), ExitStack() as stack:
        _inherited[:] = [(result, folder, claims)]
        others = [stack.enter_context(closing(Helper(fork=True))) for _ in range(copies)]
        for other in others:
            other.send(_draw_as_copy, other is others[0])
        _draw_unclaimed(result, folder, claims)
        for other in others:
            other.receive()
        if copies and not _missing(result, folder):
            write_page(result, folder, settings)


def _own_style() -> dict[str, Any]:
    """What the user's program has told matplotlib. To read the back end would load pyplot."""
    settings = getattr(sys.modules.get("matplotlib"), "rcParams", {})
    return {key: settings[key] for key in settings if key != "backend"}


@contextmanager
def drawing_report(result: Fit, folder: Path, helper: Helper | None) -> Iterator[None]:
    """Writes the report into the new `folder` by the end of the block. It stops the `helper`."""
    (folder / "figures").mkdir()
    if any(each.model.structure.terms for each in result.populations):  # another process would not know them
        helper = None
    copies = (
        min(available_threads(result.config.threads) - 1, _MOST_COPIES) if helper and sys.platform == "linux" else 0
    )
    with tempfile.TemporaryDirectory(dir=folder, ignore_cleanup_errors=True) as name:
        claims, settings = Path(name), result.config.to_toml()
        try:
            if helper:  # without the user's own table and map, which may not pickle
                config = replace(result.config, extinction_map=None)
                plain = replace(result, config=config, catalog=replace(result.catalog, config=config, source=None))
                helper.send(_draw_as_helper, plain, folder, claims, _own_style(), settings, copies)
            yield
            _claim(claims, _TABLES_WRITTEN)
            if not copies:
                _draw_unclaimed(result, folder, claims)
            if helper:
                with suppress(HelperError):
                    helper.receive()
        finally:
            if helper:
                helper.close()
    if not (folder / "report.html").exists():
        from ..report.page import write_page

        for plate in _missing(result, folder):  # the helper failed on it
            plate.save(result, folder / "figures")
        write_page(result, folder, settings)
