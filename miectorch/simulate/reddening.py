"""Puts a real catalogue behind a synthetic cloud, as the paper does."""

from dataclasses import replace

import numpy as np
from astropy.table import Table

from ..catalog import Catalog
from ..catalog.columns.bands import extinction_ratio
from ..errors import InputError
from .dance import Simulation
from .maps import HALF_WIDTH, GaussianMap, as_map


def redden(catalog: Catalog, member: np.ndarray, dust: str | GaussianMap = "map2", seed: int = 0) -> Simulation:
    """Members (a mask, [sources]) get an A_V uniform up to av_max, and the field gets av_max.

    Each source reads the map at a random synthetic position, and keeps its real one.

    >>> "av_max" in redden(result.catalog, result.members["member"]).catalog.colnames
    True
    """
    member = np.asarray(member, bool)
    if member.shape != (len(catalog),):
        raise InputError(f"The catalogue has {len(catalog):,} rows, but the membership has {member.size:,}.")
    if catalog.av_max.any() or not catalog.features.color:
        raise InputError("Reddening needs a catalogue with a colour and without extinction of its own.")
    rng = np.random.default_rng(seed)
    av_max = as_map(dust)(*rng.uniform(-HALF_WIDTH, HALF_WIDTH, (2, len(catalog))))
    av = av_max * np.where(member, rng.random(len(catalog)), 1)
    ratios = {band: extinction_ratio(band, catalog.config) for band in catalog.bands} | {
        "color": catalog.features.reddening[0]
    }
    data = catalog.data | {name: catalog.data[name] + av * ratio for name, ratio in ratios.items()} | {"av_max": av_max}
    truth = Table({"id": catalog.data["id"], "true_member": member.astype(int), "true_av": av})
    return Simulation(replace(catalog, data=data).to_table(name_color=True), truth)
