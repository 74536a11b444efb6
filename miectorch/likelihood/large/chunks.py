"""Evaluates a function of many sources a few at a time, so that its gradient needs little memory."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

_WORTH_A_CALL = 20_000  # pairs of row and width, which cost about as much as a call itself
ELEMENTS = 2**21  # of the largest tensor that a chunk makes


def is_transformed() -> bool:
    """Whether this runs under torch.func, which allows neither checkpoints nor shapes that depend on the data."""
    return not torch.compiler.is_compiling() and torch._C._are_functorch_transforms_active()


def is_traced() -> bool:
    """Whether this runs under torch.func or torch.compile."""
    return torch.compiler.is_compiling() or is_transformed()


def in_chunks(function: Callable[..., Tensor], columns: Sequence[Tensor], each: int) -> Tensor:
    """`function(*columns)`, whose arguments and result have the sources first, and which makes `each` elements for one.

    It is called again during the backward pass. So it must hold the tensors that it uses, and not read them from a
    module, where `functional_call` may have put the old ones back by then.
    """
    size = max(ELEMENTS // each, 1)
    if len(columns[0]) <= size or is_traced():
        return function(*columns)
    return torch.cat([recomputed(function, *chunk) for chunk in zip(*(column.split(size) for column in columns))])


def recomputed(function: Callable[..., Tensor], *arguments: Tensor) -> Tensor:
    """`function(*arguments)`, which keeps nothing for the backward pass and is called again then."""
    if not torch.is_grad_enabled():
        return function(*arguments)
    return checkpoint(function, *arguments, use_reentrant=False, preserve_rng_state=False)


def like_widths(widths: Tensor, each: int) -> list[Tensor]:
    """Rows in groups, whose `widths` are alike. A row makes `each` elements for every unit of its group's widest."""
    ordered, order = widths.clamp(min=1).sort(descending=True, stable=True)
    groups, start = [], 0
    while start < len(order):
        widest = int(ordered[start])
        alike = max(int((2 * ordered[start:] > widest).sum()), _WORTH_A_CALL // widest)
        groups.append(order[start : start + max(min(alike, ELEMENTS // (each * widest)), 1)])
        start += len(groups[-1])
    return groups or [order]
