"""Where a population's members lie on the sky, and how they move about their mean.

Each parameter may have leading axes, such as one of draws, and the result then has them too.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from ..large.chunks import is_traced
from ..parameters import WithParameters, as_floats

_MASS_NODES = 5  # at which the profile is integrated over the footprint
_TAIL_ERRORS, _TAIL_SPEEDS, _ORBITS = (
    3.0,
    2.0,
    1.0,
)  # a binary or a stray: times the errors, times the dispersion, and km/s
_RADIAL_FREEDOM = 3.0  # of Student's t; the orbits of unresolved binaries give radial velocities long tails


class SkyProfile(WithParameters):
    """An elliptical Plummer profile on an even spread of co-moving stars, each normalised over the footprint:

        p(x | m) = f P(x | m) / int P dx + (1 - f) / area,    P = (1 + r^2 / a^2)^-2 / (pi a^2),    a = a_0 m^-gamma

    `start` gives `center` [2] (deg), `log_radius` (ln a_0, deg), `stretch` [2] (the log of the axis ratio, times the cosine
    and sine of twice its position angle), `core_logit` and `segregation` (gamma). `points` [nodes, 2] and `areas` [nodes]
    are a quadrature of the footprint, in degrees east and north.

    >>> start = {"center": [0.0, 0], "log_radius": [0.0], "stretch": [0.0, 0], "core_logit": [2.0], "segregation": [0.0]}
    >>> profile = SkyProfile(start, points=[[0.5, 0.0], [1.5, 0.0]], areas=[3.1, 9.4])
    >>> print(f"{profile.density(torch.zeros(1, 2), torch.zeros(1)).item():.3f}")  # 1 / pi
    0.318
    """

    points: Tensor
    areas: Tensor

    def __init__(self, start: dict[str, Any], points: Any, areas: Any) -> None:
        super().__init__(start)
        self.register_buffer("points", as_floats(points))
        self.register_buffer("areas", as_floats(areas))

    def _squares(self, offsets: Tensor) -> Tensor:
        """The squared elliptical radius, [..., points]."""
        (x, y), (along, across) = (self._get(name).double().unbind(-1) for name in ("center", "stretch"))
        size = (along.square() + across.square() + 1e-12).sqrt()
        even, odd = size.cosh(), size.sinh() / size
        xx = even + odd * along
        yy = even - odd * along
        xy = -odd * across
        by_x, by_y = xx * x + xy * y, xy * x + yy * y
        # As one product with the points' monomials, since there are many points. Its terms cancel, so it is in float64.
        factors = torch.broadcast_tensors(xx, yy, 2 * xy, -2 * by_x, -2 * by_y, x * by_x + y * by_y)
        east, north = offsets.double().T
        squares = torch.stack(factors, -1) @ torch.stack([east**2, north**2, east * north, east, north, 1 + 0 * east])
        return squares.to(torch.promote_types(offsets.dtype, self._get("center").dtype))

    def _plummer(self, squares: Tensor, log_mass: Tensor) -> Tensor:
        scale = (2 * (self._get("log_radius") - self._get("segregation") * log_mass)).exp()
        return scale / math.pi / (scale + squares).square()

    def density(self, offsets: Tensor, log_mass: Tensor) -> Tensor:
        """P, per square degree, [..., stars]."""
        return self._plummer(self._squares(offsets), log_mass)

    def share_inside(self, log_mass: Tensor) -> Tensor:
        """Of the stars of each `log_mass` [masses], the share within the footprint, [..., masses]."""
        squares = self._squares(self.points)
        return torch.stack([self._plummer(squares, each) @ self.areas for each in log_mass], -1)

    def _parts(self, offsets: Tensor, log_mass: Tensor) -> tuple[Tensor, Tensor]:
        low, logit = log_mass.min(), self._get("core_logit")
        step = (log_mass.max() - low).clamp(min=1e-6) / (_MASS_NODES - 1)
        has_masses = is_traced() or bool(log_mass.max() > low)  # without, one node does
        nodes = low + step * torch.arange(_MASS_NODES if has_masses else 1, device=log_mass.device)
        log_factor = nn.functional.logsigmoid(logit) - self.share_inside(nodes).log()
        if has_masses:
            log_factor = log_factor @ (1 - (log_mass - nodes[:, None]).abs() / step).clamp(min=0)
        core = self.density(offsets, log_mass if has_masses else nodes) * log_factor.exp()
        return core, torch.sigmoid(-logit) / self.areas.sum()

    def log_parts(self, offsets: Tensor, log_mass: Tensor) -> tuple[Tensor, Tensor]:
        """The log joint density of each star's place and of its being in the core, or in the even part, [..., stars].

        `offsets` are [stars, 2], and `log_mass` [stars] is the natural log of each mass over a typical one.
        """
        core, even = self._parts(offsets, log_mass)
        return core.log(), even.log()

    def forward(self, offsets: Tensor, log_mass: Tensor) -> Tensor:
        """The log density of each star's place, per square degree, [..., stars]."""
        return torch.add(*self._parts(offsets, log_mass)).log()


