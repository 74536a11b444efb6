"""Runs several chains or populations in step, so that a GPU gets all of their gradients at once.

Each runs as a coroutine until it needs a gradient. When all of them wait, their tables go up in one copy, each kernel is
launched once, and all sums come back in one copy, which is the step's only synchronisation.
"""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar, copy_context
from typing import Any, NamedTuple, TypeVar

import numpy as np
import torch

from . import layout
from .interface import AnyTables, shaped_like

Item = TypeVar("Item")
Done = TypeVar("Done")
_scheduler: ContextVar[Any] = ContextVar("scheduler", default=None)


class _Buffers(threading.local):
    """A thread's pinned memory, which a step may use again since the last has ended with a synchronisation."""

    host = torch.empty(0, dtype=torch.float64)

    def upload(self, values: np.ndarray, device: torch.device) -> torch.Tensor:
        if len(self.host) < len(values):
            self.host = torch.empty(2 * len(values), dtype=torch.float64, pin_memory=device.type == "cuda")
        self.host.numpy()[: len(values)] = values
        return self.host[: len(values)].to(device, non_blocking=True)


_buffers = _Buffers()


class DeviceKernel:
    """A cluster kernel whose sums can be had for several sets of tables at once, without leaving its `device`."""

    device: torch.device

    def on_device(self, flat: torch.Tensor, like: AnyTables) -> torch.Tensor:
        """From tables end to end, [sets, size], to the gradient by them and then the value, [sets, size + 1]."""
        raise NotImplementedError

    def sums(self, tables: AnyTables) -> np.ndarray:
        """That for one set. Within `in_lockstep`, it waits for the others."""
        request = _Request(self, layout.flatten(tables, float), tables)
        scheduler = _scheduler.get()
        if scheduler is None:
            return _evaluate([request])[0]
        with torch.set_grad_enabled(torch.is_grad_enabled()):  # that mode is the thread's, and the others may change it
            return scheduler.switch(request)

    def value_and_gradient(self, tables: AnyTables) -> tuple[float, AnyTables]:
        """The sum over sources of log(1 + odds of membership), and its gradient."""
        with out_of_step():
            sums = self.sums(tables)
        return float(sums[-1]), shaped_like(tables, layout.unflatten(sums, tables))


class _Request(NamedTuple):
    kernel: DeviceKernel
    flat: np.ndarray
    like: AnyTables


def _evaluate(requests: list[_Request]) -> list[np.ndarray]:
    groups: dict[DeviceKernel, list[int]] = {}
    for index, request in enumerate(requests):
        groups.setdefault(request.kernel, []).append(index)
    order = [index for group in groups.values() for index in group]
    flat = _buffers.upload(np.concatenate([requests[index].flat for index in order]), requests[0].kernel.device)
    pieces = flat.split([len(group) * len(requests[group[0]].flat) for group in groups.values()])
    sums = [
        kernel.on_device(piece.view(len(group), -1), requests[group[0]].like).flatten()
        for (kernel, group), piece in zip(groups.items(), pieces)
    ]
    ends = np.cumsum([len(requests[index].flat) + 1 for index in order])
    answers = dict(zip(order, np.split(torch.cat(sums).cpu().numpy(), ends[:-1])))
    return [answers[index] for index in range(len(requests))]


@contextmanager
def out_of_step() -> Iterator[None]:
    """Gradients are evaluated at once. No coroutine may take over inside one of Pyro's traces or torch's functions."""
    token = _scheduler.set(None)
    try:
        yield
    finally:
        _scheduler.reset(token)


def in_lockstep(work: Callable[[Item], Done], items: Iterable[Item]) -> list[Done]:
    """`work` on each of the `items`, on this thread."""
    from greenlet import getcurrent, greenlet

    scheduler = getcurrent()
    mode = torch.is_grad_enabled()
    done = dict[int, Done]()

    def run(index: int, item: Item) -> None:
        _scheduler.set(scheduler)
        torch.set_grad_enabled(mode)
        done[index] = work(item)

    coroutines, waiting = [], {}
    try:
        for index, item in enumerate(items):
            coroutine = greenlet(run)
            coroutines.append(coroutine)
            coroutine.gr_context = copy_context()
            waiting[coroutine] = coroutine.switch(index, item)
        while waiting := {each: request for each, request in waiting.items() if not each.dead}:
            for coroutine, sums in zip(list(waiting), _evaluate(list(waiting.values()))):
                waiting[coroutine] = coroutine.switch(sums)
    finally:
        for coroutine in reversed(coroutines):  # after an error, the others must leave their blocks too
            if not coroutine.dead:
                coroutine.throw()
        torch.set_grad_enabled(mode)
    return [done[index] for index in range(len(coroutines))]
