"""What the benchmarks share: a timer, and the dense gradient against which a machine's speed is stated."""

import time
from collections.abc import Callable
from typing import Any

import numpy as np

import miectorch
from miectorch.backends import Engine, available_threads, limited_threads
from miectorch.backends.shortcuts.checks import with_nodes
from miectorch.backends.shortcuts.windows import whole_kernel


def seconds(action: Callable[[], Any], repeats: int = 15) -> float:
    """The median time of `action`."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        action()
        times.append(time.perf_counter() - start)
    return float(np.median(times))


def dense_gradient(result: miectorch.Result, count: int) -> Callable[[], float]:
    """A function that times the paper's 500 x 20 grid in torch on `count` of the sources, in seconds per source."""
    part = result.model.sources(result.catalog.take(slice(count)), Engine())
    paper = with_nodes(result.model, 500)
    kernel = whole_kernel(part._replace(av_edges=part.av_edges[:, :2]), paper.structure, Engine("torch", av_steps=20))
    tables = paper.structure.tables(result.parameters())._replace(log_av_shares=np.zeros(1))

    def measure() -> float:
        with limited_threads(available_threads()):
            return seconds(lambda: kernel.value_and_gradient(tables), 3) / len(part.cell)

    return measure