RADIAL_KINDS: dict[str, dict[str, tuple[float, float]]] = {
    "plummer": {},
    "king": {"log_extent": (math.log(8), 0.9)},
    "eff": {"log_steepness": (math.log(2.3), 0.5)},
}
"""Each kind's own parameters, with the mean and the sigma of their priors."""


class RadialProfile(WithParameters):
    """A round profile on an even spread of co-moving stars. With u = 1 / sqrt(1 + R^2 / a^2) and a = a_0 m^-g, its density is

        u^4 for the `kind` "plummer",    (u - u at the tidal radius)^2 for "king",    u^gamma for "eff"

    The last two are those of King (1962) and of Elson, Fall & Freeman (1987). `start` gives `log_radius` (ln a_0),
    `segregation` (g), `even_logit`, and `log_extent`, ln(tidal radius / a - 1), or `log_steepness`, ln(gamma - 1).

    >>> plummer = RadialProfile("plummer", {"log_radius": [0.0], "segregation": [0.0], "even_logit": [-5.0]})
    >>> print(f"{plummer.core_radius().item():.3f}")
    0.644
    """

    def __init__(self, kind: str, start: dict[str, Any]) -> None:
        super().__init__(start)
        self.kind = kind

    def tidal_radius(self) -> Tensor:
        """Of King's profile."""
        return self._get("log_radius").exp() * (1 + self._get("log_extent").exp())

    def slope(self) -> Tensor:
        """The power of u."""
        if self.kind == "eff":
            return 1 + self._get("log_steepness").exp()
        return torch.full_like(self._get("log_radius"), 2 if self.kind == "king" else 4)

    def _edge(self) -> Tensor:
        if self.kind != "king":
            return torch.zeros_like(self._get("log_radius"))
        return (1 + (1 + self._get("log_extent").exp()).square()).rsqrt()

    def core_radius(self) -> Tensor:
        """Where the density has halved."""
        halved = self._edge() + (1 - self._edge()) * 0.5 ** (1 / self.slope())
        return self._get("log_radius").exp() * (1 / halved.square() - 1).sqrt()

    def density(self, log_mass: Tensor, radii: Tensor) -> Tensor:
        """Up to a factor, [..., masses, radii], without the even spread."""
        scale = (self._get("log_radius") - self._get("segregation") * log_mass).exp()
        above = (1 + (radii / scale[..., None]).square()).rsqrt() - self._edge()[..., None]
        return above.clamp(min=1e-9) ** self.slope()[..., None]

    def forward(self, log_mass: Tensor, radii: Tensor, exposure: Tensor) -> Tensor:
        """The log of the share of each mass's stars that is seen in each ring, [..., masses, rings].

        `exposure` [masses, rings] is a ring's area within the footprint, times the completeness there.
        """
        own = self.density(log_mass, radii) * exposure
        even = self._get("even_logit").sigmoid()[..., None]
        return ((1 - even) * own / own.sum(-1, keepdim=True) + even * exposure / exposure.sum(-1, keepdim=True)).log()


