"""The rows that the census sees, and its first scan of them. Of a large catalogue it sees an even sample."""

from dataclasses import replace

from .._support import sky
from .._support.collective import ONE_PROCESS
from ..catalog import Catalog
from ..catalog.subset import EVEN_ROWS
from ..config import Config
from .ordering import canonical_order
from .scan import Peak, find_peaks

SEARCHED = (EVEN_ROWS, 4 * EVEN_ROWS, 16 * EVEN_ROWS)  # rows
_PLACES = ("ra", "dec", "sky_x", "sky_y")
LARGE = 40_000  # rows


def has_phase_space(catalog: Catalog, config: Config) -> bool:
    """Whether the data allow populations in six dimensions, and no setting asks for the paper's parts in their place."""
    wanted = config.space_motion and config.sky and config.source_prior and config.binaries == "simplified"
    wanted = wanted and not (config.preset or config.informative_prior)
    return wanted and "parallax" in catalog.features.astrometry and sky.frame_of(catalog) == "icrs"


def wants_only_the_largest(config: Config) -> bool:
    """Whether any sample that shows one cluster well is enough."""
    return not (config.members or config.target or config.populations != 1)


def sample_sizes(total: int, config: Config) -> list[int]:
    """Of the samples to try in turn, in a catalogue of `total` rows."""
    smaller = [size for size in SEARCHED[:-1] if size < total and wants_only_the_largest(config)]
    return [*smaller, min(total, SEARCHED[-1])]


def views_of(catalog: Catalog, config: Config) -> list[Catalog]:
    """What the census looks at in turn, until it finds a group.

    Without parallaxes a cluster that fills the field shows only in its motions, and then its places must not count.
    """
    if "parallax" in catalog.features.astrometry or sky.frame_of(catalog) == "none":
        return [catalog]
    unplaced = replace(catalog, data={name: values for name, values in catalog.data.items() if name not in _PLACES})
    return [unplaced, catalog] if config.populations == 1 and not config.target else [catalog, unplaced]


def first_peaks(catalog: Catalog, config: Config) -> list[Peak]:
    """Those of the first sample. They need no torch, so another process can look for them while that is imported."""
    catalog = catalog.take(canonical_order(catalog)[0])
    sample = catalog.take(ONE_PROCESS.sample(len(catalog), sample_sizes(len(catalog), config)[0]))
    return find_peaks(views_of(sample, config)[0])
