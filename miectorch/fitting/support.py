"""Whether the data support a population of its own."""

import logging

import numpy as np

from ..catalog import Catalog
from ..catalog.subset import Subset
from ..support import sky
from .ensemble import Ensemble
from .mode import LIKELY

log = logging.getLogger("miectorch")
_MIN_SIZE = 10  # members
_MIN_EVIDENCE = 10.0  # nats; the field was fitted without the population's members, which flatters it a little
_MIN_PURITY = 0.6  # the mean probability of its members; a chance peak of the field has less
_CLEARLY_OWN = 0.8  # of a member's probability
# The share of its inner members that must be clearly its own: usually, and if it lies apart on the sky.
_MIN_CLEAR = {False: 0.8, True: 0.45}
_APART = 1.5  # widths between its centre and that of the population it is most confused with


def _apart_on_the_sky(own: Catalog, other: Catalog) -> bool:
    """Neighbours like h and chi Persei share a motion and a halo, yet each has its own core."""
    vectors = [each[np.isfinite(each[:, 0])] for each in map(sky.directions, (own, other))]
    if min(map(len, vectors)) < _MIN_SIZE:
        return False
    first, second = (sky.central_direction(each, np.ones(len(each))) for each in vectors)
    return bool(sky.separations(first, second) > _APART * np.median(sky.separations(vectors[0], first)))


def _apart_in_astrometry(own: Catalog, other: Catalog) -> bool:
    """A cluster's wings, binaries or bright stars can look like a population, but they share its centre."""
    values = [np.ma.masked_invalid(each.astrometry) for each in (own, other)]
    centers = [np.ma.median(each, 0) for each in values]
    variance = sum((1.4826 * np.ma.median(np.abs(each - center), 0)) ** 2 for each, center in zip(values, centers))
    return bool(np.ma.filled((centers[0] - centers[1]) ** 2 / (variance + 1e-12), 0).sum() > _APART**2)


def is_supported(ensemble: Ensemble, index: int) -> bool:
    """It must have the evidence on its side, and be told apart from both the field and the other populations."""
    p_members = ensemble.probabilities()
    seen = Subset(ensemble.catalog, ensemble.engine.whole, p_members.sum(0) > LIKELY)
    p_members, prior = seen.of(p_members), seen.of(ensemble.prior_log_odds(index))
    p, total = p_members[index], p_members.sum(0)
    own = (p >= p_members.max(0)) & (total > 0.5)
    if own.sum() < _MIN_SIZE:
        return False
    inner = own & (prior >= np.median(prior[own]))
    clear, purity = np.mean(p[inner] > _CLEARLY_OWN * total[inner]), p @ total / p.sum()
    overlap = np.where(np.arange(len(p_members)) == index, -1, p_members @ p)
    pair = seen.catalog.take(own), seen.catalog.take((p_members.argmax(0) == overlap.argmax()) & (total > 0.5))
    evidence, apart = ensemble.climber(index).evidence(ensemble.estimates[index]), _apart_on_the_sky(*pair)
    log.debug(
        f"population {index}: {p.sum():.0f} members, evidence {evidence:.0f}, {clear:.2f} clear, purity {purity:.2f}"
    )
    distinct = clear >= _MIN_CLEAR[apart] and (apart or not len(pair[1]) or _apart_in_astrometry(*pair))
    return bool(evidence >= _MIN_EVIDENCE and purity >= _MIN_PURITY and distinct)
