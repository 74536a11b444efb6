"""Field and cluster together: the whole likelihood, as a module and as the kernels' twin."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.functional import logsigmoid

from ..kernels.interface import Sources, SourceTerms, Tables
from .field.module import FieldMixture
from .parameters import as_floats, safe_log
from .parts import MEASURED, Data, Part, Parts
from .phase_space.gaussians import ClusterAstrometry, log_components
from .photometry.spline import ClusterPhotometry, mix_moments, node_terms
from .tables import Term, astrometry_tables


class MembershipModel(nn.Module):
    """L = (1 - f) FieldA FieldP + f ClusterA (w_s Single + w_b Binary + w_o FieldP).

    f is `member_fraction`; w_b and w_o are `binary_fraction` and `off_sequence_fraction` of the members. Binaries
    share the cluster's astrometry unless `binary_astrometry` is given. `field_coupling[j, k]` multiplies the
    weight of the field's photometric term k for sources of its astrometric term j. `terms` pairs each `Term` of
    one's own with the values of its parameters, and `parts` does the same for each `Part`, such as a `PhaseSpace`.

    >>> model = result.module()
    >>> model.probability(**result.tensors()).sum().backward()
    >>> bool(model.member_logit.grad > 0)
    True
    """

    field_coupling: Tensor | None

    def __init__(
        self,
        cluster_astrometry: ClusterAstrometry,
        cluster_photometry: ClusterPhotometry,
        field_astrometry: FieldMixture,
        field_photometry: FieldMixture,
        member_fraction: float = 0.02,
        binary_fraction: float = 0.2,
        off_sequence_fraction: float = 0.0,
        binary_astrometry: ClusterAstrometry | None = None,
        field_coupling: Any = None,
        terms: Sequence[tuple[Term, dict[str, Any]]] = (),
        parts: Sequence[tuple[Part, dict[str, Any]]] = (),
    ) -> None:
        super().__init__()
        self.cluster_astrometry = cluster_astrometry
        self.cluster_photometry = cluster_photometry
        self.field_astrometry = field_astrometry
        self.field_photometry = field_photometry
        self.binary_astrometry = binary_astrometry
        self.register_buffer(
            "field_coupling", None if field_coupling is None else as_floats(field_coupling, cluster_astrometry.mean)
        )
        classes = [1 - binary_fraction - off_sequence_fraction, binary_fraction, off_sequence_fraction]
        self.member_logit = nn.Parameter(as_floats(member_fraction, cluster_astrometry.mean).logit())
        self.class_logits = nn.Parameter(safe_log(as_floats(classes, cluster_astrometry.mean)))
        self.terms = nn.ModuleList(term for term, _ in terms)
        self.term_values = self._as_parameters([own for _, own in terms])
        self.parts = Parts({str(index): part for index, (part, _) in enumerate(parts)})
        self.part_values = self._as_parameters([own for _, own in parts])

    def _as_parameters(self, values: list[dict[str, Any]]) -> nn.ModuleList:
        return nn.ModuleList(
            nn.ParameterDict({name: as_floats(value, self.member_logit) for name, value in own.items()})
            for own in values
        )

    def tables(self) -> Tables:
        """The cluster's parameters as the kernels take them, after any `terms`."""
        own = (each for each in (self.cluster_astrometry, self.binary_astrometry) if each)
        gaussians = astrometry_tables([(each.logits.log_softmax(0), each.mean, each.covariances) for each in own])
        tables = Tables(
            self.member_logit[None], self.class_logits.log_softmax(0), *gaussians, *self.cluster_photometry.tables()
        )
        for term, values in zip(self.terms, self.term_values):
            tables = term(tables, **dict(values.named_parameters()))
        return tables

    def _log_parts(self, measured: Data, columns: Tensor | None) -> Tensor:
        """The parts' log density for a member, less what they give the field. They take one axis of sources."""
        shape = measured["astrometry"].shape[:-1]
        if columns is None:
            columns = self.member_logit.new_tensor([each for part in self.parts.each() for each in part.absent()])
        columns = columns.expand(*shape, -1).reshape(shape.numel(), columns.shape[-1])
        measured = {name: each.reshape(shape.numel(), *each.shape[len(shape) :]) for name, each in measured.items()}
        named = {
            f"{index}_{key}": each for index, own in enumerate(self.part_values) for key, each in own.named_parameters()
        }
        tables = self.tables()
        members = self.parts.log_members(measured, columns, tables, self.parts.joined(named, tables.cell_logits))
        return (members - self.parts.log_field(measured, columns)).reshape(shape)

    def _cluster_terms(self, motion: tuple, light: tuple) -> tuple[list[Tensor], list[Tensor], Tensor]:
        """The log densities of singles and of binaries, in astrometry and in photometry, and the classes' log weights."""
        if not self.terms:
            log_astrometry = [each(*motion) for each in (self.cluster_astrometry, self.binary_astrometry) if each]
            log_photometry = [self.cluster_photometry(*light, binary=binary) for binary in (False, True)]
            return log_astrometry, log_photometry, self.class_logits.log_softmax(0)
        tables = self.tables()
        gaussians = log_components(motion[0], motion[1], tables.means, tables.covariances)
        log_astrometry = [(gaussians + row).logsumexp(-1) for row in tables.log_component_weights]
        return (
            log_astrometry,
            [self.cluster_photometry(*light, binary, tables[-4:]) for binary in (False, True)],
            tables[1],
        )

    def log_terms(
        self,
        astrometry: Tensor,
        astrometry_covariance: Tensor,
        photometry: Tensor,
        photometry_covariance: Tensor,
        av_max: Any = 0.0,
        av_min: Any = 0.0,
        prior_shift: Any = 0.0,
        centered_astrometry: Tensor | None = None,
        centered_covariance: Tensor | None = None,
        log_velocity_ratio: Any = 0.0,
        field_av_max: Any = None,
        part_columns: Tensor | None = None,
        field_astrometry_shift: Any = 0.0,
        field_photometry_shift: Any = 0.0,
        log_isochrone_gain: Any = 0.0,
        log_tail_odds: Tensor | None = None,
    ) -> Tensor:
        """The four terms of L as logarithms, [..., 4]: field, single, binary, off the sequence.

        Values are [..., n] with NaN where missing, and covariances [..., n, n]. The limits on A_V (mag) and
        `prior_shift`, which is added to logit(f), are numbers or [...]. With a space motion, the cluster sees the
        `centered_astrometry`, and radial velocities add `log_velocity_ratio` to its terms. `field_av_max` is the
        dust that the field lies in, if that is not `av_max`. `part_columns` [..., columns] are what the `parts` read,
        side by side. Where the field depends on the place, the two shifts are what that adds to its log densities.
        `log_isochrone_gain` [...] is what an isochrone adds to the log density of a member's photometry.
        `log_tail_odds` [..., 2] are the prior and posterior odds of being in the tails, whose stars count as single.
        """
        motion = (astrometry, astrometry_covariance)
        light = (photometry, photometry_covariance, av_max)
        field_motion = self.field_astrometry.log_terms(*motion)
        field_light = self.field_photometry.log_terms(*light[:2], av_max if field_av_max is None else field_av_max)
        if self.field_coupling is not None:
            field_light = field_light + (field_motion.softmax(-1) @ self.field_coupling).log()
        if centered_astrometry is not None and centered_covariance is not None:
            motion = centered_astrometry, centered_covariance
        log_astrometry, log_photometry, classes = self._cluster_terms(motion, (*light, av_min))
        field_light = field_light.logsumexp(-1) + field_photometry_shift
        if self.parts:
            measured = dict(zip(MEASURED, (astrometry, astrometry_covariance, photometry, photometry_covariance)))
            log_parts = self._log_parts(measured, part_columns)
            replaced = any(part.is_astrometry for part in self.parts.each())
            log_astrometry = [log_parts] if replaced else [each + log_parts for each in log_astrometry]
        kinds = (
            log_astrometry[0] + log_photometry[0],
            log_astrometry[-1] + log_photometry[1],
            log_astrometry[0] + field_light,
        )
        logit = (self.member_logit + prior_shift)[..., None]
        cluster = torch.stack([each + log_velocity_ratio + log_isochrone_gain for each in kinds], -1) + classes
        field = (field_motion.logsumexp(-1) + field_astrometry_shift + field_light)[..., None]
        if log_tail_odds is None:
            return torch.cat([logsigmoid(-logit) + field, logsigmoid(logit) + cluster], -1)
        prior, posterior = log_tail_odds.split(1, -1)
        single = torch.logaddexp(logit + cluster[..., :1], field + posterior)
        return torch.cat([field, single, logit + cluster[..., 1:]], -1) + logsigmoid(-torch.logaddexp(logit, prior))

    def forward(self, *args: Any, **kwargs: Any) -> Tensor:
        """log L of each source, [...]. Arguments as in `log_terms`."""
        return self.log_terms(*args, **kwargs).logsumexp(-1)

    def probability(self, *args: Any, **kwargs: Any) -> Tensor:
        """Each source's membership probability, [...]. Arguments as in `log_terms`."""
        return self.log_terms(*args, **kwargs).softmax(-1)[..., 1:].sum(-1)


