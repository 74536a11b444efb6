"""Warnings as records. A warning means that a result may be wrong; what was only assumed is a note."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

# Each code with what it means to the reader of a paper. A run's own message is for the author, and names the remedy.
LATER_CODES = {
    "no_age": "the members and the isochrones give no age",
    "two_solutions": "two different ages both fit",
    "age_only_bounded": "the age is only bounded",
    "age_at_edge": "the age is at the edge of the isochrones",
    "metallicity_at_edge": "the metallicity is at the edge of the isochrones, which may bias the age",
    "age_from_faint_stars": "the isochrones end below the turn-off, so the age rests on the faint stars",
    "age_unsettled": "the integral over the age did not settle",
    "poor_isochrone_fit": "no isochrone fits well",
    "age_spread": "the sequence is as wide as a mix of ages makes it",
    "coarse_isochrones": "the isochrones are far apart in age",
    "other_passbands": "the isochrones are for other passbands",
    "metallicity_unused": "the isochrones do not cover the given metallicity",
    "distance_conflict": "the given distance disagrees with the parallaxes",
    "limit_unmodeled": "the catalogue's limit is in a band that was not modelled",
    "limit_too_bright": "most members are fainter than the given limit",
    "not_concentrated": "the members are not concentrated on the sky",
    "overflows_footprint": "most of the cluster lies outside the catalogue",
    "few_radial_velocities": "the radial velocity rests on the convergent point, or on one or two stars",
    "negative_parallax": "the parallax is negative",
    "poor_motion_fit": "the fit does not reproduce the proper motions",
    "poor_sky_fit": "the fit does not reproduce the places on the sky",
    "off_sequence": "many members lie off one sequence",
}
"""Those of the stages after membership, which `ages` repeats."""
CODES = {
    "catalog_values": "some rows of the catalogue have doubtful values",
    "cut_off": "the catalogue was cut off at a limit of rows",
    "slow_backend": "a slower back end was used, which does not change the results",
    "mode_unsettled": "the posterior has no clear maximum",
    "chains_unmixed": "the chains did not converge",
    "divergences": "many of the sampler's steps diverged",
    "coarse_color_grid": "the integral over colour is too coarse",
    "rough_shortcuts": "the sampler's approximations are too rough",
    "photometry_unused": "membership does not use the photometry",
    "not_a_cluster": "the group may be the field's own peak in motion",
    "few_members": "there are few members",
    "low_significance": "the group may be a chance overdensity",
    "members_lost": "many members may have been missed",
    "far_from_start": "the fit moved away from the group that was meant",
    "dispersion_at_limit": "the spread in motion is at the limit of its prior",
    "fewer_populations": "the data support fewer populations than were sought",
    "too_many_populations": "smaller groups were left in the field",
    "blend": "the members are a blend of several groups",
    "one_or_two": "two groups are as likely as one",
    "larger_candidate": "a larger group was left in the field",
    "central_candidate": "another group lies nearer the middle of the field",
    "sparse_field": "the field is poorly known",
    "uncalibrated": "the probabilities are not calibrated",
    "field_at_limit": "the model of the field is too simple",
    "toy_models": "the stellar models are toys",
    "uncoded": "the fit gave a warning, which its summary has",
    **LATER_CODES,
}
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
        Flag(flag.code, (f"Population {number}: " if len(each) > 1 else "") + flag.message, number)
        for number, flags in enumerate(each, 1)
        for flag in flags
    ]


def as_summary(flags: Sequence[Flag]) -> dict[str, list]:
    """The entries `warnings` and `flags` of summary.json."""
    records = [{"code": flag.code, "population": flag.population, "message": flag.message} for flag in flags]
    return {"warnings": [flag.message for flag in flags], "flags": records}


def cautions(rows: list[dict]) -> dict[str, str]:
    """The meaning of each code in the `flags` of a table's `rows`, in the order in which they first come."""
    return {code: CODES[code] for row in rows for code in row["flags"].split()}
