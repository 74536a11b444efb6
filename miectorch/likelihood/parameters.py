"""Unconstrained storage for the modules' parameters, so that any optimiser step leaves them valid."""

from typing import Any

import torch
from torch import Tensor

from ..kernels.interface import ABSENT


def as_floats(values: Any, like: Tensor | None = None) -> Tensor:
    """A floating-point copy of `values`, with the dtype and device of `like` if given."""
    if like is not None:
        return torch.as_tensor(values, dtype=like.dtype, device=like.device).detach().clone()
    tensor = torch.as_tensor(values).detach().clone()
    return tensor if tensor.is_floating_point() else tensor.to(torch.get_default_dtype())


def safe_log(weights: Tensor) -> Tensor:
    """log(weights), with ABSENT for a weight of zero."""
    return torch.where(weights > 0, torch.where(weights > 0, weights, 1).log(), ABSENT)


def to_log_cholesky(covariance: Tensor) -> Tensor:
    """The Cholesky factor of [..., n, n], with the logarithm of its diagonal."""
    factor = torch.linalg.cholesky(covariance)
    return factor.tril(-1) + torch.diag_embed(factor.diagonal(dim1=-2, dim2=-1).log())


def from_log_cholesky(stored: Tensor) -> Tensor:
    """The inverse of `to_log_cholesky`."""
    factor = stored.tril(-1) + torch.diag_embed(stored.diagonal(dim1=-2, dim2=-1).exp())
    return factor @ factor.mT


class WithParameters(torch.nn.Module):
    """A module whose parameters are named by the values that they `start` from."""

    def __init__(self, start: dict[str, Any]) -> None:
        super().__init__()
        for name, value in start.items():
            self.register_parameter(name, torch.nn.Parameter(as_floats(value)))

    def _get(self, name: str) -> Tensor:
        return getattr(self, name)
