"""The structure and motions of one population: the numbers to report, and what to say about them."""

from __future__ import annotations

from abc import ABC, abstractmethod

import numpy as np

from ..._support import sky
from ..._support.flags import Flag, Remarks
from ...catalog import Catalog
from ...catalog.coverage.footprint import Footprint
from ...config import Config
from ...likelihood.phase_space.motion import SpaceMotion
from ...likelihood.priors import Values
from ..sampling.quantities import Quantities, shared_errors
from . import galaxy
from .crowding import Crowding
from .radial import Counts, fit_radial
from .sky_profile import FittedSkyProfile
from .space_profile import SpaceProfile

PARAMETERS = (
    "half_number_radius", "core_radius", "half_number_angle", "ellipticity", "position_angle", "core_fraction",
    "mass_segregation", "jacobi_radius", "jacobi_mass", "virial_ratio", "expansion", "rotation", "n_radial_velocities",
    "tidal_radius", "profile_slope", "traceback_age", "glon", "glat", *"xyzuvw",
)  # fmt: skip
_ROOM_FOR_A_CLUSTER = 3.0  # pc; within a smaller cone, an ordinary cluster may look even
MIN_MEMBERS = 5.0
_CONCENTRATED = 3.0  # nats of evidence for a profile over an even spread
_OVERFLOWS = 0.4  # of the cluster; with less inside the footprint, its radius is mostly the prior's
_ONLY_BOUNDED = 0.3  # a dispersion's 5th percentile over its 95th; below it, the errors hide the dispersion
_FEW_VELOCITIES = 3
_BINARIES, _ORBITS = 0.3, 15.0  # the share of the stars whose radial velocity is off, and by how many km/s
_COUNTED = 0.8  # over the root of their number: how well stars can tell their median radius, in its log
_WIDEST_CONE = 60.0  # deg
_WORTH_A_NOTE = 0.1  # of the total mass
_KNOWN_RADIAL = {
    True: 15.0,
    False: 3.0,
}  # km/s; a vaguer radial velocity is left out, by whether enough stand behind it
_ASSOCIATIONS_END = 7.7, 8.3  # log years, over which the stars born around a cluster drift away
_VERDICTS = 0.1, 0.9  # probabilities of being bound, between which there is no verdict
_LASTING = 100.0  # crossing times; a cluster that was not bound would have gone long before
_SUPERVIRIAL = 2.0  # the virial ratio of a cluster with twice the energy that it could hold; binaries inflate it


