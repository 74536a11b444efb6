"""Warnings as records. A warning means that a result may be wrong; what was only assumed is a note."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

LATER_CODES = (
    "no_age",
    "two_solutions",
    "age_only_bounded",
    "age_at_edge",
    "metallicity_at_edge",
    "age_from_faint_stars",
    "age_unsettled",
    "poor_isochrone_fit",
    "age_spread",
    "coarse_isochrones",
    "other_passbands",
    "metallicity_unused",
    "distance_conflict",
    "limit_unmodeled",
    "limit_too_bright",
    "not_concentrated",
    "overflows_footprint",
    "few_radial_velocities",
    "negative_parallax",
    "poor_motion_fit",
    "poor_sky_fit",
    "off_sequence",
)
"""Those of the stages after membership, which `ages` repeats."""
CODES = (
    "catalog_values",
    "cut_off",
    "slow_backend",
    "mode_unsettled",
    "chains_unmixed",
    "divergences",
    "coarse_color_grid",
    "rough_shortcuts",
    "photometry_unused",
    "not_a_cluster",
    "few_members",
    "low_significance",
    "members_lost",
    "far_from_start",
    "dispersion_at_limit",
    "fewer_populations",
    "too_many_populations",
    "blend",
    "one_or_two",
    "larger_candidate",
    "central_candidate",
    "sparse_field",
    "uncalibrated",
    "field_at_limit",
    *LATER_CODES,
    "toy_models",
    "uncoded",
)
"""People filter surveys by these, so none is ever renamed. docs/warnings.md gives each one's cause and remedy."""


@dataclass(frozen=True)
class Flag:
    """One of the `CODES`, a message that names the remedy, and the population concerned, counted from 1."""

    code: str
    message: str
    population: int | None = None

    def __post_init__(self) -> None:
        if self.code not in CODES:
            raise ValueError(f"{self.code!r} is not one of the warning codes")


@dataclass
class Remarks:
    """What the stages after membership have to say about one population."""

    flags: list[Flag] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    limits: dict[str, str] = field(default_factory=dict)  # the parameters that are only a `lower` or an `upper` limit
    converged: bool = True
    metallicity_prior: tuple[float, float] | None = None  # its mean and sigma
    by_models: dict[str, dict] = field(default_factory=dict)  # the age and what goes with it, for each compared grid
    profile: str | None = None  # the kind of radial profile
    bound: str | None = None  # whether the cluster can be, in words


def by_population(each: Sequence[Iterable[Flag]]) -> list[Flag]:
    """The flags of every population in turn, with its number. If there are several, the messages name it too."""
    return [
        Flag(flag.code, f"Population {number}: " * (len(each) > 1) + flag.message, number)
        for number, flags in enumerate(each, 1)
        for flag in flags
    ]


def as_summary(flags: Sequence[Flag]) -> dict[str, list]:
    """The entries `warnings` and `flags` of summary.json."""
    records = [{"code": flag.code, "population": flag.population, "message": flag.message} for flag in flags]
    return {"warnings": [flag.message for flag in flags], "flags": records}
