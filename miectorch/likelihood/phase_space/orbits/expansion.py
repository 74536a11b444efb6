"""A group that has expanded freely since it was smallest."""

from typing import Any

import torch
from torch import Tensor

from ...parameters import WithParameters, as_floats
from .hill import HillDrift
from .states import States, log_states

_OUTSKIRTS, _WIDER = 0.2, 2.5  # the share of the stars that were born further out, and by what factor


def _ellipsoid(log_size: Tensor, shape: Tensor) -> Tensor:
    """A covariance [..., 3, 3] of the volume that `log_size` [..., 1] gives it, whatever its `shape` [..., 5]."""
    a, b, xy, xz, yz = shape.unbind(-1)
    zero = 0 * a
    root = torch.stack([a.exp(), zero, zero, xy, b.exp(), zero, xz, yz, (-a - b).exp()], -1).unflatten(-1, (3, 3))
    return (2 * log_size[..., None]).exp() * root @ root.mT


class FreeExpansion(WithParameters):
    """The density of a star's place and velocity, if those were independent of each other t Myr ago.

        covariance = M(t) diag(r^2, sigma^2) M(t)^T + the scatter of binaries

    M is `HillDrift` at the `place` [3], in heliocentric Galactic pc. `start` gives today's mean `state` [6] (pc and km/s),
    `time` (t), `log_radius` (r, pc), `log_speed` (sigma, km/s), the departures of both from a sphere, `place_shape` [5]
    and `velocity_shape` [5], and `log_scatter` (km/s). Each may have leading axes.

    >>> start = {"state": [200.0, 0, 0, 0, 0, 0], "time": [10.0], "log_radius": [0.0], "log_speed": [-1.0]}
    >>> start |= {"place_shape": [0.0] * 5, "velocity_shape": [0.0] * 5, "log_scatter": [-2.0]}
    >>> FreeExpansion(start, place=[200.0, 0, 0]).double()(states).shape == states.has_velocity.shape
    True
    """

    def __init__(self, start: dict[str, Any], place: Any) -> None:
        super().__init__(start)
        self.drift = HillDrift(as_floats(place))

    def forward(self, states: States) -> Tensor:
        """The log density, [..., sources]."""
        by_place, by_velocity = self.drift(self._get("time")[..., 0]).split(3, -1)
        born = by_place @ _ellipsoid(self._get("log_radius"), self._get("place_shape")) @ by_place.mT
        flown = by_velocity @ _ellipsoid(self._get("log_speed"), self._get("velocity_shape")) @ by_velocity.mT
        scatter = ((2 * self._get("log_scatter")).exp() * flown.new_tensor([0, 0, 0, 1, 1, 1])).diag_embed()
        covariances = torch.stack([born, _WIDER**2 * born], -3) + (flown + scatter)[..., None, :, :]
        terms = log_states(states, self._get("state")[..., None, None, :], covariances[..., None, :, :])
        return (terms + terms.new_tensor([[1 - _OUTSKIRTS], [_OUTSKIRTS]]).log()).logsumexp(-2)