def _needed(log_shares: Tensor, first: Any, threshold: float) -> list[Tensor]:
    """Start and stop of the nodes above `threshold`; start >= stop when there is none."""
    needed = log_shares.exp() > threshold
    index = first + torch.arange(needed.shape[-1], device=needed.device)
    end = index[..., -1:] + 1
    return [torch.where(needed, index, end).amin(-1), torch.where(needed, index + 1, 0).amax(-1)]


def cluster_terms(
    sources: Sources,
    tables: Tables,
    reddening: Tensor,
    binary_offset: Tensor,
    windows: tuple[Any, Any] = (slice(0, None), slice(0, None)),
    av_steps: int | None = None,
    window_threshold: float | None = None,
) -> SourceTerms:
    """What the kernels compute, on tensors. `windows` are the nodes used for singles and for binaries.

    Each is a slice, or consecutive indices for each source, [sources, nodes].

    With no `window_threshold`, A_V and the windows are left out: a gradient needs `log_odds` only.

    >>> model, data = result.module(), result.tensors(result.catalog.take(slice(5)))
    >>> zero, reddening = torch.zeros(5).double(), model.cluster_photometry.reddening
    >>> sources = Sources(*(data[name] for name in MEASURED), zero[:, None].expand(5, 2), zero.long(), zero, zero)
    >>> cluster_terms(sources, model.tables(), reddening, 0 * reddening).log_odds.shape
    torch.Size([5])
    """
    gaussians = log_components(sources.astrometry, sources.astrometry_covariance, tables.means, tables.covariances)
    log_astrometry = (gaussians[:, None] + tables.log_component_weights).logsumexp(-1)  # [sources, 2]
    covariance = sources.photometry_covariance + tables.scatter
    edges = sources.av_edges
    sequences = []
    for window, offset in zip(windows, (0, binary_offset)):
        track = tables.track[window] + offset
        terms = node_terms(
            sources.photometry, covariance, edges, track, reddening, av_steps, window_threshold is not None
        )
        prior = tables.log_node_weights[window][..., None] + tables.log_av_shares
        sequences.append(terms._replace(log_density=terms.log_density + prior))
    light = [terms.log_density.logsumexp((-2, -1)) for terms in sequences]

    classes = (
        torch.stack([*light, sources.log_field_photometry], -1)
        + log_astrometry[:, [0, 1, 0]]
        + tables.log_class_weights
    )
    log_field = sources.log_field_astrometry + sources.log_field_photometry
    log_odds = tables.cell_logits[sources.cell] + classes.logsumexp(-1) - log_field
    classes = classes.log_softmax(-1)
    basic = (log_odds, log_astrometry[:, 0], light[0], light[1], classes[:, 1].exp(), classes[:, 2].exp())
    if window_threshold is None:
        return SourceTerms(*basic, None, None, None)

    within = [mix_moments(*(part.flatten(-2) for part in terms)) for terms in sequences]
    within.append(mix_moments(tables.log_av_shares, (edges[:, 1:] + edges[:, :-1]) / 2, edges.diff().square() / 12))
    av_mean, av_variance = mix_moments(classes, *(torch.stack(moment, -1) for moment in zip(*within)))
    limits = []
    for kind, (terms, window) in enumerate(zip(sequences, windows)):
        log_share = logsigmoid(log_odds) + classes[:, kind] - light[kind]
        first = window.start if isinstance(window, slice) else window[:, :1]
        limits += _needed(terms.log_density.logsumexp(-1) + log_share[:, None], first, window_threshold)
    return SourceTerms(*basic, av_mean, av_variance, torch.stack(limits, -1))
