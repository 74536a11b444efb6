"""How the field's photometry depends on its astrometry.

Fast-moving field stars are near, so they lie close to a nearby cluster's sequence. A field that takes the two as
independent understates them there, and the cluster's wings grow to fill the gap.
"""

import numpy as np

from ..._support.collective import ONE_PROCESS, Collective

_PRIOR_SOURCES = 10.0  # imaginary sources that hold each astrometric component to the overall weights
_MAX_STEPS = 200


def fit_coupling(
    of_astrometry: np.ndarray,
    of_photometry: np.ndarray,
    weight: np.ndarray,
    overall: np.ndarray,
    collective: Collective = ONE_PROCESS,
    start: np.ndarray | None = None,
) -> tuple[np.ndarray | None, float]:
    """`Field.coupling` by EM, or None if it gains less than Akaike's criterion asks; and the net gain per source.

    of_astrometry [sources, J] and of_photometry [sources, K] are each source's shares under independence, weight is [sources],
    and overall [K] holds the photometric components' weights. EM begins at `start`, if that has the shape [J, K].
    """
    of_astrometry, of_photometry = (
        (shares * (shares > 1e-15)).astype(np.float32) for shares in (of_astrometry, of_photometry)
    )
    coupling = np.ones((of_astrometry.shape[1], of_photometry.shape[1]))
    gain = -np.inf
    if start is not None and start.shape == coupling.shape:
        coupling = start / (start @ overall)[:, None]
    total = collective.sum(weight.sum())
    free = (np.count_nonzero(collective.sum(weight @ of_astrometry) > 1) - 1) * (of_photometry.shape[1] - 1)
    for step in range(_MAX_STEPS):
        ratio = np.einsum("sk,sk->s", of_astrometry @ coupling.astype(np.float32), of_photometry)
        before = gain
        gain = float(collective.sum(weight @ np.log(ratio)))
        if gain - before < max(0.02, 1e-5 * total) and step > 3:
            break
        pairs = collective.sum(of_astrometry.T @ (of_photometry * (weight / ratio).astype(np.float32)[:, None]))
        counts = coupling * pairs + _PRIOR_SOURCES * overall
        coupling = counts / counts.sum(1, keepdims=True) / overall
    return (coupling, (gain - free) / total) if gain > max(free, 5) else (None, 0.0)
