"""From a file or a table to a Catalog: arrays with NaN for missing values, and covariances. No torch here."""

from .catalog import Catalog
from .maps import ExtinctionMap
from .reading import read_catalog, read_chunks
from .writing import write_table

__all__ = ["Catalog", "ExtinctionMap", "read_catalog", "read_chunks", "write_table"]
