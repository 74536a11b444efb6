"""From a population's parameters to the tables that its likelihood takes, and the terms that may change those."""

from collections.abc import Container

import torch
from torch import Tensor, nn
from torch.distributions import Distribution
from torch.nn.functional import pad

from ..kernels.interface import ABSENT, Tables
from .phase_space.gaussians import covariance_matrices
from .photometry.color import log_node_weights
from .photometry.spline import scatter_matrix


class Term(nn.Module):
    """A term of one's own in the membership model. Give it to `miectorch.register_term`.

    >>> class Wider(Term):
    ...     def forward(self, tables):
    ...         return tables._replace(covariances=2 * tables.covariances)
    >>> Wider()(result.module().tables()).covariances.shape[1:]
    torch.Size([3, 3])
    """

    def priors(self) -> dict[str, Distribution]:
        """The Pyro distribution of each of its parameters, by name."""
        return {}

    def forward(self, tables: Tables, **parameters: Tensor) -> Tables:
        """`tables` as the term changes them, in the same shapes. It may also call `pyro.factor`."""
        raise NotImplementedError


def mixture_names(values: Container[str]) -> list[str]:
    """`astrometry`, and `binary_astrometry` if binaries have their own."""
    return [name for name in ("astrometry", "binary_astrometry") if f"{name}_mean" in values]


def astrometry_tables(mixtures: list[tuple[Tensor, Tensor, Tensor]]) -> tuple[Tensor, Tensor, Tensor]:
    """From the log weights, mean and covariances of the single stars' mixture, and of the binaries' if they have one."""
    log_weights, means, covariances = zip(*mixtures)
    count = log_weights[0].shape[-1]
    total = sum(each.shape[-1] for each in log_weights)
    singles = pad(log_weights[0], (0, total - count), value=ABSENT)
    binaries = pad(log_weights[-1], (total - log_weights[-1].shape[-1], 0), value=ABSENT)
    each_mean = [mean[..., None, :].expand_as(own[..., 0]) for mean, own in zip(means, covariances)]
    return torch.stack([singles, binaries], -2), torch.cat(each_mean, -2), torch.cat(covariances, -3)


def cluster_tables(values: dict[str, Tensor], design: Tensor, nodes: Tensor, basis: Tensor, ratios: Tensor) -> Tables:
    """At the parameters `values`, which may have leading axes. docs/outputs.md lists them, under posterior.nc.

    design is [cells, effects] of the prior, nodes [nodes] the colours (mag), basis [nodes, coefficients] the splines
    there, and ratios [features] A / A_V.
    """
    field, cluster = values["membership_weights"][..., None].unbind(-2)
    one, zero = torch.ones_like(field), torch.zeros_like(field)
    logits = (cluster / field).log() + values.get("prior_effects", one[..., :0]) @ design.T
    classes = pad(values.get("class_weights", one).log(), (0, 2), value=ABSENT)[..., :3]
    mixtures = []
    for name in mixture_names(values):
        covariances = covariance_matrices(values[f"{name}_sigmas"], values[f"{name}_correlations"])
        mixtures.append((values[f"{name}_weights"].log(), values[f"{name}_mean"], covariances))
    if "coefficients" not in values:
        return Tables(logits, classes, *astrometry_tables(mixtures), one[..., None], zero, zero, zero[..., None])
    dust = values.get("av_scatter", zero) * ratios
    magnitudes = basis @ values["coefficients"].mT
    return Tables(
        logits,
        classes,
        *astrometry_tables(mixtures),
        scatter_matrix(values["dispersion"], values.get("shared_scatter", zero), dust),
        values.get("av_shares", one).log(),
        log_node_weights(nodes, values["color_weights"].log(), values["color_means"], values["color_sigmas"]),
        torch.cat([nodes[:, None].expand_as(magnitudes[..., :1]), magnitudes], -1),
    )
