"""The distribution of the members' true colours."""

from typing import Any

import torch
from torch import Tensor, nn

from ..gaussian import HALF_LOG_2PI, log_interval_mass
from ..parameters import as_floats, safe_log


def log_node_weights(nodes: Tensor, log_weights: Tensor, means: Tensor, sigmas: Tensor) -> Tensor:
    """The mixture's mass at each of the evenly spaced `nodes`, as a logarithm, [..., nodes].

    Each Gaussian is normalised on the nodes. That truncates it, and keeps the total at 1 on any grid.
    """
    shapes = (-0.5 * ((nodes - means[..., None]) / sigmas[..., None]).square()).log_softmax(
        -1
    )  # [..., components, nodes]
    top = shapes.detach().amax(-2, keepdim=True)
    return ((log_weights.exp()[..., None, :] @ (shapes - top).clamp(min=-60).exp()).log() + top)[..., 0, :]


class ColorDistribution(nn.Module):
    """p(c): Gaussians, each truncated to `color_range`. weights, means and sigmas (mag) are [components].

    >>> colors = ColorDistribution([1.0], [2.0], [0.1], color_range=[0.0, 4.0])
    >>> print(f"{colors(torch.tensor(2.0)).exp().item():.2f}")
    3.99
    """

    color_range: Tensor

    def __init__(self, weights: Any, means: Any, sigmas: Any, color_range: Any) -> None:
        super().__init__()
        self.means = nn.Parameter(as_floats(means))
        self.logits = nn.Parameter(safe_log(as_floats(weights, self.means)))
        self.log_sigmas = nn.Parameter(as_floats(sigmas, self.means).log())
        self.register_buffer("color_range", as_floats(color_range, self.means))

    def forward(self, color: Tensor) -> Tensor:
        """log p(color), per mag, for any shape; -inf outside the range."""
        sigmas = self.log_sigmas.exp()
        low, high = self.color_range
        inside = log_interval_mass((low - self.means) / sigmas, (high - self.means) / sigmas)
        terms = -0.5 * ((color[..., None] - self.means) / sigmas).square() - self.log_sigmas - HALF_LOG_2PI - inside
        density = (terms + self.logits.log_softmax(0)).logsumexp(-1)
        return torch.where((color >= low) & (color <= high), density, -torch.inf)

    def grid(self, count: int) -> tuple[Tensor, Tensor]:
        """The midpoints of `count` equal steps of colour (mag), and the log mass at each."""
        low, high = self.color_range
        nodes = low + (high - low) * (torch.arange(count, dtype=low.dtype, device=low.device) + 0.5) / count
        return nodes, log_node_weights(nodes, self.logits.log_softmax(0), self.means, self.log_sigmas.exp())
