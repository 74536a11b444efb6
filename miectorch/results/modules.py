"""A fitted model, at one draw, as the public torch modules."""

import numpy as np
import torch

from ..cluster import Model
from ..likelihood import (
    ClusterAstrometry,
    ClusterPhotometry,
    ColorDistribution,
    FieldMixture,
    MembershipModel,
    SplineSequence,
)
from ..likelihood.astrometry import covariance_matrices
from ..likelihood.tables import mixture_names
from ..priors import Values
from ..priors.terms import find_term


def _photometry(model: Model, values: Values) -> ClusterPhotometry:
    structure = model.structure
    if not len(structure.knots):  # a colour that no source has, so every photometric term is 1
        return ClusterPhotometry(
            SplineSequence([0, 1], np.zeros((0, 4))), ColorDistribution([1], np.zeros(1), [1], [0, 1]), [1], [0], 1
        )
    colors = ColorDistribution(
        values["color_weights"], values["color_means"], values["color_sigmas"], structure.knots[[0, -1]]
    )
    return ClusterPhotometry(
        SplineSequence(structure.knots, values["coefficients"]), colors, values["dispersion"], structure.reddening, structure.color_nodes,
        shared_scatter=float(values.get("shared_scatter", [0])[0]), av_excess=float(values.get("av_shares", [1, 0])[1]),
        av_scatter=float(values.get("av_scatter", [0])[0]),
    )  # fmt: skip


def membership_module(model: Model, values: Values) -> MembershipModel:
    """`model` at the parameters `values`. The cells' effects are the caller's `prior_shift`."""
    moving = [
        ClusterAstrometry(
            values[f"{name}_weights"],
            values[f"{name}_mean"],
            covariance_matrices(*(torch.tensor(values[f"{name}_{part}"]) for part in ("sigmas", "correlations"))),
        )
        for name in mixture_names(values)
    ]
    field = model.field
    light = field.photometry.module() if field.photometry else FieldMixture([1], np.zeros((1, 1)), [[[1]]], [0], [1])
    _, binaries, off = np.append(values.get("class_weights", [1]), [0, 0])[:3]
    terms = [
        (find_term(name), {key: values[f"{name}_{key}"] for key in find_term(name).priors()})
        for name in model.structure.terms
    ]
    return MembershipModel(
        moving[0], _photometry(model, values), field.astrometry.module(), light, values["membership_weights"][1], binaries, off,
        moving[1] if len(moving) > 1 else None, field.coupling, terms,
    )  # fmt: skip