class SpaceStage(ABC):
    """Of the `members` with positions, their probabilities `p` of belonging to it and not to its tails, and their `mass`, which may be NaN.

    `known` has the population's parameters so far, each [draws].
    """

    def __init__(
        self,
        members: Catalog,
        p: np.ndarray,
        mass: np.ndarray,
        known: Values,
        remarks: Remarks,
        config: Config,
        crowding: Crowding | None,
    ) -> None:
        self.kind = config.profile
        self.crowding = crowding
        self.members = members
        self.p = p
        self.mass = mass
        self.known = dict(known)
        self.count = len(known["pmra"])
        self.rng = np.random.default_rng(config.seed)
        self.found = Quantities()
        self.remarks = remarks
        self.profile: FittedSkyProfile | SpaceProfile | None = None
        self._tide: tuple[np.ndarray, np.ndarray] | None = None  # the concentrated part's mass, and half-mass radius

    def _add(self, method: str, draws: Values) -> None:
        self.found = self.found | Quantities.by(method, draws)
        self.known = self.known | draws

    def _shape(self, method: str, stretch: np.ndarray, log_ratio: np.ndarray) -> None:
        """From the `stretch` [draws, 2], which points along twice the position angle, and the log of the axes' ratio."""
        along, across = stretch.T
        usual = np.arctan2(across.mean(), along.mean()) % (2 * np.pi)
        turn = usual + (np.arctan2(across, along) - usual + np.pi) % (2 * np.pi) - np.pi  # no seam among the draws
        self._add(method, {"ellipticity": -np.expm1(-log_ratio), "position_angle": np.degrees(turn / 2)})

    def _radii(self, footprint: Footprint, share: np.ndarray) -> None:
        """In pc. The concentrated part, with what lies beyond the footprint, has this `share` of the members that are seen."""
        assert self.profile is not None
        log_mass = self._log_masses()[0]
        counts = Counts.of(self.members, self.p, log_mass, self.profile.center, footprint, self.crowding)
        fit = fit_radial(counts, self.kind, self.count, self.rng)
        self.remarks.profile = fit.kind
        if fit.slope is not None:
            self._add("laplace", {"profile_slope": fit.slope})
        distance = self.known.get("distance")
        if distance is None:
            self.remarks.notes.append("Without a distance, the size is given only as an angle.")
            return
        angles = {
            "half_number_radius": self.known["half_number_angle"],
            "core_radius": fit.core,
            "tidal_radius": fit.tidal,
        }
        self._add("derived", {name: np.radians(each) * distance for name, each in angles.items() if each is not None})
        if fit.tidal is not None and np.median(fit.tidal) > fit.reach:
            self.remarks.limits["tidal_radius"] = "lower"
            self.remarks.notes.append("King's tidal radius lies beyond the catalogue, so it is only a lower limit.")
        if self._has_masses():
            self._weigh(fit.segregation, share)

    def _has_places(self, footprint: Footprint) -> bool:
        if footprint.outline is None or self.p.sum() < MIN_MEMBERS:
            self.remarks.notes.append("There is no profile on the sky, for want of members with positions.")
            return False
        return True

    def _is_concentrated(self, evidence: float, footprint: Footprint) -> bool:
        """By the log `evidence` for the profile over an even spread."""
        if evidence >= _CONCENTRATED:
            return True
        text = (
            "The members are spread evenly over the catalogue, so they have no radius. They may be a moving group of the "
            f"field, or a cluster that is larger than the {footprint.radius:.2g} deg covered. A wider cone would tell."
        )
        if np.radians(footprint.radius) * np.median(self.known.get("distance", 0)) > _ROOM_FOR_A_CLUSTER:
            self.remarks.flags.append(Flag("not_concentrated", text))
        else:
            self.remarks.notes.append(text)
        return False

    def _check_overflow(self, inside: float) -> None:
        """Warns if only the share `inside` of the cluster lies within the footprint."""
        if inside < _OVERFLOWS:
            wanted = 3 * np.median(self.known["half_number_angle"])
            text = (
                f"The cluster overflows the catalogue, which holds only about {inside:.0%} of it. Take its radii and masses "
                f"as lower limits, or download a {f'cone of at least {wanted:.2g} deg' if wanted < _WIDEST_CONE else 'wider field'}."
            )
            self.remarks.flags.append(Flag("overflows_footprint", text))
            self.remarks.limits |= dict.fromkeys(
                ("half_number_radius", "core_radius", "jacobi_radius", "jacobi_mass", "total_mass"), "lower"
            )

    def _radial_velocity(self, method: str, draws: np.ndarray, count: int) -> None:
        """It rests on the radial velocities of `count` members, or with none on the convergent point."""
        self._add("fixed", {"n_radial_velocities": np.full(self.count, float(count))})
        if np.ptp(np.quantile(draws, [0.16, 0.84])) / 2 > _KNOWN_RADIAL[count >= _FEW_VELOCITIES]:
            self.remarks.notes.append(
                f"There is no radial velocity, and so no u, v and w: the members have only {count} to go by."
            )
            return
        if 0 < count < _FEW_VELOCITIES:
            is_binary = self.rng.random(self.count) < _BINARIES**count
            draws = draws + is_binary * _ORBITS * self.rng.standard_t(3, self.count)
            self.remarks.notes.append(
                f"The radial velocity rests on {count} of the members. Its interval allows for their being binaries."
            )
        self._add(method if count else "derived", {"radial_velocity": draws})
        if not count:
            text = (
                "The radial velocity comes from the convergent point alone, which an expansion would bias. Add measured "
                "ones from another survey before quoting it, or u, v and w."
            )
            self.remarks.flags.append(Flag("few_radial_velocities", text))

    def _flow(self, method: str, gradient: np.ndarray, dispersion: np.ndarray, velocities: int) -> None:
        """From the `gradient` [draws, expansion and rotation], the `dispersion` in km/s, and so many radial velocities."""
        is_measurable = "velocity_dispersion" not in self.members.treatment.unmeasurable
        self._add(method, {"velocity_dispersion": dispersion} if is_measurable else {})
        self._add(method, {"rotation": gradient[:, 1]})
        if velocities:
            self._add(method, {"expansion": gradient[:, 0]})
        else:
            self.remarks.notes.append(
                "There is no expansion: without a radial velocity it cannot be told from perspective."
            )
        low, high = np.quantile(dispersion, [0.05, 0.95])
        if is_measurable and low < _ONLY_BOUNDED * high:
            self.remarks.notes.append(
                f"The errors hide the velocity dispersion, which is only known to be below {high:.2g} km/s."
            )
            self.remarks.limits |= dict.fromkeys(("velocity_dispersion", "virial_ratio"), "upper")

    def _can_have_a_flow(self, members: float) -> bool:
        if members < MIN_MEMBERS:
            self.remarks.notes.append("There are too few members for an expansion or a rotation.")
        return members >= MIN_MEMBERS

    def _log_masses(self) -> tuple[np.ndarray, float]:
        """The natural log of each mass over the typical one, with 0 where there is none; and that one."""
        known = np.isfinite(self.mass)
        typical = float(np.exp(np.average(np.log(self.mass[known]), weights=self.p[known]))) if known.any() else 1.0
        return np.nan_to_num(np.log(self.mass / typical)), typical

    def _has_masses(self) -> bool:
        return bool(np.isfinite(self.mass).any()) and "total_mass" in self.known

    def _weigh(self, segregation: np.ndarray, share: np.ndarray) -> None:
        """The mass that meets the tide, and the total with the part of it that lies beyond the footprint."""
        self._add("laplace", {"mass_segregation": segregation})
        heavy = np.average(self._log_masses()[0], weights=self.p * np.nan_to_num(self.mass))
        mass = self.known["total_mass"] * (1 - self.known.get("tail_mass_fraction", 0))
        self._tide = mass * share, self.known["half_number_radius"] * np.exp(-heavy * segregation)
        beyond = mass * (share - self.known["core_fraction"]).clip(0)
        self._add("derived", {"total_mass": self.known["total_mass"] + beyond})
        outside = np.median(beyond / self.known["total_mass"])
        if outside > _WORTH_A_NOTE:
            self.remarks.notes.append(f"Of the total mass, {outside:.0%} lies beyond the catalogue, by the profile.")

    @abstractmethod
    def measure_profile(self, footprint: Footprint, is_list: bool) -> None:
        """The profile on the sky. A list of members has no footprint to overflow."""

    @abstractmethod
    def measure_flow(self) -> None:
        """The velocity field."""

    @abstractmethod
    def _angle_with_halo(self, reach: np.ndarray, counted: np.ndarray) -> np.ndarray:
        """The half-number angle, if the share `counted` of the surrounding stars within `reach` (deg) is the cluster's."""

    def _count_halo(self) -> None:
        """No association outlasts its clusters' youth, so later the stars around it within the tide are a cluster's own."""
        assert self.profile is not None
        known = self.known
        covered = np.sqrt(self.profile.area / np.pi)
        reach = np.minimum(np.degrees(known["jacobi_radius"] / known["distance"]), covered)
        angle = self._angle_with_halo(reach, np.interp(known["log_age"], _ASSOCIATIONS_END, (0, 1)))
        wanting = _COUNTED**2 / self.p.sum() - np.log(angle).var()  # a reach that ends at the footprint has no error
        angle = angle * np.exp(np.sqrt(max(wanting, 0)) * shared_errors("counts", angle.shape))
        self._add("derived", {"half_number_angle": angle, "half_number_radius": np.radians(angle) * known["distance"]})

    def _verdict(self) -> str:
        chance = np.mean(self.known["jacobi_mass"] > galaxy.BOUND_MASS)
        ratio = self.known.get("virial_ratio")
        holds = f"it holds {galaxy.BOUND_MASS:g} solar masses within a Jacobi radius with a probability of {chance:.0%}"
        if chance < _VERDICTS[0]:
            return f"The cluster cannot be bound against the Galaxy's tide: {holds}."
        text = f"The cluster {'can' if chance > _VERDICTS[1] else 'may or may not'} be bound against the Galaxy's tide: {holds}."
        if ratio is None or np.quantile(ratio, 0.05) < _SUPERVIRIAL or "virial_ratio" in self.remarks.limits:
            return text
        too_fast = f"stars move {np.median(ratio):.1f} times as fast as"
        crossings = np.median(self.known["age"] * self.known["velocity_dispersion"] / self.known["half_number_radius"])
        if crossings < _LASTING:  # 1 km/s is 1 pc/Myr
            return f"{text} But its {too_fast} its mass can hold, so it is likely dispersing."
        return (
            f"{text} Its {too_fast} the mass found here could hold, yet it has lasted {crossings:,.0f} crossing times. So it "
            "has more mass than the catalogue shows, or the errors of its motions are too small."
        )

    def place_in_galaxy(self, motion: SpaceMotion | None) -> None:
        """The place, the velocity and the tide, as far as what is known allows."""
        if "ra" in self.known:
            vectors = sky.direction(self.known["ra"], self.known["dec"]).T
            self._add("derived", galaxy.galactic_place(vectors, self.known.get("distance")))
        names = "velocity_east", "velocity_north", "radial_velocity"
        if motion and set(names) <= set(self.known):
            self._add(
                "derived", galaxy.galactic_velocity(np.transpose([self.known[name] for name in names]), motion.center)
            )
        if self._tide is None:
            self.remarks.notes += (
                (["A Jacobi radius and a virial ratio need masses: give --isochrones."]) if (self.profile) else []
            )
            return
        self._add("derived", galaxy.tidal_limit(*self._tide, self.known))
        self._count_halo()
        if "velocity_dispersion" in self.known:
            self._add(
                "derived", {"virial_ratio": self.known["velocity_dispersion"] / galaxy.virial_dispersion(*self._tide)}
            )
        self.remarks.bound = self._verdict()

    def quantities(self, shape: tuple[int, ...], systematics: dict[str, float]) -> Quantities:
        """All that was found, in draws of this `shape`. The earlier parameters' `systematics` pass on to them."""
        draws = {name: each.reshape(shape) for name, each in self.found.draws.items()}
        shared = {}
        relative = systematics.get("distance", 0) / np.median(self.known.get("distance", 1))
        for name in draws.keys() & {
            "x",
            "y",
            "z",
            "half_number_radius",
            "core_radius",
            "tidal_radius",
            "velocity_dispersion",
        }:
            shared[name] = float(relative * abs(np.median(draws[name])))
        if "u" in draws:
            axes = (
                sky.to_galactic()
                @ sky.local_axes(sky.direction(*(np.median(self.known[name]) for name in ("ra", "dec"))))[:2].T
            )
            errors = [systematics.get(name, 0) for name in ("velocity_east", "velocity_north")]
            shared |= dict(zip("uvw", np.linalg.norm(axes * errors, axis=1).tolist()))
        return Quantities(draws, self.found.methods, self.found.systematics | shared)
