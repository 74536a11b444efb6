"""`StellarPhotometry` on the C++ kernels: its parameters to their tables, and their derivatives back."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import torch
from scipy.special import expit, log_expit

from ..kernels.cpu import instruction_sets
from ..kernels.cpu import stellar as kernel
from ..kernels.layout import MAX_FEATURES
from ..likelihood.photometry import stellar as model
from ..likelihood.photometry.stellar import Picks, Stars, Templates
from ..likelihood.priors import Values
from ..stars.dust.gaia import MAX_AV
from . import template_sample
from .stellar import StarPosterior, StellarLikelihood, TorchStellarLikelihood

_AV_NODES = np.array(model.AV_NODES)
_LINEAR = ("discrepancy", "age_shift", "brightness", "av_offset", "abundance", "multiplicity_logit")  # and the shifts
_NEEDED = {"av_log_scale", "av_log_width", "av_shape", "log_scatter", "log_shared_scatter", "odd_logits", "discrepancy"}
_OPTIONAL = {"disc_logit", "disc_log_excess", "age_log_spread"}
_LEAST_DETECTED = 1e-30  # float32 ends soon after, and a ratio of two such shares must stay finite
FAILED_CHECKS: list[str] = []
"""Once the kernels have disagreed with the Pyro model, this process does without them."""


def stellar_likelihood(
    templates: Templates, values: Values, limits: np.ndarray, spans: np.ndarray, device: str
) -> StellarLikelihood:
    """The quickest for parameters like the `values`. One that the C++ does not know goes through autograd."""
    known = _NEEDED <= set(values) <= {*_NEEDED, *_OPTIONAL, *_LINEAR, *(templates.shifts or ())}
    if known and not FAILED_CHECKS and device == "cpu" and 2 <= len(limits) <= MAX_FEATURES and instruction_sets():
        return CompiledStellarLikelihood(templates, values, limits, spans)
    return TorchStellarLikelihood(templates, limits, spans, device)


def summed_exponentials(stars: torch.Tensor, templates: np.ndarray, limits: tuple[float, float]) -> torch.Tensor:
    """As the kernel of that name, but on any device."""
    if stars.device.type == "cpu" and instruction_sets():
        return torch.from_numpy(kernel.summed_exponentials(stars.numpy(), templates, limits))
    return (stars.new_tensor(templates) @ stars).clamp(*limits).exp().sum(1)


def _log_softmax(logits: np.ndarray) -> np.ndarray:
    return logits - np.logaddexp.reduce(logits, -1, keepdims=True)


def av_nodes(values: Values) -> np.ndarray:
    """The Gaussians in A_V for a span of 1, [3, ..., nodes]: log weights, means, and variances without their floor."""
    width = np.exp(values["av_log_width"])
    means = np.exp(values["av_log_scale"] + width * _AV_NODES)
    return np.array(
        [_log_softmax(values["av_shape"] - 0.5 * _AV_NODES**2), means, (model.AV_WIDTH * width * means) ** 2]
    )


def _linear_basis(templates: Templates, parts: dict[str, slice], size: int) -> np.ndarray:
    """The derivatives of the templates' magnitudes and log weights, [templates, bands + 1, size]."""
    count, bands = templates.magnitudes.shape
    basis = np.zeros((kernel.whole_tiles(count), bands + 1, kernel.whole_tiles(size)), np.float32)
    light = basis[:count, :bands]
    weight = basis[:count, bands]
    shifts = templates.shifts or {}
    for name, part in parts.items():
        if name == "discrepancy":
            for band in range(bands):
                light[:, band, part][:, band::bands] = templates.color_basis * templates.model_error[:, band]
        elif name == "age_shift":
            light[..., part.start] = templates.by_age
        elif name == "brightness":
            light[..., part] = templates.color_basis[:, None]
        elif name == "av_offset":
            light[..., part.start] = -templates.reddening
        elif name == "abundance":
            weight[:, part] = templates.weight_basis
        elif name == "multiplicity_logit":
            weight[:, part.start] = templates.paired
        else:
            light[..., part] = shifts[name].basis.transpose(1, 2, 0)
    return basis


class _Densities(NamedTuple):
    """Of each star. The derivatives are those of the templates' part alone."""

    log_density: np.ndarray
    explained: np.ndarray
    outliers: np.ndarray
    results: np.ndarray
    by_tables: np.ndarray
    by_linear: np.ndarray
    by_pick: np.ndarray


