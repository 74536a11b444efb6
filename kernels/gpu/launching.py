"""Moves packed data to a device once, and launches a kernel over it in chunks."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import torch

WARPS = 1  # per program, so that its sums over sources need no shared memory and no barrier
CHUNK_TILES = 2**16  # a million sources: this bounds each launch, and the memory that per-source output takes
_MOST_STRIPES, _STRIPED_SUMS = 64, 2**20


def stripes_for(size: int) -> int:
    """The copies of so many sums to which the programs add in turn. With one, all would queue at the same addresses."""
    return min(max(_STRIPED_SUMS // size, 1), _MOST_STRIPES)


class DeviceRows:
    """[tiles, rows, TILE] on `device`. `cpu` serves Triton's interpreter."""

    def __init__(self, packed: np.ndarray, device: str) -> None:
        self.device = torch.device(device)
        self.chunks = [chunk for chunk in torch.from_numpy(packed).to(self.device).split(CHUNK_TILES) if len(chunk)]

    def upload(self, values: np.ndarray) -> torch.Tensor:
        """A float32 copy on the device. The host does not wait for it."""
        tensor = torch.from_numpy(np.array(values, np.float32))
        return tensor.pin_memory().to(self.device, non_blocking=True) if self.device.type == "cuda" else tensor

    def zeros(self, size: int) -> torch.Tensor:
        """float64 sums for a kernel to add to, [stripes, size]."""
        return torch.zeros(stripes_for(size), size, dtype=torch.float64, device=self.device)

    @contextmanager
    def current(self) -> Iterator[None]:
        """Triton launches on the current device. Its interpreter uses numpy, which would warn of harmless underflow."""
        with torch.cuda.device(self.device if self.device.type == "cuda" else -1), np.errstate(all="ignore"):
            yield
