"""How the field's photometry depends on its astrometry.

Fast-moving field stars are near, so they lie close to a nearby cluster's sequence. A field that takes the two as
independent understates them there, and the cluster's wings grow to fill the gap.
"""

import numpy as np

from ..._support.whole import ALONE, Whole

_PRIOR_SOURCES = 10.0  # imaginary sources that hold each astrometric component to the overall weights
_MAX_STEPS = 200


def fit_coupling(
    moving: np.ndarray,
    shining: np.ndarray,
    weight: np.ndarray,
    overall: np.ndarray,
    whole: Whole = ALONE,
    start: np.ndarray | None = None,
) -> tuple[np.ndarray | None, float]:
    """`Field.coupling` by EM, or None if it gains less than Akaike's criterion asks; and the net gain per source.

    moving [sources, J] and shining [sources, K] are each source's shares under independence, weight is [sources],
    and overall [K] holds the photometric components' weights. EM begins at `start`, if that has the shape [J, K].
    """
    moving, shining = ((shares * (shares > 1e-15)).astype(np.float32) for shares in (moving, shining))
    coupling, gain = np.ones((moving.shape[1], shining.shape[1])), -np.inf
    if start is not None and start.shape == coupling.shape:
        coupling = start / (start @ overall)[:, None]
    total = whole.sum(weight.sum())
    free = (np.count_nonzero(whole.sum(weight @ moving) > 1) - 1) * (shining.shape[1] - 1)
    for step in range(_MAX_STEPS):
        ratio = np.einsum("sk,sk->s", moving @ coupling.astype(np.float32), shining)
        before, gain = gain, float(whole.sum(weight @ np.log(ratio)))
        if gain - before < max(0.02, 1e-5 * total) and step > 3:
            break
        pairs = whole.sum(moving.T @ (shining * (weight / ratio).astype(np.float32)[:, None]))
        counts = coupling * pairs + _PRIOR_SOURCES * overall
        coupling = counts / counts.sum(1, keepdims=True) / overall
    return (coupling, (gain - free) / total) if gain > max(free, 5) else (None, 0.0)
