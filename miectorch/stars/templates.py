"""From a track to the model stars of the likelihood, and the priors of its parameters."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..catalog.columns.bands import WAVELENGTHS
from ..likelihood.photometry.stellar import AV_NODES, Templates
from ..likelihood.priors import GaussianPrior, Normal, normal
from .dust.gaia import MAX_AV, gaia_ratio
from .isochrones.tracks import along, path_length, rows_at

MASS_BREAK = 0.5  # solar masses, between the mass function's two slopes
VISIBLE_RATIO = 0.6  # a companion shows in the photometry above this share of the primary's mass
_STEP = 0.085  # mag along the track between templates; the likelihood's floors on scatter are set for it
_RATIO_EDGES = np.array([0.1, 0.45, 0.6, 0.72, 0.82, 0.91, 1.0])  # narrower where a companion adds more light
COLOR_NODES = (0.0, 1.0, 1.7, 2.3, 2.9, 3.7)  # BP-RP at which models may be off; linearly in between
# Their usual size there in mag, and twice that in the blue. Molecules make M dwarfs hard to model.
_MODEL_ERRORS = (0.01, 0.01, 0.02, 0.04, 0.05, 0.07)
_LOCUS_NODES = (-0.4, 0.3, 0.8, 1.3, 1.8, 2.3, 2.8, 3.4, 4.6)  # BP-RP, for the abundances along the dwarfs' locus
# A disc's excess over that in K, by wavelength in angstrom. J and H follow the T Tauri locus of Meyer, Calvet &
# Hillenbrand (1997), the mid-infrared the colours of Class II sources, and the blue allows for accretion.
_EXCESS = (
    (4400, 5500, 7800, 12500, 16500, 21600, 34000, 46000, 79000),
    (0.15, 0.08, 0.03, 0.17, 0.48, 1, 1.8, 2.4, 3.6),
)
_LAW_NODES = np.linspace(0, MAX_AV, 4)
_TO_CUBIC = np.linalg.inv(np.vander(_LAW_NODES, increasing=True))
DISC_BANDS_FROM = 20_000  # angstrom; without a band beyond this, a disc cannot be told from dust


def hats(values: np.ndarray, nodes: tuple[float, ...]) -> np.ndarray:
    """The basis of linear interpolation between `nodes`, [values, nodes]."""
    index = np.arange(len(nodes), dtype=float)
    return np.maximum(1 - np.abs(np.interp(values, nodes, index)[:, None] - index), 0)


def usual_model_errors(bands: tuple[str, ...]) -> np.ndarray:
    """In mag, [`COLOR_NODES`, bands]."""
    return np.outer(_MODEL_ERRORS, [2 if WAVELENGTHS.get(band, 1e4) < 5600 else 1 for band in bands])


def _together(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return -2.5 * np.log10(10 ** (-0.4 * first) + 10 ** (-0.4 * second))


@dataclass(frozen=True)
class Family:
    """The model stars of one age, or of the dwarfs' locus if `log_age` is None.

    `rows` are a `Track`'s and `slope` their change with log age. Bands with a `ratios` of 0 follow ESA's law.
    """

    bands: tuple[str, ...]
    ratios: np.ndarray
    rows: np.ndarray
    slope: np.ndarray
    log_age: float | None
    typical_av: float
    discs: bool
    coarseness: float = 1.0  # stretches the steps between templates, where the stars scatter widely
    law_scales: np.ndarray | None = None  # [bands] of ESA's law, for another R_V

    @property
    def scales(self) -> np.ndarray:
        """`law_scales`, or ones."""
        return np.ones(len(self.bands)) if self.law_scales is None else self.law_scales

    @cached_property
    def _places(self) -> tuple[np.ndarray, np.ndarray]:
        """The fractional indices of even steps along the track, and of the edges between them."""
        length = path_length(self.rows)
        edges = np.linspace(0, length[-1], int(length[-1] / _STEP / self.coarseness) + 2)
        index = np.arange(len(length))
        return np.interp((edges[1:] + edges[:-1]) / 2, length, index), np.interp(edges, length, index)

    @cached_property
    def _primaries(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Rows and slopes at even steps along the track, and the width of each step in log mass."""
        middles, edges = self._places
        widths = np.diff(rows_at(self.rows[:, :1], edges)[:, 0]).clip(1e-7)
        return rows_at(self.rows, middles), rows_at(self.slope, middles), widths

    @cached_property
    def _ratio_bins(self) -> tuple[np.ndarray, np.ndarray]:
        edges = _RATIO_EDGES[[0, 2, 4, 6] if self.coarseness > 1.5 else slice(None)]
        return np.append(0, (edges[1:] + edges[:-1]) / 2), np.append(1, np.diff(edges) / np.ptp(edges))

    @property
    def mass_ratio(self) -> np.ndarray:
        """Of each template; 0 for a single star."""
        return self._ratio_bins[0].repeat(len(self._primaries[0]))

    @property
    def on_sequence(self) -> np.ndarray:
        """A mask of the templates that trace the sequence of single stars."""
        return self.mass_ratio == 0

    @property
    def mass_ratio_width(self) -> np.ndarray:
        """The range of mass ratios that each binary stands for."""
        return (self._ratio_bins[1] * np.ptp(_RATIO_EDGES)).repeat(len(self._primaries[0]))

    def log_mass(self, age_shift: float = 0.0) -> np.ndarray:
        """Of each template's primary."""
        return np.tile((self._primaries[0] + age_shift * self._primaries[1])[:, 0], len(self._ratio_bins[0]))

    @property
    def log_mass_width(self) -> np.ndarray:
        """The range that each template stands for."""
        return np.tile(self._primaries[2], len(self._ratio_bins[0]))

    def _light(self, track: np.ndarray) -> np.ndarray:
        """[templates, 1 + bands] along a `track` that is like `rows`: the colour, then the magnitudes."""
        single = rows_at(track, self._places[0])
        ratios = self._ratio_bins[0][1:]
        primary = np.tile(single, (len(ratios), 1))
        log_mass = primary[:, 0] + np.log10(ratios).repeat(len(single))
        companion = along(track, np.maximum.accumulate(track[:, 0]), log_mass)
        companion[:, 2:] += 12 * (track[0, 0] - log_mass).clip(0)[:, None]  # below the models, stars fade fast
        pair = _together(primary[:, 2:], companion[:, 2:])
        share = 10 ** (-0.4 * (companion[:, 2] - pair[:, 0]))
        return np.vstack([single[:, 1:], np.c_[primary[:, 1] + share * (companion[:, 1] - primary[:, 1]), pair]])

    @cached_property
    def _own_light(self) -> np.ndarray:
        return self._light(self.rows)

    def change(self, slope: np.ndarray) -> np.ndarray:
        """Of the templates' magnitudes, [templates, bands], as the `rows` change by `slope`."""
        return (self._light(self.rows + 0.01 * slope) - self._own_light)[:, 1:] / 0.01

    @property
    def color(self) -> np.ndarray:
        """Each template's BP-RP."""
        return self._own_light[:, 0]

    @property
    def single_color(self) -> np.ndarray:
        """That of each template's primary."""
        return np.tile(self._primaries[0][:, 1], len(self._ratio_bins[0]))

    def reddening(self, color: np.ndarray, av: np.ndarray) -> np.ndarray:
        """A_band / A_V, [..., bands]. Arrays that broadcast."""
        columns = [
            ratio + 0 * color * av if ratio else scale * gaia_ratio(band, color, av)
            for band, ratio, scale in zip(self.bands, self.ratios, self.scales)
        ]
        return np.stack(columns, -1)

    @cached_property
    def templates(self) -> Templates:
        """What the likelihood takes."""
        return self.plain_templates()

    def plain_templates(self) -> Templates:
        """With the corrections by colour alone."""
        primaries = self._primaries[0]
        magnitudes = self._own_light[:, 1:]
        single_color = self.single_color
        log_weights = np.log(self._ratio_bins[1]).repeat(len(primaries))
        if self.log_age is None:
            basis = hats(single_color, _LOCUS_NODES)
        else:
            beyond = np.log(10) * self.log_mass() - np.log(MASS_BREAK)
            log_weights = log_weights + np.log(self.log_mass_width) + beyond
            basis = np.c_[beyond.clip(max=0), beyond.clip(0)]
        excess = np.interp([WAVELENGTHS.get(band, 0) for band in self.bands], *_EXCESS) * self.discs
        ratios = self.reddening(self.color, np.append(_LAW_NODES, self.typical_av)[:, None])
        law = np.tensordot(_TO_CUBIC, ratios[:-1], 1)
        return Templates(
            magnitudes,
            self.change(self.slope),
            hats(single_color, COLOR_NODES),
            usual_model_errors(self.bands),
            log_weights,
            basis,
            (self.mass_ratio > 0) * 1.0,
            ratios[-1],
            law,
            excess,
        )


