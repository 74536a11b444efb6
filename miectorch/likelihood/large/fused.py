"""The CPU's kernel as the torch operator `miectorch::sequence_density`, with its gradient by the tables."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...kernels import cpu, layout
from ...kernels.interface import ABSENT, Sources, Tables

_HEADROOM = 2.0  # times the largest weight, which makes every weight a probability of at most a half


def can_fuse(values: Tensor) -> bool:
    """Whether the kernel was built, and takes these `values` [sources, features]."""
    return values.device.type == "cpu" and values.shape[-1] <= layout.MAX_FEATURES and _IS_BUILT


_IS_BUILT = bool(cpu.instruction_sets())


def _problem(data: list[Tensor], tables: list[Tensor], log_field: np.ndarray) -> tuple[cpu.CpuClusterKernel, Tables]:
    """A population of single stars without astrometry. A source's odds are its density over exp(`log_field`)."""
    values, covariance, av_edges, reddening = (each.detach().numpy() for each in data)
    count, nodes = len(values), len(tables[-1])
    unmoved = np.full((count, 2), np.nan), np.zeros((count, 2, 2))
    sources = Sources(*unmoved, values, covariance, av_edges, np.zeros(count, int), log_field, np.zeros(count))
    windows = np.tile(np.array([0, nodes, 0, 0], np.int32), (count, 1))
    kernel = cpu.CpuClusterKernel(sources, windows, reddening, 0 * reddening, torch.get_num_threads())
    rest = np.zeros(1), np.array([0, ABSENT, ABSENT]), np.zeros((2, 1)), np.zeros((1, 2)), np.eye(2)[None]
    return kernel, Tables(*rest, *(each.detach().numpy() for each in tables))


@torch.library.custom_op("miectorch::sequence_density", mutates_args=(), device_types="cpu")
def sequence_density(data: list[Tensor], tables: list[Tensor]) -> Tensor:
    """`ClusterPhotometry`'s log density of single stars, [sources], in float32 arithmetic.

    `data` are the values [sources, features], their covariance, the edges in A_V [sources, boxes + 1] and the reddening
    [features]. `tables` are those of `ClusterPhotometry.tables`. Only those get a gradient.
    """
    kernel, own = _problem(data, tables, np.zeros(len(data[0])))
    return data[0].new_tensor(kernel.per_source(own).log_single)


@torch.library.custom_op("miectorch::sequence_density_backward", mutates_args=(), device_types="cpu")
def sequence_density_backward(
    weights: Tensor, density: Tensor, data: list[Tensor], tables: list[Tensor]
) -> list[Tensor]:
    """The gradient by the `tables` of the sum of the log `density` times these `weights` [sources]."""
    # The kernel weights each source by its probability, so each gets the field that makes that its weight.
    scale = _HEADROOM * weights.abs().max().item()
    sums = [torch.zeros_like(each) for each in tables]
    for sign in (1, -1):
        rows = (sign * weights > 0).nonzero()[:, 0]
        if len(rows):
            log_field = density[rows] - (sign * weights[rows] / scale).logit()
            kernel, own = _problem([*(each[rows] for each in data[:-1]), data[-1]], tables, log_field.detach().numpy())
            for total, gradient in zip(sums, kernel.value_and_gradient(own)[1][-len(tables) :]):
                total += sign * scale * total.new_tensor(gradient)
    return sums


@sequence_density.register_fake
def _density_shape(data: list[Tensor], tables: list[Tensor]) -> Tensor:
    return data[0].new_empty(data[0].shape[0])


@sequence_density_backward.register_fake
def _gradient_shapes(weights: Tensor, density: Tensor, data: list[Tensor], tables: list[Tensor]) -> list[Tensor]:
    return [torch.empty_like(each) for each in tables]


def _save(ctx: Any, inputs: tuple[list[Tensor], list[Tensor]], output: Tensor) -> None:
    ctx.save_for_backward(output, *inputs[0], *inputs[1])


def _backward(ctx: Any, weights: Tensor) -> tuple[list[None], list[Tensor]]:
    if torch.is_grad_enabled():
        raise RuntimeError("The fused kernel has no second derivative. Set `fused = False` on the ClusterPhotometry.")
    density, *saved = ctx.saved_tensors
    return [None] * 4, sequence_density_backward(weights, density, saved[:4], saved[4:])


sequence_density.register_autograd(_backward, setup_context=_save)
