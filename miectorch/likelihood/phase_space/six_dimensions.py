"""A population in six dimensions: a core and a halo in space, and a velocity field through both.

Lengths are in units of the population's distance, and velocities are proper motions at that distance. So the distance
itself enters only as a parallax, which may be zero or less, and a distant cluster needs no other treatment.
"""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.distributions import Distribution, Normal
from torch.nn.functional import logsigmoid

from ...kernels.interface import Tables
from ..gaussian import log_student, whitener
from ..parameters import as_floats
from ..parts import Data, Part

# kernels/cpu/phase_space.h has the same constants, and every fit compares the two.
KM_S_PER_AU_YR = 4.74047
RATE = 1000 / KM_S_PER_AU_YR  # mas/yr per radian, in 1 km/s/pc
LEAST_HALO = 3.0  # times the core's radius
LEAST_CORE = 0.1  # of the first guess at its radius; the footprint's quadrature resolves nothing smaller
DEPTH_WEIGHTS, DEPTH_VARIANCES = (0.77, 0.23), (0.45, 2.7)  # two Gaussians for Student's t with 4 degrees of freedom
# The share of the members with a poor solution, and their scatter over the usual. If fitted, they would gather the field.
OUTLIERS, OUTLIER_WIDTH = 0.035, 3.0
_HALO_SHAPE_LIMIT = 2.5  # a longer halo could reach for another cluster
_CORE_STRETCH_LIMIT = 1.5  # a thinner core could hide between the rays of the footprint's quadrature
_NEAREST = 0.02  # of the population's distance
LEAST_PARALLAX = 0.05  # mas; below it, a proper motion says nothing of a velocity
_ORBITS = 15.0  # km/s, of unresolved binaries
LEAST_RADIAL_TAIL, RADIAL_TAIL_RANGE = 0.03, 0.6


class Sightlines(NamedTuple):
    """What lines of sight meet of the core and of the halo, each [..., 2, sources]."""

    square: Tensor  # of the nearest approach to the centre, in radii
    column: Tensor  # the stars per solid angle are as this over (1 + square)^2
    shift: Tensor  # the mean of a star's parallax over the population's, less 1
    variance: Tensor  # of that ratio

    @property
    def surface(self) -> Tensor:
        """Proportional to the stars per solid angle."""
        return self.column / (1 + self.square).square()


class Placement(NamedTuple):
    """Of each source as a member, [..., sources]."""

    log_density: Tensor  # of its place, proper motion and parallax
    p_core: Tensor
    distance: Tensor  # over the population's
    distance_std: Tensor
    prior_std: Tensor  # what `distance_std` would be from its place alone


def _vectors(data: Data, name: str) -> Tensor:
    return torch.stack([data[f"{name}_{axis}"] for axis in "xyz"], -1)


def _shape_matrix(shape: Tensor) -> Tensor:
    """It takes an ellipsoid to a sphere, and keeps areas on the sky. [..., 5] to [..., 3, 3]."""
    along, across, log_depth, east_tilt, north_tilt = shape.unbind(-1)
    even = (1 + (along.square() + across.square()) / 4).sqrt()
    depth = (-log_depth).exp()
    zero = 0 * along
    rows = [even + along / 2, -across / 2, zero, -across / 2, even - along / 2, zero]
    return torch.stack([*rows, -east_tilt * depth, -north_tilt * depth, depth], -1).unflatten(-1, (3, 3))


