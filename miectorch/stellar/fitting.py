"""Fits the stellar model to a population's likely members: a scan for a start, then climbs to the mode."""

import logging
from dataclasses import replace

import numpy as np
import torch

from ..catalog import Catalog
from ..catalog.columns.bands import WAVELENGTHS, extinction_ratio, follows_gaia_law
from ..config import Config
from ..likelihood.stellar import Picks, Stars
from ..sampling.laplace import Laplace, LogDensity, climb, curvature
from . import dwarfs
from .isochrones import Isochrones
from .model import StellarModel
from .observations import Placed, magnitudes
from .picks import pick_templates, rough_terms
from .templates import DISC_BANDS_FROM, TURN_OFF_AGE, Family

log = logging.getLogger("miectorch")
DRAWS = 200
_SCANNED, _FIRST, _FITTED = 150, 200, 1200  # stars in the scan, the first climbs and the last
_BRIGHT = 40  # stars that every sample holds
_PICKS, _MOST_PICKS = 36, 100  # templates for each star; a small population can afford more
_SCAN_AV = (0.1, 0.4, 1.0, 2.0, 4.0, 8.0)  # mag
_SCAN_SCATTER = (0.04, 0.2)  # mag in each band and in all together: wide enough to span the steps between ages
_COARSEST = 3.0  # times the finest step between templates
_AGE_STEP = 0.08  # dex: the scan's steps, and the furthest that the templates stay linear in age
_ROUNDS, _ENOUGH = 14, 5.0  # climbs, each on new picks, until one gains less than this
_VARYING_MAP = 0.15  # av_max must vary by this share of its mean among the members to fix the zero point
_BRIGHT_MARGIN = 1.0  # mag; surveys saturate, so no star is expected beyond the brightest member by more than this
_LOCUS_ERROR = {
    True: 0.6,
    False: 0.25,
}  # mag of A_V, by whether the stars have discs, and so are too young to be dwarfs
_ISOCHRONE_ERROR = 0.15  # mag of A_V that the models' colours allow


def locus_bands(catalog: Catalog) -> tuple[str, ...]:
    """The bands with a dwarf's colours, if they can tell dust from temperature: an optical one and two in the infrared."""
    bands = sorted((band for band in catalog.offered_bands if band in dwarfs.BANDS), key=WAVELENGTHS.__getitem__)
    near = [band for band in bands if 12_000 < WAVELENGTHS[band] < 25_000]
    return tuple(bands) if len(near) >= 2 and WAVELENGTHS[bands[0]] < 9000 else ()


