"""The field's moving groups: Gaussians in velocity and parallax, of which each patch of sky sees a projection.

A population allows for perspective. If the field of a wide catalogue did not, the population would describe the field's
stars of nearly its velocity better than the field does, and would grow to hold them.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from ...kernels.interface import FieldData, FieldParameters, FieldStatistics

if TYPE_CHECKING:  # a back end is an argument
    from ...backends import Engine


def turned(data: FieldData, turns: np.ndarray) -> FieldData:
    """Astrometry along other axes. A source keeps its proper motion only if it has both halves of it."""
    values = (turns @ np.nan_to_num(data.values)[..., None])[..., 0]
    values[np.isnan(data.values[:, :2]).any(1), :2] = np.nan
    values[:, 2] = data.values[:, 2]
    return data._replace(values=values, covariance=turns @ data.covariance @ turns.mT)


def projected(groups: FieldParameters, projection: np.ndarray) -> FieldParameters:
    """The `groups` as they are seen through a `projection` [3, 4]."""
    return groups._replace(
        means=groups.means @ projection.T, covariances=projection @ groups.covariances @ projection.T
    )


def averaged(groups: FieldParameters, projections: np.ndarray, shares: np.ndarray) -> FieldParameters:
    """Gaussians with the moments that the `groups` have over all patches, which hold these `shares` of the sources."""
    seen = [projected(groups, each) for each in projections]
    means, covariances = (np.array([getattr(each, name) for each in seen]) for name in ("means", "covariances"))
    mean = np.tensordot(shares, means, 1)
    spread = (means - mean)[..., None] * (means - mean)[..., None, :]
    return groups._replace(means=mean, covariances=np.tensordot(shares, covariances + spread, 1))


@dataclass(frozen=True)
class Views:
    """Each source's `patch`, and the patches' `projections`."""

    patch: np.ndarray
    projections: np.ndarray

    def take(self, rows: np.ndarray) -> Views:
        """Of the sources at `rows`."""
        return Views(self.patch[rows], self.projections)


class ProjectedKernel:
    """A `FieldKernel` of the groups. It is the engine's own on each patch, so EM is extreme deconvolution as before."""

    def __init__(self, data: FieldData, views: Views, engine: Engine) -> None:
        patch = views.patch.clip(0)
        used = np.unique(np.append(patch, 0))
        self._rows = [np.flatnonzero(patch == each) for each in used]
        self._kernels = [engine.field_mixture(data.take(rows), np.zeros(3)) for rows in self._rows]
        self._projections = views.projections[used]

    def _each(self, groups: FieldParameters) -> list[FieldParameters]:
        matrices = self._projections[:, None]
        means = groups.means @ self._projections.mT
        covariances = matrices @ groups.covariances @ matrices.mT
        return [groups._replace(means=mean, covariances=covariance) for mean, covariance in zip(means, covariances)]

    def statistics(self, parameters: FieldParameters) -> FieldStatistics:
        """The E-step."""
        found = (kernel.statistics(own) for kernel, own in zip(self._kernels, self._each(parameters)))
        sums = FieldStatistics._make(map(np.array, zip(*found)))
        # The last coordinate is the depth into the dust, on which no astrometry depends.
        back = np.pad(self._projections, ((0, 0), (0, 1), (0, 1)))
        outer, information = (back[:, None].mT @ each @ back[:, None] for each in (sums.outer, sums.information))
        sums = sums._replace(score=sums.score @ back, outer=outer, information=information)
        return FieldStatistics._make(each.sum(0) for each in sums)

    def log_terms(self, parameters: FieldParameters) -> np.ndarray:
        """log(weight x density) of each Gaussian, [sources, components]."""
        terms = np.empty((sum(map(len, self._rows)), len(parameters.weights)))
        for kernel, rows, own in zip(self._kernels, self._rows, self._each(parameters)):
            terms[rows] = kernel.log_terms(own)
        return terms
