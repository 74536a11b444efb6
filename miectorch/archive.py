"""A released import path. These names live in `miectorch.catalog.archive`."""

from .catalog.archive import GAIA_ARCHIVE, cone_query, download

__all__ = ["GAIA_ARCHIVE", "cone_query", "download"]
