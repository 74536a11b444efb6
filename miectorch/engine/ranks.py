"""The processes of a torchrun job. Every rank runs the same steps on the same numbers, and shares the sums."""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import timedelta
from typing import Any, TypeVar

import numpy as np
import torch
import torch.distributed as dist

from ..errors import InputError

T = TypeVar("T")
_PATIENCE = timedelta(
    days=2
)  # a rank waits while another works alone or runs a slower chain; one that dies ends the job


@dataclass(frozen=True)
class Ranks:
    """This process's place in the job. With one process, every method is the identity."""

    rank: int = 0
    size: int = 1
    device: str = "cpu"  # where the process group's collectives take their tensors
    group: Any = None  # None is torch's default group

    def sum(self, values: np.ndarray) -> np.ndarray:
        """The sum of float64 `values` over ranks, in one all-reduce. NaN passes through to every rank."""
        if self.size == 1:
            return values
        tensor = torch.from_numpy(values).to(self.device)
        dist.all_reduce(tensor, group=self.group)
        return tensor.cpu().numpy()

    def gather(self, item: T) -> list[T]:
        """Every rank's `item`, in rank order."""
        items: list[Any] = [item] * self.size
        if self.size > 1:
            dist.all_gather_object(items, item, group=self.group)
        return items

    def on_first(self, action: Callable[[], T]) -> T:
        """Runs `action` on rank 0 alone and gives every rank its result, or its InputError."""
        outcome: Any = None
        try:
            outcome = action() if self.rank == 0 else None
        except InputError as error:
            outcome = error
        outcome = self.gather(outcome)[0]
        if isinstance(outcome, InputError):
            raise outcome
        return outcome


@contextmanager
def joined_ranks(device: str) -> Iterator[Ranks]:
    """The processes of the caller's group if there is one, or else of torchrun's job, for the length of the block.

    They talk through gloo, whatever the `device` and the caller's back end: all that they share is on the host.
    """
    ours = dist.is_available() and not dist.is_initialized() and int(os.environ.get("WORLD_SIZE", 1)) > 1
    ours = ours and "RANK" in os.environ and "MASTER_ADDR" in os.environ
    if ours:
        dist.init_process_group("gloo", store=_fresh_store(), timeout=_PATIENCE, **_place())
    if not (dist.is_available() and dist.is_initialized()):
        yield Ranks()
        return
    group = None if ours else dist.new_group(backend="gloo", timeout=_PATIENCE)
    with torch.cuda.device(device if device.startswith("cuda") else -1):
        yield Ranks(dist.get_rank(), dist.get_world_size(), "cpu", group)
    dist.destroy_process_group(group)  # after an error the process ends instead, which is what tells the other ranks


_stores: list[Any] = []


def _place() -> dict[str, Any]:
    return {"rank": int(os.environ["RANK"]), "world_size": int(os.environ["WORLD_SIZE"])}


def _fresh_store() -> Any:
    """torchrun's store outlives a group, so each fit of a script meets under keys of its own."""
    _stores.append(_stores[0] if _stores else next(dist.rendezvous("env://"))[0])
    return dist.PrefixStore(f"miectorch{len(_stores)}", _stores[0])
