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


def is_supported(ensemble: Ensemble, index: int, is_apart: bool = False) -> bool:
    """It must have the evidence on its side, and be told apart from both the field and the other populations.

    `is_apart` if it is known to have a peak of its own.
    """
    members, whole, estimate = ensemble.probabilities(), ensemble.engine.whole, ensemble.estimates[index]
    overlap = whole.sum(members.sums(members[index]))
    overlap[index] = -1
    label = np.where(members.total > 0.5, members.likeliest, -1)
    seen = Subset(ensemble.catalog, whole, (members[index] > LIKELY) | (label == overlap.argmax()), 0)
    p, total, label = (seen.of(each) for each in (members[index], members.total, label))
    if (own := label == index).sum() < _MIN_SIZE:
        return False
    structure, values = estimate.model.structure, estimate.model.prior.constrain(estimate.laplace.mode)
    prior = structure.cell_logits(values)[structure.cells.index(seen.catalog)]
    if structure.frame:
        prior = prior + np.logaddexp(*structure.frame.log_surfaces(np.nan_to_num(seen.catalog.directions), values))
    inner = own & (prior >= np.median(prior[own]))
    clear = np.mean(p[inner] > _CLEARLY_OWN * total[inner])
    purity = whole.sum(members.sums(members.total))[index] / ensemble.sizes(members)[index]
    pair = seen.catalog.take(own), seen.catalog.take(label == overlap.argmax())
    evidence, apart = ensemble.climber(index).evidence(estimate), _apart_on_the_sky(*pair)
    log.debug(
        f"population {index}: {p.sum():.0f} members, evidence {evidence:.0f}, {clear:.2f} clear, purity {purity:.2f}"
    )
    distinct = clear >= _MIN_CLEAR[apart] and (apart or not len(pair[1]) or _apart_in_astrometry(*pair))
    return bool(evidence >= _MIN_EVIDENCE and purity >= _MIN_PURITY and (is_apart or distinct))