class CompiledStellarLikelihood:
    """A `StellarLikelihood` for parameters with the names and sizes of these `values`."""

    def __init__(
        self,
        templates: Templates,
        values: Values,
        limits: np.ndarray,
        spans: np.ndarray,
        instruction_set: str | None = None,
    ) -> None:
        self._templates = templates
        self._limits = limits
        self._spans = spans
        self._instruction_set = instruction_set
        shifts = templates.shifts or {}
        self._count = len(templates.paired)
        self._origins = {
            name: shifts[name].origin if name in shifts else 0.0 for name in values if name in (*_LINEAR, *shifts)
        }
        stops = np.cumsum([len(values[name]) for name in self._origins]).tolist()
        self.linear = {name: slice(stop - len(values[name]), stop) for name, stop in zip(self._origins, stops)}
        self._basis = _linear_basis(templates, self.linear, stops[-1])
        self._rows = kernel.in_lanes(np.vstack([templates.magnitudes.T, templates.log_weights]))
        self._rows[-1, self._count :] = kernel.NOTHING
        self._by_age = kernel.in_lanes(templates.by_age.T)
        self._law = kernel.in_lanes(templates.law.transpose(0, 2, 1))
        self._taper = (*templates.taper, model.TAPER_WIDTH) if templates.taper else None

    def _moved_rows(self, values: Values) -> np.ndarray:
        offsets = np.zeros(self._basis.shape[-1], np.float32)
        for name, part in self.linear.items():
            offsets[part] = values[name] - self._origins[name]
        offsets[self.linear["discrepancy"]] += self._templates.long_tail * values["discrepancy"] ** 3
        return self._rows + (self._basis.reshape(-1, len(offsets)) @ offsets).reshape(self._basis.shape[:2]).T

    def tables(self, values: Values) -> kernel.StellarTables:
        """At the `values`."""
        own, shared = (np.exp(2 * values[name]) for name in ("log_scatter", "log_shared_scatter"))
        usual = np.diag(own + model.SCATTER_FLOOR[0] ** 2) + (shared + model.SCATTER_FLOOR[1] ** 2)
        scatters = np.array([usual, usual + (model.DISPLACED[0] ** 2 * np.eye(len(own)) + model.DISPLACED[1] ** 2)])
        bare, displaced, *_ = _log_softmax(np.append(0, values["odd_logits"]))
        states: list[tuple] = [(bare, 0, 0), (displaced, 0, 0)]
        if "disc_logit" in values:
            without, some = bare + log_expit(np.array([-1, 1]) * values["disc_logit"])
            states[:1] = [(without, 0, 0), *((some + np.log(share), *rest) for share, *rest in model.DISCS)]
        older = self._by_age * float(np.exp(values.get("age_log_spread", [-np.inf])[0]))
        excess = self._templates.excess * np.exp(values.get("disc_log_excess", 0))
        return kernel.StellarTables(
            self._moved_rows(values),
            older,
            self._law,
            scatters,
            excess,
            np.array(states),
            av_nodes(values),
            model.AV_FLOOR**2,
            MAX_AV,
        )

    def densities(
        self, tables: kernel.StellarTables, sample: kernel.CpuStarSample, log_outliers: np.ndarray
    ) -> _Densities:
        """Given that the stars were detected. `log_outliers` [stars, classes] includes their shares."""
        total, by_rows, _ = kernel.detection(tables, self._limits, self._spans, self._taper, self._instruction_set)
        tables.rows[-1] -= total[kernel.VALUE]
        results, by_linear, by_pick = sample.densities(tables, self._basis)
        by_linear -= by_rows.T.ravel() @ self._basis.reshape(by_rows.size, -1)
        log_density = np.logaddexp(results[:, kernel.VALUE], np.logaddexp.reduce(log_outliers, 1))
        explained = np.exp(results[:, kernel.VALUE] - log_density)
        outliers = np.exp(log_outliers - log_density[:, None])
        return _Densities(log_density, explained, outliers, results, results - total, by_linear, by_pick)

    def sample(self, stars: Stars, values: Values, count: int) -> CompiledSampledStars:
        tables, excess = self.tables(values), self._templates.excess
        shares = np.exp(_log_softmax(tables.states[:, 0]))
        discs = template_sample.DISC_VARIANCE * np.sqrt(shares[1:-1].sum()) * np.outer(excess, excess)
        proposals = tables.scatters * np.array(template_sample.SCATTER_WIDENINGS)[:, None, None] + discs
        sample = kernel.CpuStarSample(stars[:4], count, self._instruction_set)
        typical = kernel.in_lanes(self._templates.reddening.T)
        sample.draw(
            tables._replace(scatters=proposals), typical, template_sample.NARROW_SHARE, template_sample.AV_WIDENINGS
        )
        log_outliers = stars.log_outlier.numpy().reshape(len(stars.av_low), -1)
        return CompiledSampledStars(self, sample, log_outliers, self._templates.long_tail)

    def magnitudes(self, values: Values) -> tuple[np.ndarray, np.ndarray]:
        rows = self._moved_rows(values)[:, : self._count].astype(float)
        return rows[:-1].T, _log_softmax(rows[-1])

    def detected(self, values: Values, fainter: float = 0.0) -> np.ndarray:
        found = kernel.detection(
            self.tables(values), self._limits + [fainter, 0], self._spans, None, self._instruction_set
        )
        return found[2][..., : self._count].transpose(2, 0, 1).astype(float).clip(_LEAST_DETECTED)


