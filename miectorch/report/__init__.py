"""Figures, each a function of a matplotlib Axes, and the report that gathers them."""

from .figures import color_magnitude, distribution, field_against_data, probabilities, proper_motions, sky, trace
from .page import write_report
from .region import groups_in_galaxy, groups_in_motion, groups_on_sky
from .space import radial_profile, residual_motions, sky_with_radii, tails_in_galaxy
from .stars import (
    age_posterior,
    ages_by_models,
    color_color,
    extinction_distribution,
    extinction_on_sky,
    mass_function,
    mass_ratios,
    residuals_by_mass,
)

__all__ = [
    "age_posterior",
    "ages_by_models",
    "color_color",
    "color_magnitude",
    "distribution",
    "extinction_distribution",
    "extinction_on_sky",
    "field_against_data",
    "groups_in_galaxy",
    "groups_in_motion",
    "groups_on_sky",
    "mass_function",
    "mass_ratios",
    "probabilities",
    "proper_motions",
    "radial_profile",
    "residual_motions",
    "residuals_by_mass",
    "sky",
    "sky_with_radii",
    "tails_in_galaxy",
    "trace",
    "write_report",
]
