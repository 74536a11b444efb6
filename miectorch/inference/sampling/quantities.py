"""Draws of the numbers that are reported, each with how it was got."""

from __future__ import annotations

import zlib
from dataclasses import dataclass, field

import numpy as np
from scipy.special import ndtri


@dataclass(frozen=True)
class Quantities:
    """By name: the draws [chains, draws], the method, and the part of their spread that more data would not shrink.

    A method is `nuts`, `laplace`, `grid`, `derived` or `fixed`.
    """

    draws: dict[str, np.ndarray] = field(default_factory=dict)
    methods: dict[str, str] = field(default_factory=dict)
    systematics: dict[str, float] = field(default_factory=dict)

    @classmethod
    def by(cls, method: str, draws: dict[str, np.ndarray], **systematics: float) -> Quantities:
        """`draws` that share one method."""
        return cls(draws, dict.fromkeys(draws, method), dict.fromkeys(draws, 0.0) | systematics)

    def __or__(self, other: Quantities) -> Quantities:
        return Quantities(self.draws | other.draws, self.methods | other.methods, self.systematics | other.systematics)


def shared_errors(cause: str, shape: tuple[int, ...]) -> np.ndarray:
    """Unit normal draws that depend only on their `cause`, so that it cancels in a difference between populations."""
    count = int(np.prod(shape))
    return (
        np.random.default_rng(zlib.crc32(cause.encode()))
        .permutation(ndtri((np.arange(count) + 0.5) / count))
        .reshape(shape)
    )
