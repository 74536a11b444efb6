"""What `fit` returns and `load` reads."""

import os
from pathlib import Path

from ..._support.collective import ONE_PROCESS
from ..._support.files.locking import locked
from ..._support.isolation import own_modes
from .. import Fit
from ..distributed import DistributedResult
from . import folder as run_folder


class Result(Fit):
    """A finished fit. docs/outputs.md describes each part.

    >>> members = result.members[result.members["member"]]
    >>> len(members) == result.summary["n_members"]
    True
    """

    def save(self, folder: str | os.PathLike, overwrite: bool = False) -> None:
        """Writes the run folder, report included. Under torchrun, call this in one process, or pass `out` to `fit`."""
        with locked(Path(folder)), own_modes():
            run_folder.save(DistributedResult(self, ONE_PROCESS), folder, overwrite)


def load(folder: str | os.PathLike) -> Result:
    """Opens a run folder. Raises an InputError if it is unfinished, damaged or from a newer release.

    >>> load("run").summary["method"]
    'laplace'
    """
    return Result(**vars(run_folder.read(folder)))
