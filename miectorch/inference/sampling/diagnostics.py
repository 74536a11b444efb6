"""Convergence, judged as Stan and ArviZ judge it (Vehtari et al. 2021)."""

from dataclasses import dataclass

import numpy as np
import torch
from scipy.special import ndtri


@dataclass(frozen=True)
class Diagnostics:
    """The worst split R-hat (rank-normalised or folded) and bulk effective sample size, and the quantity that mixes slowest."""

    max_rhat: float
    min_ess: float
    slowest: str


def _normal_scores(values: np.ndarray) -> torch.Tensor:
    columns = values.reshape(-1, values.shape[-1]).T
    # Ties, as a repeated draw makes, share their mean rank.
    pairs = zip(np.sort(columns), columns)
    order = np.transpose(
        [(rising.searchsorted(own) + rising.searchsorted(own, "right") + 1) / 2 for rising, own in pairs]
    )
    return torch.from_numpy(ndtri((order - 3 / 8) / (len(order) + 1 / 4)).reshape(values.shape))


def diagnose(quantities: dict[str, np.ndarray]) -> Diagnostics:
    """`quantities` are [chains, draws, size] each."""
    from pyro.ops.stats import effective_sample_size, split_gelman_rubin  # a fit by Laplace's method does without it

    names = [name for name, values in quantities.items() for _ in range(values.shape[-1])]
    values = np.concatenate(list(quantities.values()), -1)
    chains, draws, size = values.shape
    # Folding about the median turns a difference in spread into one in place.
    normal = _normal_scores(values)
    folded = _normal_scores(np.abs(values - np.median(values, (0, 1))))
    rhat = np.fmax(split_gelman_rubin(normal).nan_to_num(1e3).numpy(), split_gelman_rubin(folded).numpy())
    ess = effective_sample_size(normal[:, : draws // 2 * 2].reshape(2 * chains, draws // 2, size)).nan_to_num(0).numpy()
    most = chains * draws * np.log10(chains * draws)  # anticorrelated draws make the estimate unstable, even negative
    ess = np.where(ess < 0, most, ess.clip(max=most))
    return Diagnostics(float(rhat.max()), float(ess.min()), names[ess.argmin()])