def _by_parameters(values: Values, tables: kernel.StellarTables, by: np.ndarray) -> Values:
    """The chain rule from derivatives `by` the tables [stars, columns] to the parameters that those are not linear in."""
    by_weights, by_means, by_variances = np.split(by[:, kernel.BY_NODES : kernel.BY_SHARED_VARIANCE], 3, 1)
    by_states = by[:, kernel.BY_STATES : kernel.BY_STATES + len(tables.states)]
    _, means, variances = tables.nodes
    stretch = np.exp(values["av_log_width"]) * _AV_NODES
    found = {
        "av_shape": by_weights,  # the softmax adds nothing, as a factor on all nodes cancels against the share detected
        "av_log_scale": by_means @ means + by_variances @ (2 * variances),
        "av_log_width": by_means @ (means * stretch) + by_variances @ (2 * variances * (1 + stretch)),
        "log_scatter": by[:, kernel.BY_OWN_VARIANCES :] * (2 * np.exp(2 * values["log_scatter"])),
        "log_shared_scatter": by[:, kernel.BY_SHARED_VARIANCE] * (2 * np.exp(2 * values["log_shared_scatter"])),
        "odd_logits": by_states[:, -1:],
        "disc_log_excess": by[:, kernel.BY_EXCESS],
        "age_log_spread": by[:, kernel.BY_OLDER],
    }
    if "disc_logit" in values:
        found["disc_logit"] = by_states[:, :-1] @ (np.array([0, 1, 1]) - expit(values["disc_logit"]))
    return found


class CompiledSampledStars:
    """`SampledStars` on the kernels."""

    def __init__(
        self,
        likelihood: CompiledStellarLikelihood,
        sample: kernel.CpuStarSample,
        log_outlier: np.ndarray,
        long_tail: float,
    ) -> None:
        self._likelihood = likelihood
        self._sample = sample
        self._log_outlier = log_outlier
        self._long_tail = long_tail
        self.picks = Picks(*map(torch.from_numpy, (sample.index, sample.log_weight, sample.reddening)))

    def _densities(self, values: Values) -> tuple[_Densities, kernel.StellarTables, np.ndarray]:
        tables = self._likelihood.tables(values)
        log_odd = _log_softmax(np.append(0, values["odd_logits"]))[1:]
        return (
            self._likelihood.densities(tables, self._sample, self._log_outlier + log_odd[1:]),
            tables,
            np.exp(log_odd),
        )

    @np.errstate(all="ignore")  # a step that goes too far gives NaN, which the climb turns away from
    def scores(self, values: Values) -> tuple[np.ndarray, np.ndarray]:
        found, tables, odd_shares = self._densities(values)
        explained = found.explained[:, None]
        by_linear = explained * found.by_linear
        by = _by_parameters(values, tables, explained * found.by_tables)
        by |= {name: by_linear[:, part] for name, part in self._likelihood.linear.items()}
        by["discrepancy"] *= 1 + 3 * self._long_tail * values["discrepancy"] ** 2
        by["odd_logits"] = np.c_[by["odd_logits"], found.outliers] - odd_shares
        return found.log_density, np.column_stack([by[name] for name in values])

    def posterior(self, values: Values) -> StarPosterior:
        found, tables, _ = self._densities(values)
        av, square = found.results[:, [kernel.AV, kernel.AV_SQUARE]].T
        disc = found.results[:, kernel.BY_STATES + 1 : kernel.BY_STATES + len(tables.states) - 1].sum(1)
        return StarPosterior(
            found.explained, av, square, disc, found.by_pick.astype(float), found.outliers, found.log_density
        )