class PhaseSpace(Part):
    """The density of a member's place, parallax, proper motion and radial velocity. docs/model.md has the equations.

    The axes x, y and z point east, north and away at a reference direction near the population's centre. Each source's
    `offset` is its unit vector less (0, 0, 1), and `east` and `north` are its own axes. The flags `has_place` and
    `has_velocity` are 0 or 1. The tables give the mean astrometry at the reference direction, and the Gaussians of the
    scatter about the flow. Parameters and tables may have leading axes, which the result then has too.

    `footprint` [nodes, 4] is a quadrature of the catalogue's sky: the offsets, and the solid angles. `radius` is a first
    guess at the core's, `usual_radius` the middle of its prior, and `halo_limit` the most by which the halo's may exceed
    three times the core's, all in degrees. The errors may be scaled by up to exp(`error_range`) either way.
    `field_velocity` is the middle and the width of the field's radial velocities, in km/s. The halo's density counts for
    only the share `halo_trust`, as if the field were denser.

    >>> model, data = result.module(), result.tensors()
    >>> (space,), (parameters,) = model.parts.each(), model.part_values
    >>> columns = dict(zip(space.columns, data["part_columns"].T))
    >>> space(data | columns, model.tables(), **parameters).shape == (len(result.catalog),)
    True
    """

    columns = (
        *(f"{name}_{axis}" for name in ("offset", "east", "north") for axis in "xyz"),
        "has_place",
        "has_velocity",
        "radial_velocity",
        "radial_velocity_error",
    )
    is_astrometry = True
    footprint: Tensor

    def __init__(
        self,
        footprint: Any,
        radius: float,
        usual_radius: float,
        halo_limit: float,
        components: int = 2,
        error_range: float = 0.15,
        field_velocity: tuple[float, float] = (0.0, 30.0),
        halo_trust: float = 1.0,
    ) -> None:
        super().__init__()
        self.register_buffer("footprint", as_floats(footprint))
        self.radius = radius
        self.usual_radius = usual_radius
        self.halo_limit = halo_limit
        self.components = components
        self.error_range = error_range
        self.field_velocity = field_velocity
        self.halo_trust = halo_trust

    def absent(self) -> list[float]:
        """Such a source is seen as if it lay in the reference direction."""
        return [0, 0, 0, 1, 0, 0, 0, 1, 0, 0, 0, 1, 1]

    def priors(self) -> dict[str, Distribution]:
        """All are normal, and have one axis. A shape is a stretch on the sky [2], the log depth, and a tilt [2]."""
        means_and_sigmas = {
            "center": ([0, 0], self.radius),  # deg
            "log_radius": ([math.log(self.usual_radius)], 0.9),  # clusters have half of their stars within 1 to 8 pc
            "shape": ([0] * 5, 0.3),
            "halo_logit": ([-1.5], 1.5),  # of its share of the members within the footprint
            "halo_offset": ([0, 0], 0.3),  # from the core, in its own radii
            "halo_size": ([-1.2], 1.2),
            "halo_shape": ([0] * 5, 0.4),
            "radial_velocity": ([0], 50),  # km/s
            "gradient": ([0] * 4, 0.4),  # km/s/pc: expansion, rotation and two shears; 0.4 is 2.5 Myr of free expansion
            "depth_gradient": ([0] * 4, 0.04),  # of x and y along z, and of z along x and y
            "inflation": ([0], 0.5),
            "radial_scatter": ([0.3, -1.5, -1.5], 1.3),  # log km/s, log of the errors' excess, and logit of the tail
            "halo_weights": ([0] * self.components, 0.3),  # added to the Gaussians' log weights
        }
        return {
            name: Normal(torch.tensor(mean, dtype=torch.float64), float(sigma))
            for name, (mean, sigma) in means_and_sigmas.items()
        }

    def radii(self, parameters: Data) -> Tensor:
        """Plummer's, of the core and of the halo, in degrees: [..., 2]."""
        core = LEAST_CORE * self.radius + parameters["log_radius"].exp()
        return torch.cat([core, LEAST_HALO * core + self.halo_limit * parameters["halo_size"].sigmoid()], -1)

    def centers(self, parameters: Data) -> Tensor:
        """Of the core and of the halo, as offsets: [..., 2, 3]."""
        # A halo holds its core within one radius. If it were free, it would leave to be a second population.
        aside = parameters["halo_offset"]
        center = parameters["center"]
        aside = self.radii(parameters)[..., 1:] * aside / (1 + aside.square().sum(-1, keepdim=True)).sqrt()
        on_sky = torch.stack([center, center + aside], -2).deg2rad()
        return torch.cat([on_sky, -on_sky.square().sum(-1, keepdim=True) / 2], -1)

    def core_shape(self, parameters: Data) -> Tensor:
        """The parameter `shape`, with a limit on its stretch that leaves small ones as they are: [..., 5]."""
        stretch, rest = parameters["shape"].split([2, 3], -1)
        return torch.cat([stretch / (1 + (stretch / _CORE_STRETCH_LIMIT) ** 8) ** 0.125, rest], -1)

    def sightlines(self, offsets: Tensor, parameters: Data) -> Sightlines:
        """Towards `offsets` [sources, 3], through densities that fall as (1 + r^2)^(-5/2)."""
        halo_shape = parameters["halo_shape"] / (1 + (parameters["halo_shape"] / _HALO_SHAPE_LIMIT).square()).sqrt()
        shapes = _shape_matrix(torch.stack([self.core_shape(parameters), halo_shape], -2))
        matrices = shapes / self.radii(parameters).deg2rad()[..., None, None]
        direction = (offsets + offsets.new_tensor([0, 0, 1])) @ matrices.mT
        aside = (offsets - self.centers(parameters)[..., None, :]) @ matrices.mT
        along = direction.square().sum(-1)
        further = -(direction * aside).sum(-1) / along
        square = (aside + further[..., None] * direction).square().sum(-1)
        nearest = 1 + further
        variance = (1 + square) / (2 * along)
        # The volume grows with the distance, so stars lie beyond the nearest approach, even if that is behind the Sun.
        larger = ((nearest.square() + 4 * variance).sqrt() + nearest.abs()) / 2
        distance = torch.where(nearest > 0, larger, variance / larger)
        safe = distance.clamp(min=_NEAREST)
        ratio_variance = variance / (safe.square() * (safe.square() + variance))
        return Sightlines(square, distance.square() / along.sqrt(), 1 / safe - 1, ratio_variance)

    def log_places(self, lines: Sightlines, parameters: Data) -> Tensor:
        """The log of the share of the members per steradian, in the core and in the halo: [..., 2, sources]."""
        inside = self.sightlines(self.footprint[:, :3], parameters).surface @ self.footprint[:, 3]
        return lines.surface.log() + (self.log_shares(parameters) - inside.log())[..., None]

    def log_shares(self, parameters: Data) -> Tensor:
        """Of the core and of the halo, among the members within the footprint: [..., 2]."""
        return logsigmoid(torch.cat([-parameters["halo_logit"], parameters["halo_logit"]], -1))

    def log_weights(self, tables: Tables, parameters: Data) -> Tensor:
        """Of the Gaussians, in the core and in the halo: [..., 2, components]."""
        own = tables.log_component_weights[..., 0, :]
        return torch.stack([own, own + parameters["halo_weights"]], -2).log_softmax(-1)

    def gradient(self, parameters: Data) -> Tensor:
        """Of the velocity by the place, in km/s/pc: [..., 3, 3]."""
        expansion, rotation, plus, cross = parameters["gradient"].unbind(-1)
        xz, yz, zx, zy = parameters["depth_gradient"].unbind(-1)
        rows = [expansion + plus, cross + rotation, xz, cross - rotation, expansion - plus, yz, zx, zy, expansion]
        return torch.stack(rows, -1).unflatten(-1, (3, 3))

    def _flow(self, offsets: Tensor, parameters: Data) -> Tensor:
        """What the gradient adds to the velocity at `offsets` [sources, 3], in mas/yr: [..., sources, 3]."""
        return RATE * (offsets - self.centers(parameters)[..., :1, :]) @ self.gradient(parameters).mT

    def expected(self, data: Data, tables: Tables, parameters: Data) -> tuple[Tensor, Tensor]:
        """The astrometry at the population's distance, and its derivative by the parallax's ratio: [..., sources, 3]."""
        mean, offsets = tables.means[..., :1, :], _vectors(data, "offset")
        parallax = mean[..., 2:]
        velocity = torch.cat([mean[..., :2], parameters["radial_velocity"][..., None] * parallax / KM_S_PER_AU_YR], -1)
        at_the_sun = self._flow(offsets.new_tensor([[0, 0, -1]]), parameters)

        def seen(vectors: Tensor) -> Tensor:
            east, north = ((vectors * _vectors(data, axis)).sum(-1) for axis in ("east", "north"))
            return torch.stack([east, north, parallax[..., 0].expand_as(east)], -1)

        return seen(velocity + self._flow(offsets, parameters)), seen(velocity + at_the_sun)

    def placement(self, data: Data, tables: Tables, parameters: Data) -> Placement:
        """Without the radial velocity. Each source's distance is integrated out in closed form."""
        lines = self.sightlines(_vectors(data, "offset"), parameters)
        mean, slope = self.expected(data, tables, parameters)
        places = self.log_places(lines, parameters)
        places = torch.where(data["has_place"] > 0, places, self.log_shares(parameters)[..., None])
        places = places + places.new_tensor([[1], [self.halo_trust]]).log()

        # For each Gaussian, [..., components, sources], the astrometry measures the parallax's ratio.
        seen = ~data["astrometry"].isnan()
        inflation = (2 * self.error_range * parameters["inflation"].tanh()).exp()
        noise = inflation[..., None, None, None] * data["astrometry_covariance"]
        inverse, log_norm = whitener(tables.covariances[..., None, :, :] + noise, seen)
        apart = (tables.means - tables.means[..., :1, :])[..., None, :]
        residual = (inverse * (data["astrometry"].nan_to_num() - mean[..., None, :, :] - apart)[..., None, :]).sum(-1)
        direction = (inverse * slope[..., None, :, None, :]).sum(-1)
        precision = direction.square().sum(-1) + 1e-12
        measured = (direction * residual).sum(-1) / precision
        misfit = (residual - measured[..., None] * direction).square().sum(-1)

        # The terms are [..., core or halo, Gaussian in depth, usual or outlying, components, sources].
        precision, measured, misfit, log_norm = (
            each[..., None, None, None, :, :] for each in (precision, measured, misfit, log_norm)
        )
        places, shift, variance = (each[..., None, None, None, :] for each in (places, lines.shift, lines.variance))
        variance = variance * variance.new_tensor(DEPTH_VARIANCES)[:, None, None, None]
        widths = variance.new_tensor([1, OUTLIER_WIDTH])[:, None, None]
        weights = torch.outer(*map(variance.new_tensor, (DEPTH_WEIGHTS, (1 - OUTLIERS, OUTLIERS)))).log()[
            ..., None, None
        ]
        weights = weights + self.log_weights(tables, parameters)[..., None, None, :, None]
        widening = 1 + precision * variance
        square = (misfit + precision * (measured - shift).square() / widening) / widths.square()
        terms = places + weights + log_norm - seen.sum(-1) * widths.log() - (square + widening.log()) / 2
        log_density = terms.flatten(-5, -2).logsumexp(-2)

        shares = (terms - log_density[..., None, None, None, None, :]).exp()
        ratio = (1 + shift + precision * variance * (measured - shift) / widening).clamp(min=0.1)
        prior = variance * widths.square() / ratio**4
        spread = variance * widths.square() / widening / ratio**4

        def average(values: Tensor) -> Tensor:
            return (shares * values).flatten(-5, -2).sum(-2)

        distance = average(1 / ratio)
        scatter = average(spread + (1 / ratio - distance[..., None, None, None, None, :]).square())
        p_core = shares.flatten(-4, -2).sum(-2)[..., 0, :]
        return Placement(log_density, p_core, distance, scatter.sqrt(), average(prior).sqrt())

    def _log_radial(self, data: Data, tables: Tables, parameters: Data) -> Tensor:
        mean, offsets = tables.means[..., :1, :], _vectors(data, "offset")
        speed = KM_S_PER_AU_YR / (mean[..., 2:].square() + LEAST_PARALLAX**2).sqrt()  # km/s in 1 mas/yr
        velocity = torch.cat([speed * mean[..., :2], parameters["radial_velocity"][..., None]], -1)
        velocity = velocity + speed * self._flow(offsets, parameters)
        residual = data["radial_velocity"] - (velocity * (offsets + offsets.new_tensor([0, 0, 1]))).sum(-1)
        log_scatter, log_excess, logit = parameters["radial_scatter"].split(1, -1)
        variance = (2 * log_scatter).exp() + ((1 + log_excess.exp()) * data["radial_velocity_error"]).square()
        tail = LEAST_RADIAL_TAIL + RADIAL_TAIL_RANGE * logit.sigmoid()
        usual = (-tail).log1p() - (residual.square() / variance + (2 * math.pi * variance).log()) / 2
        return torch.logaddexp(usual, tail.log() + log_student(residual, 3.0, variance + _ORBITS**2))

    def forward(self, data: Data, tables: Tables, **parameters: Tensor) -> Tensor:
        """The log density, [..., sources]: per steradian, mas, (mas/yr)^2 and km/s, of those that a source has."""
        radial = data["has_velocity"] * self._log_radial(data, tables, parameters)
        return self.placement(data, tables, parameters).log_density + radial

    def log_field(self, data: Data) -> Tensor:
        """Of the radial velocities alone. The field's own mixtures describe the rest."""
        center, width = self.field_velocity
        variance = width**2 + data["radial_velocity_error"].square()
        return data["has_velocity"] * log_student(data["radial_velocity"] - center, 4.0, variance)
