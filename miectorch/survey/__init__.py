"""Many fields with one call: the table of fields, the workers that fit them, and the tables that gather them."""

from .running import fit_survey

__all__ = ["fit_survey"]
