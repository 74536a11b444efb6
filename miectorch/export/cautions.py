"""What each warning means to the reader of a paper. The run's own message is for the author, and names the remedy."""

MEANINGS = {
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
    "off_sequence": "many members lie off one sequence",
    "dispersion_at_limit": "the spread in motion is at the limit of its prior",
    "fewer_populations": "the data support fewer populations than were sought",
    "larger_candidate": "a larger group was left in the field",
    "central_candidate": "another group lies nearer the middle of the field",
    "sparse_field": "the field is poorly known",
    "uncalibrated": "the probabilities are not calibrated",
    "field_at_limit": "the model of the field is too simple",
    "no_age": "too few members have magnitudes for an age",
    "two_solutions": "two different ages both fit",
    "age_only_bounded": "the age is only bounded",
    "age_at_edge": "the age is at the edge of the isochrones",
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
    "few_radial_velocities": "the radial velocity rests on fewer than three stars",
    "toy_models": "the stellar models are toys",
    "uncoded": "the fit gave a warning, which its summary has",
}


def cautions(rows: list[dict]) -> dict[str, str]:
    """The meaning of each code among the populations' `rows`, in the order in which they first come."""
    return {code: MEANINGS[code] for row in rows for code in row["flags"].split()}
