"""Chooses the device and the back end, checks it once, and builds its kernels."""

import logging
import operator
import os
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from importlib.util import find_spec
from itertools import repeat
from typing import TypeVar

import numpy as np
import torch
from threadpoolctl import threadpool_limits

from .._support.collective import Collective
from .._support.isolation import PROCESS_SETTINGS, in_threads, thread_pool
from .._support.processes import available_threads
from .._support.ranks import ONE_RANK, Ranks
from ..errors import InputError
from ..kernels import cpu, layout
from ..kernels.interface import AnySources, AnyTables, ClusterKernel, FieldData, FieldKernel, FieldParameters
from ..kernels.lockstep import in_lockstep, out_of_step
from ..likelihood.parts import Parts
from .parts import with_parts
from .plain import TorchClusterKernel, TorchFieldKernel
from .selfcheck import KernelMismatchError, check_cluster, check_field

log = logging.getLogger("miectorch")
Item = TypeVar("Item")
Done = TypeVar("Done")
_CHECKING = threading.Lock()  # no thread may use a back end while another is still checking it
_NO_PARTS = Parts()
GPU_FEATURES = 8  # these take 213 of a thread's 255 registers, and more would spill
GPU_ROWS = 20_000  # of one kernel; fewer leave most of a GPU idle, and the CPU is done before it has answered
GPU_SOURCES = 500_000  # with fewer, a CPU's kernel is done in about the minute that compiling a GPU's takes


@contextmanager
def limited_threads(threads: int) -> Iterator[None]:
    """Holds torch to `threads` and BLAS to one, whose matrices here are small, until the block ends."""
    before = torch.get_num_threads()
    with threadpool_limits(1, user_api="blas"):
        torch.set_num_threads(threads)
        try:
            yield
        finally:
            torch.set_num_threads(before)


def choose_device(requested: str | None, sources: int | None = None) -> str:
    """The `requested` one, or the one that suits so many `sources`. Raises an InputError if there is no such GPU."""
    small = sources is not None and sources < GPU_SOURCES and cpu.instruction_sets()
    if requested is None and small and torch.cuda.is_available():
        log.info(f"Computing on the CPU: below {GPU_SOURCES:,} sources that is likely faster than the GPU (--device).")
        return "cpu"
    if requested == "cpu" or (requested is None and not torch.cuda.is_available()):
        return "cpu"
    if not torch.cuda.is_available():
        reason = "torch finds no GPU" if torch.version.cuda else f"torch {torch.__version__} was built without CUDA"
        raise InputError(f"--device cuda needs a GPU, but {reason}. Use --device cpu.")
    # Ranks that outnumber the node's GPUs share them.
    return f"cuda:{int(os.environ.get('LOCAL_RANK', torch.cuda.current_device())) % torch.cuda.device_count()}"


def device_for_stars(requested: str | None, backend: str | None) -> str:
    """Of the stages after membership. They take a thousand stars at most, on which the C++ beats autograd on any device."""
    device = choose_device(requested or "cpu")
    return "cpu" if cpu.instruction_sets() and backend != "torch" else device


def _obstacle(backend: str, device: str, av_steps: int | None, features: int) -> str | None:
    """Why `backend` cannot do this work, if it cannot."""
    if backend == "torch":
        return None
    if av_steps:
        return "the kernels integrate A_V in closed form, and av_steps asks for a grid"
    if features > layout.MAX_FEATURES:
        return f"the kernels take up to {layout.MAX_FEATURES - 1} bands"
    if backend == "cpu-kernel":
        built = cpu.instruction_sets()
        return None if built else "the C++ kernel was not built (install g++ or clang++, then reinstall miectorch)"
    if features > GPU_FEATURES:
        return f"the GPU's kernels take up to {GPU_FEATURES - 1} bands"
    if find_spec("triton") is None or find_spec("greenlet") is None:
        return "Triton or greenlet is not installed (install miectorch with its gpu extra)"
    return "Triton needs a GPU" if device == "cpu" and os.environ.get("TRITON_INTERPRET") != "1" else None


