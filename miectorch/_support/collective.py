"""The whole catalogue as the stages of a fit see it: through sums, samples and joined rows."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, TypeVar

import numpy as np

T = TypeVar("T")
Answer = TypeVar("Answer")
_GOLDEN = np.uint64(0x9E3779B97F4A7C15)  # 2^64 over the golden ratio, whose multiples spread most evenly
Runner = Callable[[Callable[[Any], Any], Iterable[Any]], list[Any]]


def in_turn(work: Callable[[T], Answer], items: Iterable[T]) -> list[Answer]:
    """The plainest `Runner`."""
    return [work(item) for item in items]


class Collective:
    """This is the plainest case, in which one process holds every row.

    Under torchrun each process holds a consecutive share, and all must make the same calls in the same order. So a
    stage decides by what this object returns, and never by its own rows alone.
    """

    size = 1  # shares
    rank = 0  # this share's place among them
    is_first = True  # whether this process is the one that prints and writes

    def gather(self, item: T) -> list[T]:
        """Every share's `item`, in order."""
        return [item]

    def sum(self, values: Any) -> Any:
        """The sum of a number or an array over the shares."""
        return values

    def exchange(self, parts: Sequence[T]) -> list[T]:
        """Sends each share its own of the `parts`, and returns what each has sent here."""
        return list(parts)

    def divide(
        self, work: Callable[[int, list[T]], Sequence[Answer]], pieces: Iterable[T], run: Runner = in_turn
    ) -> list[Answer]:
        """Deals out jobs, of which every process has one of the `pieces`.

        `work` gets a job's index and its pieces from all processes, and gives an answer for each. Returns this process's.
        `run` goes through a process's own jobs.
        """
        return run(lambda job: work(job[0], [job[1]])[0], enumerate(pieces))

    def map(self, work: Callable[[int], Answer], count: int, run: Runner = in_turn) -> list[Answer]:
        """`work(index)` for so many indices, each in one of the processes. All get all results."""
        return self.divide(lambda index, _: [work(index)] * self.size, [None] * count, run)

    def to_first(self, pieces: Iterable[T]) -> Iterator[T]:
        """In the first process, every share's `pieces` in order; elsewhere, none. It must be run to its end."""
        return iter(pieces)

    def together(self, action: Callable[[], T]) -> T:
        """Runs `action` in every process. If one meets bad input or a failing disk, all raise that error."""
        return action()

    def on_first(self, action: Callable[[], T]) -> T:
        """Runs `action` in the first process alone, and gives every process its result or its error."""
        outcome: Any = self.together(lambda: action() if self.is_first else None)
        return self.gather(outcome)[0]

    def max(self, values: Any) -> Any:
        """The largest of a number, or of each entry of an array."""
        return np.max(self.gather(values), 0)

    def any(self, values: Any) -> bool:
        """Whether any entry is true in any share."""
        return any(self.gather(bool(np.any(values))))

    def join(self, values: np.ndarray, axis: int = 0) -> np.ndarray:
        """Every share's `values`, end to end."""
        return values if self.size == 1 else np.concatenate(self.gather(values), axis)

    def span(self, count: int) -> tuple[int, int]:
        """With `count` rows here: the rows before them, and the rows in all."""
        return 0, count

    def sample(self, count: int, size: float, seed: int = 0) -> np.ndarray:
        """A mask of the `count` rows here, which takes about `size` of all rows, evenly.

        It takes the same rows however they are shared, and a larger sample holds every smaller one.
        """
        start, total = self.span(count)
        if size >= total:
            return np.ones(count, bool)
        places = np.arange(start, start + count, dtype=np.uint64) + np.uint64(seed * 1_000_003 % 2**62)
        return places * _GOLDEN < 2.0**64 * size / total


ONE_PROCESS = Collective()


def union_of_rows(pieces: Iterable[np.ndarray]) -> np.ndarray:
    """The distinct row numbers in order. numpy's `unique` hashes them, which is ten times slower for sorted runs."""
    rows = np.sort(np.concatenate(list(pieces)), kind="stable")
    return rows[np.diff(rows, prepend=-1) > 0]
