"""Figures, each a function of a matplotlib Axes, and the report that gathers them."""

from .figures import color_magnitude, distribution, field_against_data, probabilities, proper_motions, sky, trace
from .page import write_report

__all__ = [
    "color_magnitude",
    "distribution",
    "field_against_data",
    "probabilities",
    "proper_motions",
    "sky",
    "trace",
    "write_report",
]