@dataclass
class Engine:
    """Builds kernels on one back end: `cpu-kernel`, `triton` or `torch`. A kernel sees one rank's sources."""

    backend: str = "cpu-kernel"
    device: str = "cpu"
    threads: int = 1
    av_steps: int | None = None
    ranks: Ranks = ONE_RANK
    warnings: list[str] = field(default_factory=list)
    _checked: set[tuple] = field(default_factory=set)
    failed_checks: list[str] = field(default_factory=list)  # of the compiled density, which is then not used
    least_rows: int = 0  # a kernel of fewer sources runs on the CPU

    @classmethod
    def choose(
        cls,
        backend: str | None = None,
        device: str | None = None,
        threads: int | None = None,
        av_steps: int | None = None,
        features: int = 1,
        sources: int | None = None,
    ) -> "Engine":
        """The fastest engine that the settings and this installation allow, with a warning if it is a slow one."""
        if backend == "cpu-kernel" and device and choose_device(device) != "cpu":
            log.info("Membership runs on the CPU's kernel, as --backend asks, and only the later stages on the GPU.")
        device = choose_device("cpu" if backend == "cpu-kernel" else device, None if backend else sources)
        least_rows = GPU_ROWS if backend is None and cpu.instruction_sets() else 0
        backend = backend or ("cpu-kernel" if device == "cpu" else "triton")
        engine = cls(backend, device, available_threads(threads), av_steps, least_rows=least_rows)
        reason = _obstacle(backend, device, av_steps, features)
        if reason:
            engine._fall_back(reason, features)
        return engine

    @property
    def collective(self) -> Collective:
        """The sums, samples and rows of the whole catalogue, which is all that a stage may know of the `ranks`."""
        return self.ranks

    @property
    def torch_threads(self) -> int:
        """One beside the kernels, since torch's idle threads spin on the cores that the rest needs."""
        return self.threads if self.backend == "torch" else 1

    @property
    def _free_threads(self) -> int:
        """For the host's work side by side. The plain modules use torch's own, and Triton's interpreter allows none."""
        is_interpreted = self.backend == "triton" and self.device == "cpu"
        return 1 if self.backend == "torch" or is_interpreted else self.threads

    @cached_property
    def _on_host(self) -> "Engine":
        return replace(self, backend="cpu-kernel", device="cpu", least_rows=0)

    def for_rows(self, count: float) -> "Engine":
        """The engine that suits a kernel of so many sources."""
        return self._on_host if self.backend == "triton" and count < self.least_rows else self

    def alone(self, threads: int) -> "Engine":
        """This engine for one process's own work, with no other ranks."""
        return replace(self, ranks=ONE_RANK, threads=threads)

    @cached_property
    def apart(self) -> "Engine":
        """This engine for work that other ranks do not share. It makes its own checks, so that theirs stay in step."""
        if self.ranks.size == 1:
            return self
        return replace(self.alone(self.threads), warnings=[], _checked=set(), failed_checks=[])

    def map(self, work: Callable[[Item, "Engine"], Done], items: Sequence[Item]) -> list[Done]:
        """`work(item, engine)` for each of the `items`, side by side on this engine's threads if they are free for it."""
        if min(self._free_threads, len(items)) < 2:
            return [work(item, self.alone(self.threads)) for item in items]
        with limited_threads(1), thread_pool(self.threads) as pool:
            return list(pool.map(work, items, repeat(self.alone(max(self.threads // len(items), 1)))))

    def side_by_side(self, calls: Sequence[Callable[[], Done]]) -> list[Done]:
        """Calls that use this engine and leave some of its threads idle. Ranks must keep in step, so they take turns."""
        if self._free_threads < len(calls) or self.ranks.size > 1:
            return [call() for call in calls]
        with thread_pool(len(calls) - 1) as pool:
            others = pool.map(operator.call, calls[:-1])
            last = calls[-1]()
            return [*others, last]

    def together(self, work: Callable[[Item], Done], items: Iterable[Item]) -> list[Done]:
        """Independent fits, side by side on the threads. On a GPU, those of one thread launch their gradients together."""
        if self.backend != "triton":
            return in_threads(work, items, self._free_threads)
        held, threads = list(items), self._free_threads
        done = in_threads(lambda first: in_lockstep(work, held[first::threads]), range(threads), threads)
        return [done[index % threads][index // threads] for index in range(len(held))]

    def _fall_back(self, reason: str, features: int) -> None:
        if self.backend == "triton" and not _obstacle("cpu-kernel", "cpu", self.av_steps, features):
            self.backend = "cpu-kernel"
            self.device = "cpu"
            self.warnings.append(f"Running on the CPU's kernel, because {reason}.")
            log.warning(self.warnings[-1])
            return
        self.backend = "torch"
        self.warnings.append(f"Running on the plain torch modules, which is slow (often 100 times), because {reason}.")
        log.warning(self.warnings[-1])

    def _builders(self) -> tuple[Callable[..., ClusterKernel], Callable[..., FieldKernel]]:
        if self.backend == "cpu-kernel":
            return partial(cpu.CpuClusterKernel, threads=self.threads), partial(
                cpu.CpuFieldKernel, threads=self.threads
            )
        if self.backend == "triton":
            from ..kernels import gpu

            return partial(gpu.TritonClusterKernel, device=self.device), partial(
                gpu.TritonFieldKernel, device=self.device
            )
        cluster = partial(TorchClusterKernel, device=self.device, av_steps=self.av_steps)
        return cluster, partial(TorchFieldKernel, device=self.device)

    def _check_once(self, kind: tuple, check: Callable[[], None]) -> None:
        if self.backend == "torch" or (self.backend, *kind) in self._checked:
            return
        self._checked.add((self.backend, *kind))
        if self.backend == "triton":
            log.info(f"Compiling the GPU's {kind[0]} kernel, which can take a minute. Triton keeps it for later runs.")
        failure = None
        try:
            check()
        except Exception as error:  # a compiler or a driver can fail in any way
            failure = f"the {self.backend} back end failed its self-check ({type(error).__name__}: {error})"
        failures = [each for each in self.ranks.gather(failure) if each]
        if failures:
            self._fall_back(failures[0], kind[1])
            self._check_once(kind, check)

    def _cluster_builder(self, parts: Parts) -> Callable[..., ClusterKernel]:
        return with_parts(
            self._builders()[0], parts, self.backend == "cpu-kernel", self.device, self.backend == "triton"
        )

    def check_cluster(
        self,
        sources: AnySources,
        tables: AnyTables,
        reddening: np.ndarray,
        offset: np.ndarray,
        parts: Parts = _NO_PARTS,
    ) -> None:
        """On first use, compares the cluster kernel with the torch modules, and falls back a step if it differs."""
        arguments = sources, tables, reddening, offset, parts
        kind = ("cluster", len(reddening), *parts)
        with PROCESS_SETTINGS:  # other threads must wait for the verdict
            self._check_once(kind, lambda: check_cluster(self._cluster_builder(parts), *arguments))
        if self.for_rows(0) is not self:
            self._on_host.check_cluster(*arguments)

    def check_field(self, data: FieldData, parameters: FieldParameters, reddening: np.ndarray) -> None:
        """As `check_cluster`, for the field's kernel."""
        kind = ("field", len(reddening))
        with _CHECKING:
            self._check_once(kind, lambda: check_field(self._builders()[1], data, parameters, reddening))
        if self.for_rows(0) is not self:
            self._on_host.check_field(data, parameters, reddening)

    def trusts_density(self, blocks: tuple, check: Callable[[], None]) -> bool:
        """Whether the compiled density of a prior with these `blocks` may be used. `check` runs on first use."""
        with PROCESS_SETTINGS, out_of_step():
            return self._trusts_density(blocks, check)

    def _trusts_density(self, blocks: tuple, check: Callable[[], None]) -> bool:
        # Ranks that share a density check it together, even if one of them has already done so alone.
        key = (blocks, self.collective.size)
        if key not in self._checked and not self.failed_checks:
            self._checked.add(key)
            failure = None
            try:
                check()
            except KernelMismatchError as error:
                failure = str(error)
            self.failed_checks += [each for each in self.collective.gather(failure) if each]
            if self.failed_checks:
                self.warnings.append(
                    "Running through Pyro and autograd, which is slow, because the compiled density failed its "
                    f"self-check ({self.failed_checks[0]})."
                )
                log.warning(self.warnings[-1])
        return not self.failed_checks

    def cluster(
        self,
        sources: AnySources,
        windows: np.ndarray,
        reddening: np.ndarray,
        offset: np.ndarray,
        parts: Parts = _NO_PARTS,
    ) -> ClusterKernel:
        """The cluster kernel on `sources`."""
        return self.for_rows(len(sources.cell))._cluster_builder(parts)(sources, windows, reddening, offset)

    def field_mixture(self, data: FieldData, reddening: np.ndarray) -> FieldKernel:
        """The field kernel on `data`."""
        return self.for_rows(len(data.values))._builders()[1](data, reddening)
