"""Keeps a fit and the program that calls it from changing each other's settings."""

import threading
import warnings
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from typing import TypeVar

import numpy as np

Item = TypeVar("Item")
Done = TypeVar("Done")
# The warnings' filters, matplotlib's settings, Pyro's handlers and torch's random state belong to the process. Two
# threads that changed them at once would see, and then restore, each other's changes.
PROCESS_SETTINGS = threading.RLock()


@contextmanager
def ignoring(category: type[Warning]) -> Iterator[None]:
    """A library's warnings of this `category`."""
    with PROCESS_SETTINGS, warnings.catch_warnings(action="ignore", category=category):
        yield


@contextmanager
def own_modes() -> Iterator[None]:
    """With gradients, and without numpy's complaints: infinities and NaN are ordinary values here. Also a decorator."""
    import torch

    with np.errstate(all="ignore"), torch.inference_mode(False), torch.enable_grad():
        yield


def thread_pool(threads: int) -> ThreadPoolExecutor:
    """Its threads are as quiet as `own_modes`."""
    return ThreadPoolExecutor(threads, initializer=partial(np.seterr, all="ignore"))


def in_threads(work: Callable[[Item], Done], items: Iterable[Item], threads: int) -> list[Done]:
    """`work` on each of the `items`. After an exception, such as Ctrl-C, no further one is begun."""
    if threads < 2:
        return [work(item) for item in items]
    pool = thread_pool(threads)
    try:
        return list(pool.map(work, items))
    finally:
        pool.shutdown(cancel_futures=True)
