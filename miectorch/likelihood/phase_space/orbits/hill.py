"""Hill's equations, for offsets from a point on a nearly circular orbit. They are linear, so a Gaussian stays one."""

from typing import Any

import torch
from torch import Tensor, nn

from ...._support.sky import SUN_RADIUS
from ...parameters import as_floats

PC_PER_MYR = 1.0227  # in 1 km/s
OMEGA, OORT_A, VERTICAL = 0.0285, 0.0155, 0.074  # per Myr, near the Sun
_INNERMOST = 2000.0  # pc; the rotation curve is not flat within this


class HillDrift(nn.Module):
    """Moves offsets from a group's centre through time, in a disc with a nearly flat rotation curve.

        x'' = 4 Omega A x + 2 Omega y',    y'' = -2 Omega x',    z'' = -nu^2 z

    `place` [3] is that centre, in heliocentric Galactic pc. Its own axes x, y and z point outwards, along the rotation
    and north. A state is an offset in pc and a difference of velocities in km/s, [..., 6].

    >>> HillDrift([0.0, 0, 0])(torch.tensor(1.0))[2, 5].round(decimals=2).item()  # pc after 1 Myr at 1 km/s
    1.02
    """

    axes: Tensor
    rates: Tensor
    to_rotating: Tensor

    def __init__(self, place: Any) -> None:
        super().__init__()
        x, y, _ = as_floats(place).tolist()
        outward = torch.tensor([x - SUN_RADIUS, y], dtype=torch.float64)
        nearness = SUN_RADIUS / max(float(outward.norm()), _INNERMOST)
        a, b = (outward / outward.norm()).tolist()
        omega = OMEGA * nearness
        spin = omega * outward.new_tensor([[0, -1, 0], [1, 0, 0], [0, 0, 0]])
        tide = outward.new_tensor([4 * omega * OORT_A * nearness, 0, -(VERTICAL**2)]).diag()
        one = torch.eye(3, dtype=torch.float64)
        zero = torch.zeros(3, 3, dtype=torch.float64)
        axes = outward.new_tensor([[a, b, 0], [b, -a, 0], [0, 0, 1]])
        self.omega = omega
        self.register_buffer("axes", torch.block_diag(axes, axes))
        self.register_buffer("rates", torch.cat([torch.cat([zero, one], 1), torch.cat([tide, -2 * spin], 1)]))
        self.register_buffer(
            "to_rotating", torch.cat([torch.cat([one, zero], 1), torch.cat([-spin, PC_PER_MYR * one], 1)])
        )

    def forward(self, time: Tensor) -> Tensor:
        """From a state on the group's own axes `time` [...] Myr ago, to today's on the Galactic axes: [..., 6, 6]."""
        flow = torch.linalg.matrix_exp(time[..., None, None] * self.rates)
        return self.axes.T @ torch.linalg.solve(self.to_rotating, flow @ self.to_rotating)
