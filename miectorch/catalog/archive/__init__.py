"""Downloads a field from the Gaia archive."""

from .query import GAIA_ARCHIVE, cone_query
from .tap import download

__all__ = ["GAIA_ARCHIVE", "cone_query", "download"]
