"""The stars that have left a cluster through its two Lagrange points."""

from typing import Any

import torch
from torch import Tensor

from ...parameters import WithParameters, as_floats
from .hill import PC_PER_MYR, VERTICAL, HillDrift
from .states import States, log_states

_SMEAR = 0.45  # of a span of time; the sigma with which its Gaussian overlaps the next


class TidalTails(WithParameters):
    """One Gaussian in place and velocity for each tail and for each span of the time t since its stars left.

        mean = state +/- M(t) (r, 0, 0, 0, f Omega r, 0),    covariance = M(t) diag(s^2 r^2, sigma^2) M(t)^T + heating

    M is `HillDrift`. `state` [6] is the cluster's, in heliocentric Galactic pc and km/s, and `times` [spans + 1] are the
    edges in Myr. `start` gives `log_radius` (r, pc), `corotation` (f), `log_spread` (s), `log_speed` (sigma, km/s),
    `log_heating` (km/s after 100 Myr), `turn` (of both tails about z, in radians) and `velocity_shift` [3] (km/s).

    >>> start = {"log_radius": [2.3], "corotation": [0.5], "log_spread": [-1.0], "log_speed": [-1.0]}
    >>> start |= {"log_heating": [-2.0], "turn": [0.0], "velocity_shift": [0.0] * 3}
    >>> tails = TidalTails(start, state=[200.0, 0, 0, 0, 0, 0], times=[0.0, 100]).double()
    >>> (tails.gaussians()[0][:, 1] > 0).tolist()  # which lead, along the rotation
    [False, True]
    """

    state: Tensor
    times: Tensor

    def __init__(self, start: dict[str, Any], state: Any, times: Any) -> None:
        super().__init__(start)
        self.register_buffer("state", as_floats(state))
        self.register_buffer("times", as_floats(times))
        self.drift = HillDrift(self.state[:3])

    def gaussians(self) -> tuple[Tensor, Tensor]:
        """The means [2 x spans, 6] and covariances [2 x spans, 6, 6]. The trailing tail comes first."""
        radius, spread, speed, heating = (
            self._get(f"log_{name}").exp() for name in ("radius", "spread", "speed", "heating")
        )
        zero, turn = 0 * radius, self._get("turn")
        along = self._get("corotation") * self.drift.omega * radius / PC_PER_MYR
        left = torch.cat([radius, zero, zero, zero, along, zero])
        rotation = torch.cat([turn.cos(), -turn.sin(), zero, turn.sin(), turn.cos(), zero, zero, zero, zero + 1])
        rotation = torch.block_diag(rotation.reshape(3, 3), rotation.reshape(3, 3))
        middles = (self.times[1:] + self.times[:-1]) / 2
        moves = rotation @ self.drift(middles)
        steps = _SMEAR * (rotation @ self.drift(self.times) @ left).diff(dim=0)
        widths = torch.cat([spread * radius, speed]).repeat_interleave(3)
        # Passing clouds stir the stars, which then swing about their orbits by that speed over the frequency.
        stirred = heating * heating.new_tensor([1 / self.drift.omega, 1 / self.drift.omega, 1 / VERTICAL, 1, 1, 1])
        covariance = (moves * widths.square()) @ moves.mT + steps[:, :, None] * steps[:, None]
        covariance = covariance + (middles[:, None] / 100 * stirred.square()).diag_embed()
        center = self.state + torch.cat([zero, zero, zero, self._get("velocity_shift")])
        return center + torch.cat([moves @ left, -moves @ left]), covariance.repeat(2, 1, 1)

    def forward(self, states: States, components: Tensor | None = None) -> Tensor:
        """Each source's log density under every Gaussian, [2 x spans, sources], or under its own of the `components`."""
        means, covariances = self.gaussians()
        if components is None:
            return log_states(states, means[:, None], covariances[:, None])
        return log_states(states, means[components], covariances[components])
