"""What the kinds of star beside an isochrone have in common."""

from dataclasses import dataclass

import numpy as np

from ...catalog.columns.bands import WAVELENGTHS
from ..templates import MASS_BREAK


@dataclass(frozen=True)
class Kind:
    """Rough model stars. Each is drawn out along its `spread`, which fills the gaps between them."""

    name: str
    rows: np.ndarray  # as a `Track`'s
    weights: np.ndarray  # systems, on the scale of `per_dex`
    spread: np.ndarray  # [stars, bands] mag, one sigma

    @classmethod
    def absent(cls, name: str, rows: np.ndarray) -> "Kind":
        """One of which the isochrone with these `rows` has no stars."""
        return cls(name, rows[:1], np.zeros(1), 0 * rows[:1, 2:])


def per_dex(log_mass: np.ndarray, slopes: tuple[float, float]) -> np.ndarray:
    """The systems per dex of mass, which are 1 at the break between the two `slopes` of dN/dm."""
    beyond = log_mass - np.log10(MASS_BREAK)
    return 10 ** (beyond * (1 + np.where(beyond < 0, *slopes)))


def redder(bands: tuple[str, ...]) -> np.ndarray:
    """About how the magnitudes change as BP-RP grows by 1 and G stays."""
    wavenumbers = 1 / np.array([WAVELENGTHS.get(band, 1e4) for band in bands], float)
    return (wavenumbers - 1 / WAVELENGTHS["G"]) / (1 / WAVELENGTHS["BP"] - 1 / WAVELENGTHS["RP"])
