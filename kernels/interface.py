"""What every back end takes and returns. Fields are numpy arrays, or tensors in the torch twins."""

from collections.abc import Iterable
from typing import Any, NamedTuple, Protocol

import numpy as np

ABSENT = -1e30
"""The log weight of a term that is switched off; finite, so that differences and gradients stay defined."""


def _take(columns: tuple, rows: Any) -> list[Any]:
    if isinstance(rows, np.ndarray) and isinstance(columns[0], np.ndarray):  # several times quicker than indexing
        rows = np.flatnonzero(rows) if rows.dtype == bool else rows
        return [column.take(rows, 0) for column in columns]
    return [column[rows] for column in columns]


class Sources(NamedTuple):
    """The data of the cluster likelihood. Missing values are NaN, and their covariance entries 0."""

    astrometry: Any  # [sources, dimensions] mas/yr, mas
    astrometry_covariance: Any  # [sources, dimensions, dimensions]
    photometry: Any  # [sources, features] mag
    photometry_covariance: Any  # [sources, features, features]
    av_edges: Any  # [sources, boxes + 1] mag; A_V is uniform within each box
    cell: Any  # [sources] index into Tables.cell_logits
    log_field_astrometry: Any  # [sources]
    log_field_photometry: Any  # [sources]

    def take(self, rows: Any) -> "Sources":
        """The sources at `rows` (indices, a mask or a slice)."""
        return Sources(*_take(self, rows))


class Tables(NamedTuple):
    """The cluster's parameters as the kernels take them. Gradients come back in the same form.

    >>> result.module().tables().log_class_weights.shape
    torch.Size([3])
    """

    cell_logits: Any  # [cells] prior log odds of membership
    log_class_weights: Any  # [3] single, binary, off the sequence
    log_component_weights: Any  # [2, components] row 1 is the binaries' astrometric mixture
    means: Any  # [components, dimensions]
    covariances: Any  # [components, dimensions, dimensions]
    scatter: Any  # [features, features] intrinsic photometric covariance
    log_av_shares: Any  # [boxes]
    log_node_weights: Any  # [nodes] prior mass of each colour node
    track: Any  # [nodes, features] the single-star sequence, colour first


class PartSources(NamedTuple):
    """`Sources`, with the columns that a population's parts read."""

    astrometry: Any
    astrometry_covariance: Any
    photometry: Any
    photometry_covariance: Any
    av_edges: Any
    cell: Any
    log_field_astrometry: Any  # with the field's density of the parts' data
    log_field_photometry: Any
    columns: Any  # [sources, columns]

    @property
    def plain(self) -> Sources:
        """Without the columns."""
        return Sources(*self[:-1])

    def take(self, rows: Any) -> "PartSources":
        """The sources at `rows` (indices, a mask or a slice)."""
        return PartSources(*_take(self, rows))


class PartTables(NamedTuple):
    """`Tables`, with the parameters of a population's parts."""

    cell_logits: Any
    log_class_weights: Any
    log_component_weights: Any
    means: Any
    covariances: Any
    scatter: Any
    log_av_shares: Any
    values: Any  # [entries] the parts' parameters, end to end
    log_node_weights: Any
    track: Any


AnySources = Sources | PartSources
AnyTables = Tables | PartTables


def shaped_like(tables: AnyTables, entries: Iterable[Any]) -> AnyTables:
    """Tables of the same kind, with these `entries`."""
    return type(tables)(*entries)


def plain_tables(tables: AnyTables) -> Tables:
    """Without any parts' parameters."""
    return Tables._make(getattr(tables, name) for name in Tables._fields)


class SpaceConstants(NamedTuple):
    """What is fixed about a population in six dimensions, as `miectorch.likelihood.PhaseSpace` describes it."""

    footprint: np.ndarray
    radius: float
    halo_limit: float
    error_range: float
    halo_trust: float


class SourceTerms(NamedTuple):
    """Per-source results, each [sources] but the last. Class and A_V figures are given membership."""

    log_odds: Any
    log_astrometry: Any
    log_single: Any
    log_binary: Any
    p_binary: Any
    p_off_sequence: Any
    av_mean: Any
    av_variance: Any
    windows: Any  # [sources, 4] start and stop of the nodes that singles, then binaries, need


class FieldData(NamedTuple):
    """The data of a field mixture: astrometry or photometry."""

    values: Any  # [sources, features], NaN where missing
    covariance: Any  # [sources, features, features]
    av_max: Any  # [sources] mag
    log_uniform: Any  # [sources] log density of the uniform component
    weight: Any  # [sources]

    def take(self, rows: Any) -> "FieldData":
        """The sources at `rows` (indices, a mask or a slice)."""
        return FieldData(*_take(self, rows))


class FieldParameters(NamedTuple):
    """A field mixture. Component k is reddened by a fraction N(depths[k], depth_variances[k]) of av_max."""

    weights: Any  # [components]
    means: Any  # [components, features]
    covariances: Any  # [components, features, features]
    depths: Any  # [components]
    depth_variances: Any  # [components]
    uniform_weight: Any  # scalar


class FieldStatistics(NamedTuple):
    """Sums over sources, weighted by responsibility. Derivatives are by (mean, depth), so of size features + 1."""

    counts: Any  # [components]
    score: Any  # [components, features + 1]
    outer: Any  # [components, features + 1, features + 1] score times score
    information: Any  # [components, features + 1, features + 1]
    depth_curvature: Any  # [components] the squared information on the depth
    uniform_count: Any  # scalar
    log_likelihood: Any  # scalar


class Differentiable(Protocol):
    """A likelihood of the tables."""

    def value_and_gradient(self, tables: Any) -> tuple[float, Any]:
        """The sum over sources of log(1 + odds of membership), and its gradient in the form of the `tables`."""


class ClusterKernel(Differentiable, Protocol):
    """The cluster likelihood on fixed sources, each with a window of colour nodes."""

    def per_source(self, tables: Any, window_threshold: float = 0.0, least_share: float = 0.0) -> SourceTerms:
        """Each source's terms; `windows` spans the nodes with more than that share of its likelihood.

        A kernel may leave out nodes with less than `least_share`. The odds then keep an absolute accuracy only, so the
        figures given membership are wrong for unlikely sources.
        """


class FieldKernel(Protocol):
    """A field mixture, without truncation, on fixed sources."""

    def statistics(self, parameters: FieldParameters) -> FieldStatistics:
        """The E-step."""

    def log_terms(self, parameters: FieldParameters) -> np.ndarray:
        """log(weight x density) of each Gaussian, [sources, components]."""
