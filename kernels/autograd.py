"""Any cluster kernel as a differentiable torch function."""

from typing import Any

import torch

from .interface import AnyTables, Differentiable


class _FusedLikelihood(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, kernel: Differentiable, form: type, *tables: torch.Tensor) -> torch.Tensor:
        value, gradient = kernel.value_and_gradient(form(*(table.detach().cpu().numpy() for table in tables)))
        ctx.save_for_backward(*(table.new_tensor(part) for table, part in zip(tables, gradient)))
        return tables[0].new_tensor(value)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, upstream: torch.Tensor) -> tuple[torch.Tensor | None, ...]:
        return None, None, *(upstream * part for part in ctx.saved_tensors)


def fused_log_likelihood(kernel: Differentiable, tables: AnyTables) -> torch.Tensor:
    """The sum over the kernel's sources of log(1 + odds), differentiable once by the tensors in `tables`."""
    return _FusedLikelihood.apply(kernel, type(tables), *tables)
