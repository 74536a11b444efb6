"""Shares the report's figures with a helper, which begins on them while this process writes the tables."""

import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from ..results import Fit
from ..support.helper import Helper, HelperError


def _claim(claims: Path, name: str) -> bool:
    try:
        (claims / name).touch(exist_ok=False)
    except FileExistsError:
        return False
    return True


def _draw_from_the_end(result: Fit, folder: Path, claims: Path, settings: Any) -> None:
    """The last figures are the slowest, so neither process is left with one of them at the end."""
    from matplotlib import rc_context

    from ..report.page import plates

    with suppress(Exception), rc_context(settings):  # the other process then meets the same error, and reports it
        for plate in reversed(plates(result)):
            if _claim(claims, plate.name):
                plate.save(result, folder)


def _own_settings() -> dict[str, Any]:
    """What the user's program has told matplotlib. To read the back end would load pyplot."""
    settings = getattr(sys.modules.get("matplotlib"), "rcParams", {})
    return {key: settings[key] for key in settings if key != "backend"}


@contextmanager
def drawing_report(result: Fit, folder: Path, helper: Helper | None) -> Iterator[None]:
    """Writes the report into the new `folder` by the end of the block. It stops the `helper`."""
    (pictures := folder / "figures").mkdir()
    if any(each.model.structure.terms for each in result.populations):  # another process would not know them
        helper = None
    with tempfile.TemporaryDirectory(dir=folder) as claims:
        try:
            if helper:  # without the user's own table and map, which may not pickle
                config = replace(result.config, extinction_map=None)
                plain = replace(result, config=config, catalog=replace(result.catalog, config=config, source=None))
                helper.send(_draw_from_the_end, plain, pictures, Path(claims), _own_settings())
            yield
            from ..report.page import plates, write_page

            for plate in plates(result):
                if _claim(Path(claims), plate.name):
                    plate.save(result, pictures)
            if helper:
                with suppress(HelperError):
                    helper.receive()
        finally:
            if helper:
                helper.close()
    for plate in plates(result):
        if not (pictures / f"{plate.name}.pdf").exists():  # the helper failed on it
            plate.save(result, pictures)
    write_page(result, folder)
