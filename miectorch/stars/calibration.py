"""How far a family of models must be corrected, and may be. Its own old dwarfs are held against real ones."""

from __future__ import annotations

from functools import lru_cache

import numpy as np

from ..catalog.columns.bands import WAVELENGTHS
from .isochrones import Isochrones, dwarfs
from .isochrones.tracks import along
from .templates import COLOR_NODES, usual_model_errors

_SETTLED, _LEAST_AGE = 9.3, 8.6  # log years; by the second, M dwarfs have all but stopped contracting
_SOLAR = 0.2  # dex; real dwarfs say nothing of models that are further from the Sun's metallicity
_COOL = 1.5  # BP-RP, beyond which molecules set the colours
_DWARFS_ERROR = 0.12  # mag in BP-RP; a smaller difference may as well be the dwarfs' own
# By wavelength in angstrom: what opacities that a model lacks add to each magnitude, for 1 mag in BP-RP at a fixed RP.
_PATTERN = (4400, 5110, 6218, 7769, 12500), (1.2, 1.0, 0.2, 0.0, -0.4)
_UNSURE = 0.35  # of a correction in BP-RP, in any band
OTHER_PASSBANDS = 0.03  # mag; Gaia's passbands of DR2 and DR3 differ by about this, and so do those of like surveys


def _too_blue(isochrones: Isochrones) -> np.ndarray:
    """By how much the models' BP-RP falls short of real dwarfs' of the same brightness, at each of the `COLOR_NODES`."""
    layer = isochrones.layers[isochrones.nearest_layer(0)]
    colors = np.array(COLOR_NODES)
    known = [band for band in isochrones.bands if band in dwarfs.BANDS]
    if not known or layer.log_ages[-1] < _LEAST_AGE or abs(layer.metallicity) > _SOLAR:
        return 0 * colors
    band = min(known, key=lambda each: abs(WAVELENGTHS[each] - WAVELENGTHS["RP"]))
    rows = layer.tracks[np.abs(layer.log_ages - _SETTLED).argmin()].rows
    rows = rows[rows[:, 0] < -0.1][::-1]
    if len(rows) < 2:
        return 0 * colors
    model = along(rows, np.maximum.accumulate(rows[:, 1]), colors)
    real = dwarfs.dwarf_track((band,)).rows[::-1]
    excess = np.interp(model[:, 2 + isochrones.bands.index(band)], real[:, 2], real[:, 1]) - model[:, 1]
    return np.where(colors > _COOL, excess**3 / (excess**2 + _DWARFS_ERROR**2), 0)


@lru_cache(maxsize=8)
def corrections(isochrones: Isochrones, has_other_passbands: bool) -> np.ndarray:
    """The mean and the sigma of the correction to each magnitude, [2, `COLOR_NODES`, bands]."""
    excess = _too_blue(isochrones)
    wavelengths = [WAVELENGTHS.get(band, 1e4) for band in isochrones.bands]
    variance = usual_model_errors(isochrones.bands) ** 2 + (_UNSURE * excess[:, None]) ** 2
    variance += OTHER_PASSBANDS**2 if has_other_passbands else 0
    return np.array([np.outer(excess, np.interp(wavelengths, *_PATTERN)), np.sqrt(variance)])
