"""Several populations against one field."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import logsigmoid

from .mixture import MembershipModel

_PER_POPULATION = (
    "prior_shift",
    "centered_astrometry",
    "centered_covariance",
    "log_velocity_ratio",
    "part_columns",
    "log_isochrone_gain",
    "log_tail_odds",
)


class PopulationMixture(nn.Module):
    """L = (Field + sum_j E_j Cluster_j) / (1 + sum_j E_j), with E_j the prior odds of population j.

    The `populations` must share their field. Arguments are those of `MembershipModel.log_terms`, by keyword; the ones
    that differ between populations have a first axis for them.

    >>> data = result.tensors(result.catalog.take(slice(5)))
    >>> own = "prior_shift", "centered_astrometry", "centered_covariance", "log_velocity_ratio", "part_columns"
    >>> PopulationMixture([result.module()]).log_terms(**data | {name: data[name][None] for name in own}).shape
    torch.Size([5, 2])
    """

    def __init__(self, populations: Sequence[MembershipModel]) -> None:
        super().__init__()
        self.populations = nn.ModuleList(populations)

    def log_terms(self, **arguments: Any) -> Tensor:
        """The terms of L as logarithms, [..., 1 + populations], with the field first."""
        odds, logits = [], []
        for index, population in enumerate(self.populations.children()):
            assert isinstance(population, MembershipModel)
            own = arguments | {name: arguments[name][index] for name in _PER_POPULATION if name in arguments}
            terms = population.log_terms(**own)
            odds.append(terms[..., 1:].logsumexp(-1) - terms[..., 0])
            logits.append(population.member_logit + own.get("prior_shift", 0.0) + 0 * odds[-1])
            tails = own.get("log_tail_odds")
            if tails is not None:
                logits[-1] = torch.logaddexp(logits[-1], tails[..., 0])
        field = terms[..., 0] - logsigmoid(-logits[-1])
        zero = torch.zeros_like(odds[0])
        return torch.stack([zero, *odds], -1) + (field - torch.stack([zero, *logits]).logsumexp(0))[..., None]

    def forward(self, **arguments: Any) -> Tensor:
        """log L of each source, [...]."""
        return self.log_terms(**arguments).logsumexp(-1)

    def probability(self, **arguments: Any) -> Tensor:
        """Of belonging to any population, [...]."""
        return self.log_terms(**arguments).softmax(-1)[..., 1:].sum(-1)