def common_blocks(bands: int, discs: bool) -> dict[str, Normal]:
    """The priors that the locus and an isochrone share."""
    blocks: dict[str, Normal] = {
        "av_shape": normal(np.zeros(len(AV_NODES)), 0.7),
        "log_scatter": normal(np.full(bands, -4.0), 0.7),
        "log_shared_scatter": normal(-2.3, 1.0),
        "multiplicity_logit": normal(-0.6, 0.5),
        "odd_logits": normal([-3.5, -4.5], 1.0),
        "discrepancy": normal(np.zeros(len(COLOR_NODES) * bands), 1.0),
    }
    return blocks | ({"disc_logit": normal(-2.0, 2.0), "disc_log_excess": normal(np.log(0.4), 0.2)} if discs else {})


def locus_prior(family: Family, av_scale: float, brightness: float, free_zero_point: bool) -> GaussianPrior:
    """About the first guesses of the scale of A_V, and of the locus's `brightness` in mag."""
    blocks: dict[str, Normal] = {
        "av_log_scale": normal(np.log(av_scale), 1.5),
        "av_log_width": normal(-0.8, 0.2),  # the columns of molecular clouds spread by 0.3 to 0.6 in the log
        **common_blocks(len(family.bands), family.discs),
        "abundance": normal(np.zeros(len(_LOCUS_NODES)), 2.0),
        "brightness": Normal(np.full(len(COLOR_NODES), brightness), 1 + 0.7**2 * np.eye(len(COLOR_NODES))),
    }
    return GaussianPrior(blocks | ({"av_offset": normal(0, 0.6)} if free_zero_point else {}))
