"""Has helpers draw the report's figures. They begin while this process writes the tables."""

import sys
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from ..._support.processes import Helper, HelperError, answer
from .. import Fit


def _claim(claims: Path, name: str) -> bool:
    try:
        (claims / name).touch(exist_ok=False)
    except FileExistsError:
        return False
    return True


def _draw_unclaimed(result: Fit, folder: Path, claims: Path) -> None:
    """From the end: the last figures are the slowest, so no process is left with one of them."""
    from ...report.page import plates

    for plate in reversed(plates(result)):
        if _claim(claims, plate.name):
            plate.save(result, folder / "figures")


def _draw_as_helper(result: Fit, folder: Path, claims: Path, style: Any) -> None:
    from matplotlib import rc_context

    with rc_context(style):
        _draw_unclaimed(result, folder, claims)


def _own_style() -> dict[str, Any]:
    """What the user's program has told matplotlib. To read the back end would load pyplot."""
    settings = getattr(sys.modules.get("matplotlib"), "rcParams", {})
    return {key: settings[key] for key in settings if key != "backend"}


@contextmanager
def drawing_report(result: Fit, folder: Path, helpers: Sequence[Helper]) -> Iterator[None]:
    """Writes the report into the new `folder` by the end of the block. It stops the `helpers`."""
    (folder / "figures").mkdir()
    if any(each.model.structure.terms for each in result.populations):  # another process would not know them
        helpers = ()
    # Without the user's own table and map, which may not pickle.
    config = replace(result.config, extinction_map=None)
    plain = replace(result, config=config, catalog=replace(result.catalog, config=config, source=None))
    with tempfile.TemporaryDirectory(dir=folder, ignore_cleanup_errors=True) as claims:
        try:
            tasks = [each.submit(_draw_as_helper, plain, folder, Path(claims), _own_style()) for each in helpers]
            yield
            _draw_unclaimed(result, folder, Path(claims))
            for task in tasks:
                with suppress(HelperError):
                    answer(task)
        finally:
            for helper in helpers:
                helper.close()
    from ...report.page import plates, write_page

    for plate in plates(result):
        if not (folder / "figures" / f"{plate.name}.pdf").exists():  # its helper was killed
            plate.save(result, folder / "figures")
    write_page(result, folder, result.config.to_toml())