def _sample(weights: np.ndarray, most: int, brightest: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Rows and their weights. An unlikely member is taken with a chance in proportion, and counts for more."""
    chance = (weights * min(2, most / weights.sum())).clip(max=1)
    chance[brightest] = 1  # the turn-off and the giants are few, and tell the age
    rows = np.flatnonzero(np.diff(np.floor(0.5 + chance.cumsum()), prepend=0) > 0)
    return rows, weights[rows] / chance[rows]


class _Fitter:
    def __init__(
        self, placed: Placed, weights: np.ndarray, config: Config, limits: dict, isochrones: Isochrones | None
    ) -> None:
        self.placed, self.weights, self.isochrones = placed, weights, isochrones
        catalog, bands = placed.catalog, isochrones.bands if isochrones else locus_bands(placed.catalog)
        ratios = np.array(
            [0 if follows_gaia_law(band, config) else extinction_ratio(band, config) or 1e-9 for band in bands]
        )
        discs = config.discs and max(WAVELENGTHS.get(band, 0) for band in bands) > DISC_BANDS_FROM and len(bands) > 2
        light = np.ma.masked_invalid(magnitudes(catalog, bands)[0] - placed.modulus[:, None])
        likely = weights >= np.quantile(weights, 0.5)
        brightness = light[likely].mean(1)
        middle = np.ma.median(light[likely] - brightness[:, None], 0).filled(0) + np.ma.median(brightness)
        self.brightest = light[weights > 0.5 * weights.max()].min(0).filled(-np.inf)
        self.bright_rows = np.argsort(np.where(weights > 0.5, (light - middle).mean(1).filled(99), 99))[:_BRIGHT]
        span = (catalog.av_max - catalog.av_min)[likely]
        self.varying = bool(catalog.has_extinction and span.std() > _VARYING_MAP * span.mean())
        self.dust_free = catalog.has_extinction and not catalog.av_max.any()
        mapped = self.dust_free or self.varying
        typical = np.quantile(span, [0.1, 0.3, 0.5, 0.7, 0.9]) if mapped else np.ones(1)
        spans = np.c_[np.full(len(typical), np.median(catalog.av_min)), typical]
        rows = dwarfs.dwarf_track(bands).rows if isochrones is None else isochrones.tracks[0].rows
        family = Family(bands, ratios, rows, 0 * rows, None, 1.0, bool(discs))
        own = {band: limit for band, limit in limits.items() if band in bands and isochrones}
        modulus = float(np.median(placed.modulus[likely]))
        self.blank = StellarModel(family, family.prior(1, 0, False), np.zeros(0), own, modulus, spans, mapped, middle)

    def family(self, log_age: float | None, av: float, coarseness: float) -> Family:
        family = replace(self.blank.family, typical_av=av, coarseness=coarseness)
        if self.isochrones is None or log_age is None:
            return family
        rows, slope = self.isochrones.at(log_age)
        reach = self.brightest - _BRIGHT_MARGIN - 2 * av * family.reddening(np.zeros(1), np.array(av))[0]
        too_bright = np.flatnonzero((rows[10:, 2:] < reach).any(1))
        # Giants that come back from beyond it have nearly the same mass, and stay.
        last = np.count_nonzero(rows[:, 0] <= rows[10 + too_bright[0], 0] + 0.03) if len(too_bright) else len(rows)
        return replace(family, rows=rows[:last], slope=slope[:last], log_age=log_age)

    def model(self, family: Family, av: float, brightness: float) -> StellarModel:
        prior = family.prior(av / max(self.blank.spans[:, 1].mean(), 1e-3), brightness, self.varying)
        return replace(self.blank, family=family, prior=prior, draws=prior.unconstrain({})[None])

    def data(self, most: int) -> tuple[Stars, torch.Tensor]:
        rows, weights = _sample(self.weights, most, self.bright_rows)
        return self.blank.stars(self.placed.take(rows)), torch.from_numpy(weights)

    @torch.no_grad()
    def scan(self) -> StellarModel:
        """The best of a coarse grid in extinction and age or, on the locus, brightness."""
        stars, weights = self.data(_SCANNED)
        bands = stars.magnitudes.shape[1]
        scatter = _SCAN_SCATTER[0] ** 2 * torch.eye(bands) + (_SCAN_SCATTER[1] if self.isochrones else 0.7) ** 2
        if self.isochrones:
            first, last = self.isochrones.log_ages[[0, -1]]
            places = [(age, 0.0) for age in np.linspace(first, last, int((last - first) / _AGE_STEP / 1.5) + 1)]
        else:  # without a distance, the locus can be anywhere
            usual = 0 if self.placed.modulus.any() else self.blank.middle[0] - 8
            places = [(None, usual + shift) for shift in np.arange(-4, 1.1 if self.placed.modulus.any() else 4.1)]
        scores = {}
        for age, brightness in places:
            family = self.family(age, 1.0, _COARSEST)
            discs = 0.1 * torch.from_numpy(np.outer(*[family.templates.excess] * 2))
            for av in _SCAN_AV[: 1 if self.dust_free else None]:
                module = self.model(family, av, brightness).module()
                light, log_weights = module.model_stars()
                log_weights = log_weights - (log_weights + module.log_detected(light)).logsumexp(0)
                means = module.extinction(stars.av_low, stars.av_span)[1][:, 3:4]
                ratios = torch.from_numpy(family.reddening(family.color, np.array(av)))
                terms = rough_terms(stars, scatter + discs, light, ratios, means, (0.45 * means).square())[0]
                explained = (terms + log_weights.float()).logsumexp(1).double()
                scores[age, brightness, av] = float(weights @ torch.logaddexp(explained, stars.log_outlier - 3))
        age, brightness, av = max(scores, key=scores.__getitem__)
        log.debug(f"scan: log age {age}, brightness {brightness:.1f}, A_V {av}")
        return self.model(self.family(age, av, 2.0), av, brightness)

    def density(self, model: StellarModel, stars: Stars, weights: torch.Tensor) -> LogDensity:
        """The log posterior on the flat vector, with the templates picked at the model's first draw."""
        module, count = model.module(), int(np.clip(_PICKS * _FITTED / 2 / self.weights.sum(), _PICKS, _MOST_PICKS))
        picks = pick_templates(module, model.family, stars, count)
        picks = Picks(picks.index, picks.log_weight.float(), picks.reddening.float())

        def evaluate(free: np.ndarray) -> tuple[float, np.ndarray]:
            values, log_prior, prior_gradient = model.prior.forward(free)
            tensors = {name: torch.tensor(value, requires_grad=True) for name, value in values.items()}
            with torch.enable_grad():
                total = weights @ torch.func.functional_call(module, tensors, (stars, picks))
                gradients = {
                    name: part.numpy()
                    for name, part in zip(tensors, torch.autograd.grad(total, list(tensors.values())))
                }
            gradient = prior_gradient + model.prior.backward(values, gradients)
            return (total.item() + log_prior, gradient) if np.isfinite(gradient).all() else (-np.inf, 0 * free)

        return evaluate

    def moved(self, model: StellarModel, mode: np.ndarray, reach: float) -> tuple[StellarModel, float]:
        """`model` at `mode`, with its templates made anew at that age and extinction; and the step in age."""
        model = replace(model, draws=mode[None])
        (av, spread), age, values, step = model.module().detected_av(), model.family.log_age, model.values(), 0.0
        if self.isochrones and age is not None:
            target = age + np.clip(values.pop("age_shift")[0], -reach, reach)
            step = float(np.clip(target, *self.isochrones.log_ages[[0, -1]]) - age)
            age += step
        # Picks that cover only a part of the templates that matter would favour a wider scatter, which smooths their noise.
        coarseness = float(np.clip(min(np.exp(values["log_shared_scatter"][0]) / 0.07, 1 + spread / 0.3), 1, _COARSEST))
        return replace(
            model, family=self.family(age, av, coarseness), draws=model.prior.unconstrain(values)[None]
        ), step

    @torch.no_grad()
    def best_age(self, model: StellarModel) -> StellarModel:
        """The age nearby that suits the brightest stars. So few give the likelihood peaks that a climb would stay on."""
        family = model.family
        if self.isochrones is None or family.log_age is None or family.log_age < TURN_OFF_AGE:
            return model
        stars, weights = (
            model.stars(self.placed.take(self.bright_rows)),
            torch.from_numpy(self.weights[self.bright_rows]),
        )

        def height(candidate: StellarModel) -> float:
            module = candidate.module()
            return float(weights @ module(stars, pick_templates(module, candidate.family, stars, _MOST_PICKS)))

        ages = np.unique((family.log_age + _AGE_STEP / 2 * np.arange(-5, 6)).clip(*self.isochrones.log_ages[[0, -1]]))
        return max(
            (replace(model, family=self.family(age, family.typical_av, family.coarseness)) for age in ages), key=height
        )

    def fit(self, seed: int) -> StellarModel:
        model, (stars, weights) = self.scan(), self.data(_FITTED)
        few = self.data(_FIRST)
        frame = Laplace(model.draws[0], np.eye(len(model.draws[0])) / 10)
        reach, step, calm = 2 * _AGE_STEP, 0.0, 0
        for attempt in range(_ROUNDS):
            rough = attempt < 3  # the first steps are long, and a few stars show their direction
            if attempt == 3:
                model = self.best_age(model)
            density = self.density(model, *(few if rough else (stars, weights)))
            frame = replace(frame, mode=model.draws[0])
            if attempt == 1:
                frame = curvature(density, frame)[0]
            frame, gain = climb(density, frame, 15)
            before, (model, step) = step, self.moved(model, frame.mode, reach)
            reach /= 2 if attempt > 3 and before * step < 0 else 1  # at one of the file's ages, the slope has a kink
            log.debug(f"stars: gain {gain:.1f}, log age {model.family.log_age}, A_V {model.family.typical_av:.2f}")
            calm = calm + 1 if not rough and abs(step) < _AGE_STEP / 4 and (gain < _ENOUGH or attempt > 5) else 0
            if calm > bool(self.isochrones):
                break
        frame = curvature(self.density(model, *few), replace(frame, mode=model.draws[0]))[0]
        model = replace(model, draws=np.vstack([frame.mode, frame.draws(DRAWS, np.random.default_rng(seed))]))
        return replace(model, **self.zero_point(model))

    def zero_point(self, model: StellarModel) -> dict:
        if self.dust_free:
            return {"zero_point": "No extinction is assumed."}
        if self.isochrones:
            return {
                "zero_point": "The isochrones' colours fix the zero point of A_V.",
                "zero_point_error": _ISOCHRONE_ERROR,
            }
        young = bool(model.values().get("disc_logit", [-9])[0] > -3)
        own = {"locus_error": _LOCUS_ERROR[young] / 2.5}
        if self.varying:
            offsets = [model.values(draw)["av_offset"][0] for draw in range(len(model.draws))]
            how = "The way the members' colours follow av_max fixes the zero point of A_V."
            return own | {"zero_point": how, "zero_point_error": float(np.hypot(np.std(offsets), _ISOCHRONE_ERROR))}
        how = "The colours of dwarfs fix the zero point of A_V"
        how += ", as an av_max that hardly varies cannot." if self.placed.catalog.has_extinction else "."
        return own | {
            "zero_point": how + " Young stars are not dwarfs; --isochrones does better." * bool(young),
            "zero_point_error": _LOCUS_ERROR[bool(young)],
        }


def fit_stars(
    placed: Placed, weights: np.ndarray, config: Config, limits: dict, isochrones: Isochrones | None
) -> StellarModel:
    """The model of sources with these membership `weights`: on `isochrones`, or without them on the dwarfs' locus."""
    return _Fitter(placed, weights, config, limits, isochrones).fit(config.seed)
