"""How the field depends on the place: its density on the sky, and each patch's own weights and range of parallaxes."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from ..._support.collective import Collective
from ...kernels.interface import FieldParameters
from .patches import Patches

_STEPS = 4  # of EM
_SHOWS_A_CUT = 100  # sources; the range of fewer says little of where their download was cut


@dataclass(frozen=True)
class Places:
    """Each array has a row for each patch. A ratio multiplies the weight of a component, with the uniform one last."""

    patches: Patches
    densities: np.ndarray  # the share of the field stars per steradian
    parallax_limits: np.ndarray  # [patches, 2] mas
    astrometry_ratios: np.ndarray
    photometry_ratios: np.ndarray
    groups: FieldParameters | None = None  # in velocity and parallax, if the catalogue is wide


def _prior_strength(found: np.ndarray, expected: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """The imaginary sources that hold each patch to the average, [components]. Arguments are [patches, components].

    They are the fewer, the more the counts vary beyond chance, and without number if they do not.
    """
    freedom = len(found) - 1
    excess = ((found - expected) ** 2 / (variance + 1e-9)).sum(0) - freedom - 2 * np.sqrt(2 * freedom)
    return np.where(excess > 1e-6, variance.sum(0) / excess.clip(1e-6), 1e12).clip(1)


def sky_densities(patches: Patches, patch: np.ndarray, weight: np.ndarray, collective: Collective) -> np.ndarray:
    """`Places.densities`, from each source's `patch` and its `weight` as a field star."""
    counts = collective.sum(np.bincount(patch + 1, weight, len(patches.areas) + 1))[1:, None]
    even = counts.sum() * patches.areas[:, None] / patches.areas.sum()
    strength = _prior_strength(counts, even, even)
    ratios = ((counts + strength) / (even + strength))[:, 0]
    return ratios / (ratios @ patches.areas)


def parallax_limits(parallax: np.ndarray, patch: np.ndarray, count: int, collective: Collective) -> np.ndarray:
    """The range of the parallaxes in each of `count` patches. Cones that were merged each have their own."""
    known = (patch >= 0) & np.isfinite(parallax)
    extremes = np.full((2, count), -np.inf)
    for row, sign in zip(extremes, (-1, 1)):
        np.maximum.at(row, patch[known], sign * parallax[known])
    extremes = collective.max(extremes)
    sources = collective.sum(np.bincount(patch[known], minlength=count))
    low, high = np.where(sources >= _SHOWS_A_CUT, extremes, extremes.max(1, keepdims=True))
    return np.c_[-low, np.maximum(high, 1e-2 - low)]


def local_ratios(
    shares: np.ndarray, prior: np.ndarray, weight: np.ndarray, patch: np.ndarray, count: int, collective: Collective
) -> np.ndarray:
    """How much commoner each component is in each of `count` patches than overall, [patches, components].

    `shares` and `prior` are each source's chances of the components, with and without its data: [sources, components].
    """
    shares, prior = (np.broadcast_to(each, shares.shape).astype(np.float32) for each in (shares, prior))
    columns = np.arange(len(patch))
    weight = (weight * (patch >= 0)).astype(np.float32)
    by_patch = csr_array((weight, (patch.clip(0), columns)), (count, len(patch)))

    def sums(values: np.ndarray) -> np.ndarray:
        return collective.sum((by_patch @ values).astype(float))

    found, expected = sums(shares), sums(prior)
    overall = (found.sum(0) + 1e-9) / (expected.sum(0) + 1e-9)
    sources = found.sum(1, keepdims=True)
    variance = sums(np.square(shares - prior)).sum(0) * sources / (sources.sum() + 1e-9)
    strength = _prior_strength(found, overall * expected, variance)
    strength[-1] = 1e12  # the uniform component is the outliers' floor everywhere
    ratios = (found + strength) / (overall * expected + strength)
    for _ in range(_STEPS - 1 if strength.min() < 1e12 else 0):
        own = ratios.astype(np.float32)[patch]
        found = ratios * sums(shares / np.einsum("sk,sk->s", shares, own)[:, None])
        expected = sums(prior / np.einsum("sk,sk->s", prior, own)[:, None])
        ratios = (found + strength) / (overall * expected + strength)
    return ratios
