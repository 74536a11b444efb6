"""The model as Pyro sees it. This defines the posterior; `Posterior` is its quick equal."""

import pyro
import torch
from torch import Tensor

from ..kernels.autograd import fused_log_likelihood
from ..kernels.interface import ABSENT, Tables
from ..likelihood.color import log_node_weights
from ..likelihood.photometry import scatter_matrix
from .posterior import Posterior
from .prior import Fixed, Prior
from .structure import Structure, mixture_names


def sample_prior(prior: Prior) -> dict[str, Tensor]:
    """A Pyro model of the prior: a float64 sample site for each parameter."""
    return {
        name: pyro.deterministic(name, torch.tensor(block.value))
        if isinstance(block, Fixed)
        else pyro.sample(name, block.distribution())
        for name, block in prior.blocks.items()
    }


def _covariances(sigmas: Tensor, partial: Tensor) -> Tensor:
    factor = sigmas[..., None] * torch.distributions.CorrCholeskyTransform()(partial.atanh())
    return factor @ factor.mT


def torch_tables(structure: Structure, values: dict[str, Tensor]) -> Tables:
    """The kernels' tables as differentiable functions of the parameters."""
    field, cluster = values["membership_weights"]
    one = field.new_ones(1)
    logits = (cluster / field).log() + field.new_tensor(structure.cells.design) @ values.get("prior_effects", one[:0])
    classes = torch.cat([values.get("class_weights", one).log(), ABSENT * one, ABSENT * one])[:3]

    names = mixture_names(values)
    singles, binaries = (values[f"{name}_weights"].log() for name in (names[0], names[-1]))
    unused = torch.full_like(singles, ABSENT).repeat(len(names) - 1)
    astrometry = (
        torch.stack([torch.cat([singles, unused]), torch.cat([unused, binaries])]),
        torch.cat([values[f"{name}_mean"].expand(len(singles), -1) for name in names]),
        torch.cat([_covariances(values[f"{name}_sigmas"], values[f"{name}_correlations"]) for name in names]),
    )
    if not len(structure.knots):
        return Tables(logits, classes, *astrometry, one[None], 0 * one, 0 * one, 0 * one[None])
    nodes = field.new_tensor(structure.nodes)
    return Tables(
        logits,
        classes,
        *astrometry,
        scatter_matrix(
            values["dispersion"],
            values.get("shared_scatter", 0 * one),
            values.get("av_scatter", 0) * field.new_tensor(structure.reddening),
        ),
        values.get("av_shares", one).log(),
        log_node_weights(nodes, values["color_weights"].log(), values["color_means"], values["color_sigmas"]),
        torch.cat([nodes[:, None], field.new_tensor(structure.basis) @ values["coefficients"].T], 1),
    )


def pyro_model(posterior: Posterior) -> None:
    """The prior, and the likelihood on the posterior's kernel as a factor. Any Pyro algorithm can run it."""
    tables = torch_tables(posterior.structure, sample_prior(posterior.prior))
    cell, shift, count = map(torch.tensor, posterior.census)
    field = -torch.nn.functional.softplus(tables.cell_logits[cell] - shift) @ count.double()
    pyro.factor("likelihood", field + fused_log_likelihood(posterior.kernel, tables))
