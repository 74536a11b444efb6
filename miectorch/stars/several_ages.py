"""The model stars of a population whose ages have a wide spread: those of several isochrones together."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import log_softmax

from ..likelihood.photometry.stellar import Shift, Templates
from .allowances import IsochroneFamily

# A Gaussian in the log age is an isochrone at each of these many sigmas, blurred by so many.
NODES, BLUR = np.linspace(-2.25, 2.25, 7), 0.3
_LOG_WEIGHTS = log_softmax(-0.5 * NODES**2 / (1 - BLUR**2))
_BY_TEMPLATE = "magnitudes", "by_age", "color_basis", "log_weights", "weight_basis", "paired", "reddening"


@dataclass(frozen=True)
class SeveralAges(IsochroneFamily):
    """Its own fields are those of the middle one of its `ages`, and its templates are those of all, end to end."""

    ages: tuple[IsochroneFamily, ...] = ()

    @classmethod
    def of(cls, ages: Sequence[IsochroneFamily]) -> SeveralAges:
        """From an isochrone at each of the `NODES`."""
        middle = ages[len(ages) // 2]
        return cls(**{each.name: getattr(middle, each.name) for each in fields(middle)}, ages=tuple(ages))

    @cached_property
    def templates(self) -> Templates:
        """What the likelihood takes."""
        each = [family.templates for family in self.ages]
        each = [own._replace(log_weights=own.log_weights + weight) for own, weight in zip(each, _LOG_WEIGHTS)]
        shifts = {
            name: Shift(np.concatenate([(own.shifts or {})[name].basis for own in each], 1), shift.origin)
            for name, shift in (each[0].shifts or {}).items()
        }
        joined: dict[str, Any] = {name: np.concatenate([getattr(own, name) for own in each]) for name in _BY_TEMPLATE}
        return each[0]._replace(**joined, law=np.concatenate([own.law for own in each], 1), shifts=shifts)

    @property
    def log_ages(self) -> np.ndarray:
        """Of each template."""
        return np.concatenate([np.full(len(each.mass_ratio), each.log_age) for each in self.ages])

    @property
    def on_sequence(self) -> np.ndarray:
        """A mask of the middle age's single stars."""
        return np.concatenate([each.on_sequence & (node == 0) for each, node in zip(self.ages, NODES)])

    @property
    def mass_ratio(self) -> np.ndarray:
        return np.concatenate([each.mass_ratio for each in self.ages])

    @property
    def mass_ratio_width(self) -> np.ndarray:
        return np.concatenate([each.mass_ratio_width for each in self.ages])

    def log_mass(self, age_shift: float = 0.0) -> np.ndarray:
        return np.concatenate([each.log_mass(age_shift) for each in self.ages])

    @property
    def log_mass_width(self) -> np.ndarray:
        return np.concatenate([each.log_mass_width for each in self.ages])

    @property
    def is_giant(self) -> np.ndarray:
        return np.concatenate([each.is_giant for each in self.ages])
