"""What is kept of a candidate: enough to tell the user, and to see later whether the fit holds it."""

from dataclasses import dataclass

import numpy as np

from .._support import sky

RECORDED = 500  # sources of a candidate
_LEAST_PARALLAX = 0.05  # mas; below Gaia's systematic error, a distance means nothing


@dataclass(frozen=True)
class CandidateRecord:
    """A number that is not known is NaN."""

    pmra: float  # mas/yr
    pmdec: float
    parallax: float  # mas
    velocity_dispersion: float  # km/s, less the errors
    n_sources: float
    radius: float  # deg, holding half of them
    place: np.ndarray  # a unit vector
    has_ra_dec: bool  # as against offsets from an unknown place
    rows: np.ndarray  # a sample of its sources

    def to_dict(self) -> dict[str, float | None]:
        """As summary.json has it."""
        ra, dec = sky.angles(self.place, self.place) if self.has_ra_dec else (np.nan, np.nan)
        numbers = {"ra": ra, "dec": dec} | {
            name: value for name, value in vars(self).items() if isinstance(value, float)
        }
        numbers["distance"] = 1000 / self.parallax if self.parallax > _LEAST_PARALLAX else np.nan
        return {name: float(value) if np.isfinite(value) else None for name, value in numbers.items()}

    def __str__(self) -> str:
        known = {name: value for name, value in self.to_dict().items() if value is not None}
        if known.get("parallax", 1) <= 0:  # it is too far for one, and a negative figure would only puzzle
            del known["parallax"]
        details = {
            "parallax": ", parallax {:.2f} mas",
            "distance": " or {:,.0f} pc",
            "velocity_dispersion": ", {:.1f} km/s",
            "radius": ", half of them within {:.2g} deg",
        }
        told = "".join(text.format(known[name]) for name, text in details.items() if name in known)
        target = ' or --target "{ra:.3f} {dec:.3f}"'.format(**known) if self.has_ra_dec else ""
        return f"--center {self.pmra:.2f} {self.pmdec:.2f}{target} (about {self.n_sources:,.0f} sources{told})"
