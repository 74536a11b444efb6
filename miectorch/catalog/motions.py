"""A table's proper motions, parallaxes and radial velocities as arrays."""

import numpy as np

from ..errors import InputError
from .columns.vocabulary import GALACTIC_MOTION, KINEMATICS
from .extraction import Extractor

Measured = dict[str, tuple[np.ndarray, np.ndarray]]
_GALACTIC_POLE = np.radians([192.85948, 27.12825])  # ICRS


def _equatorial(extractor: Extractor, data: dict[str, np.ndarray]) -> Measured:
    """Turns galactic motions by the angle between the two norths. `data` gains the correlation that this makes."""
    if "ra" not in data:
        raise InputError("The proper motions are galactic, and turning them to pmra and pmdec needs ra and dec.")
    (along, along_error), (up, up_error) = map(extractor.measurement, GALACTIC_MOTION)
    ra = np.radians(data["ra"])
    dec = np.radians(data["dec"])
    pole_ra, pole_dec = _GALACTIC_POLE
    north = np.sin(pole_dec) * np.cos(dec) - np.cos(pole_dec) * np.sin(dec) * np.cos(ra - pole_ra)
    angle = np.arctan2(np.cos(pole_dec) * np.sin(ra - pole_ra), north)
    cos, sin = np.cos(angle), np.sin(angle)
    errors = np.hypot(cos * along_error, sin * up_error), np.hypot(sin * along_error, cos * up_error)
    data["pmra_pmdec_corr"] = cos * sin * (along_error**2 - up_error**2) / (errors[0] * errors[1])
    for role, galactic in zip(("pmra", "pmdec"), GALACTIC_MOTION):
        if galactic in extractor.assumed_errors:
            extractor.assumed_errors[role] = extractor.assumed_errors.pop(galactic)
    extractor.notes.append("Turned the galactic proper motions into pmra and pmdec; pml must include cos(b).")
    return {"pmra": (cos * along - sin * up, errors[0]), "pmdec": (sin * along + cos * up, errors[1])}


def read_motions(extractor: Extractor, data: dict[str, np.ndarray]) -> Measured:
    """Values and errors by role. `data` holds the positions."""
    columns = extractor.columns
    measured = _equatorial(extractor, data) if all(role in columns for role in GALACTIC_MOTION) else {}
    for role in (role for role in KINEMATICS if role in columns):
        try:
            measured[role] = extractor.measurement(role)
        except InputError as error:
            if role != "radial_velocity" or role in extractor.config.columns:
                raise
            extractor.warnings.append(f"{error} The radial velocities are left out.")
    if "radial_velocity" in measured and np.isnan(measured["radial_velocity"][0]).all():
        extractor.notes.append(f"Column {columns['radial_velocity'].strip()!r} has no radial velocity in any row.")
        del measured["radial_velocity"]
    return measured
