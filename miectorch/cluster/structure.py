"""From the cluster's parameters to the kernels' tables, and from the tables' gradient back, in numpy.

Autograd would cost several milliseconds a step here. `pyro_model.torch_tables` is the readable twin.
"""

from collections.abc import Callable, Container
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from ..catalog import Catalog
from ..kernels.interface import ABSENT, Tables
from ..likelihood.photometry import AV_EXCESS_REACH, BINARY_OFFSET
from .cells import Cells
from .prior import Values
from .robust import basis_matrix

Backward = Callable[[Tables, Values], None]


def mixture_names(values: Container[str]) -> list[str]:
    """`astrometry`, and `binary_astrometry` if binaries have their own."""
    return [name for name in ("astrometry", "binary_astrometry") if f"{name}_mean" in values]


def covariances(sigmas: np.ndarray, partial: np.ndarray) -> tuple[np.ndarray, Callable]:
    """[components, d, d] from sigmas and partial correlations, and the function that takes a gradient back."""
    size = sigmas.shape[1]
    correlation = np.ones((len(sigmas), size, size))
    correlation[:, 0, 1:] = correlation[:, 1:, 0] = partial[:, : size - 1]
    if size == 3:
        a, b, c = partial.T
        root = np.sqrt((1 - a * a) * (1 - b * b))
        correlation[:, 1, 2] = correlation[:, 2, 1] = a * b + c * root
    scales = sigmas[:, :, None] * sigmas[:, None, :]

    def backward(gradient: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        by_entry = (gradient + gradient.swapaxes(1, 2)) * scales
        by_partial = by_entry[:, 0, 1:]
        if size == 3:
            last = by_entry[:, 1, 2]
            through = (
                np.stack([b - a * c * root / (1 - a * a), a - b * c * root / (1 - b * b), root], 1) * last[:, None]
            )
            through[:, :2] += by_partial
            by_partial = through
        return (by_entry * correlation).sum(2) / sigmas, by_partial

    return correlation * scales, backward


def _astrometry(values: Values) -> tuple[tuple[np.ndarray, ...], Backward]:
    names, count = mixture_names(values), len(values["astrometry_weights"])
    log_weights = np.full((2, count * len(names)), ABSENT)
    parts = [slice(index * count, (index + 1) * count) for index in range(len(names))]
    log_weights[0, parts[0]], log_weights[1, parts[-1]] = (
        np.log(values["astrometry_weights"]),
        np.log(values[f"{names[-1]}_weights"]),
    )
    means = np.array([values[f"{name}_mean"] for name in names]).repeat(count, 0)
    built = [covariances(values[f"{name}_sigmas"], values[f"{name}_correlations"]) for name in names]

    def backward(gradient: Tables, out: Values) -> None:
        for name, part, (_, back) in zip(names, parts, built):
            out[f"{name}_weights"] = gradient.log_component_weights[:, part].sum(0) / values[f"{name}_weights"]
            out[f"{name}_mean"] = gradient.means[part].sum(0)
            out[f"{name}_sigmas"], out[f"{name}_correlations"] = back(gradient.covariances[part])

    return (log_weights, means, np.concatenate([matrices for matrices, _ in built])), backward


@lru_cache(maxsize=2)  # by default the colour's Gaussians are fixed
def _color_shapes(*buffers: bytes) -> tuple[np.ndarray, np.ndarray]:
    """From the nodes, means and sigmas: each Gaussian's mass on the nodes [components, nodes], and its
    derivatives by the mean and by the sigma [2, components, nodes]."""
    nodes, means, sigmas = map(np.frombuffer, buffers)
    z = (nodes - means[:, None]) / sigmas[:, None]
    square = z * z
    shapes = np.exp(np.maximum(0.5 * (square.min(1, keepdims=True) - square), -200))
    shapes /= shapes.sum(1, keepdims=True)
    slopes = shapes * (z, square)
    slopes -= shapes * slopes.sum(2, keepdims=True)
    return shapes, slopes / sigmas[:, None]


def color_shapes(nodes: np.ndarray, values: Values) -> tuple[np.ndarray, np.ndarray]:
    """`_color_shapes` of the colour's Gaussians in `values`."""
    return _color_shapes(
        *(np.asarray(each, float).tobytes() for each in (nodes, values["color_means"], values["color_sigmas"]))
    )


@dataclass(frozen=True)
class Structure:
    """What is fixed about the cluster: the prior's cells, the spline's knots (mag) and the colour grid."""

    cells: Cells
    knots: np.ndarray  # empty without photometry
    color_nodes: int
    reddening: np.ndarray  # [features]
    av_excess: bool

    @cached_property
    def nodes(self) -> np.ndarray:
        """The colours at which the integral is evaluated."""
        return self.knots[0] + np.ptp(self.knots) * (np.arange(self.color_nodes) + 0.5) / self.color_nodes

    @cached_property
    def basis(self) -> np.ndarray:
        """[nodes, coefficients]"""
        return basis_matrix(self.nodes, self.knots)

    @property
    def binary_offset(self) -> np.ndarray:
        """What a companion adds to each feature, mag."""
        return np.r_[0, np.full(len(self.reddening) - 1, BINARY_OFFSET)]

    def av_edges(self, catalog: Catalog) -> np.ndarray:
        """The edges of each source's boxes in A_V, [sources, boxes + 1]."""
        return np.column_stack([catalog.av_min, catalog.av_max, AV_EXCESS_REACH * catalog.av_max][: 2 + self.av_excess])

    def cell_logits(self, values: Values) -> np.ndarray:
        """Each cell's prior log odds of membership."""
        field, cluster = values["membership_weights"]
        return np.log(cluster / field) + self.cells.design @ values.get("prior_effects", np.zeros(0))

    def _photometry(self, values: Values) -> tuple[tuple[np.ndarray, ...], Backward]:
        if not len(self.knots):
            return (np.eye(1), np.zeros(1), np.zeros(1), np.zeros((1, 1))), lambda gradient, out: None
        dispersion, shared, shares = (
            values["dispersion"],
            values.get("shared_scatter", np.zeros(1)),
            values.get("av_shares", np.ones(1)),
        )
        scatter = np.diag(dispersion**2)
        scatter[1:, 1:] += shared**2
        dust = values.get("av_scatter", np.zeros(1))
        scatter += dust**2 * np.outer(self.reddening, self.reddening)
        weights, (shapes, slopes) = values["color_weights"], color_shapes(self.nodes, values)
        mass = weights @ shapes
        track = np.column_stack([self.nodes, self.basis @ values["coefficients"].T])

        def backward(gradient: Tables, out: Values) -> None:
            out["dispersion"] = 2 * dispersion * gradient.scatter.diagonal()
            out["shared_scatter"] = 2 * shared * gradient.scatter[1:, 1:].sum()
            out["av_scatter"] = 2 * dust * (self.reddening @ gradient.scatter @ self.reddening)
            out["av_shares"] = gradient.log_av_shares / shares
            out["coefficients"] = gradient.track[:, 1:].T @ self.basis
            by_mass = gradient.log_node_weights / mass
            out["color_weights"] = shapes @ by_mass
            out["color_means"], out["color_sigmas"] = slopes @ by_mass * weights

        return (scatter, np.log(shares), np.log(mass), track), backward

    def differentiable_tables(self, values: Values) -> tuple[Tables, Callable[[Tables], Values]]:
        """The tables at `values`, and the function from a gradient by the tables to one by the parameters."""
        classes = values.get("class_weights", np.ones(1))
        log_classes = np.full(3, ABSENT)
        log_classes[: len(classes)] = np.log(classes)
        (astrometry, astrometry_back), (photometry, photometry_back) = _astrometry(values), self._photometry(values)

        def backward(gradient: Tables) -> Values:
            out = {
                "membership_weights": gradient.cell_logits.sum() * np.array([-1, 1]) / values["membership_weights"],
                "prior_effects": gradient.cell_logits @ self.cells.design,
                "class_weights": gradient.log_class_weights[: len(classes)] / classes,
            }
            astrometry_back(gradient, out)
            photometry_back(gradient, out)
            return out

        return Tables(self.cell_logits(values), log_classes, *astrometry, *photometry), backward

    def tables(self, values: Values) -> Tables:
        """The tables at `values`."""
        return self.differentiable_tables(values)[0]
