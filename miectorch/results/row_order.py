"""Puts a result back into the order of the user's rows."""

from dataclasses import replace

import numpy as np
from astropy.table import Table

from ..catalog import Catalog
from ..search.ordering import Ordering
from .distributed import Kind
from .summary import recounted


def in_given_order(result: Kind, given: Catalog, ordering: Ordering) -> Kind:
    """From a result for the distinct sources to one for the rows that were `given`."""
    columns = {name: ordering.restored(np.asarray(column)) for name, column in result.members.columns.items()}
    members = Table(columns | {"id": given.data["id"]}, copy=False)
    for name, column in result.members.columns.items():
        members[name].unit = column.unit
        members[name].description = column.description
    catalog = replace(given, features=result.catalog.features)
    summary = recounted(result.summary, members, ordering.collective)
    return replace(result, catalog=catalog, members=members, summary=summary)