class MemberMotions(NamedTuple):
    """Members, with their motions in km/s. The radial velocities are of some of them.

    >>> none, offsets = torch.zeros(0), torch.zeros(4, 2)
    >>> Movers(offsets, torch.eye(3)[[0] * 4], torch.zeros(4, 3), torch.eye(3)[:2].expand(4, 2, 3), offsets, *[none] * 4).axes.shape
    torch.Size([4, 2, 3])
    """

    velocity: Any  # [stars, 2] east and north, at each star's own distance
    errors: Any  # [stars, 3] the variance of each, and their covariance, from the proper motions' errors
    blur: Any  # [stars, 3] the same from all else: each star's uncertain distance, and small-scale systematics
    axes: Any  # [stars, 2, 3] from the centre's east, north and away to each star's east and north
    offsets: Any  # [stars, 2] pc east and north of the centre
    radial: Any  # [measured]
    radial_error: Any  # [measured]
    radial_axes: Any  # [measured, 3]
    radial_depth: Any  # [measured] pc behind the centre


class VelocityField(WithParameters):
    """v = v_0 + T (x - x_0), with an isotropic dispersion about it and a tail of binaries.

    `start` gives `velocity` [3] (v_0: east, north and away, km/s), `gradient` [4] (T on the sky: expansion, rotation
    from north through east, and two shears, km/s/pc), `log_dispersion`, `log_inflation` (of the errors), `tail_logit`,
    and `log_radial_scatter`. Projecting v_0 on each star's own axes takes out the perspective.

    >>> flow = VelocityField({"velocity": [0.0, 0, 0], "gradient": [0.5, 0, 0, 0]})
    >>> star = Movers(torch.zeros(1, 2), None, None, torch.eye(3)[None, :2], torch.tensor([[2.0, 0]]), *[None] * 4)
    >>> flow.residuals(star)[0].item()  # it stands still where the flow has 1 km/s
    -1.0
    """

    def __init__(self, start: dict[str, Any]) -> None:
        super().__init__(start)

    def residuals(self, stars: MemberMotions) -> tuple[Tensor, Tensor]:
        """Each star's velocity less the field's, east and north, each [..., stars]."""
        x, y = stars.offsets.T
        expansion, rotation, plus, cross = self._get("gradient")[..., None].unbind(-2)
        east, north = (stars.velocity[:, axis] - self._get("velocity") @ stars.axes[:, axis].T for axis in range(2))
        return east - (expansion + plus) * x - (cross + rotation) * y, north - (expansion - plus) * y - (
            cross - rotation
        ) * x

    def forward(self, stars: MemberMotions) -> tuple[Tensor, Tensor]:
        """The log densities of the velocities on the sky, [..., stars], and of the radial ones, [..., measured]."""
        east, north = self.residuals(stars)
        logit = self._get("tail_logit")
        terms = []
        inflation = (2 * self._get("log_inflation")).exp()
        variance = (2 * self._get("log_dispersion")).exp()
        tail = _TAIL_ERRORS**2 * inflation, _TAIL_SPEEDS**2 * variance + _ORBITS**2
        for sign, (times, own) in ((-1, (inflation, variance)), (1, tail)):
            a, b, c = (times * stars.errors[:, entry] + stars.blur[:, entry] + own * (entry < 2) for entry in range(3))
            determinant = a * b - c.square()
            square = (b * east.square() + a * north.square() - 2 * c * east * north) / determinant
            terms.append(
                nn.functional.logsigmoid(sign * logit) - 0.5 * (square + determinant.log()) - math.log(2 * math.pi)
            )
        expected = self._get("velocity") @ stars.radial_axes.T + self._get("gradient")[..., :1] * stars.radial_depth
        scale = (stars.radial_error.square() + variance + (2 * self._get("log_radial_scatter")).exp()).sqrt()
        return torch.logaddexp(*terms), torch.distributions.StudentT(_RADIAL_FREEDOM, expected, scale, False).log_prob(
            stars.radial
        )
