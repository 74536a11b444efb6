"""The processes of a torchrun job. Each holds a share of the rows, and all take the same steps on the shared sums.

A lone process never imports torch for this.
"""

import os
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import timedelta
from importlib import import_module
from typing import Any, TypeVar

import numpy as np

from ..errors import InputError, NoClusterError
from .collective import Answer, Collective, Runner, in_turn

T = TypeVar("T")
_PATIENCE = timedelta(days=2)  # a rank waits while another works alone; one that dies ends the job


def _distributed() -> Any:
    return import_module("torch.distributed")


@dataclass(frozen=True)
class Ranks(Collective):
    """This process's place in the job."""

    rank: int = 0
    size: int = 1
    group: Any = None  # None is torch's default group

    @property
    def is_first(self) -> bool:  # type: ignore[override]
        return self.rank == 0

    def sum(self, values: Any) -> Any:
        if self.size == 1:
            return values
        total = np.array(values, np.float64, order="C")
        _distributed().all_reduce(import_module("torch").from_numpy(total.reshape(-1)), group=self.group)
        return total[()]

    def gather(self, item: T) -> list[T]:
        items: list[Any] = [item] * self.size
        if self.size > 1:
            _distributed().all_gather_object(items, item, group=self.group)
        return items

    def span(self, count: int) -> tuple[int, int]:
        counts = self.gather(count)
        return sum(counts[: self.rank]), sum(counts)

    def exchange(self, parts: Sequence[T]) -> list[T]:
        if self.size == 1:
            return list(parts)
        received: list[list[Any]] = [[None] for _ in parts]
        for sender, box in enumerate(received):
            sent = list(parts) if sender == self.rank else None
            _distributed().scatter_object_list(box, sent, sender, group=self.group)
        return [box[0] for box in received]

    def divide(
        self, work: Callable[[int, list[T]], Sequence[Answer]], pieces: Iterable[T], run: Runner = in_turn
    ) -> list[Answer]:
        if self.size == 1:
            return super().divide(work, pieces, run)
        held = list(pieces)
        received = self.exchange([held[rank :: self.size] for rank in range(self.size)])
        jobs = zip(range(self.rank, len(held), self.size), zip(*received))
        done = self.together(lambda: run(lambda job: work(job[0], list(job[1])), jobs))
        answers = self.exchange([[each[rank] for each in done] for rank in range(self.size)])
        return [answers[index % self.size][index // self.size] for index in range(len(held))]

    def to_first(self, pieces: Iterable[T]) -> Iterator[T]:
        if self.rank:
            for piece in pieces:
                _distributed().send_object_list([piece], 0, group=self.group)
            _distributed().send_object_list([None], 0, group=self.group)
            return
        yield from pieces
        for sender in range(1, self.size):
            box: list[Any] = [None]
            while True:
                _distributed().recv_object_list(box, sender, group=self.group)
                if box[0] is None:
                    break
                yield box[0]

    def together(self, action: Callable[[], T]) -> T:
        outcome: Any = None
        failure = None
        try:
            outcome = action()
        except (InputError, OSError) as error:
            failure = error
        for each in filter(None, self.gather(failure)):
            raise each
        return outcome

    def require_same(self, inputs: dict[str, Any]) -> None:
        """Raises an InputError on every rank if their `inputs` differ. They would else take different steps, and hang."""
        first, *others = self.gather(inputs)
        for rank, own in enumerate(others, 1):
            differing = [name for name in first | own if first.get(name) != own.get(name)]
            if differing:
                raise InputError(
                    f"Ranks 0 and {rank} were given different inputs: {', '.join(differing)}. Give all the same."
                )


ONE_RANK = Ranks()


@contextmanager
def joined_ranks(device: str = "cpu") -> Iterator[Ranks]:
    """The processes of the caller's group if there is one, or else of torchrun's job, for the length of the block.

    They talk through gloo, whatever the `device` and the caller's back end: all that they share is on the host.
    """
    launched = int(os.environ.get("WORLD_SIZE", 1)) > 1 and "RANK" in os.environ and "MASTER_ADDR" in os.environ
    dist = _distributed() if launched or "torch" in sys.modules else None
    if dist is None or not dist.is_available() or not (launched or dist.is_initialized()):
        yield ONE_RANK
        return
    group = None
    if dist.is_initialized():
        group = dist.new_group(backend="gloo", timeout=_PATIENCE)
    else:
        place = {"rank": int(os.environ["RANK"]), "world_size": int(os.environ["WORLD_SIZE"])}
        dist.init_process_group("gloo", store=_fresh_store(dist), timeout=_PATIENCE, **place)
    try:
        yield Ranks(dist.get_rank(), dist.get_world_size(), group)
    except (InputError, NoClusterError):  # all ranks raise these, and the caller may go on
        dist.destroy_process_group(group)
        raise
    dist.destroy_process_group(group)  # after any other error the process ends, which is what tells the other ranks


_stores: list[Any] = []


def _fresh_store(dist: Any) -> Any:
    """torchrun's store outlives a group, so each fit of a script meets under keys of its own."""
    _stores.append(_stores[0] if _stores else next(dist.rendezvous("env://"))[0])
    return dist.PrefixStore(f"miectorch{len(_stores)}", _stores[0])
